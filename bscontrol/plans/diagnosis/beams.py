"""Whether the board sends the very beam that it is given, and the receivers can read its strength.

Turning a few elements of a beam by 180°, at random, takes a known share of its gain, whatever the
channel. If the readings do not fall by that much, either the receiver was at its ceiling, or the
board sent the same stored beam for both. Turning ever more elements tells which: under a ceiling
the readings sink gradually, while a stored beam holds until another takes its place.
"""

import numpy as np

from bscontrol.estimation.samples import MISSING
from bscontrol.model.user import User
from bscontrol.models import Finding
from bscontrol.plans.calibration import MISFIT, is_usable, unexplained
from bscontrol.plans.diagnosis.feed import saturated
from bscontrol.plans.diagnosis.wording import ok, problem, skipped, some
from bscontrol.plans.plan import Plan
from bscontrol.plans.survey import Survey
from bscontrol.probing.codebook import Indices, dft_directions
from hw_drivers.array import Codes, Flags, Floats
from hw_drivers.limits import MAX_PROBES

_TURNED = 1 / 8  # of the elements: 2.5 dB
_PAIRS, _MOST_PAIRS = 16, 64
_LADDER, _GRADUAL = 128, 0.27
_SURE = 4.0  # standard errors
_KEPT = 1024  # probes, for ladders and the check of the noise


def check_beams(survey: Survey) -> Plan[list[Finding]]:
    """The findings `ceiling` and `beams`. The users' channels have been estimated."""
    powers = _powers(survey.samples.amplitudes, survey.samples.kinds != MISSING)
    codebook = powers[:, : survey.task.array.elements]
    follow, clipped = [], []
    for place, user in enumerate(survey.users):
        fits = is_usable(user) and unexplained(user) < MISFIT / 2
        for beam in _loud_beams(survey, user, np.nan_to_num(codebook[place]), fits):
            falls = yield from _falls(survey, place, beam)
            if falls is False:
                break
        if falls is not False:
            follow += [user.id] * (falls or fits)
        elif unexplained(user) < MISFIT and (yield from _sinks(survey, place, beam)):
            clipped.append(user.id)
        elif not clipped:
            return [_snapping(user.id)]
    if clipped:
        return [saturated(clipped)]
    ceiling = ok("ceiling", f"The best beams of {some(survey.names)} meet no ceiling.")
    if follow:
        return [ceiling, ok("beams", f"Small changes of a beam reach {some(follow)}.")]
    return [ceiling, skipped("beams", "No user is strong enough to show it: move one closer.")]


def _snapping(user: str) -> Finding:
    return problem(
        "beams",
        f"{user} reads the same when a beam is changed by enough to lose 2 dB: the board seems to "
        "send its nearest stored beam, so a beam for several users reaches only one.",
        "Have the board write each element's phase, or declare its fixed codebook. If it does "
        "write them, the receiver saturates: lower its gain.",
    )


def _loud_beams(survey: Survey, user: User, codebook: Floats, fits: bool) -> Codes:
    """The user's own beam. Without a fit, its best codeword too, and the beams half a step from
    that, since one that lies between two stored beams shows nothing."""
    array, response = survey.task.array, survey.task.response
    across, up = (each[codebook.argmax()] for each in dft_directions(array))
    sideways, upwards = np.meshgrid([-1, 0, 1], [-1, 0, 1] if array.rows > 1 else [0])
    waves = array.steering(across + sideways / array.columns, up + upwards / array.rows)
    waves = waves.reshape(-1, array.elements) * (1 if response is None else response.conj())
    own = user.estimate.factor
    return array.quantize(np.angle(own if fits else np.vstack([waves, own])))


def _falls(survey: Survey, place: int, beam: Codes) -> Plan[bool | None]:
    """Whether the power falls as it should when elements are turned. None if that is unclear."""
    array, rng = survey.task.array, np.random.default_rng(0)
    elements = array.elements
    turned = max(round(_TURNED * elements), 1)
    # Turned beams have this share of the beam's power, and the rest of a random beam's.
    kept = ((elements - 2 * turned) ** 2 - elements) / (elements * (elements - 1))
    pairs = np.empty((0, 3))
    while len(pairs) < _MOST_PAIRS and survey.probed + 3 * _PAIRS < MAX_PROBES - _KEPT:
        counts = np.tile([0, turned, 0], _PAIRS)
        counts[2::3] = rng.binomial(elements, 0.5, _PAIRS)
        powers = yield from _read_turned(survey, place, beam, counts, rng)
        pairs = np.vstack([pairs, powers.reshape(-1, 3)])
        whole, changed, random = pairs[~np.isnan(pairs).any(axis=1)].T
        if len(whole) < _PAIRS / 2:
            continue
        fall, due = whole - changed, (1 - kept) * (whole - random)
        if due.mean() < _error(due):
            return None
        if fall.mean() > due.mean() / 2 and fall.mean() > _SURE * _error(fall):
            return True
        lacking = due - fall
        if lacking.mean() > max(due.mean() / 2, _SURE * _error(lacking)):
            return False
    return None


def _sinks(survey: Survey, place: int, beam: Codes) -> Plan[bool]:
    """Whether many of the readings that are under the beam's own are not far under it."""
    rng = np.random.default_rng(0)
    counts = np.rint(np.linspace(0.2, 0.5, _LADDER) * len(beam)) * (np.arange(_LADDER) >= 8)
    signals = (yield from _read_turned(survey, place, beam, counts, rng)) - 1
    top = np.nanmedian(np.r_[signals[:8], np.nanmax(signals, initial=0)])
    under = signals[signals < 0.7 * top]
    return bool(np.count_nonzero(under > 0.15 * top) >= _GRADUAL * len(under))


def _read_turned(
    survey: Survey, place: int, beam: Codes, counts: Indices, rng: np.random.Generator
) -> Plan[Floats]:
    """One user's powers on the beam, with each of `counts` of its elements turned."""
    levels = survey.task.array.levels
    turned = rng.random((len(counts), len(beam))).argsort(axis=1) < counts[:, None]
    beams = ((beam + turned * (levels // 2)) % levels).astype(np.int16)
    samples = yield from survey.sweep(beams, "check", lists=1)
    return _powers(samples.amplitudes[place], samples.kinds[place] != MISSING)


def _error(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _powers(amplitudes: Floats, present: Flags) -> Floats:
    return np.where(present, amplitudes**2, np.nan)
