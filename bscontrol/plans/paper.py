"""The paper's method: Algorithm 1 on a DFT sweep, then Algorithm 2."""

import time

import numpy as np

from bscontrol.design.subarray import design_subarray
from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.estimation.gain import gains_from_iq, gains_from_rssi
from bscontrol.estimation.samples import CAPPED, READ, Kinds, Samples
from bscontrol.numerics.jit import kernel
from bscontrol.plans.check import check
from bscontrol.plans.plan import Outcome, Plan, Sweep, Task, TaskError
from bscontrol.plans.proposals import channels_of, conclude, nobody_served, propose
from bscontrol.plans.screening import STOPPED, admit, is_hearsay
from bscontrol.plans.survey import Survey
from bscontrol.probing.codebook import Indices, dft_codebook, dft_directions, dft_neighbours
from bscontrol.probing.probes import search_probes
from hw_drivers.array import Array, Codes, Floats

_SECOND_LOOK = ((1, 8),)  # at the best codeword of a user who might be only noise
_HEARD = READ, CAPPED
_CLEAR_SNR = 10.0  # of the sweep's mean power: from here up it is not mostly noise
_LEAST_SHARE = 0.3  # of that power, which the best path holds if the beams are really narrow


def plan_subarray(task: Task, budget: int) -> Plan[Outcome]:
    array = task.array
    beams, probes = search_probes(array, task.response, True, 0)
    readings = yield Sweep(beams, task.users, "search", quick=True)
    survey = Survey(task, probes, readings, budget - len(beams))
    yield from admit(survey, beams, 1, _SECOND_LOOK, quick=True)
    if not survey.users:
        return nobody_served(survey)

    swept = survey.samples
    best, gains = sweep_gains(task, swept)
    tests = dft_neighbours(array)[best]
    # IQ is coherent only within a sweep, so then the best codeword is sent again too.
    retested = np.unique(tests[:, 1:] if swept.phases is None else tests)
    if len(retested) < survey.spare:
        codebook = dft_codebook(array, task.response)
        later = yield from survey.sweep(codebook[retested], "neighbours", quick=True)
        columns = np.searchsorted(retested, tests) + swept.kinds.shape[1]
        if swept.phases is None:
            columns[:, 0] = best
        samples = swept.join(later)
        complete = (np.take_along_axis(samples.kinds, columns, axis=1) == READ).all(axis=1)
        gains = np.where(complete, _gains(task, samples, best, columns), gains)

    for user, estimate in zip(survey.users, single_paths(task, best, gains), strict=True):
        user.estimate, user.direction = estimate, estimate.paths
    narrow = beams_are_narrow(array, swept, gains)
    kept = [not (user.misses and is_hearsay(survey, user)) for user in survey.users]
    if not all(kept):
        survey.leave_out(
            {user: STOPPED for user, stays in zip(survey.users, kept, strict=True) if not stays}
        )
        best, gains = best[kept], gains[kept]
    if not survey.users:
        return nobody_served(survey)
    codes = subarray_beam(survey, *directions_of(task, best), gains)
    proposals = propose(task, survey.users, channels_of(survey.users), {"subarray": codes})
    checked = yield from check(survey, proposals)
    return conclude(survey, checked, narrow)


def sweep_gains(task: Task, samples: Samples) -> tuple[Indices, Floats]:
    """Algorithm 1 on samples that begin with the codebook: each best codeword, and each gain."""
    neighbours, users = dft_neighbours(task.array), len(samples.kinds)
    if samples.kinds.shape[1] < len(neighbours):
        raise ValueError(f"the codebook has {len(neighbours)} beams, and not all were swept")
    best, powers = np.empty(users, np.intp), np.empty((users, neighbours.shape[1]))
    _best_tests(samples.amplitudes, samples.kinds, neighbours, best, powers)
    if samples.phases is not None:
        return best, _gains(task, samples, best, neighbours[best])
    return best, gains_from_rssi(task.array, best, powers, task.gain_samples, task.response)


def directions_of(task: Task, best: Indices) -> tuple[Floats, Floats]:
    across, up = dft_directions(task.array)
    return across.take(best), up.take(best)


def single_paths(task: Task, best: Indices, gains: Floats) -> list[Estimate]:
    """The channels that the paper assumes: one path each, in the best codeword's direction."""
    across, up = directions_of(task, best)
    return [path_estimate(task, *path) for path in zip(across, up, gains, strict=True)]


def path_estimate(task: Task, across: float, up: float, gain: float) -> Estimate:
    paths = Paths(np.array([[gain, 0.0, across, up]]))
    factor = paths.waves(task.array, task.response)
    return Estimate(factor, paths, float(np.vdot(factor, factor).real))


def subarray_beam(survey: Survey, across: Floats, up: Floats, gains: Floats) -> Codes:
    """Algorithm 2. More directions than elements is a TaskError."""
    task, started = survey.task, time.perf_counter()
    if task.offset_db:
        gains = gains / np.sqrt([user.need for user in survey.users])
    try:
        return design_subarray(
            task.array,
            across,
            gains,
            up,
            task.response,
            task.phase_factor_bits,
            task.max_iterations,
        )
    except ValueError as error:
        raise TaskError(str(error)) from None
    finally:
        survey.design_seconds += time.perf_counter() - started


def beams_are_narrow(array: Array, swept: Samples, gains: Floats) -> bool:
    """False if most users hear the whole codebook, as they do through unknown element offsets."""
    power = (swept.amplitudes**2 * (swept.kinds == READ))[:, : array.elements].mean(axis=1)
    clear = power > _CLEAR_SNR
    return bool(2 * (gains**2 < _LEAST_SHARE * power)[clear].sum() <= clear.sum())


def _gains(task: Task, samples: Samples, best: Indices, columns: Indices) -> Floats:
    """From the tests in `columns` (K, 3 or 5): as IQ where they share a phase, else as RSSI."""
    users = np.arange(len(best))[:, None]
    amplitudes = samples.amplitudes[users, columns] * np.isin(samples.kinds[users, columns], _HEARD)
    gains = gains_from_rssi(task.array, best, amplitudes**2, task.gain_samples, task.response)
    if samples.phases is None:
        return gains
    phases, runs = samples.phases[users, columns], np.searchsorted(samples.runs, columns, "right")
    coherent = ((phases != 0) & (runs == runs[:, :1])).all(axis=1)
    from_iq = gains_from_iq(task.array, best, amplitudes * phases, task.gain_samples, task.response)
    return np.where(coherent, from_iq, gains)


@kernel
def _best_tests(
    amplitudes: Floats, kinds: Kinds, neighbours: Indices, best: Indices, powers: Floats
) -> None:
    """Each user's strongest codeword, and the power read on it and on its neighbours."""
    for user in range(len(best)):
        best[user], peak = 0, 0.0
        for beam in range(len(neighbours)):
            if kinds[user, beam] in _HEARD and amplitudes[user, beam] > peak:
                best[user], peak = beam, amplitudes[user, beam]
        for test in range(powers.shape[1]):
            beam = neighbours[best[user], test]
            powers[user, test] = amplitudes[user, beam] ** 2 * (kinds[user, beam] in _HEARD)
