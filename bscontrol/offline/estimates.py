"""Channels from logged readings, where no probe can be sent again.

A round settles a poor fit by repeats. Here the explanations are tried in turn: a misstated noise,
a receiver that scatters, and a covariance. Readings that none of them explains are suspect.
"""

import math

import numpy as np

from bscontrol.estimation.covariance import estimate_covariance
from bscontrol.estimation.estimate import Estimate
from bscontrol.estimation.samples import READ
from bscontrol.model.receiver import NEPERS_PER_DB
from bscontrol.model.user import User
from bscontrol.plans.fitting import ESTIMATORS, geometry_fits, refit
from bscontrol.plans.paper import beams_are_narrow, single_paths, sweep_gains
from bscontrol.plans.plan import TaskError
from bscontrol.plans.repeats import NO_CHANNEL
from bscontrol.plans.screening import too_faint
from bscontrol.plans.survey import Survey
from bscontrol.probing.codebook import Indices, dft_codebook
from bscontrol.probing.probes import Probes
from hw_drivers.array import Floats

_SAME_BEAM = 0.85  # the likeness of a codeword to itself quantized to two bits is 0.9
_BLIND_PROBES = 2.5  # for each element, if `blind` is all that there is
_NOISE_ERROR = 5.0  # up to this, what paths leave over is put down to the stated noise
_SCATTERS_DB = (1.5, 3.0)  # what is tried of a receiver whose readings paths do not fit
_NO_CHANNEL = 0.09  # of the readings' power, which even a covariance leaves unexplained


def estimate_logged(method: str, survey: Survey) -> tuple[list[Estimate], bool]:
    """Returns the paper's estimates, if the probes allow them, and whether the geometry fits."""
    task, elements, probes = survey.task, survey.task.array.elements, survey.probes
    columns = _codeword_columns(survey) if method in ("auto", "subarray") else None
    if method == "subarray" and columns is None:
        raise TaskError(
            f"subarray needs a sweep of the {elements} beams of the DFT codebook, and these probes "
            "lack some: use auto or multipath, which take any probes"
        )
    telling = probes.broad + min(len(probes) - probes.broad, elements)
    if method == "blind" and telling < _BLIND_PROBES * elements:
        raise TaskError(
            f"blind needs about {4 * elements} varied probes on {elements} elements, and these "
            f"{len(probes)} are too few: log more beams with random phases, or use auto"
        )
    first = "blind" if method == "blind" else "multipath"
    refit(survey, survey.users, [first])
    misstated = [u for u in survey.users if 0 < u.misfit < 1 and u.estimate.noise < _NOISE_ERROR]
    for user in misstated:  # a log's noise level is often a guess
        user.receiver = user.receiver._replace(noise=user.estimate.noise, tested=True)
    refit(survey, misstated, [first])
    for user in survey.users:  # a fit can look good by taking many readings for strays
        if (
            _unexplained(survey, user, user.estimate, strays=1) > _NO_CHANNEL
            and probes.compares_phases
        ):
            user.misfit = max(user.misfit, _NO_CHANNEL)
    scattered = _allow_scatter(survey)
    if impossible := _impossible(survey):  # a log that is out of order is so for everyone
        survey.leave_out(dict.fromkeys(impossible + scattered, ("suspect", NO_CHANNEL)))
    survey.leave_out(too_faint(survey.users))
    if method == "auto" and probes.compares_phases:
        refit(survey, [user for user in survey.users if user.misfit], [*ESTIMATORS])
    for user in scattered:  # readings that are out of order can look the same
        user.misfit = 1.0
    if columns is None or not survey.users:
        return [], geometry_fits(survey.users)

    swept = survey.samples.on(columns)
    best, gains = sweep_gains(task, swept)
    single = single_paths(task, best, gains)
    if method == "auto":
        return single, geometry_fits(survey.users)
    for user, estimate in zip(survey.users, single, strict=True):
        user.estimate, user.direction = estimate, estimate.paths
    return single, beams_are_narrow(task.array, swept, gains)


def _allow_scatter(survey: Survey) -> list[User]:
    """A log has no repeats to show that readings scatter. It shows if paths then fit them.

    Returns the users who are fitted only with the most scatter.
    """
    misfits = tried = [user for user in survey.users if user.misfit]
    before = {user: user.receiver for user in misfits}
    for scatter_db in _SCATTERS_DB:
        for user in misfits:
            scatter = (NEPERS_PER_DB * scatter_db) ** 2
            user.receiver = user.receiver._replace(scatter=scatter, tested=True)
        refit(survey, misfits, ["multipath"])
        tried, misfits = (
            misfits,
            [user for user in misfits if user.misfit or _is_wild(survey, user)],
        )
    for user in misfits:
        user.receiver = before[user]
    refit(survey, misfits, ["multipath"])
    return [user for user in tried if user not in misfits]


def _is_wild(survey: Survey, user: User) -> bool:
    """Whether its errors, with none discounted as stray, are more than its receiver would make."""
    read, expected = _read_and_expected(survey, user, user.estimate)
    variances = user.receiver.noise / 2 + user.receiver.scatter * read * expected
    unknowns = 0 if user.estimate.paths is None else 3 * len(user.estimate.paths.table)
    spare = max(len(read) - unknowns, 1)
    return bool(((read - expected) ** 2 / variances).sum() > spare + 2 * math.sqrt(2 * spare))


def _read_and_expected(survey: Survey, user: User, estimate: Estimate) -> tuple[Floats, Floats]:
    samples = survey.samples_of([user])
    read = samples.kinds[0] == READ
    powers = sum(np.abs(survey.probes.signals(part)[read]) ** 2 for part in estimate.factor)
    return samples.amplitudes[0, read], np.sqrt(powers + 1)


def _impossible(survey: Survey) -> list[User]:
    """The users whose readings not even a covariance of high rank could give."""
    doubted = [user for user in survey.users if user.misfit or user.estimate.paths is None]
    if not doubted or len(survey.probes) <= survey.task.array.elements:
        return []
    fits = estimate_covariance(survey.probes, survey.samples_of(doubted))
    rows = zip(doubted, fits, strict=True)
    return [user for user, fit in rows if _unexplained(survey, user, fit) > _NO_CHANNEL]


def _unexplained(survey: Survey, user: User, estimate: Estimate, strays: int = 0) -> float:
    """The share of the readings' power that noise does not account for."""
    read, expected = _read_and_expected(survey, user, estimate)
    errors = np.sort((read - expected) ** 2)[: len(read) - strays] - user.receiver.noise / 2
    return float(errors.sum() / ((read**2).sum() + 1e-30))


def _codeword_columns(survey: Survey) -> Indices | None:
    """Which probe is each codeword, whatever its common phase. None unless all are there."""
    task, weights = survey.task, survey.probes.weights
    codewords = Probes(
        task.array, task.array.weights(dft_codebook(task.array, task.response)), task.response
    )
    likeness = np.abs(codewords.weights.conj() @ weights.T) / np.vdot(weights[0], weights[0]).real
    columns = np.round(likeness, 3).argmax(axis=1)
    return columns if likeness.max(axis=1).min() > _SAME_BEAM else None
