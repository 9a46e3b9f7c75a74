"""A service filled to its limits, and the worst requests, legal or not, that it can be sent."""

import json
from collections.abc import Callable
from contextlib import closing, contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from bscontrol.api.bodies import MAX_PARTS
from bscontrol.model.readings import Readings
from bscontrol.models import Beam, GroupRequest, RoundUser
from bscontrol.plans.plan import Sweep, Task
from bscontrol.plans.recording import Recording
from bscontrol.store.database import Database, Key, Retention
from bscontrol.store.store import FILE_NAME
from hw_drivers.array import Array
from hw_drivers.limits import (
    MAX_BITS,
    MAX_CELL_USERS,
    MAX_ELEMENTS,
    MAX_GROUP_USERS,
    MAX_GROUPS,
    MAX_MESSAGE_BYTES,
    MAX_NAME_LENGTH,
    MAX_PROBES,
    MAX_SAMPLES,
    MAX_SLOTS,
)
from tests.processes import cell_table, service
from tests.store.test_store import a_round

SMALL, LARGE, FULL = "/v1/cells/small", "/v1/cells/large", "/v1/cells/full"
STORED, FIXED = "/v1/cells/stored", "/v1/cells/fixed"
DESIGN, REPORTS, CANDIDATES = "/v1/design", f"{SMALL}/reports", f"{SMALL}/design"
NAMES = [str(number).rjust(MAX_NAME_LENGTH, "u") for number in range(MAX_CELL_USERS)]
ARRAY = {"elements": MAX_ELEMENTS, "bits": MAX_BITS}
PAGE = 200
CELLS = (
    cell_table("small", driver="sim")
    + cell_table("large", driver="sim", users=MAX_GROUP_USERS, **ARRAY)
    + cell_table("full", driver="sim")
    + cell_table("stored", driver="sim", slots=MAX_SLOTS)
    + cell_table("fixed", driver="sim", slots=MAX_SLOTS, writable=False, state_codebook=True)
)


class Case(NamedTuple):
    method: str
    path: str
    body: Callable[[], bytes | None]
    status: int | None = None
    words: str = ""  # that the answer holds

    def send(self, http, body):
        headers = {"Content-Type": "application/json"}
        return http.request(self.method, self.path, content=body, headers=headers)


@contextmanager
def full_service(folder, more_cells=""):
    """Cell `full` has all the groups and users that it may, and the largest rounds on record."""
    group = NAMES[:MAX_GROUP_USERS]
    codes = np.random.default_rng(0).integers(0, 2**MAX_BITS, (MAX_PROBES, MAX_ELEMENTS), np.int16)
    dbm = np.random.default_rng(0).normal(-70, 5, (len(group), MAX_PROBES)).round()
    seen = Readings(tuple(group), dbm, dbm < -80, np.full(len(group), -90.0), dbm * (1 + 1j) / 8)
    largest = Recording(Task(Array(**ARRAY)), [(Sweep(codes, None, "search"), seen)])
    users = [RoundUser(id=name, status="served", angle_deg=1, path_snr_db=2) for name in group]
    grown = {"users": users, "beam": Beam(bits=MAX_BITS, codes=codes[0].tolist())}
    rounds = [a_round(number, "full") for number in range(1, PAGE + 1)]
    rounds = [(summary.model_copy(update=grown), recording) for summary, recording in rounds]
    rounds[-1] = (rounds[-1][0], largest)
    spread = MAX_CELL_USERS // MAX_GROUP_USERS
    groups = {
        Key("full", "group", str(number)): GroupRequest(users=NAMES[number % spread :: spread])
        for number in range(MAX_GROUPS)
    }
    (folder / "data").mkdir()
    with closing(Database(folder / "data" / FILE_NAME, Retention())) as database:
        database.write(groups, rounds, sync=False)
    with service(folder, CELLS + more_cells) as running:
        yield running


def encoded(value):
    return json.dumps(value, separators=(",", ":")).encode()


