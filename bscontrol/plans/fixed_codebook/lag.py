"""Whether readings lag the slots, from the probes that a round has sent anyway.

Late readings can pass for those of an unsteady receiver, and then vouch for a slot that is a null.
But they agree better with each other when each is put down to a slot that was sent earlier.
"""

import numpy as np

from bscontrol.estimation.samples import FLOORED, MISSING
from bscontrol.plans.fixed_codebook.survey import SlotSurvey
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Flags, Floats

_LAGS = np.arange(33)  # beams
_SURE = 4.0  # deviations of the log of a ratio of variances
_ROUNDING = 0.25  # dB²: readings that are equal agree no better than this


def is_late(survey: SlotSurvey, place: int) -> bool:
    kinds = survey.samples.kinds[place]
    read = kinds != MISSING
    if survey.receivers[place].listed:  # the limit on an unlisted beam moves from sweep to sweep
        read &= kinds != FLOORED
    levels = 10 * np.log10(1 + survey.samples.amplitudes[place] ** 2)
    variances, doubts = _scatter(levels, read, survey.slots)
    return bool((np.log(variances[0] / variances) > _SURE * np.hypot(doubts[0], doubts)).any())


def _scatter(levels: Floats, read: Flags, slots: Indices) -> tuple[Floats, Floats]:
    """At each lag, the variance of `levels` within a slot, and the deviation of its log."""
    lags, probes = np.nonzero(read & (np.arange(len(slots)) >= _LAGS[:, None]))
    groups = slots[probes - lags] * len(_LAGS) + lags
    sizes = np.bincount(groups)[groups]
    errors = levels[probes] - np.bincount(groups, levels[probes])[groups] / sizes
    freedom = np.bincount(lags, 1 - 1 / sizes, len(_LAGS)) + 1e-9
    return np.bincount(lags, errors**2, len(_LAGS)) / freedom + _ROUNDING, np.sqrt(2 / freedom)
