"""From estimates to beams, and from beams to an outcome.

This is on the path of every round. With a handful of users, lists are faster than arrays.
"""

import math
import time
from collections.abc import Callable, Sequence
from operator import truediv
from typing import NamedTuple

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.design.costs import costs_db
from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs, stack_factors
from bscontrol.estimation.estimate import Paths
from bscontrol.model.user import User
from bscontrol.plans.fitting import ROUGH
from bscontrol.plans.plan import ASK_THE_DOCTOR, Candidate, Once, Outcome, Task, UserOutcome
from bscontrol.plans.screening import LEAST_SNR, STOPPED, is_hearsay
from bscontrol.plans.survey import Survey
from hw_drivers.array import Array, Codes, Complexes

_TINY_SNR = 1e-30
_BROKEN_PROMISE = 0.5  # of the predicted amplitude: 6 dB
_UNCHECKED = (
    "its readings fit no clear channel, so its SNR may be far below the prediction: check that "
    "they are in the order of the beams, and take more, on beams with random phases"
)


class Proposals(NamedTuple):
    """C beams, and each user's linear SNR on each of them (C, K)."""

    methods: list[str]
    beams: Codes  # (C, N)
    predicted: list[list[float]]
    measured: list[list[float | None]]  # None where not measured
    expected: list[list[float]]  # what is measured, or else the best guess
    appraise: Callable[[], tuple[list[float], float]]  # each user's cost and the bound, in dB


def decibels(snr: float) -> float:
    return 10 * math.log10(snr if snr > _TINY_SNR else _TINY_SNR)


def channels_of(users: Sequence[User]) -> Complexes:
    """Their factors (K, r, N)."""
    return stack_factors([user.estimate.factor for user in users])


def name_of(users: Sequence[User]) -> str:
    """What a beam that is designed on these users' estimates is called."""
    return "blind" if any(user.estimator == "blind" for user in users) else "multipath"


def design_beam(task: Task, users: Sequence[User], channels: Complexes) -> tuple[Codes, float]:
    """The max-min beam, and the seconds that it took."""
    started = time.perf_counter()
    codes = design_maxmin(task.array, _over_needs(task, users, channels))
    return codes, time.perf_counter() - started


def propose(
    task: Task, users: Sequence[User], channels: Complexes, beams: dict[str, Codes]
) -> Proposals:
    """Each method's beam, with what the channels predict for it."""
    codes = np.array([*beams.values()])
    predicted = snrs(task.array, channels, codes).tolist()
    unmeasured: list[list[float | None]] = [[None] * len(channels) for _ in beams]

    @Once
    def appraise() -> tuple[list[float], float]:
        needed = _over_needs(task, users, channels)
        return costs_db(task.array, needed, codes[-1]).tolist(), decibels(snr_bound(needed))

    return Proposals([*beams], codes, predicted, unmeasured, predicted, appraise)


def propose_designed(survey: Survey, rivals: dict[str, Codes]) -> Proposals:
    """The `rivals`, and last a beam that is designed on the estimates of the survey's users."""
    task, users, channels = survey.task, survey.users, channels_of(survey.users)
    beam, seconds = design_beam(task, users, channels)
    survey.design_seconds += seconds
    return propose(task, users, channels, rivals | {name_of(users): beam})


def nobody_served(survey: Survey) -> Outcome:
    return Outcome(tuple(survey.left_out[user] for user in survey.everyone))


def conclude(survey: Survey, proposals: Proposals, geometry_fits: bool) -> Outcome:
    """Serve the beam whose weakest user does best. Of equals, the better predicted."""
    scores = survey.minima(proposals.expected)
    candidates = tuple(map(Candidate, proposals.methods, proposals.beams, map(decibels, scores)))
    *_, best = max(zip(scores, survey.minima(proposals.predicted), range(len(scores)), strict=True))
    outcomes = survey.left_out.copy()
    predicted, expected = proposals.predicted[best], proposals.expected[best]
    costs, bound_db = proposals.appraise()
    rows = zip(survey.users, predicted, proposals.measured[best], expected, costs, strict=True)
    for row in rows:
        outcomes[row[0].id] = _outcome(survey, *row, geometry_fits)
    users = tuple(map(outcomes.__getitem__, survey.everyone))
    if all(user.status != "served" for user in users):
        return Outcome(users, geometry_fits=geometry_fits)
    margins = map(truediv, expected, [user.need for user in survey.users])
    *_, limiting = min(zip(margins, predicted, [user.id for user in survey.users], strict=True))
    return Outcome(
        users,
        candidates[best],
        candidates,
        limiting,
        bound_db,
        geometry_fits,
        survey.design_seconds,
    )


def _outcome(
    survey: Survey,
    user: User,
    predicted: float,
    measured: float | None,
    expected: float,
    cost_db: float,
    geometry_fits: bool,
) -> UserOutcome:
    """A user is served only if what it read of the beam bears out what the beam was made for."""
    if user.misses and is_hearsay(survey, user):
        return UserOutcome(user.id, *STOPPED)
    slack = 2 * user.variance(predicted) ** 0.5
    short = expected**0.5 < _BROKEN_PROMISE * (predicted**0.5 - slack)
    reason = None
    if short or (measured is not None and max(measured, expected) < LEAST_SNR):
        reason = (
            f"it reads {decibels(expected):.0f} dB on a beam that should give it "
            f"{decibels(predicted):.0f} dB: train again with auto and more probes{ASK_THE_DOCTOR}"
        )
    rough = max(user.estimate.error, user.misfit) > ROUGH
    trusted = geometry_fits and survey.task.true_angles and reason is None
    return UserOutcome(
        user.id,
        "suspect" if reason else "served",
        reason,
        *strongest_path(survey.task.array, user.direction if trusted else None),
        decibels(predicted),
        None if measured is None else decibels(measured),
        user.estimate,
        user.receiver,
        user.speed,
        None if math.isnan(cost_db) else cost_db,
        _UNCHECKED if rough and measured is None and not reason else None,
    )


def _over_needs(task: Task, users: Sequence[User], channels: Complexes) -> Complexes:
    if not task.offset_db:
        return channels
    return channels / np.sqrt([user.need for user in users])[:, None, None]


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
