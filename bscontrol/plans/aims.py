"""Where to probe next for users who are still in doubt."""

import math

import numpy as np

from bscontrol.estimation.plane_waves import energy
from bscontrol.estimation.prior import prior_of
from bscontrol.model.user import User
from bscontrol.plans.plan import Task
from bscontrol.plans.survey import Survey
from bscontrol.probing.aiming import aimed_beams, unit_mixture, with_slopes
from hw_drivers.array import Codes, Complexes


def aim_at(survey: Survey, users: list[User], count: int) -> Codes:
    """A user whom paths do not describe is also sought where the rest of it is likely to lie."""
    diffuse = [user for user in users if user.misfit or user.estimate.paths is None]
    prior = prior_of(survey.probes, survey.samples_of(diffuse)) if diffuse else None

    def parts(user: User) -> Complexes:
        if user.receiver.ceiling_dbm < math.inf:  # more gain would only saturate it
            return user.estimate.factor[:0]
        if prior is None or user not in diffuse:
            return _parts(survey.task, user)
        likely = np.sqrt(prior.variances[diffuse.index(user)])[:, None] * prior.basis
        return np.vstack([unit_mixture(user.estimate.factor), 0.8 * unit_mixture(likely)])

    return aimed_beams(survey.task.array, map(parts, users), len(users), count, survey.probed)


def _parts(task: Task, user: User) -> Complexes:
    assert user.estimate.paths is not None
    waves = user.estimate.paths.waves(task.array, task.response)
    # By amplitude, so that weak paths get more than their power.
    return with_slopes(task.array, unit_mixture(waves / (energy(waves)[:, None] + 1e-100) ** 0.25))
