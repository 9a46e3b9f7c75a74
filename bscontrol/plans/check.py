"""The over-the-air check: send the proposed beams, and see what each user really receives."""

import math
from collections.abc import Sequence

import numpy as np

from bscontrol.estimation.paths import Estimate
from bscontrol.estimation.samples import MISSING, READ, ROUNDING, Samples
from bscontrol.plans.plan import Plan
from bscontrol.plans.proposals import Proposals
from bscontrol.plans.survey import Survey

_STEADY_SNR = 75.0  # summed over repeats, this holds a measurement's deviation to 0.7 dB
_MOST_REPEATS = 8
_LEAST_SNR = 0.01  # what is said of a reading at or below the noise
_CLOSE_CALL = 10 ** (2 / 10)


def check(survey: Survey, proposals: Proposals) -> Plan[Proposals]:
    """Measure each beam, more than once if it is faint. Needs a spare probe for each.

    The air has the last word. But if it narrowly prefers a beam that was predicted to be worse,
    noise and rounding may be speaking, and it is asked again.
    """
    faintest = max(map(min, proposals.predicted))
    unsteady = max(1 / max(faintest, 1.0), 2 * max(survey.habits[:, ROUNDING].tolist()))
    repeats = min(math.ceil(_STEADY_SNR * unsteady), _MOST_REPEATS)
    samples = yield from _send(survey, proposals, repeats)
    checked = _with_measurements(survey, proposals, samples)
    if 1 < len(proposals.methods) <= survey.spare and _is_upset(survey, checked):
        samples = samples.join((yield from _send(survey, proposals, max(repeats, 3))))
        checked = _with_measurements(survey, proposals, samples)
    return checked


def measured_snr(amplitudes: Sequence[float], kinds: Sequence[int]) -> float | None:
    """The linear SNR that one user's samples of one beam show, noise removed."""
    total, read = 0.0, 0
    for index, kind in enumerate(kinds):
        if kind == READ:
            total, read = total + amplitudes[index] ** 2, read + 1
    return max(total / read - 1, _LEAST_SNR) if read else None


def contradicted(survey: Survey, checked: Proposals, estimates: Sequence[Estimate]) -> list[int]:
    """The users whose SNR on the last beam is further off than noise and uncertainty explain."""
    users = []
    rows = zip(checked.predicted[-1], checked.expected[-1], survey.habits.tolist(), strict=True)
    for place, (predicted, expected, habits) in enumerate(rows):
        variance = 0.5 + predicted * (habits[ROUNDING] + 0.2 * estimates[place].error)
        allowed = (8 * variance + 0.005 * predicted) ** 0.5
        if not -allowed <= expected**0.5 - predicted**0.5 <= 2 * allowed:  # more is a lesser worry
            users.append(place)
    return users


def _send(survey: Survey, proposals: Proposals, repeats: int) -> Plan[Samples]:
    beams = proposals.beams
    if repeats > 1:
        beams = np.tile(beams, (min(repeats, survey.spare // len(beams)), 1))
    return survey.sweep(beams, "check", survey.listed)


def _with_measurements(survey: Survey, proposals: Proposals, samples: Samples) -> Proposals:
    methods, beams, predicted, _, _ = proposals
    amplitudes, kinds, step = samples.amplitudes.tolist(), samples.kinds.tolist(), len(methods)
    measured: list[list[float | None]] = [[] for _ in methods]
    expected: list[list[float]] = [[] for _ in methods]
    for beam, guesses in enumerate(predicted):
        for user, guess in enumerate(guesses):
            snr = measured_snr(amplitudes[user][beam::step], kinds[user][beam::step])
            if snr is None and kinds[user][beam] != MISSING:  # an upper limit
                guess = min(guess, max(amplitudes[user][beam] ** 2 - 1, _LEAST_SNR))
            elif snr is None:
                guess = min(guess, survey.null_limit(user))
            measured[beam].append(snr)
            expected[beam].append(guess if snr is None else snr)
    return Proposals(methods, beams, predicted, measured, expected)


def _is_upset(survey: Survey, checked: Proposals) -> bool:
    scores = survey.minima(checked.expected)
    _, favourite = max(zip(survey.minima(checked.predicted), scores, strict=True))
    return favourite < max(scores) < _CLOSE_CALL * favourite
