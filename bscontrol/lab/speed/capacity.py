"""How many tracked cells one core holds at ten updates a second each, and how well.

The service is pinned to one core, and the most cells that all keep up are found by halving. The
cells are simulated in the same process, so the simulator's work is counted against the service.
Every version gets the same users, who follow from a cell's seed. So the benchmark can draw their
true channels itself, and score the beams that are on air.
"""

import json
import math
import os
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from bscontrol.config import MAX_CELLS
from bscontrol.design.bound import snr_bound
from bscontrol.lab.quality.evaluation import gap_db
from bscontrol.lab.speed import processes
from bscontrol.lab.speed.processes import Server
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings

# A tenth of a 64-element beam's width at each update.
MOVING_DEG_PER_S = math.degrees(2 / 64)

_UPDATES_PER_S = 10
_KEEPING_UP = 0.97
_WINDOWS = 3  # a trial has to keep up in one, so that a hiccup of the machine ends no search
_FIRST_TRY = 32
_RESOLUTION = 1.05
_SCORED_CELLS = 24
_SCORE_EVERY_S = 0.013  # out of step with the updates
_HEADINGS = {"ue-1": 1, "ue-2": -1, "ue-3": 1}


@dataclass(frozen=True)
class Capacity:
    version: str
    drift_deg_per_s: float
    cells: int
    updates_per_s: float  # for each cell
    core_share: float
    probes: float  # for each update
    median_gap_db: float = math.nan  # of the beam on air, below the bound
    gap_db_at_90: float = math.nan

    @property
    def keeps_up(self) -> bool:
        return self.updates_per_s >= _KEEPING_UP * _UPDATES_PER_S


def measure(
    version: str,
    checkout: Path | None,
    drift_deg_per_s: float,
    seconds: float,
    most: int = MAX_CELLS,
) -> Capacity:
    """The largest trial that keeps up, or that of one cell if none does."""
    count, too_many, best = min(_FIRST_TRY, most), most + 1, None
    while True:
        trial = _try(version, checkout, count, drift_deg_per_s, seconds)
        if trial.keeps_up:
            best = trial
        else:
            too_many = count
        held = best.cells if best else 0
        if too_many <= max(held + 1, held * _RESOLUTION):
            return best or trial
        count = (held + too_many) // 2
        if too_many > most:  # a busy loop does each update for less, so go beyond a full core
            count = min(math.ceil(1.1 * held / min(max(trial.core_share, 0.1), 1)), most)


def _try(
    version: str, checkout: Path | None, count: int, drift_deg_per_s: float, seconds: float
) -> Capacity:
    users = [
        {"id": user, "drift_deg_per_s": way * drift_deg_per_s} for user, way in _HEADINGS.items()
    ]
    cells: dict[str, Any] = {
        f"cell-{seed}": {"driver": "sim", "seed": seed, "users": users} for seed in range(count)
    }
    with processes.service(cells, checkout) as service:
        service.wait_for("/readyz")
        for name in cells:
            _start_tracking(service, name)
        _pin(service.process.pid)
        time.sleep(seconds / 2)
        for _ in range(_WINDOWS):
            trial = Capacity(version, drift_deg_per_s, count, *_watch(service, count, seconds))
            if trial.keeps_up:
                break
        if not trial.keeps_up and count > 1:  # it is not reported, and would answer slowly
            return trial
        gaps = _gaps_db(service, min(count, _SCORED_CELLS), seconds)
    median, tail = np.quantile(gaps, [0.5, 0.9]).tolist()
    return replace(trial, median_gap_db=median, gap_db_at_90=tail)


def _watch(service: Server, cells: int, seconds: float) -> tuple[float, float, float]:
    """Each cell's updates a second, the share of the core, and the probes of an update."""
    before = _counters(service)
    time.sleep(seconds)
    *spans, updates, probes, cpu_seconds = np.subtract(_counters(service), before).tolist()
    return updates / cells / max(spans), cpu_seconds / max(spans), probes / max(updates, 1)


def _start_tracking(service: Server, cell: str) -> None:
    """On a crowded core a round can be so slow that its users walk out of it."""
    service.call("PUT", f"/v1/cells/{cell}/groups/all", {"users": [*_HEADINGS], "track": True})
    call = "POST", f"/v1/cells/{cell}/rounds", {"group": "all"}
    for _ in range(4):
        with suppress(OSError):
            service.call(*call)
            return
    service.call(*call)


def _gaps_db(service: Server, cells: int, seconds: float) -> list[float]:
    """Of the beams of the first cells, in turn. Users are located before and after each is read."""

    def read(seed: int, what: str) -> Any:
        return json.loads(service.call("GET", f"/v1/cells/cell-{seed}/{what}"))

    samples, end = [], time.monotonic() + seconds
    for seed in cycle(range(cells)):
        samples.append((seed, read(seed, "sim/users"), read(seed, "beam"), read(seed, "sim/users")))
        if len(samples) % cells == 0 and time.monotonic() > end:
            break
        time.sleep(_SCORE_EVERY_S)
    gaps = []
    for seed, before, beam, after in samples:
        scene = Scene(SimSettings(seed=seed, users=len(_HEADINGS)))
        for first, last in zip(before, after, strict=True):
            scene.move(first["id"], (first["angle_deg"] + last["angle_deg"]) / 2)
        channels, codes = scene.channels(), np.array(beam["codes"], np.int16)
        gaps.append(gap_db(scene.array, channels, codes, snr_bound(channels)))
    return gaps


def _pin(pid: int) -> None:
    """Threads that start later inherit the core."""
    if not hasattr(os, "sched_setaffinity"):
        raise OSError("this benchmark needs Linux, to hold the service to one core")
    core = {max(os.sched_getaffinity(0))}
    for thread in Path(f"/proc/{pid}/task").iterdir():
        os.sched_setaffinity(int(thread.name), core)


def _counters(service: Server) -> list[float]:
    """The times of asking and of the answer come first: on a full core, they are far apart."""
    asked = time.monotonic()
    text = service.call("GET", "/metrics").decode()
    answered = time.monotonic()
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    names = "bscontrol_tracking_updates", "bscontrol_probes", "process_cpu_seconds"
    totals = (sum(s.value for s in samples if s.name == f"{name}_total") for name in names)
    return [asked, answered, *totals]
