"""From REST call to latched beam, beside a relay that only exchanges the same messages.

Each has its own simulated board in another process. They take turns in short blocks, so that a
change in the machine's load falls on both.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bscontrol.lab.speed import processes
from bscontrol.lab.speed.processes import Server
from hw_drivers.bridge.commands import digest

MEDIAN_TARGET, P99_TARGET = 1.3, 2.0
BLOCK = 50

_CELL = "/v1/cells/lab"
_GROUP: dict[str, object] = {"group": "all"}
_USERS = ["ue-1", "ue-2", "ue-3"]


@dataclass(frozen=True)
class Latency:
    call: str
    stored_tables: bool
    calls: int
    median_ms: float
    p99_ms: float
    relay_median_ms: float
    relay_p99_ms: float

    @property
    def ratios(self) -> tuple[float, float]:
        return self.median_ms / self.relay_median_ms, self.p99_ms / self.relay_p99_ms


@dataclass
class _Race:
    name: str
    path: str
    body: object
    ours: list[float] = field(default_factory=list)
    relays: list[float] = field(default_factory=list)


def measure(
    stored_tables: bool, seeds: range, blocks: int, tick: Callable[[], None]
) -> list[Latency]:
    """Each seed is a new cell of three users, on which each kind of call is timed in blocks."""
    ours, relays = processes.free_endpoints(), processes.free_endpoints()
    cell = {"driver": "zmq", "stored_tables": stored_tables, **ours}
    races = [
        _Race("round", f"{_CELL}/rounds", _GROUP),
        _Race("reuse", f"{_CELL}/rounds", _GROUP | {"reuse": True}),
        _Race("activate", f"{_CELL}/groups/all/activate", None),
    ]
    with processes.service({"lab": cell}) as service, processes.relay(relays) as relay:
        service.call("PUT", f"{_CELL}/groups/all", {"users": _USERS})
        for seed in seeds:
            with processes.board({**ours, "seed": seed}), processes.board({**relays, "seed": seed}):
                relay.wait_for("/readyz")
                service.wait_for("/readyz")
                for race in races:
                    _block(race, service, relay, stored_tables, 5)  # loads the boards' tables
                    for _ in range(blocks):
                        times = _block(race, service, relay, stored_tables, BLOCK)
                        race.ours += times[0]
                        race.relays += times[1]
            tick()
    return [
        Latency(race.name, stored_tables, len(race.ours), *_ms(race.ours), *_ms(race.relays))
        for race in races
    ]


def _block(
    race: _Race, service: Server, relay: Server, stored_tables: bool, calls: int
) -> tuple[list[float], list[float]]:
    ours, answers = _timed(service, race.path, race.body, calls)
    relay.call("PUT", "/script", [_script(service, text, stored_tables) for text in answers])
    return ours, _timed(relay, "/call", race.body, calls)[0]


def _timed(server: Server, path: str, body: object, calls: int) -> tuple[list[float], list[bytes]]:
    seconds, answers = [], []
    for _ in range(calls):
        started = time.perf_counter()
        answers.append(server.call("POST", path, body))
        seconds.append(time.perf_counter() - started)
    return seconds, answers


def _script(service: Server, answer: bytes, stored_tables: bool) -> dict[str, Any]:
    """The messages that the service exchanged to give this answer."""
    document = json.loads(answer)
    if "codes" in document:
        return {"sweeps": [], "codes": document["codes"], "answer": answer.decode()}
    record = json.loads(service.call("GET", f"{_CELL}/rounds/{document['id']}"))
    sweeps = [
        {
            "beams": sweep["beams"],
            "table": stored_tables and digest(np.array(sweep["beams"], np.int16)),
            "users": len(_USERS),
        }
        for sweep in record["sweeps"]
    ]
    return {"sweeps": sweeps, "codes": document["beam"]["codes"], "answer": answer.decode()}


def _ms(seconds: list[float]) -> tuple[float, float]:
    median, p99 = 1000 * np.percentile(seconds, [50, 99])
    return float(median), float(p99)
