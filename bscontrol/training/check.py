"""The over-the-air check: send the proposed beams, and see what each user really receives."""

import math
from collections.abc import Sequence

import numpy as np

from bscontrol.beams.multipath import Estimate
from bscontrol.beams.samples import MISSING, READ, ROUNDING, Samples
from bscontrol.training.plan import Plan
from bscontrol.training.proposals import Proposal, margins_db
from bscontrol.training.survey import Survey

_STEADY_SNR = 75.0  # summed over repeats, this holds a measurement's deviation to 0.7 dB
_MOST_REPEATS = 8
_LEAST_SNR = 0.01  # what is said of a reading at or below the noise
_CLOSE_CALL_DB = 2.0


def check(survey: Survey, proposals: Sequence[Proposal]) -> Plan[list[Proposal]]:
    """Measure each proposal, more than once if it is faint. Needs a spare probe for each.

    The air has the last word. But if it narrowly prefers a beam that was predicted to be worse,
    noise and rounding may be speaking, and it is asked again.
    """
    weakest = max(min(proposal.predicted) for proposal in proposals)
    repeats = min(math.ceil(_STEADY_SNR / max(weakest, 1.0)), _MOST_REPEATS)
    samples = yield from _send(survey, proposals, repeats)
    checked = _with_measurements(proposals, samples)
    if len(proposals) > 1 and survey.spare >= len(proposals) and _is_upset(survey, checked):
        samples = samples.join((yield from _send(survey, proposals, max(repeats, 3))))
        checked = _with_measurements(proposals, samples)
    return checked


def measured_snr(amplitudes: Sequence[float], kinds: Sequence[int]) -> float | None:
    """The linear SNR that one user's samples of one beam show, noise removed."""
    powers = [value * value for value, kind in zip(amplitudes, kinds, strict=True) if kind == READ]
    return max(sum(powers) / len(powers) - 1, _LEAST_SNR) if powers else None


def contradicted(survey: Survey, proposal: Proposal, estimates: Sequence[Estimate]) -> list[int]:
    """The users whose SNR is further from the prediction than noise and uncertainty explain."""
    users = []
    for place, rounding in enumerate(survey.habits[:, ROUNDING].tolist()):
        predicted, estimate = proposal.predicted[place], estimates[place]
        miss = math.sqrt(proposal.expected[place]) - math.sqrt(predicted)
        variance = 0.5 + predicted * (rounding + 0.2 * estimate.error)
        allowed = math.sqrt(8 * variance + 0.005 * predicted)
        if not -allowed <= miss <= 2 * allowed:  # too much is a lesser worry
            users.append(place)
    return users


def _send(survey: Survey, proposals: Sequence[Proposal], repeats: int) -> Plan[Samples]:
    repeats = min(repeats, survey.spare // len(proposals))
    beams = np.array([proposal.codes for proposal in proposals] * repeats)
    return survey.sweep(beams, "check", survey.listed)


def _with_measurements(proposals: Sequence[Proposal], samples: Samples) -> list[Proposal]:
    rows = list(zip(samples.amplitudes.tolist(), samples.kinds.tolist(), strict=True))
    checked, step = [], len(proposals)
    for first, (method, codes, predicted, _, _) in enumerate(proposals):
        measured, expected = [], []
        for (amplitudes, kinds), guess in zip(rows, predicted, strict=True):
            snr = measured_snr(amplitudes[first::step], kinds[first::step])
            if snr is None and kinds[first] != MISSING:  # an upper limit
                guess = min(guess, max(amplitudes[first] ** 2 - 1, _LEAST_SNR))
            measured.append(snr)
            expected.append(guess if snr is None else snr)
        checked.append(Proposal(method, codes, predicted, measured, expected))
    return checked


def _is_upset(survey: Survey, proposals: Sequence[Proposal]) -> bool:
    offsets = survey.offsets_db()
    scores = [
        (min(margins_db(proposal.predicted, offsets)), min(margins_db(proposal.expected, offsets)))
        for proposal in proposals
    ]
    lead = max(measured for _, measured in scores) - max(scores)[1]
    return 0 < lead < _CLOSE_CALL_DB
