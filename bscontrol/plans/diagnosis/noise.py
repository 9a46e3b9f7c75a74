"""Whether the stated noise floor is the receivers' own.

A user's quietest beam bounds its noise from both sides. The noise is at most that beam's mean
power, and at least what the scatter of its readings shows. A receiver that averages has no
scatter. There a small change of the beam shows how much is signal, since it beats with that alone.
"""

import numpy as np

from bscontrol.estimation.samples import MISSING, READ, Samples
from bscontrol.models import Finding
from bscontrol.plans.diagnosis.wording import ok, problem, skipped, some
from bscontrol.plans.plan import Plan
from bscontrol.plans.survey import Survey
from hw_drivers.array import Array, Codes, Floats

_MOST_USERS = 4
_REPEATS, _VARIANTS = 96, 32
_NEARLY_ALL = 0.9  # of the variants: if the weak ones go unreported, the rest seem alike
_TOLERANCE = 2.5  # 4 dB
_NOISE_SCATTER = 1 - np.pi / 4  # the variance of pure noise's amplitude, over its power
_MOST_VARIANCE = 1.0  # of an amplitude; the stated noise gives 0.5 at most
_GAIN_SCATTER = 0.04  # up to here it may be rounding, or a drifting gain


def check_noise(survey: Survey, swept: Codes, search: Samples, places: list[int]) -> Plan[Finding]:
    """`search` has the readings of the `swept` beams, and `places` the users to examine."""
    array = survey.task.array
    places = [place for place in places if not survey.users[place].receiver.listed][:_MOST_USERS]
    if not places:
        return skipped("noise", "Reports of only the best beams do not show the noise.")
    fine = array.bits > 1 and array.elements >= 8  # else no change of a beam is a small one
    for place in places:
        levels = np.where(search.kinds[place] == MISSING, np.inf, search.amplitudes[place])
        quiet = swept[levels.argmin()]
        beams = np.vstack([np.tile(quiet, (_REPEATS, 1)), _variants(array, quiet)])
        samples = yield from survey.sweep(beams, "noise")
        amplitudes = np.where(samples.kinds[place] == READ, samples.amplitudes[place], np.nan)
        element = float(np.mean(levels[np.isfinite(levels)] ** 2)) / array.elements
        ratio = _noise_ratio(amplitudes[:_REPEATS], amplitudes[_REPEATS:], element * fine)
        if ratio != 1:
            user, error_db = survey.names[place], 10 * np.log10(ratio)
            return problem(
                "noise",
                f"The noise floor of {user} is about {abs(error_db):.0f} dB "
                f"{'above' if ratio > 1 else 'or more below'} the stated one.",
                f"{'Raise' if ratio > 1 else 'Lower'} noise_dbm by that much, for the cell or for "
                "that user."
                + " If the receiver reports nothing below some level, set floor_dbm."
                * (ratio > 1),
            )
    users = some([survey.names[place] for place in places])
    return ok("noise", f"The quietest beams of {users} agree with noise_dbm.")


def _variants(array: Array, beam: Codes) -> Codes:
    """The beam with one element given a quarter turn, either way, for several elements."""
    variants, rows = np.tile(beam, (_VARIANTS, 1)), np.arange(_VARIANTS)
    elements = rows // 2 * array.elements // (_VARIANTS // 2)
    variants[rows, elements] = (beam[elements] + (-1) ** rows * (array.levels // 4)) % array.levels
    return variants


def _noise_ratio(repeats: Floats, variants: Floats, element: float) -> float:
    """The noise over the stated one, from amplitudes; exactly 1 unless they contradict it.

    `element` is the power that one element delivers, or 0 if the variants say nothing.
    """
    repeats, variants = repeats[~np.isnan(repeats)], variants[~np.isnan(variants)]
    if 2 * len(repeats) < _REPEATS:
        return 1.0
    power = float(np.mean(repeats**2))
    if power < 1 / _TOLERANCE:
        return power
    scatter = float(repeats.var()) / power
    if scatter > _GAIN_SCATTER:
        if repeats.var() < _MOST_VARIANCE:
            return 1.0
        # Beside a strong signal, half of the noise moves the amplitude; alone, less of it does.
        noise = power * min(2 * scatter * (1 + 1.3 * (scatter / _NOISE_SCATTER) ** 4), 1.0)
    elif element and len(variants) > _NEARLY_ALL * _VARIANTS:
        signal = float(np.var(variants**2)) / (4 * element)
        noise = power - signal if 2 * signal < power else 1.0
    else:
        return 1.0
    return noise if noise > _TOLERANCE else 1.0
