"""The over-the-air check: send the proposed beams, and see what each user really receives."""

import math
from collections.abc import Sequence

import numpy as np

from bscontrol.estimation.samples import CAPPED, FLOORED, READ, Samples
from bscontrol.model.user import User
from bscontrol.plans.plan import Plan
from bscontrol.plans.proposals import Proposals
from bscontrol.plans.screening import is_hearsay
from bscontrol.plans.survey import Survey

_STEADY = 0.08**2  # the relative variance of an amplitude that is within 0.7 dB
_MOST_REPEATS = 8
_LEAST_SNR = 0.01  # what is said of a reading at or below the noise
_CLOSE_CALL = 10 ** (2 / 10)


def check(survey: Survey, proposals: Proposals) -> Plan[Proposals]:
    """Measure each beam, more than once if its readings are unsteady. Unless time is up.

    The air has the last word. But if it narrowly prefers a beam that was predicted to be worse,
    noise and rounding may be speaking, and it is asked again.
    """
    if survey.spare < len(proposals.beams):
        return proposals
    repeats = repeats_needed(survey.users, proposals)
    samples = yield from _send(survey, proposals, repeats)
    checked = with_measurements(survey, proposals, samples)
    if 1 < len(proposals.methods) <= survey.spare and _is_upset(survey, checked):
        samples = samples.join((yield from _send(survey, proposals, max(repeats, 3))))
        checked = with_measurements(survey, proposals, samples)
    return checked


def repeats_needed(users: list[User], proposals: Proposals) -> int:
    rows = zip(users, proposals.predicted[-1], strict=True)
    unsteady = max(user.variance(snr) / max(snr, 1.0) for user, snr in rows)
    return min(math.ceil(unsteady / _STEADY), _MOST_REPEATS)


def measured_snr(amplitudes: Sequence[float], kinds: Sequence[int], noise: float) -> float | None:
    """The linear SNR that one user's samples of one beam show, less the `noise` power in them."""
    total, read = 0.0, 0
    for index, kind in enumerate(kinds):
        if kind == READ:
            total, read = total + amplitudes[index] ** 2, read + 1
    return max(total / read - noise, _LEAST_SNR) if read else None


def noise_in(user: User) -> float:
    """The mean power that a user reads with no signal: the stated noise, or none in RSRP."""
    return min(user.estimate.pedestal + user.estimate.noise, 1.0)


def contradicted(survey: Survey, checked: Proposals) -> list[User]:
    """The users whose SNR on the last beam is further off than noise and uncertainty explain."""
    users = []
    rows = zip(survey.users, checked.predicted[-1], checked.expected[-1], strict=True)
    for user, predicted, expected in rows:
        variance = user.variance(predicted) + 0.2 * predicted * user.estimate.error
        allowed = (8 * variance + 0.005 * predicted) ** 0.5
        change = expected**0.5 - predicted**0.5  # more is a lesser worry
        if not -allowed <= change <= 2 * allowed or (user.misses and is_hearsay(survey, user)):
            users.append(user)
    return users


def _send(survey: Survey, proposals: Proposals, repeats: int) -> Plan[Samples]:
    beams = proposals.beams
    if repeats > 1:
        beams = np.tile(beams, (min(repeats, survey.spare // len(beams)), 1))
    return survey.sweep(beams, "check", 1, "blind" not in proposals.methods, proposals.appraise)


def with_measurements(survey: Survey, proposals: Proposals, samples: Samples) -> Proposals:
    methods, beams, predicted, _, _, appraise = proposals
    amplitudes, kinds, step = samples.amplitudes.tolist(), samples.kinds.tolist(), len(methods)
    measured: list[list[float | None]] = [[] for _ in methods]
    expected: list[list[float]] = [[] for _ in methods]
    for place, user in enumerate(survey.users):
        noise = noise_in(user)
        for beam, guesses in enumerate(predicted):
            snr = measured_snr(amplitudes[place][beam::step], kinds[place][beam::step], noise)
            guess, kind = guesses[place], kinds[place][beam]
            if snr is not None:
                guess = snr
            elif kind in (FLOORED, CAPPED):
                limit = max(amplitudes[place][beam] ** 2 - noise, _LEAST_SNR)
                guess = min(guess, limit) if kind == FLOORED else max(guess, limit)
            else:
                guess = min(guess, survey.unheard_snr(place))
            measured[beam].append(snr)
            expected[beam].append(guess)
    return Proposals(methods, beams, predicted, measured, expected, appraise)


def _is_upset(survey: Survey, checked: Proposals) -> bool:
    scores = survey.minima(checked.expected)
    _, favourite = max(zip(survey.minima(checked.predicted), scores, strict=True))
    return favourite < max(scores) < _CLOSE_CALL * favourite
