"""Each user's channel by the first estimator that fits it, and how much doubt is left."""

import math
from collections.abc import Sequence

import numpy as np

from bscontrol.estimation.covariance import estimate_covariance
from bscontrol.estimation.estimate import Estimate, Estimator, Paths
from bscontrol.estimation.paths import estimate_paths
from bscontrol.estimation.plane_waves import energy, strongest_wave
from bscontrol.estimation.samples import READ
from bscontrol.model.user import Known, User
from bscontrol.plans.plan import Task
from bscontrol.plans.survey import Survey

# By the method that uses one alone. `auto` tries them in this order.
ESTIMATORS: dict[str, Estimator] = {"multipath": estimate_paths, "blind": estimate_covariance}

_TOLERATED_ERROR = 0.036  # of a channel's power
_WORTH_A_SWEEP = 0.0095  # the least fall in error that N more probes should bring
_SPREAD = 0.55  # the harm of an error that is spread over all directions, over that of a path's
_CHANCE = 10.0  # over the root of the probes: how far a noise may seem over the receiver's own
_MISFIT = 0.03  # of a channel's power
# With fewer readings than are enough, a fit assumes errors up to this share, which show no misfit.
_ASSUMED, _ENOUGH_READINGS = 0.2, 24
_MANY_PATHS = 5
_AMPLE = 4  # probes for each element
ROUGH = 0.25  # an error from which an estimate is little to go on


def refit(survey: Survey, users: list[User], estimators: Sequence[str]) -> None:
    """Estimate these users anew. One whom an estimator does not fit is tried on the next."""
    rejected: list[User] = []
    for name in estimators:
        due = [user for user in users if name == _due(user, estimators)] + rejected
        if not due:
            continue
        start = [user.estimate for user in due]
        estimates = ESTIMATORS[name](survey.probes, survey.samples_of(due), start)
        for user, estimate in zip(due, estimates, strict=True):
            if user not in rejected or estimate.error < max(user.misfit, user.estimate.error):
                _believe(survey, user, name, estimate)
        users = [user for user in users if user not in due]
        rejected = [user for user in due if user.misfit]


def adopt(task: Task, user: User, known: Known) -> None:
    """Believe what an earlier round found."""
    user.estimate = estimate = known.estimate
    user.estimator = "blind" if estimate.paths is None else "multipath"
    user.direction = estimate.paths or _dominant_path(task, estimate, 0.0)
    user.receiver, user.remembered = known.receiver._replace(stray_dbm=math.inf), True


def doubt(survey: Survey, user: User) -> float:
    """A user's relative error over what is tolerated, which is more as each probe buys less."""
    spent = (survey.probed - user.since) / survey.task.array.elements
    # What paths miss is spread over all directions, and so does less harm than their own error.
    # So is the doubt that a learnt prior leaves, of directions in which it has seen no user.
    share = 1 if survey.task.typical is None else _SPREAD
    harm = user.estimate.error * share + user.misfit * _SPREAD
    return harm / max(_TOLERATED_ERROR * min(spent, 1), _WORTH_A_SWEEP * spent * share)


def geometry_fits(users: Sequence[User]) -> bool:
    """False if more users are one vector with no direction than have a direction.

    A user of high rank tells nothing, since it has no one direction on any array.
    """
    if all(user.direction is not None for user in users):
        return True
    clear = [user for user in users if user.misfit or user.estimate.error < ROUGH]
    against = sum(user.direction is None and len(user.estimate.factor) == 1 for user in clear)
    return against <= sum(user.direction is not None for user in clear)


def _due(user: User, estimators: Sequence[str]) -> str:
    return user.estimator if user.estimator in estimators else estimators[0]


def _believe(survey: Survey, user: User, name: str, estimate: Estimate) -> None:
    ample = estimate.probes - user.since > _AMPLE * survey.task.array.elements
    user.stalls += ample and name == user.estimator and estimate.error > user.estimate.error
    user.estimator, user.estimate, user.misfit = name, estimate, 0.0
    user.remembered = False
    paths, probes = estimate.paths, survey.probes
    if paths is None:
        user.direction = _dominant_path(survey.task, estimate, 0.0)
        return
    own = user.receiver.noise
    lacking = (estimate.noise - own) * probes.array.elements
    if (
        estimate.noise < own * (1 + _CHANCE / len(probes) ** 0.5)
        or lacking < _MISFIT * estimate.power
    ):
        lacking = 0.0
    elif lacking < _ASSUMED * estimate.power:
        read = np.count_nonzero(survey.samples_of([user]).kinds == READ)
        lacking *= read >= _ENOUGH_READINGS
    user.direction = paths
    # Enough paths can mimic any channel, so a good fit alone does not bear them out.
    if lacking or len(paths.table) >= _MANY_PATHS:
        user.direction = paths if _dominant_path(survey.task, estimate, lacking) else None
    if user.direction is None:
        user.misfit = 1.0
    elif probes.compares_phases:
        user.misfit = lacking / (estimate.power + lacking + 1e-30)


def _dominant_path(task: Task, estimate: Estimate, lacking: float) -> Paths | None:
    """The strongest plane wave, unless it stands out little more than a random vector's would."""
    array, elements = task.array, task.array.elements
    seen = np.ones(elements, np.complex128) if task.response is None else task.response.conj()
    direction, part = strongest_wave(array, estimate.factor[0], seen)
    chance = min(2 * (math.log(elements) + 1.5) / elements, 0.55) if elements >= 8 else 0.0
    if not energy(part) > chance * (estimate.power + lacking):
        return None
    return Paths(np.array([[math.sqrt(energy(part) / energy(seen)), 0.0, *direction]]))
