"""What a board with stored beams costs: writable slots, and a fixed codebook."""

import asyncio
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from bscontrol.control.cell import Cell
from bscontrol.control.errors import NobodyServedError
from bscontrol.control.settings import CellSettings
from bscontrol.control.site import CellSpec, open_site
from bscontrol.design.bound import snr_bound
from bscontrol.lab.quality.air import FixedAir
from bscontrol.lab.quality.evaluation import Tick, gap_db
from bscontrol.lab.quality.scenarios import paper_scenario
from bscontrol.models import RoundRequest
from bscontrol.plans.methods import plan
from bscontrol.plans.plan import Task, run
from hw_drivers.array import Array
from hw_drivers.sim.channels import received
from hw_drivers.sim.codebook import fan
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.receiver import Receiver
from hw_drivers.sim.settings import SimSettings

SLOTS = 64
WRITABLE_TARGET_DB = 1.15  # the mean gap to the bound
FIXED_TARGET_DB = 0.5  # the median loss against the best slot


class FixedCase(NamedTuple):
    elements: int
    users: int
    snr_db: float
    samples: int


FIXED_CASES = (
    FixedCase(64, 3, 18, 1),
    FixedCase(64, 3, 18, 128),
    FixedCase(16, 3, 18, 1),
    FixedCase(64, 1, -8, 1),
    FixedCase(64, 3, 10, 128),
    FixedCase(64, 3, 10, 1),
    FixedCase(64, 3, 0, 128),
    FixedCase(64, 3, 0, 1),
)


@dataclass(frozen=True, slots=True)
class WritableScore:
    slots: int  # 0: the board takes codes
    draws: int
    gap_db: float  # mean
    probes: float


@dataclass(frozen=True, slots=True)
class FixedScore:
    elements: int
    users: int
    snr_db: float
    samples: int
    draws: int
    best_snr_db: float  # median, of the weakest user on the slot that is truly best
    loss_db: float  # median, against that slot. A failed round counts as 100 dB
    within_target: float  # the share of draws
    probes: float


def score_writable(slots: int, draws: int, seed: int, tick: Tick = lambda: None) -> WritableScore:
    """The default simulated cell. It runs whole, since slots are a cell's work and no plan's."""
    seeds = np.random.default_rng(seed).integers(2**31, size=draws).tolist()
    drivers = [SimDriver(SimSettings(slots=slots, seed=each)) for each in seeds]
    specs = {str(n): CellSpec("sim", driver, CellSettings()) for n, driver in enumerate(drivers)}

    async def train_all(folder: Path) -> list[tuple[float, int]]:
        results = []
        async with open_site(specs, folder) as site:
            for cell, driver in zip(site.cells.values(), drivers, strict=True):
                results.append(await _train(cell, driver))
                tick()
        return results

    with TemporaryDirectory() as folder:
        gap, probes = np.mean(asyncio.run(train_all(Path(folder))), axis=0).tolist()
    return WritableScore(slots, draws, gap, probes)


async def _train(cell: Cell, board: SimDriver) -> tuple[float, int]:
    """The gap of whatever the board holds after a round, and the round's probes."""
    try:
        trained = await cell.train(RoundRequest(users=list(board.scene.users)))
    except NobodyServedError as error:
        trained = error.round
    channels = board.scene.channels()
    assert board.codes is not None
    return gap_db(board.settings.array, channels, board.codes, snr_bound(channels)), trained.probes


def score_fixed(case: FixedCase, draws: int, seed: int, tick: Tick = lambda: None) -> FixedScore:
    """A fan of pencil beams, whose phases the round is not told."""
    array = Array(case.elements, 6)
    scenario = replace(paper_scenario(array, case.users), snr_db=case.snr_db)
    codebook = fan(array, SLOTS)
    best_db, losses_db, probes = np.empty((3, draws))
    for draw in range(draws):
        rng = np.random.default_rng([seed, draw])
        air = FixedAir(array, codebook, scenario.channels(rng), Receiver(samples=case.samples), rng)
        chosen = run(plan("auto", Task(array, air.users, fixed=codebook[:, :0])), air).chosen
        weakest = np.abs(received(air.channels, array.weights(codebook))).min(axis=0)
        weakest_db = 20 * np.log10(weakest)
        best_db[draw], probes[draw] = weakest_db.max(), air.probes
        losses_db[draw] = best_db[draw] - weakest_db[chosen.slot] if chosen else 100
        tick()
    medians = float(np.median(best_db)), float(np.median(losses_db))
    within = float(np.mean(losses_db <= FIXED_TARGET_DB))
    return FixedScore(*case, draws, *medians, within, float(probes.mean()))
