"""The targets beyond the paper's world: weak users, averaging, a wide band, imperfect arrays.

To run one: `score(real_scenario("canyon", data), ["auto"], draws=20, seed=0)`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bscontrol.lab.quality.scenarios import (
    AVERAGING,
    STANDARD_ARRAY,
    Scenario,
    Target,
    file_scenario,
    paper_scenario,
    ray_scenario,
)
from hw_drivers.array import Array, Complexes
from hw_drivers.sim.channel_files import user_gains

_USERS = 4
_NOISE_FREE = replace(AVERAGING, noise_free=True)
_FACTORY = "factory_60ghz.csv"
_WIDEBAND = {
    "canyon_28ghz_1x64.npy": ("canyon", STANDARD_ARRAY, Target(1.4, 192)),
    "canyon_28ghz_8x8.npy": ("canyon, 8x8", replace(STANDARD_ARRAY, rows=8), None),
    "umi_los_28ghz_1x64.npy": ("UMi with sight", STANDARD_ARRAY, None),
    "umi_nlos_28ghz_1x64.npy": ("UMi without sight", STANDARD_ARRAY, Target(2.0, 448)),
}


def real_scenarios(data: Path | None = None) -> list[Scenario]:
    """All but those whose files are among `missing_files`."""
    missing = missing_files(data)
    paper = paper_scenario(STANDARD_ARRAY, _USERS)
    scenarios = _weak("weak users", paper, Target(1.3, 256))
    if data and _FACTORY not in missing:
        factory = ray_scenario(STANDARD_ARRAY, _USERS, data / _FACTORY, 170)
        scenarios += _weak("weak users, factory", factory, Target(1.5, 288))
    offsets = _on_own_beams(_with_random_offsets(paper), 15, 27)
    scenarios.append(replace(offsets, name="unknown offsets", target=Target(1.6, 800)))
    for file, (name, array, target) in _WIDEBAND.items():
        if data and file not in missing:
            wide = file_scenario(array, _USERS, data / file)
            scenarios.append(replace(wide, name=name, target=target, receiver=AVERAGING))
    irregular, standard = _irregular(), paper_scenario(STANDARD_ARRAY, 3)
    return [
        *scenarios,
        replace(irregular, name="irregular array", receiver=AVERAGING),
        replace(irregular, name="irregular array, 1 sample"),
        replace(standard, name="multipath", method="multipath", target=Target(1.15, 64)),
    ]


def real_scenario(name: str, data: Path | None = None) -> Scenario:
    return {scenario.name: scenario for scenario in real_scenarios(data)}[name]


def missing_files(data: Path | None) -> list[str]:
    """Which of the public files are not in this folder."""
    return [file for file in (_FACTORY, *_WIDEBAND) if not (data and (data / file).exists())]


def _weak(name: str, scenario: Scenario, target: Target) -> list[Scenario]:
    weak = replace(_on_own_beams(scenario, 3, 18), name=name, target=target)
    return [weak, replace(weak, name=f"{name}, noise-free", receiver=_NOISE_FREE)]


def _on_own_beams(scenario: Scenario, low_db: float, high_db: float) -> Scenario:
    """Each user's SNR on its own best beam of phases is uniform in dB. Receivers average."""

    def draw(rng: np.random.Generator) -> Complexes:
        channels = scenario.draw(rng)
        best = np.abs(channels).sum(axis=1, keepdims=True) / np.sqrt(channels.shape[1])
        wanted = 10 ** (rng.uniform(low_db, high_db, best.shape) / 20)
        return np.asarray(channels * wanted / best, dtype=np.complex128)

    return replace(scenario, draw=draw, snr_db=0.0, receiver=AVERAGING)


def _with_random_offsets(scenario: Scenario) -> Scenario:
    def draw(rng: np.random.Generator) -> Complexes:
        turns = np.exp(2j * np.pi * rng.random(scenario.array.elements))
        return np.asarray(scenario.draw(rng) * turns, dtype=np.complex128)

    return replace(scenario, draw=draw)


def _irregular() -> Scenario:
    """Every user has a mean SNR of 3 dB on random beams."""
    scenario = paper_scenario(Array(32, 2), 3, irregular=True)

    def draw(rng: np.random.Generator) -> Complexes:
        channels = scenario.draw(rng)
        return channels / np.sqrt(user_gains(channels))[:, None]

    return replace(scenario, draw=draw, snr_db=3.0, target=Target(1.8, 512), against_design=True)
