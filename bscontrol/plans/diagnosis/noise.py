"""Whether the stated noise floor is the receivers' own.

Beams that should give a user nothing are sent many times. How much their readings vary shows the
noise of one sample. A receiver that averages hardly varies; its noise is the level that those
beams share, since what is left of a signal would differ from one to the next.
"""

import numpy as np

from bscontrol.design.objective import snrs
from bscontrol.estimation.samples import READ
from bscontrol.model.steadiness import after_repeats
from bscontrol.model.user import User
from bscontrol.models import Finding
from bscontrol.plans.diagnosis.wording import ok, problem, some
from bscontrol.plans.plan import Plan
from bscontrol.plans.survey import Survey
from bscontrol.probing.probes import random_beams
from hw_drivers.array import Floats

_CANDIDATES, _NULLS, _REPEATS = 1024, 12, 6
_TOLERANCE = 3.0  # 5 dB
_ALIKE = 0.2  # the most that one level's powers vary between beams, as a share of it


def check_noise(survey: Survey) -> Plan[Finding]:
    """The users' channels have been estimated, and their receivers tested."""
    array = survey.task.array
    candidates = random_beams(array, _CANDIDATES)
    for place, user in enumerate(survey.users):
        signals = snrs(array, user.estimate.factor[None], candidates).ravel()
        nulls = np.argsort(signals)[:_NULLS]
        earlier = survey.samples.amplitudes[place, survey.samples.kinds[place] == READ]
        beams = np.tile(candidates[nulls], (_REPEATS, 1))
        samples = yield from survey.sweep(beams, "noise", lists=1)
        amplitudes = np.where(samples.kinds[place] == READ, samples.amplitudes[place], np.nan)
        ratio = _noise_ratio(user, amplitudes.reshape(_REPEATS, -1).T, signals[nulls], earlier)
        if not 1 / _TOLERANCE < ratio < _TOLERANCE:
            return problem(
                "noise",
                f"The noise floor of {user.id} is about {abs(10 * np.log10(ratio)):.0f} dB "
                f"{'above' if ratio > 1 else 'or more below'} the stated one.",
                f"{'Raise' if ratio > 1 else 'Lower'} noise_dbm by that much, for the cell or for "
                "that user."
                + " If the receiver reports nothing below some level, set floor_dbm."
                * (ratio > 1),
            )
    return ok("noise", f"The quietest beams of {some(survey.names)} do not contradict noise_dbm.")


def _noise_ratio(user: User, amplitudes: Floats, signals: Floats, earlier: Floats) -> float:
    """The noise over the stated one, or 1 if `amplitudes` (nulls, repeats) do not show it."""
    if np.isnan(amplitudes).sum(axis=1).max() > _REPEATS - 2:
        return 1.0
    powers = amplitudes**2
    levels, level = np.nanmean(powers, axis=1), float(np.nanmean(powers))
    varying = after_repeats(user.receiver._replace(noise=1.0), amplitudes).noise
    if min(varying, user.receiver.noise, level) > _TOLERANCE:
        return min(varying, level)
    within = np.nanvar(powers, axis=1, ddof=1).mean()
    if levels.var() > 2 * within / _REPEATS + (_ALIKE * level) ** 2 or signals.mean() > level / 2:
        return 1.0
    # No reading is far below a steady floor. A few elements have too few nulls to tell one by.
    if earlier.min(initial=np.nanmin(amplitudes)) ** 2 > level / 2:
        return level if user.estimate.factor.shape[1] >= 8 else 1.0
    # One sample of noise varies by its own size. So does a mean with the noise taken out, but
    # half of its readings are the least that can be reported.
    single = within > level**2 / 2 and np.mean(powers == np.nanmin(powers)) < 0.06
    return level if single and (level < 1 or user.receiver.noise > _TOLERANCE) else 1.0
