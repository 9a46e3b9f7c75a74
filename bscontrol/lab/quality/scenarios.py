"""Random groups of users to score methods on, and the figures that `auto` is held to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bscontrol.models import Method
from hw_drivers.array import Array, Complexes, Floats
from hw_drivers.files.offsets import read_offsets
from hw_drivers.files.traces import RayFormat
from hw_drivers.sim.channel_files import read_channels, user_gains
from hw_drivers.sim.channels import Band, Paths, paper_paths, with_delays
from hw_drivers.sim.irregular import IrregularArray
from hw_drivers.sim.rays import WEAKEST_USER, read_rays
from hw_drivers.sim.receiver import Receiver

STANDARD_ARRAY = Array(64, 6)
STANDARD_SNR_DB = 18.0
SINGLE_SAMPLE = Receiver()
AVERAGING = Receiver(samples=128)


class Target(NamedTuple):
    gap_db: float  # mean, below the bound
    probes: int  # mean, a round


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    array: Array
    draw: Callable[[np.random.Generator], Complexes]  # one group's h, (K, N) or (K, T, N)
    snr_db: float = STANDARD_SNR_DB  # P/σ²
    target: Target | None = None
    receiver: Receiver = SINGLE_SAMPLE
    method: Method = "auto"  # whose target it is
    against_design: bool = False  # gaps are to a design on the true channel, not to the bound

    def channels(self, rng: np.random.Generator) -> Complexes:
        """One group's channels, in units of SNR."""
        return self.draw(rng) * float(10 ** (self.snr_db / 20))


def paper_scenario(
    array: Array, users: int, band: Band | None = None, irregular: bool = False
) -> Scenario:
    def draw(rng: np.random.Generator) -> Paths:
        paths = paper_paths(array, users, rng)
        return paths if band is None else with_delays(paths, rng)

    return _path_scenario(f"paper's model, K={users}", array, draw, band, irregular)


def ray_scenario(
    array: Array,
    users: int,
    path: Path,
    broadside_deg: float | None,
    band: Band | None = None,
    irregular: bool = False,
    told: RayFormat | None = None,
) -> Scenario:
    paths = read_rays(path, band is not None, told).paths(array, broadside_deg)
    gains = [user_gains(paths[snapshot].channels(array)) for snapshot in range(len(paths.gains))]
    pick = _picker(path, gains, users)
    name = f"{path.stem}, K={users}"
    return _path_scenario(name, array, lambda rng: paths[pick(rng)], band, irregular)


def file_scenario(array: Array, users: int, path: Path) -> Scenario:
    channels = read_channels(path, array.elements)
    pick = _picker(path, list(map(user_gains, channels)), users)
    return Scenario(f"{path.stem}, K={users}", array, lambda rng: channels[pick(rng)])


def _path_scenario(
    name: str,
    array: Array,
    draw_paths: Callable[[np.random.Generator], Paths],
    band: Band | None,
    irregular: bool,
) -> Scenario:
    """Each group has an irregular array of its own, so that no figure rests on one layout."""

    def draw(rng: np.random.Generator) -> Complexes:
        paths = draw_paths(rng)
        return paths.channels(array, band, IrregularArray.draw(array, rng) if irregular else None)

    name += f", {band.bandwidth_mhz:g} MHz" if band else ""
    return Scenario(f"{name}, irregular array" if irregular else name, array, draw)


def _picker(
    path: Path, gains: list[Floats], users: int
) -> Callable[[np.random.Generator], tuple[int, NDArray[np.intp]]]:
    """Picks a snapshot and a group in it, without users over 20 dB below the file's median."""
    present = [np.flatnonzero(each >= WEAKEST_USER) for each in gains]
    usable = [snapshot for snapshot, ids in enumerate(present) if len(ids) >= users]
    if not usable:
        most = max(map(len, present))
        raise ValueError(f"{path}: no snapshot has {users} users in view; the most is {most}")

    def pick(rng: np.random.Generator) -> tuple[int, NDArray[np.intp]]:
        snapshot = usable[rng.integers(len(usable))]
        return snapshot, rng.choice(present[snapshot], users, replace=False)

    return pick


def with_offsets(scenario: Scenario, offsets_deg: Floats) -> Scenario:
    """The same groups, seen through element offsets that no method is told of."""
    if len(offsets_deg) != scenario.array.elements:
        raise ValueError(f"{len(offsets_deg)} offsets for {scenario.array.elements} elements")
    turn = np.exp(-1j * np.radians(offsets_deg))
    return replace(
        scenario,
        name=f"{scenario.name}, unknown offsets",
        draw=lambda rng: scenario.draw(rng) * turn,
    )


def target_scenarios(data: Path | None = None) -> list[Scenario]:
    """The targets of the paper's world. Three of them need the folder of public data."""
    three, eight = paper_scenario(STANDARD_ARRAY, 3), paper_scenario(STANDARD_ARRAY, 8)
    scenarios = [
        replace(three, target=Target(1.0, 112)),
        replace(eight, target=Target(1.3, 136)),
        replace(three, name=f"{three.name}, 6 dB", snr_db=6.0, target=Target(2.5, 256)),
    ]
    if data is None:
        return scenarios
    factory = ray_scenario(STANDARD_ARRAY, 4, data / "factory_60ghz.csv", 170)
    vehicular = ray_scenario(STANDARD_ARRAY, 4, data / "vehicular_73ghz.csv", 90)
    commodity = with_offsets(
        paper_scenario(Array(32, 2), 3), read_offsets(data / "qca6310_offsets.csv")
    )
    return [
        *scenarios,
        replace(factory, target=Target(1.5, 160)),
        replace(vehicular, target=Target(1.8, 160)),
        replace(commodity, name="unknown offsets, K=3", snr_db=24.0, target=Target(2.4, 256)),
    ]
