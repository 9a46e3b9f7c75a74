"""Random groups of users to score methods on, and the figures that `auto` is held to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hw_drivers.array import Array, Complexes, Floats
from hw_drivers.sim.channels import paper_channels
from hw_drivers.sim.rays import WEAKEST_USER, read_offsets, read_rays

STANDARD_ARRAY = Array(64, 6)
STANDARD_SNR_DB = 18.0


class Target(NamedTuple):
    gap_db: float  # mean, below the bound
    probes: int  # mean, a round


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    array: Array
    draw: Callable[[np.random.Generator], Complexes]  # one group's channels h (K, N)
    snr_db: float = STANDARD_SNR_DB  # P/σ²
    target: Target | None = None

    def channels(self, rng: np.random.Generator) -> Complexes:
        """One group's channels, scaled so that |hᴴf|² is the SNR."""
        return self.draw(rng) * float(10 ** (self.snr_db / 20))


def paper_scenario(array: Array, users: int) -> Scenario:
    return Scenario(
        f"paper's model, K={users}", array, lambda rng: paper_channels(array, users, rng).channels
    )


def ray_scenario(array: Array, users: int, path: Path, broadside_deg: float | None) -> Scenario:
    """Groups from one snapshot at a time, without users over 20 dB below the file's median."""
    paths = read_rays(path).paths(array, broadside_deg)
    present = [
        np.flatnonzero((np.abs(paths[snapshot].channels(array)) ** 2).mean(axis=1) >= WEAKEST_USER)
        for snapshot in range(len(paths.gains))
    ]
    usable = [snapshot for snapshot, ids in enumerate(present) if len(ids) >= users]
    if not usable:
        most = max(map(len, present))
        raise ValueError(f"{path}: no snapshot has {users} users in view; the most is {most}")

    def draw(rng: np.random.Generator) -> Complexes:
        snapshot = usable[rng.integers(len(usable))]
        return paths[snapshot, rng.choice(present[snapshot], users, replace=False)].channels(array)

    return Scenario(f"{path.stem}, K={users}", array, draw)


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
    """The scenarios that have targets. Three of them need the folder of public data."""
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
