"""How many tracked cells one core holds at ten updates a second each.

The service is pinned to one core, and is given fewer cells until they all keep up. The cells are
simulated in the same process, so the simulator's work is counted against the service.
"""

import math
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from bscontrol.config import MAX_CELLS
from bscontrol.lab.speed import processes
from bscontrol.lab.speed.processes import Server

# A tenth of a 64-element beam's width at each update.
MOVING_DEG_PER_S = math.degrees(2 / 64)

_UPDATES_PER_S = 10
_KEEPING_UP = 0.97
_FIRST_TRY = 32
_STEP_DOWN = 0.88


@dataclass(frozen=True)
class Capacity:
    drift_deg_per_s: float
    cells: int
    updates_per_s: float  # for each cell
    core_share: float


def measure(drift_deg_per_s: float, seconds: float, most: int = MAX_CELLS) -> Capacity:
    trial = _try(min(_FIRST_TRY, most), drift_deg_per_s, seconds)
    # A busy loop does each update for less, so keep rising for as long as there is room.
    while _keeps_up(trial) and trial.core_share < 0.9 and trial.cells < most:
        more = min(math.ceil(trial.cells / max(trial.core_share, 0.1)), most)
        trial = _try(more, drift_deg_per_s, seconds)
    while not _keeps_up(trial) and trial.cells > 1:
        trial = _try(int(trial.cells * _STEP_DOWN), drift_deg_per_s, seconds)
    return trial


def _keeps_up(trial: Capacity) -> bool:
    return trial.updates_per_s >= _KEEPING_UP * _UPDATES_PER_S


def _try(count: int, drift_deg_per_s: float, seconds: float) -> Capacity:
    users = [
        {"id": f"ue-{number}", "drift_deg_per_s": sign * drift_deg_per_s}
        for number, sign in enumerate((1, -1, 1), 1)
    ]
    cells: dict[str, Any] = {
        f"cell-{seed}": {"driver": "sim", "seed": seed, "users": users} for seed in range(count)
    }
    group = {"users": [user["id"] for user in users]}
    with processes.service(cells) as service:
        service.wait_for("/readyz")
        for name in cells:
            service.call("PUT", f"/v1/cells/{name}/groups/all", {**group, "track": True})
        _pin(service.process.pid)
        for name in cells:
            service.call("POST", f"/v1/cells/{name}/rounds", {"group": "all"})
        time.sleep(seconds / 4)
        before = _counters(service)
        time.sleep(seconds)
        after = _counters(service)
    elapsed, updates, cpu_seconds = (end - start for start, end in zip(before, after, strict=True))
    return Capacity(drift_deg_per_s, count, updates / count / elapsed, cpu_seconds / elapsed)


def _pin(pid: int) -> None:
    """Threads that start later inherit the core."""
    if not hasattr(os, "sched_setaffinity"):
        raise OSError("this benchmark needs Linux, to hold the service to one core")
    core = {max(os.sched_getaffinity(0))}
    for thread in Path(f"/proc/{pid}/task").iterdir():
        os.sched_setaffinity(int(thread.name), core)


def _counters(service: Server) -> tuple[float, float, float]:
    text = service.call("GET", "/metrics").decode()
    now = time.monotonic()
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    updates, cpu_seconds = (
        sum(sample.value for sample in samples if sample.name == name)
        for name in ("bscontrol_tracking_updates_total", "process_cpu_seconds_total")
    )
    return now, updates, cpu_seconds
