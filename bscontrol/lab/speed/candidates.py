"""Ten candidate groups of eight from memory, beside one round for eight users, both over REST.

The calls alternate, so that a change in the machine's load falls on both.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bscontrol.lab.speed import processes
from bscontrol.lab.speed.processes import Server
from hw_drivers.sim.settings import numbered_users

GROUPS, GROUP_USERS, CELL_USERS = 10, 8, 24
TARGET_SNR_DB = 21.0


@dataclass(frozen=True)
class Race:
    board: str
    calls: int
    round_ms: float  # medians
    design_ms: float
    targeted_ms: float  # each group has a target


def measure(seeds: range, calls: int, tick: Callable[[], None]) -> list[Race]:
    """Each seed is a new cell: simulated in the service, and then behind ZeroMQ."""
    endpoints = processes.free_endpoints()
    cells = {f"sim-{seed}": {"driver": "sim", "users": CELL_USERS, "seed": seed} for seed in seeds}
    inline, bridged = [], []
    with processes.service({**cells, "lab": {"driver": "zmq", **endpoints}}) as service:
        for seed in seeds:
            with processes.board({**endpoints, "users": CELL_USERS, "seed": seed}):
                service.wait_for("/readyz")
                inline += _race(service, f"sim-{seed}", seed, calls)
                bridged += _race(service, "lab", seed, calls)
            tick()
    return [
        Race(board, len(seconds), *(1000 * np.median(seconds, axis=0)).tolist())
        for board, seconds in (("in the service", inline), ("over ZeroMQ", bridged))
    ]


def _race(service: Server, cell: str, seed: int, calls: int) -> list[list[float]]:
    def timed(route: str, body: object) -> float:
        started = time.perf_counter()
        service.call("POST", f"/v1/cells/{cell}/{route}", body)
        return time.perf_counter() - started

    rng, users = np.random.default_rng(seed), numbered_users(CELL_USERS)
    timed("rounds", {"users": users})
    known = service.call("POST", f"/v1/cells/{cell}/design", {"groups": [{"users": users}]})
    if 4 * len(json.loads(known)["groups"][0]["left_out"]) > CELL_USERS:
        raise OSError(f"cell {cell} knows too few users for its designs to be worth timing")
    seconds = []
    for _ in range(calls):
        groups = [
            {"users": rng.choice(users, GROUP_USERS, replace=False).tolist()} for _ in range(GROUPS)
        ]
        targeted = [group | {"target_snr_db": TARGET_SNR_DB} for group in groups]
        trained = timed("rounds", groups[0])
        service.call("GET", "/healthz")  # the round is recorded after its answer
        seconds.append([trained, *(timed("design", {"groups": g}) for g in (groups, targeted))])
    return seconds
