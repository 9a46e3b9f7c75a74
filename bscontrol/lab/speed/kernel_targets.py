"""What the kernels are held to, at N = 64, B = 6, K = 3. Speeds are ratios within one run."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bscontrol.design.maxmin import design_maxmin
from bscontrol.lab.quality import evaluation
from bscontrol.lab.quality.scenarios import STANDARD_ARRAY, paper_scenario
from bscontrol.lab.speed import benchmark
from hw_drivers.array import Array, Complexes

# N, B and K: at most 2¹⁶ distinct beams each.
SMALL_CASES = ((16, 1, 4), (9, 2, 3), (8, 2, 6), (6, 3, 3), (4, 5, 3))
_DRAWS = 1000
_SMALL_DRAWS = 100


@dataclass(frozen=True, slots=True)
class Verdict:
    claim: str
    measured: float
    target: float
    must_be: Literal["at least", "at most"]
    unit: Literal["times", "dB"]
    met: bool


def speed_verdicts(costs: list[benchmark.Cost]) -> list[Verdict]:
    """The targets that name ALTER are judged against each of its two kernels."""
    took = {
        cost.contender: cost.microseconds
        for cost in costs
        if (cost.elements, cost.users) == (64, 3)
    }
    paper, ours, both = took[benchmark.ALGORITHM_2], took[benchmark.DESIGNER], took[benchmark.BOTH]
    verdicts = []
    for rival in (benchmark.ALTER, benchmark.ALTER_VECTORISED):
        verdicts += [
            _at_least(f"Algorithm 2 is faster than {rival}", took[rival] / paper, 25, "times"),
            _at_least(f"Designer is faster than {rival}", took[rival] / ours, 10, "times"),
            _at_most(f"Estimate and design, over {rival}", both / took[rival], 2, "times"),
        ]
    if benchmark.SDR_CA in took:
        ratio = took[benchmark.SDR_CA] / ours
        verdicts.append(_at_least("Designer is faster than SDR-CA", ratio, 5000, "times"))
    return verdicts


def quality_verdicts(seed: int) -> list[Verdict]:
    """The designer on the true channel. Of the small arrays, the worst one's mean is judged."""
    methods = evaluation.DESIGNER, evaluation.ALTER
    ours, rival = evaluation.score(paper_scenario(STANDARD_ARRAY, 3), methods, _DRAWS, seed)
    small = max(exhaustive_gap_db(Array(n, bits), users, seed) for n, bits, users in SMALL_CASES)
    return [
        _at_most("Designer is below the bound", ours.gap_db, 0.72, "dB"),
        _at_least("Designer is above ALTER", rival.gap_db - ours.gap_db, 1.5, "dB"),
        _at_most("Designer is below exhaustive search", small, 0.1, "dB"),
    ]


def exhaustive_gap_db(array: Array, users: int, seed: int) -> float:
    """How far the designer is below the best of all beams, on average."""
    rng, scenario = np.random.default_rng(seed), paper_scenario(array, users)
    gaps = [
        evaluation.gap_db(
            array, channels, design_maxmin(array, channels), best_snr(array, channels)
        )
        for channels in (scenario.channels(rng) for _ in range(_SMALL_DRAWS))
    ]
    return float(np.mean(gaps))


def best_snr(array: Array, channels: Complexes) -> float:
    """The least SNR of the best of all beams. A common turn changes nothing, so code 0 leads."""
    terms = channels.conj()[:, :, None] * array.weights(np.arange(array.levels, dtype=np.int16))
    heard = terms[:, 0, :1]
    for element in range(1, array.elements):
        heard = (terms[:, element, :, None] + heard[:, None, :]).reshape(len(channels), -1)
    return float((heard.real**2 + heard.imag**2).min(axis=0).max())


def _at_least(claim: str, measured: float, target: float, unit: Literal["times", "dB"]) -> Verdict:
    return Verdict(claim, measured, target, "at least", unit, measured >= target)


def _at_most(claim: str, measured: float, target: float, unit: Literal["times", "dB"]) -> Verdict:
    return Verdict(claim, measured, target, "at most", unit, measured <= target)