def filled(before, item, after, most=MAX_MESSAGE_BYTES):
    """As many of the item as fit in a request."""
    count = min(most, (MAX_MESSAGE_BYTES - len(before + after)) // (len(item) + 1))
    return before + b",".join([item] * count) + after


def fields(count):
    return b"{%s}" % b",".join(b'"%x":null' % number for number in range(count))


def by_angle(users, array=ARRAY):
    angles = np.linspace(-60, 60, users)
    given = [{"id": n, "angle_deg": angle, "path_snr_db": 20} for n, angle in enumerate(angles)]
    return encoded({"array": array, "users": given})


def by_channel():
    pairs = np.random.default_rng(0).normal(size=(MAX_GROUP_USERS, MAX_ELEMENTS, 2)).round(11)
    users = [{"id": number, "channel": channel} for number, channel in enumerate(pairs.tolist())]
    return encoded({"array": ARRAY, "users": users})


def by_readings(probes, elements):
    """Phases of one digit, so that a request holds as many as it can."""
    phases = np.random.default_rng(0).integers(0, 10, (probes, elements))
    user = {"id": "a", "rssi_dbm": (phases[:, 0] - 70).tolist()}
    given = {"array": {"elements": elements, "bits": 6}, "users": [user], "noise_dbm": -90}
    return encoded(given | {"method": "multipath", "probes_deg": phases.tolist()})


def candidates(groups, users=16, **target):
    """Three of each group are the simulator's."""
    names = ["ue-1", "ue-2", "ue-3", *NAMES][:users]
    return encoded({"groups": [{"users": names, **target}] * groups})


def candidate_users(count):
    whole, rest = divmod(count, MAX_GROUP_USERS)
    sizes = [MAX_GROUP_USERS] * whole + [rest] * bool(rest)
    return encoded({"groups": [{"users": list(range(size))} for size in sizes]})


def report(**readings):
    return encoded({"sweep": 1, "user": "a", **readings})


SHAPES = {
    "integers": lambda: filled(b"[", b"0", b"]"),
    "fractions": lambda: filled(b"[", b"0.1", b"]"),
    "nulls": lambda: filled(b"[", b"null", b"]"),
    "empty lists": lambda: filled(b"[", b"[]", b"]"),
    "the most lists allowed": lambda: filled(b"[", b"[]", b"]", MAX_PARTS - 1),
    "empty strings": lambda: filled(b"[", b'""', b"]"),
    "fields": lambda: fields(600_000),
    "the most fields allowed": lambda: fields(MAX_PARTS // 3 - 1),
    "nesting": lambda: b"[" * (MAX_PARTS - 1),
    "one number": lambda: b"9" * MAX_MESSAGE_BYTES,
    "long numbers": lambda: filled(b"[", b"9" * 4000, b"]"),
    "one string": lambda: b'"%s"' % (b"\\u00fc" * (MAX_MESSAGE_BYTES // 6 - 1)),
}
NONSENSE = {
    f"{shape} to {route}": Case(method, path, body)
    for shape, body in SHAPES.items()
    for route, method, path in [
        ("design", "POST", DESIGN),
        ("reports", "POST", REPORTS),
        ("a group", "PUT", f"{SMALL}/groups/g"),
    ]
} | {
    f"{shape} to candidates": Case("POST", CANDIDATES, SHAPES[shape])
    for shape in ("the most lists allowed", "nesting", "one string")
}

AT_THE_LIMITS = {
    "design by angle, 256 users on 1,024 elements": Case(
        "POST", DESIGN, lambda: by_angle(MAX_GROUP_USERS), 200
    ),
    "design by channel, 256 users on 1,024 elements": Case("POST", DESIGN, by_channel, 200),
    "design from 8,192 probes of 500 phases": Case(
        "POST", DESIGN, lambda: by_readings(MAX_PROBES, 500), 200
    ),
    "reports of 8,192 readings each": Case(
        "POST", REPORTS, lambda: filled(b"[", report(rssi_dbm=[-70] * MAX_PROBES), b"]"), 202
    ),
    "reports of 8,192 IQ pairs each": Case(
        "POST", REPORTS, lambda: filled(b"[", report(iq=[[1.23456e-4] * 2] * MAX_PROBES), b"]"), 202
    ),
    "8,192 reports": Case(
        "POST", REPORTS, lambda: filled(b"[", report(rssi_dbm=[-70] * 64), b"]", MAX_PROBES), 202
    ),
    "the largest record": Case("GET", f"{FULL}/rounds/{PAGE}", lambda: None, 200),
    "200 rounds of 256 users": Case("GET", f"{FULL}/rounds?limit={PAGE}", lambda: None, 200),
    "1,024 groups of 256 users": Case("GET", f"{FULL}/groups", lambda: None, 200),
    "4,096 users": Case("GET", f"{FULL}/users", lambda: None, 200),
    "a group of 256 in a full cell": Case(
        "PUT", f"{FULL}/groups/0", lambda: encoded({"users": NAMES[::16]}), 200
    ),
    "a round of 8 users on 1,024 elements": Case(
        "POST",
        f"{LARGE}/rounds",
        lambda: encoded({"users": [f"ue-{n + 1}" for n in range(8)]}),
        200,
    ),
    "a round of 256 users on 1,024 elements": Case("POST", f"{LARGE}/rounds", lambda: None, 200),
    "256 candidate groups of 16 users": Case("POST", CANDIDATES, lambda: candidates(256), 200),
    "a split of 256 users into 256 slots": Case(
        "POST", CANDIDATES, lambda: candidates(1, 256, target_snr_db=30, max_slots=256), 200
    ),
    "a deadline of an hour": Case(
        "POST", f"{STORED}/rounds", lambda: encoded({"deadline_ms": 3_600_000}), 200
    ),
    "a round through 4,096 slots": Case("POST", f"{STORED}/rounds", lambda: None, 200),
    "a round on 4,096 fixed beams": Case("POST", f"{FIXED}/rounds", lambda: None, 200),
    "the last of 4,096 fixed beams": Case(
        "PUT", f"{FIXED}/beam", lambda: encoded({"slot": MAX_SLOTS - 1}), 200
    ),
    "a reading of a billion samples": Case(
        "POST", REPORTS, lambda: report(rssi_dbm=[-70], samples=MAX_SAMPLES), 202
    ),
}


# These take seconds each.
SLOW = (
    "design by channel",
    "design from",
    "the largest record",
    "a round of 256",
    "integers to design",
    "integers to reports",
    "fractions to reports",
)


def _past_the_limits(name, past):
    """`past` maps a limit to a size beyond it."""

    def case(method, path, body, limit, status=422):
        return Case(method, path, lambda: body(past(limit)), status, str(limit))

    def users(count):
        return encoded({"users": list(range(count))})

    def probes(count):
        return by_angle(1)[:-1] + b',"probes_deg":%s}' % encoded([[]] * count)

    cases = {
        "elements": case("POST", DESIGN, lambda n: by_angle(1, ARRAY | {"elements": n}), 1024),
        "bits": case("POST", DESIGN, lambda n: by_angle(1, ARRAY | {"bits": n}), 10),
        "codes": case("PUT", f"{LARGE}/beam", lambda n: encoded({"codes": [0] * n}), 1024),
        "users in a design": case("POST", DESIGN, by_angle, 256),
        "users in a round": case("POST", f"{SMALL}/rounds", users, 256),
        "users in a group": case("PUT", f"{SMALL}/groups/g", users, 256),
        "max_probes": case("POST", f"{SMALL}/rounds", lambda n: encoded({"max_probes": n}), 8192),
        "probes in a design": case("POST", DESIGN, probes, 8192),
        "readings": case("POST", REPORTS, lambda n: report(rssi_dbm=[-70] * n), 8192),
        "reports": case("POST", REPORTS, lambda n: encoded([{}] * n), 8192),
        "name": case("PUT", f"{SMALL}/groups/g", lambda n: encoded({"users": ["u" * n]}), 128),
        "candidate groups": case("POST", CANDIDATES, lambda n: candidates(n, 1), 256),
        "max_slots": case("POST", CANDIDATES, lambda n: candidates(1, max_slots=n), 256),
        "slot": case("PUT", f"{FIXED}/beam", lambda n: encoded({"slot": n - 1}), 4096),
        "deadline": case("POST", f"{SMALL}/rounds", lambda n: encoded({"deadline_ms": n}), 3600000),
        "samples": case("POST", REPORTS, lambda n: report(rssi_dbm=[-70], samples=n), 10**9),
        "bytes": Case("POST", DESIGN, lambda: bytes(past(MAX_MESSAGE_BYTES)), 413, "8 MiB"),
    }
    return {f"{what}, {name}": each for what, each in cases.items()}


PAST_THE_LIMITS = {
    **_past_the_limits("one too many", lambda limit: limit + 1),
    **_past_the_limits("far too many", lambda limit: limit * (40 if limit < 10**6 else 16)),
    "a million users": Case(
        "PUT", f"{SMALL}/groups/g", lambda: filled(b'{"users":[', b'"a"', b"]}"), 422, "256"
    ),
    "a million codes": Case(
        "PUT", f"{LARGE}/beam", lambda: filled(b'{"codes":[', b"0", b"]}"), 422, "1024"
    ),
    "a group too many": Case(
        "PUT", f"{FULL}/groups/new", lambda: encoded({"users": NAMES[:1]}), 409, "1024"
    ),
    "a user too many": Case("PUT", f"{FULL}/users/new", lambda: b"{}", 409, "4096"),
    "a candidate too large": Case("POST", CANDIDATES, lambda: candidates(1, 257), 422, "256"),
    "a member too many": Case("PUT", f"{FULL}/groups/0/users/{NAMES[1]}", lambda: None, 409, "256"),
    **{
        f"{count} users in all candidates": Case(
            "POST", CANDIDATES, partial(candidate_users, count), 422, "4096"
        )
        for count in (4097, 40_960)
    },
}
