"""Where to probe next for users who are still in doubt."""

import math
from collections.abc import Iterator

import numpy as np

from bscontrol.estimation.plane_waves import energy
from bscontrol.estimation.prior import prior_of
from bscontrol.model.user import User
from bscontrol.plans.survey import Survey
from bscontrol.probing.aiming import aimed_beams, with_slopes
from hw_drivers.array import Codes, Complexes


def aim_at(survey: Survey, users: list[User], count: int) -> Codes:
    return aimed_beams(survey.task.array, _parts(survey, users), len(users), count, survey.probed)


def _parts(survey: Survey, users: list[User]) -> Iterator[Complexes]:
    """Each user's paths; or its factor, and as much again of where the rest is likely to lie."""
    array = survey.task.array
    diffuse = [user for user in users if user.misfit or user.estimate.paths is None]
    prior = prior_of(survey.probes, survey.samples_of(diffuse)) if diffuse else None
    for user in users:
        estimate = user.estimate
        if user.receiver.ceiling_dbm < math.inf:  # more gain would only saturate it
            yield estimate.factor[:0]
        elif prior is not None and user in diffuse:
            likely = np.sqrt(prior.variances[diffuse.index(user)])[:, None] * prior.basis
            yield np.vstack([_unit(estimate.factor), 0.8 * _unit(likely)])
        elif estimate.paths is not None:
            waves = estimate.paths.waves(array, survey.task.response)
            # By amplitude, so that weak paths get more than their power.
            yield with_slopes(array, _unit(waves / (energy(waves)[:, None] + 1e-100) ** 0.25))


def _unit(parts: Complexes) -> Complexes:
    """Scaled so that their mixture has a power of 1 on each element."""
    return parts * math.sqrt(parts.shape[1] / (energy(parts).sum() + 1e-100))
