"""From estimates to beams, and from beams to an outcome.

This is on the path of every round. With a handful of users, lists are faster than arrays.
"""

import math
import time
from collections.abc import Sequence
from operator import truediv
from typing import NamedTuple

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.design.maxmin import design_maxmin
from bscontrol.estimation.paths import Estimate, Paths
from bscontrol.plans.plan import Candidate, Outcome, UserOutcome
from bscontrol.plans.survey import Survey
from hw_drivers.array import Array, Codes, Complexes

_LEAST_SNR = 1e-30
_MARGIN = 0.5  # of a channel's relative error; the weakest user, for whom it is dear, gets none


class Proposals(NamedTuple):
    """C beams, and each user's linear SNR on each of them (C, K)."""

    methods: list[str]
    beams: Codes  # (C, N)
    predicted: list[list[float]]
    measured: list[list[float | None]]  # None where not measured
    expected: list[list[float]]  # what is measured, or else the best guess


def decibels(snr: float) -> float:
    return 10 * math.log10(snr if snr > _LEAST_SNR else _LEAST_SNR)


def channels_of(estimates: Sequence[Estimate]) -> Complexes:
    return np.array([estimate.channel for estimate in estimates])


def design_beam(survey: Survey, estimates: Sequence[Estimate], channels: Complexes) -> Codes:
    """The max-min beam. A user whose channel is less certain gets a margin."""
    started = time.perf_counter()
    weakest = min([estimate.power for estimate in estimates])
    scales = [
        need**-0.5 / (1 + _MARGIN * estimate.error**0.5 * (1 - weakest / (estimate.power or 1)))
        for need, estimate in zip(survey.needs, estimates, strict=True)
    ]
    codes = design_maxmin(survey.task.array, channels * np.array(scales, complex)[:, None])
    survey.design_seconds += time.perf_counter() - started
    return codes


def propose(array: Array, beams: dict[str, Codes], channels: Complexes) -> Proposals:
    """Each method's beam, with what the channels (K, N) predict for it."""
    codes = np.array([*beams.values()])
    signals = np.abs(np.vecdot(array.weights(codes)[:, None], channels))
    predicted = (signals * signals).tolist()
    unmeasured: list[list[float | None]] = [[None] * len(channels) for _ in beams]
    return Proposals([*beams], codes, predicted, unmeasured, predicted)


def nobody_served(survey: Survey, geometry_fits: bool = True) -> Outcome:
    users = tuple(survey.left_out[user] for user in survey.everyone)
    return Outcome(users, geometry_fits=geometry_fits)


def conclude(
    survey: Survey, estimates: Sequence[Estimate], proposals: Proposals, geometry_fits: bool
) -> Outcome:
    """Serve the beam whose weakest user does best. Of equals, the better predicted."""
    scores = survey.minima(proposals.expected)
    candidates = tuple(map(Candidate, proposals.methods, proposals.beams, map(decibels, scores)))
    *_, best = max(zip(scores, survey.minima(proposals.predicted), range(len(scores)), strict=True))
    users, array, needs = survey.left_out.copy(), survey.task.array, survey.needs
    predicted, expected = proposals.predicted[best], proposals.expected[best]
    rows = zip(survey.users, estimates, predicted, proposals.measured[best], strict=True)
    for user, estimate, prediction, measurement in rows:
        users[user] = UserOutcome(
            user,
            "served",
            None,
            *strongest_path(array, estimate.paths),
            decibels(prediction),
            None if measurement is None else decibels(measurement),
            estimate.channel,
            estimate.paths,
        )
    channels = channels_of(estimates)
    if survey.task.offset_db:
        channels /= np.sqrt(needs)[:, None]
    *_, limiting = min(zip(map(truediv, expected, needs), predicted, survey.users, strict=True))
    return Outcome(
        tuple(map(users.__getitem__, survey.everyone)),
        candidates[best],
        candidates,
        limiting,
        decibels(snr_bound(channels)),
        geometry_fits,
        survey.design_seconds,
    )


def strongest_path(
    array: Array, paths: Paths | None
) -> tuple[float | None, float | None, float | None]:
    """Its angle, its elevation on a planar array, and its SNR in dB."""
    if paths is None or not len(paths.table):
        return None, None, None
    re, im, across, up = paths.table[0].tolist()
    span, elevation = 2 * array.spacing, None
    if array.rows > 1:
        elevation = _angle_deg(up, span)
        span *= math.cos(math.radians(elevation))
    return _angle_deg(across, span), elevation, decibels(re * re + im * im)


def _angle_deg(direction: float, span: float) -> float:
    """The angle for φ, where `span` is the φ of endfire."""
    if -span < direction < span:
        return math.degrees(math.asin(direction / span))
    return math.copysign(90.0, direction)
