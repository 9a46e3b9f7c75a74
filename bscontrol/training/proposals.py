"""From estimates to beams, and from beams to an outcome."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bscontrol.beams.bound import snr_bound
from bscontrol.beams.maxmin import design_maxmin
from bscontrol.beams.multipath import TUNE, Estimate, Paths
from bscontrol.training.plan import Candidate, Outcome, UserOutcome
from bscontrol.training.survey import Survey
from hw_drivers.array import Array, Codes, Complexes

_LEAST_SNR = 1e-30


class Proposal(NamedTuple):
    """A beam, with each user's linear SNR on it."""

    method: str
    codes: Codes
    predicted: list[float]
    measured: list[float | None]  # None: not measured
    expected: list[float]  # what is measured, or else the best guess


def decibels(snr: float) -> float:
    return 10 * math.log10(max(snr, _LEAST_SNR))


def propose(array: Array, method: str, codes: Codes, channels: Complexes) -> Proposal:
    predicted = [abs(signal) ** 2 for signal in channels.dot(array.weights(codes).conj()).tolist()]
    return Proposal(method, codes, predicted, [None] * len(predicted), predicted)


def channels_of(estimates: Sequence[Estimate]) -> Complexes:
    return np.array([estimate.channel for estimate in estimates])


def design_beam(survey: Survey, estimates: Sequence[Estimate], channels: Complexes) -> Codes:
    """The max-min beam. A user whose channel is less certain gets a margin."""
    started = time.perf_counter()
    weakest = min(estimate.power for estimate in estimates) + 1e-200
    scales = [
        10 ** (-offset / 20)
        / (1 + TUNE[7] * math.sqrt(estimate.error) * (1 - weakest / (estimate.power + 1e-200)))
        for offset, estimate in zip(survey.offsets_db(), estimates, strict=True)
    ]
    codes = design_maxmin(survey.task.array, channels * np.array(scales)[:, None])
    survey.design_seconds += time.perf_counter() - started
    return codes


def nobody_served(survey: Survey, geometry_fits: bool = True) -> Outcome:
    users = tuple(survey.left_out[user] for user in survey.everyone)
    return Outcome(users, geometry_fits=geometry_fits)


def conclude(
    survey: Survey,
    estimates: Sequence[Estimate],
    proposals: Sequence[Proposal],
    geometry_fits: bool,
) -> Outcome:
    """Serve the proposal whose weakest user does best. Of equals, the better predicted."""
    offsets = survey.offsets_db()
    margins = [margins_db(proposal.expected, offsets) for proposal in proposals]
    candidates = tuple(
        Candidate(proposal.method, proposal.codes, min(margin))
        for proposal, margin in zip(proposals, margins, strict=True)
    )
    best = max(
        range(len(proposals)),
        key=lambda i: (candidates[i].min_snr_db, min(margins_db(proposals[i].predicted, offsets))),
    )
    served = proposals[best]
    users = dict(survey.left_out)
    for user, estimate, predicted, measured in zip(
        survey.users, estimates, served.predicted, served.measured, strict=True
    ):
        users[user] = UserOutcome(
            user,
            "served",
            None,
            *_strongest_path(survey.task.array, estimate.paths),
            decibels(predicted),
            None if measured is None else decibels(measured),
            estimate.channel,
            estimate.paths,
        )
    channels = channels_of(estimates)
    if any(offsets):
        channels *= 10 ** (np.array(offsets)[:, None] / -20)
    return Outcome(
        tuple([users[user] for user in survey.everyone]),
        candidates[best],
        candidates,
        survey.users[margins[best].index(candidates[best].min_snr_db)],
        decibels(snr_bound(channels)),
        geometry_fits,
        survey.design_seconds,
    )


def margins_db(snrs: Sequence[float], offsets_db: Sequence[float]) -> list[float]:
    return [decibels(snr) - offset for snr, offset in zip(snrs, offsets_db, strict=True)]


def _strongest_path(
    array: Array, paths: Paths | None
) -> tuple[float | None, float | None, float | None]:
    """Its angle, its elevation on a planar array, and its SNR in dB."""
    if paths is None or not len(paths.table):
        return None, None, None
    re, im, across, up = paths.table[0].tolist()
    elevation = math.asin(min(max(up / (2 * array.spacing), -1.0), 1.0))
    sine = across / (2 * array.spacing * max(math.cos(elevation), 1e-9))
    return (
        math.degrees(math.asin(min(max(sine, -1.0), 1.0))),
        math.degrees(elevation) if array.rows > 1 else None,
        decibels(re * re + im * im),
    )
