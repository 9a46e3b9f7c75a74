"""Whether every element is heard. Reflections fade some for one user, but not the same for all."""

import numpy as np

from bscontrol.estimation.covariance import estimate_covariance
from bscontrol.estimation.offsets import element_powers
from bscontrol.model.user import User
from bscontrol.models import Finding
from bscontrol.plans.calibration import unexplained
from bscontrol.plans.diagnosis.wording import ok, problem, skipped, some
from bscontrol.plans.fitting import ROUGH
from bscontrol.plans.survey import Survey

_DIFFUSE = 0.025  # of a random beam's power
_UNHEARD = 0.1  # of the power of the louder half's mean element
_TOO_MANY = 0.25  # of the elements: 2.5 dB
_GAP = 10 ** (12 / 10)  # from the middle of the unheard elements up to most of the others


def is_one_vector(user: User) -> bool:
    """One vector roughly fits the many paths of a wide band too, but its shape means nothing."""
    return user.estimate.power > 0 and user.estimate.error < ROUGH and unexplained(user) < _DIFFUSE


def check_elements(survey: Survey) -> Finding:
    estimates = [user.estimate for user in survey.users if is_one_vector(user)]
    if not estimates:
        estimates = estimate_covariance(survey.probes, survey.samples)
        estimates = [estimate for estimate in estimates if estimate.error < ROUGH]
    if not estimates:
        return skipped("elements", "No user's channel could be measured: move one closer.")

    powers = element_powers(estimates)
    loud = np.sort(powers)[len(powers) // 2 :].mean()
    unheard = powers < _UNHEARD * loud
    if not unheard.any():
        return ok("elements", "Every element is heard.")
    names = some([str(element) for element in np.flatnonzero(unheard)], 8)
    count = f"{unheard.sum()} of {len(powers)} elements"
    # Unheard chips leave two groups, where an irregular array's gains trail off evenly.
    apart = np.quantile(powers[~unheard], 0.25) > _GAP * np.median(powers[unheard])
    if unheard.mean() < _TOO_MANY or not apart:
        return ok("elements", f"{count} are 10 dB or more weaker than the rest: {names}.")
    return problem(
        "elements",
        f"{count} are not heard: {names}. That costs every beam about "
        f"{-20 * np.log10(1 - unheard.mean()):.0f} dB.",
        "Check that every chip is powered and enabled, and that the signal takes in all of the "
        "array's channels (on a CN0566, the sum of both). Or describe only the elements in use.",
    )
