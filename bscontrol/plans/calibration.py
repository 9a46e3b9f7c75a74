"""Measure each element's phase and gain over the air, from users at known angles.

Each user's whole channel is recovered from amplitudes, with no assumption about the array. What
differs from a plane wave in the same way for every user is the elements' response.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bscontrol.estimation.covariance import estimate_vector
from bscontrol.estimation.estimate import Estimate
from bscontrol.estimation.offsets import (
    compare_views,
    merge_views,
    share_gains,
    unevenness,
    views_of,
)
from bscontrol.estimation.plane_waves import beamwidths
from bscontrol.model.user import User
from bscontrol.models import Reference
from bscontrol.plans.plan import Plan, Sweep, Task, TaskError, UserStatus
from bscontrol.plans.repeats import REPEATED, Search, with_repeats
from bscontrol.plans.screening import admit
from bscontrol.plans.survey import Survey
from bscontrol.probing.probes import random_beams, search_probes
from hw_drivers.array import Array, Codes, Complexes, Floats
from hw_drivers.limits import MAX_PROBES

# Probes for each element.
_FEWEST, _FIRST, _USUAL_MOST = 4, 6, 40
_GOOD_ERROR = 0.005  # of a channel's power: about 3° an element
_USABLE_ERROR = 0.15
MISFIT = 0.3  # of a random beam's power
_AIMED_SNR = 16.0  # above this, a reading says no more about the elements
_ANGLE_TOLERANCE_DEG = 5.0
_MOST_UNCERTAINTY_DEG = 15.0  # one user with no direct path at all shows about 22°
_DEAD_GAIN = 0.3  # of the median element's
_ALIKE = 0.7  # of a view's power
_UNEVEN = 0.15  # of a channel's power
_NO_GEOMETRY = (
    "the geometry does not fit: no offsets explain all of the users, so the array is irregular, or "
    "they are not in clear sight. Rounds will learn an irregular array, and need no calibration"
)
_UNSTEADY: tuple[UserStatus, str] = (
    "suspect",
    "no steady channel could give these readings: keep the user still, and run `bscontrol doctor`",
)


@dataclass(frozen=True, slots=True)
class ElementErrors:
    response: Complexes  # (N,), as Task.response. The first live element has phase 0
    dead: tuple[int, ...]
    uncertainty_deg: float
    users: tuple[str, ...]


def calibrate(task: Task, references: Sequence[Reference]) -> Plan[ElementErrors]:
    """Any calibration already in the task is ignored. Raises TaskError with the cause."""
    array = task.array
    task = replace(task, users=tuple(user.id for user in references), response=None)
    survey = yield from _survey(task)
    if not survey.users:
        causes = "; ".join(f"{user.id}: {user.reason}" for user in [*survey.left_out.values()][:3])
        raise TaskError(f"no user can be used to calibrate. {causes}")

    stated = {user.id: direction_of(array, user) for user in references}
    directions = np.array([stated[user] for user in survey.names])
    channels = np.array([user.estimate.factor[0] for user in survey.users])
    errors = np.array([user.estimate.error for user in survey.users])
    if array.bits == 1:
        channels = _settle_conjugates(array, channels, directions)
    views = views_of(array, channels, directions)
    kept = _agreeing(array, views, errors)
    if 2 * len(kept) <= len(views):
        # A wrong angle only steers a view. Views that no steering brings together are unlike.
        clearest, *others = views[np.argsort(errors)]
        if all(compare_views(array, view, clearest)[1] < _ALIKE for view in others):
            raise TaskError(_NO_GEOMETRY)
        raise TaskError(
            "the users do not agree on the offsets: check their angles, that each is in clear "
            "sight, and the cell's spacing; `bscontrol doctor --user` finds a mirrored array"
        )
    response, uncertainty = merge_views(array, views[kept], errors[kept])
    if np.degrees(uncertainty) > _MOST_UNCERTAINTY_DEG:
        if share_gains(channels) and np.median([*map(unevenness, channels)]) > _UNEVEN:
            raise TaskError(_NO_GEOMETRY)
        raise TaskError(
            f"the offsets would be uncertain by {np.degrees(uncertainty):.0f}° or more, from "
            "strong reflections or a weak signal: add users at other angles, close by and in "
            "clear sight. If they are, the array is irregular: the geometry does not fit, and "
            "rounds will learn it"
        )
    return _normalised(response, uncertainty, tuple(survey.names[place] for place in kept))


def direction_of(array: Array, user: Reference) -> Floats:
    """φ along a row and between rows."""
    across = array.direction(user.angle_deg) * np.cos(np.radians(user.elevation_deg))
    return np.array([across, array.direction(user.elevation_deg) if array.rows > 1 else 0.0])


def same_direction(array: Array, difference: Floats) -> bool:
    """Whether two φ (2,) differ by no more than an angle measured by hand may be off."""
    slack = beamwidths(array, np.array([array.direction(_ANGLE_TOLERANCE_DEG), 0.0]))
    return bool(beamwidths(array, difference) <= max(float(slack), 0.5))


def _survey(task: Task) -> Plan[Survey]:
    """Each user that is left in it has a usable estimate of one vector."""
    array = task.array
    budget = min(task.max_probes or max(_USUAL_MOST * array.elements, 512), MAX_PROBES)
    if budget < _FEWEST * array.elements:
        raise TaskError(
            f"{array.elements} elements need {_FEWEST * array.elements} probes or more, and "
            f"max_probes is {budget}: raise it"
        )
    # The codebook finds a user who is too weak for random beams, if the offsets are small.
    codebook = budget >= _FIRST * array.elements
    random = min(max(_FIRST * array.elements, 64), budget) - codebook * array.elements
    beams, probes = search_probes(array, task.response, codebook, random)
    survey = Survey(task, probes, (yield Sweep(beams, task.users, "search")), budget - len(beams))
    yield from admit(survey, beams, survey.spare // 2)

    yield from recover_channels(survey, Search(beams, 0), _GOOD_ERROR, random)
    survey.leave_out({user: _why_unusable(user) for user in survey.users if not is_usable(user)})
    return survey


def recover_channels(survey: Survey, search: Search, good_error: float, random: int) -> Plan[None]:
    """Estimate each user as one vector, probing until the errors are `good_error`, if they can be.

    So many `random` beams have been sent already.
    """
    array = survey.task.array
    while survey.users:
        start = [user.estimate for user in survey.users]
        estimates = estimate_vector(survey.probes, survey.samples, start)
        for user, estimate in zip(survey.users, estimates, strict=True):
            user.estimate = estimate
        unsure = [estimate for estimate in estimates if estimate.error > good_error]
        count = min(len(survey.probes) // 2, survey.spare)
        if not count or not (unsure or survey.listed) or _enough(estimates, good_error):
            break
        beams = _lifted(array, random_beams(array, count, random), unsure or estimates)
        random += count
        untested = [user for user in survey.users if not user.receiver.tested]
        if untested and count > 2 * REPEATED and not survey.listed:
            moved = yield from with_repeats(survey, search, untested, beams[REPEATED:], 0)
            survey.leave_out(dict.fromkeys(moved, _UNSTEADY))
        else:
            yield from survey.sweep(beams, "refine", lists=1)


def unexplained(user: User) -> float:
    """What its estimate leaves beyond the receiver's noise, over a random beam's power."""
    estimate = user.estimate
    return (estimate.noise - 2 * user.receiver.noise) * len(estimate.factor[0]) / estimate.power


def is_usable(user: User) -> bool:
    estimate = user.estimate
    return estimate.power > 0 and estimate.error <= _USABLE_ERROR and unexplained(user) < MISFIT


def _enough(estimates: list[Estimate], good_error: float) -> bool:
    """Several fair channels do as well as one good one, and a weak few need not hold things up."""
    errors = np.array([estimate.error for estimate in estimates])
    return bool(np.median(errors) <= good_error * len(errors))


def _lifted(array: Array, beams: Codes, estimates: list[Estimate]) -> Codes:
    """Random beams, with just enough elements aimed at each user in turn to clear the noise."""
    channels = np.array([estimate.factor[0] for estimate in estimates])
    channels = channels[np.arange(len(beams)) % len(channels)]
    best = np.abs(channels).sum(axis=1) ** 2 / array.elements + 1e-30
    lacking = np.maximum(_AIMED_SNR - np.mean(np.abs(channels) ** 2, axis=1), 0)
    shares = np.minimum(np.sqrt(lacking / best), 0.6)
    rng = np.random.default_rng(len(beams))
    aimed = array.quantize(np.angle(channels) + 2 * np.pi * rng.random((len(beams), 1)))
    return np.where(rng.random(beams.shape) < shares[:, None], aimed, beams)


def _why_unusable(user: User) -> tuple[UserStatus, str]:
    if user.estimate.power > 0 and unexplained(user) >= MISFIT:
        return _UNSTEADY
    return "unreachable", "too weak for so few probes: move the user closer, or raise max_probes"


def _settle_conjugates(array: Array, channels: Complexes, directions: Floats) -> Complexes:
    """With 1 bit, a channel and its conjugate read the same. Choose so that the views agree.

    One user has nobody to agree with, and gets the choice with the smaller offsets. Either gives
    the same beams; the wrong one mirrors reported angles about that user.
    """
    options = np.array([channels, channels.conj()])
    views = np.array([views_of(array, option, directions) for option in options])
    anchor = np.argmax(np.abs(channels).sum(axis=1))
    likeness = np.array(
        [
            [[_likeness(array, view, first) for view in row] for row in views]
            for first in views[:, anchor]
        ]
    )
    smallness = np.abs(views[:, anchor].mean(axis=1))
    picks = likeness[np.argmax(likeness.max(axis=1).sum(axis=1) + 0.1 * smallness)].argmax(axis=0)
    chosen: Complexes = options[picks, np.arange(len(channels))]
    return chosen


def _likeness(array: Array, view: Complexes, other: Complexes) -> float:
    ramp, share = compare_views(array, view, other)
    return share if same_direction(array, ramp) else 0.0


def _agreeing(array: Array, views: Complexes, errors: Floats) -> list[int]:
    """The largest set of views that are like one of the clearest few."""
    circles = [
        [place for place, view in enumerate(views) if _likeness(array, view, centre) > 0.4]
        for centre in views[np.argsort(errors)[:8]]
    ]
    return max(circles, key=len)


def _normalised(response: Complexes, uncertainty: float, users: tuple[str, ...]) -> ElementErrors:
    gains = np.abs(response)
    live = gains > _DEAD_GAIN * np.median(gains[gains >= gains.mean() / 2])
    first = response[live][0]
    response = live * response * (abs(first) / first / gains[live].mean())
    dead = tuple(np.flatnonzero(~live).tolist())
    return ElementErrors(response, dead, float(np.degrees(uncertainty)), users)
