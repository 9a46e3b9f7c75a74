"""Whether readings follow the beams, and at once.

A dozen beams are sent many times over in a shuffled order. Whatever the channel, readings of one
beam should agree. If they agree better once the order is shifted, they lag by that shift.
"""

from typing import NamedTuple

import numpy as np

from bscontrol.estimation.samples import MISSING, READ
from bscontrol.model.steadiness import after_repeats
from bscontrol.model.user import User
from bscontrol.models import Finding, Reference
from bscontrol.plans.diagnosis.wording import ok, problem, some
from bscontrol.plans.plan import Plan
from bscontrol.plans.screening import screen
from bscontrol.plans.survey import Survey
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Codes, Floats

_BEAMS, _REPEATS = 12, 14
_LAGS = sorted(range(-4, 33), key=abs)
_FOLLOWS = 6.0  # F with 11 and over 100 degrees of freedom: by chance once in 10⁷
_LINGERS = 5.0  # standard deviations
_CLEAR = 4.0  # a mean power this far over the noise is a signal

_SETTLE = (
    "Raise settle_ms (in the cell's wiring, or --settle-ms on the bridge) by {}; or have the "
    "reporter discard that much after each switch."
)


class _Timing(NamedTuple):
    lag: int
    lingers: bool  # the beam before the one that is read shows too


def check_timing(
    survey: Survey, swept: Codes, reference: Reference | None
) -> Plan[tuple[list[Finding], list[User]]]:
    """The findings `sweep` and `lag`, and the users whose readings are sound, clearest first.

    Their receivers learn from the repeats.
    """
    search, users = survey.samples, survey.names
    verdicts, doubtful = screen(survey.task.array, search)
    clearest = sorted(
        range(len(users)),
        key=lambda p: (not reference or users[p] != reference.id, -search.amplitudes[p].max()),
    )
    # With a lag, the true peak is a beam or two before the reading of it.
    peaks = search.amplitudes[clearest[:4]].argmax(axis=1)
    chosen = np.array([*peaks, peaks[0] - 1, peaks[0] - 2, *range(-_BEAMS, 0)][:_BEAMS])
    order = np.random.default_rng(0).permutation(_BEAMS * _REPEATS) % _BEAMS
    samples = yield from survey.sweep(swept[chosen[order]], "repeat", lists=1)

    timings, flat, faint = {}, [], []
    for place, (amplitudes, kinds) in enumerate(
        zip(samples.amplitudes, samples.kinds, strict=True)
    ):
        levels = np.where(kinds == MISSING, np.nan, 10 * np.log10(1 + amplitudes**2))
        powers = amplitudes[kinds == READ] ** 2
        if timing := _timing(levels, order):
            timings[place] = timing
        elif verdicts.get(place, ("",))[0] == "suspect" or (
            2 * len(powers) > len(order) and np.median(powers) > _CLEAR
        ):
            flat.append(place)
        elif place in verdicts or place in doubtful:
            faint.append(users[place])

    stuck = [p for p in flat if np.ptp(search.amplitudes[p, search.kinds[p] != MISSING]) == 0]
    findings = [
        _flat([users[p] for p in flat], stuck == flat, others_follow=bool(timings))
        if flat
        else _contrast([users[p] for p in timings], faint, reference)
    ]
    if timings:
        findings.append(_lag({users[place]: timing for place, timing in timings.items()}))
    sound = [place for place in clearest if timings.get(place) == (0, False)]
    repeats = np.where(samples.kinds == READ, samples.amplitudes, np.nan)[:, np.argsort(order)]
    for place in sound:
        user = survey.users[place]
        user.receiver = after_repeats(user.receiver, repeats[place].reshape(_BEAMS, _REPEATS))
    return findings, [survey.users[place] for place in sound]


def _timing(levels: Floats, order: Indices) -> _Timing | None:
    """The shift of `order` that best explains levels in dB, or None if none does."""
    places = np.flatnonzero(~np.isnan(levels))
    if len(places) < 4 * _BEAMS:
        return None
    best, fit = _FOLLOWS, None
    for lag in _LAGS:
        inside = places[(places > lag) & (places < len(order) + lag)]
        beams, values = order[inside - lag], levels[inside]
        means = np.bincount(beams, values, _BEAMS) / np.bincount(beams, None, _BEAMS).clip(1)
        errors = values - means[beams]
        ratio = means[beams].var() / (errors.var() + 1e-9) * (len(inside) - _BEAMS) / (_BEAMS - 1)
        if ratio > best:
            best, fit = ratio, (lag, errors, means[order[inside - lag - 1]])
    if fit is None:
        return None
    lag, errors, before = fit
    carried = np.mean(errors * (before - before.mean())) / (before.std() + 1e-9)  # dB
    return _Timing(lag, bool(carried > max(_LINGERS * errors.std() / np.sqrt(len(errors)), 0.2)))


def _flat(users: list[str], stuck: bool, others_follow: bool) -> Finding:
    symptom = "one value on every beam" if stuck else "no difference between the beams"
    if others_follow:
        return problem(
            "sweep",
            f"The reading is stuck: {some(users)} read {symptom}, though other users follow them.",
            "Restart that receiver, and check that it is not saturated, is tuned to the array's "
            "signal, and measures anew for each beam.",
        )
    return problem(
        "sweep",
        f"The sweep is flat: {some(users)} read {symptom}.",
        "Check that the board writes each beam's phases and latches them. If it does, the "
        "receiver is stuck, saturated, or hears only noise above the stated noise_dbm.",
    )


def _contrast(clear: list[str], faint: list[str], reference: Reference | None) -> Finding:
    if not clear or (reference and reference.id in faint):
        return problem(
            "sweep",
            f"No beam rises above the noise for {some(faint) or 'any user'}.",
            "Check that the array transmits and the user is in clear sight, and that noise_dbm "
            "and floor_dbm are not set too high.",
        )
    weak = f" Too weak to tell: {some(faint)}." if faint else ""
    return ok("sweep", f"The readings of {some(clear)} follow the beams.{weak}")


def _lag(timings: dict[str, _Timing]) -> Finding:
    worst = max(timings.values(), key=lambda timing: (abs(timing.lag), timing.lingers))
    users = some([user for user, timing in timings.items() if timing == worst])
    beams = f"{abs(worst.lag)} beam{'s' * (abs(worst.lag) != 1)}"
    if worst.lag < 0:
        return problem(
            "lag",
            f"The readings of {users} are {beams} early.",
            "Have the reporter count a sweep's beams from 0, and report the first of them too.",
        )
    if worst.lag:
        detail = f"The readings of {users} lag the beam switch by {beams}."
        return problem("lag", detail, _SETTLE.format(f"the time of {beams}, and a little more"))
    if worst.lingers:
        detail = f"The readings of {users} lag the beam switch by part of a beam."
        return problem("lag", detail, _SETTLE.format("about the time of one beam"))
    return ok("lag", "Each reading belongs to its own beam.")
