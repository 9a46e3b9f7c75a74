"""The time and memory of each estimator and designer, beside the baselines, in one run.

Everything is called through its public Python function, on the same groups of the paper's model at
18 dB. The contenders take turns at passing over the groups, and each keeps its quickest pass, in
processor time. What depends only on the array (codebook, η, the probes' dictionary) is computed
beforehand, as it is in service.
"""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.subarray import design_subarray
from bscontrol.estimation.covariance import estimate_covariance
from bscontrol.estimation.estimate import Estimate
from bscontrol.estimation.gain import gains_from_rssi
from bscontrol.estimation.paths import estimate_paths
from bscontrol.lab.baselines.alter import alter, alter_vectorised
from bscontrol.lab.baselines.sdr import SDR_CA_MAX_ELEMENTS, sdr_ca
from bscontrol.lab.extras import installed
from bscontrol.lab.quality.air import Air
from bscontrol.lab.quality.evaluation import Tick, gap_db
from bscontrol.lab.quality.scenarios import paper_scenario
from bscontrol.model.limits import learn_receivers
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import samples_of
from bscontrol.plans.plan import Sweep
from bscontrol.probing.codebook import Indices, best_codewords, dft_directions, dft_neighbours
from bscontrol.probing.probes import Probes, search_probes
from hw_drivers.array import Array, Codes, Complexes, Floats
from hw_drivers.sim.receiver import Receiver

SIZES = ((16, 2), (64, 3), (64, 8), (256, 16), (1024, 64))  # N and K, with B = log₂N

ALGORITHM_1 = "Algorithm 1"
MULTIPATH = "multipath estimator"
BLIND = "blind estimator"
ALGORITHM_2 = "Algorithm 2"
DESIGNER = "max-min designer"
BOUND = "bound"
BOTH = "multipath + designer"
ALTER = "ALTER"
ALTER_VECTORISED = "ALTER, vectorised"
SDR_CA = "SDR-CA"
CONTENDERS = (
    *(ALGORITHM_1, MULTIPATH, BLIND),
    *(ALGORITHM_2, DESIGNER, BOUND, BOTH),
    *(ALTER, ALTER_VECTORISED, SDR_CA),
)

_TURNS = 9
_TURN_SECONDS = 0.01
_ENOUGH_SECONDS = 1.0  # a contender that has run this long gets no further pass
_SLOW_GROUPS = {BLIND: 8, SDR_CA: 4}

Call = Callable[[], object]


@dataclass(frozen=True, slots=True)
class Cost:
    contender: str
    elements: int
    users: int
    microseconds: float  # mean, for one group
    peak_bytes: int  # allocated by Python, NumPy and Numba during one call
    gap_db: float | None  # of a beam, below the bound, if it was designed for every group


def measure(elements: int, users: int, seed: int, tick: Tick = lambda: None) -> list[Cost]:
    """Every contender that can run at this size. `tick` is called once for each of CONTENDERS."""
    array, rng = Array(elements, (elements - 1).bit_length()), np.random.default_rng(seed)
    count = 100 if elements <= 64 else 8 if elements <= 256 else 1
    groups = [paper_scenario(array, users).channels(rng) for _ in range(count)]
    calls: dict[str, list[Call]] = {}
    for index, channels in enumerate(groups):
        for name, call in _calls(array, channels, rng, index < _SLOW_GROUPS[BLIND]).items():
            if index < _SLOW_GROUPS.get(name, count):
                calls.setdefault(name, []).append(call)

    peaks, gaps = {}, {}
    for name in CONTENDERS:
        if name in calls:
            # This pass also compiles and imports, which the slow blind estimator does not need.
            results = [call() for call in calls[name][: {BLIND: 0, SDR_CA: 1}.get(name, count)]]
            gaps[name] = _mean_gap(array, groups, results) if name != SDR_CA else None
            peaks[name] = peak_bytes(calls[name][0])
        tick()
    seconds = _time(calls)
    return [
        Cost(name, elements, users, 1e6 * seconds[name], peaks[name], gaps[name]) for name in peaks
    ]


def peak_bytes(call: Call) -> int:
    """Numba allocates through Python's allocator, so its arrays are traced too."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _time(calls: dict[str, list[Call]]) -> dict[str, float]:
    passes: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(_TURNS):
        for name, batch in calls.items():
            turn_ends = time.process_time() + _TURN_SECONDS
            while sum(passes[name]) < _ENOUGH_SECONDS and time.process_time() < turn_ends:
                started = time.process_time()
                for call in batch:
                    call()
                passes[name].append(time.process_time() - started)
    return {name: min(passes[name]) / len(calls[name]) for name in calls}


def _mean_gap(array: Array, groups: list[Complexes], results: list[object]) -> float | None:
    gaps = [
        gap_db(array, channels, codes, snr_bound(channels))
        for channels, codes in zip(groups, results, strict=False)
        if isinstance(codes, np.ndarray)
    ]
    return float(np.mean(gaps)) if gaps else None


def _calls(
    array: Array, channels: Complexes, rng: np.random.Generator, blind: bool
) -> dict[str, Call]:
    air = Air(array, channels, Receiver(), rng)
    beams, probes = search_probes(array, None, True, max(32, array.elements // 4))
    readings = air(Sweep(beams, air.users, "search"))
    best, gains = _algorithm_1(array, readings)
    calls: dict[str, Call] = {
        ALGORITHM_1: partial(_algorithm_1, array, readings),
        MULTIPATH: partial(_estimate, estimate_paths, probes, readings),
        ALGORITHM_2: partial(design_subarray, array, dft_directions(array)[0][best], gains),
        DESIGNER: partial(design_maxmin, array, channels),
        BOUND: partial(snr_bound, channels),
        BOTH: partial(_estimate_and_design, probes, readings),
        ALTER: partial(alter, array, channels),
        ALTER_VECTORISED: partial(alter_vectorised, array, channels),
    }
    if blind:
        beams, probes = search_probes(array, None, False, 5 * array.elements)
        readings = air(Sweep(beams, air.users, "search"))
        calls[BLIND] = partial(_estimate, estimate_covariance, probes, readings)
    if array.elements <= SDR_CA_MAX_ELEMENTS and installed("cvxpy"):
        calls[SDR_CA] = partial(sdr_ca, array, channels, rng)
    return calls


def _algorithm_1(array: Array, readings: Readings) -> tuple[Indices, Floats]:
    best = best_codewords(readings.rssi_dbm[:, : array.elements])
    tests = readings.rssi_dbm[np.arange(len(best))[:, None], dft_neighbours(array)[best]]
    return best, gains_from_rssi(array, best, 10 ** (0.1 * (tests - readings.noise_dbm[:, None])))


def _estimate(
    estimator: Callable[..., list[Estimate]], probes: Probes, readings: Readings
) -> list[Estimate]:
    return estimator(probes, samples_of(readings, learn_receivers(probes, [readings])))


def _estimate_and_design(probes: Probes, readings: Readings) -> Codes:
    estimates = _estimate(estimate_paths, probes, readings)
    return design_maxmin(probes.array, np.array([estimate.factor for estimate in estimates]))
