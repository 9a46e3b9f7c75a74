"""Find the slot that is best for the weakest user, by measuring the close calls again.

The leader is the slot that looks best. Its rivals are those that could yet prove clearly better.
They are sent again, the most promising first, until there are none or the probes are spent.
"""

import numpy as np

from bscontrol.plans.fixed_codebook.survey import SlotSurvey
from bscontrol.plans.plan import Plan
from bscontrol.probing.codebook import Indices

_DOUBT = 2.0  # deviations
_CLEARLY = 10 ** (0.3 / 20)
_BATCH = 24  # probes; more once many were sent, which bounds the number of sweeps
_EACH = 4  # readings of a rival at a time. With 2, the probes are spread too thinly
_LOOKS = 3  # at the leader, before it is believed


def race(survey: SlotSurvey, among: Indices, reserve: int = 0) -> Plan[int]:
    """The last `reserve` probes are left unspent."""
    while True:
        best, hopes = int(among[survey.worst()[among].argmax()]), survey.worst(_DOUBT)
        rivals = among[(hopes[among] > _CLEARLY * survey.worst(-1)[best]) & (among != best)]
        unchecked = _LOOKS - np.count_nonzero(survey.slots == best)
        batch = min(max(_BATCH, len(survey.slots) // 10), survey.spare - reserve)
        if len(rivals) and batch >= 4:
            ranked = rivals[np.argsort(-hopes[rivals], kind="stable")]
            field = np.append(best, ranked[: max(batch // _EACH - 1, 1)])
            slots = np.tile(field, min(batch // len(field), 16))
            # In a fixed order, late readings would agree as well as prompt ones.
            np.random.default_rng(len(survey.slots)).shuffle(slots)
            yield from survey.sweep(slots, "refine")
        elif unchecked > 0 and survey.spare > 0:
            yield from survey.sweep(np.full(unchecked, best), "check")
        else:
            return best
