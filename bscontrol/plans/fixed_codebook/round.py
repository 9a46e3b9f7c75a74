"""A round on a fixed codebook: sweep every slot, see who is there, and race the best slots."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bscontrol.estimation.paths import estimate_paths
from bscontrol.estimation.samples import CAPPED, FLOORED, MISSING
from bscontrol.model.readings import Readings
from bscontrol.model.steadiness import follows_beams
from bscontrol.plans.check import measured_snr
from bscontrol.plans.fitting import ROUGH
from bscontrol.plans.fixed_codebook.lag import is_late
from bscontrol.plans.fixed_codebook.race import race
from bscontrol.plans.fixed_codebook.survey import SlotSurvey, codebook_of, sweep_of
from bscontrol.plans.plan import Candidate, Outcome, Plan, Sweep, Task, TaskError, UserOutcome
from bscontrol.plans.proposals import decibels, strongest_path
from bscontrol.plans.repeats import NO_CHANNEL
from bscontrol.plans.screening import LEAST_SNR, STOPPED, Verdict, screen, summaries
from bscontrol.probing.probes import Probes
from hw_drivers.array import Flags, Floats
from hw_drivers.limits import MAX_PROBES

METHOD = "codebook"

_SURE = 4.0  # deviations by which a user's best slot must stand out
# Until it does: how many of its best slots are sent (None: all), and how often.
_LOOKS = ((4, 3), (4, 4), (None, 1), (8, 2), (None, 1), (6, 4), (2, 12), (1, 24))
_MOST_REPEATED = 64  # slots
_LOUD = 5.0  # an amplitude that noise never gives
_RUN = 4  # probes

_UNHEARD: Verdict = (
    "unreachable",
    "not above the noise on any of the board's fixed beams: the user is blocked, too far or "
    "outside them, or noise_dbm is set too high",
)
_FLAT: Verdict = (
    "suspect",
    "every slot reads the same: the reading is stuck or not in dBm, noise_dbm is set too low, or "
    "the board does not switch",
)
_LATE: Verdict = "suspect", f"{NO_CHANNEL}; raise settle_ms"
_UNSURE = "the best slot is so weak for it that its SNR may be 3 dB off: split the group"
APART = (
    "no fixed beam was found that lifts it out of the noise together with the others: split the "
    "group, or ask for a design with a target"
)


def plan_fixed(method: str, task: Task) -> Plan[Outcome]:
    count = _count_for(method, task)
    budget = min(task.max_probes or max(16 * count, 512), MAX_PROBES)
    if budget <= count:
        raise TaskError(
            f"a round needs {count + 1} probes or more on {count} fixed beams, its check included, "
            f"and max_probes is {budget}: raise it"
        )
    return _round(task, budget)


def choose_from(method: str, task: Task, steps: Sequence[tuple[Sweep, Readings]]) -> Outcome:
    """The choice that recorded sweeps lead to, with no further probe."""
    count = _count_for(method, task)
    if not steps or not np.array_equal(np.asarray(steps[0][0].slots), np.arange(count)):
        raise TaskError(f"the round does not begin with a sweep of all {count} slots in order")
    survey = SlotSurvey(task, steps[0][1].users, 0)
    for sweep, readings in steps:
        assert sweep.slots is not None
        survey.record(sweep.slots, readings)
    try:
        next(_choose(survey))
    except StopIteration as end:
        outcome: Outcome = end.value
    return outcome


def _count_for(method: str, task: Task) -> int:
    count = len(codebook_of(task))
    if method != "auto":
        raise TaskError(f"{method} sets phases, but this board has {count} fixed beams: use auto")
    return count


def _round(task: Task, budget: int) -> Plan[Outcome]:
    slots = np.arange(len(codebook_of(task)))
    readings = yield sweep_of(task, slots, task.users, "search")
    survey = SlotSurvey(task, readings.users, budget)
    survey.record(slots, readings)
    return (yield from _choose(survey))


def _choose(survey: SlotSurvey) -> Plan[Outcome]:
    slots = np.arange(len(codebook_of(survey.task)))
    if survey.users:
        survey.fit()
        verdicts, _ = screen(survey.task.array, survey.samples)
        survey.leave_out(verdicts)
    if survey.users:
        yield from _admit(survey)
    while survey.users:
        best = yield from race(survey, slots, reserve=8)
        if survey.spare > 0 and survey.gains.mean[:, best].min() < _LOUD:
            # A few faint readings can agree by chance. In a run, even late ones are of the leader.
            yield from survey.sweep(np.full(_RUN, best), "check")
            best = yield from race(survey, slots, reserve=8)
        if not (gone := _gone(survey, best) | _late(survey)):
            return _with_directions(survey, conclude(survey, best))
        survey.leave_out(gone)
    return Outcome(tuple(survey.left_out[user] for user in survey.everyone))


def _admit(survey: SlotSurvey) -> Plan[None]:
    """Send everyone's best slots again, which also shows how steady each receiver is."""
    doubtful = np.arange(len(survey.users))
    for look, (width, repeats) in enumerate(_LOOKS):
        if survey.spare < 8 or not len(doubtful):
            break
        ranked = np.argsort(-survey.gains.mean[doubtful], axis=1, kind="stable")
        # At first, each one's worst slot too: readings that follow the beams show the contrast.
        wanted = ranked[:, [0, -1]] if not look else ranked[:, :width]
        promising = np.argsort(-survey.worst(), kind="stable")[: 0 if look else width]
        slots = [*dict.fromkeys([*wanted.T.ravel(), *promising])][: width and _MOST_REPEATED]
        shuffled = np.random.default_rng(look).permutation(np.tile(slots, repeats))
        yield from survey.sweep(shuffled[: survey.spare // 2], "confirm" if look else "repeat")
        doubtful = np.flatnonzero(~_stands_out(survey))

    verdicts = {}
    rows = zip(_stands_out(survey), summaries(survey.samples), survey.repeats(), strict=True)
    for place, (heard, seen, repeated) in enumerate(rows):
        if _lost_its_peak(survey, place) and not follows_beams(repeated):
            verdicts[place] = _LATE
        elif not heard:
            verdicts[place] = _FLAT if seen.is_flat else _UNHEARD
    survey.leave_out(verdicts | _late(survey))


def _late(survey: SlotSurvey) -> dict[int, Verdict]:
    return {place: _LATE for place in range(len(survey.users)) if is_late(survey, place)}


def _lost_its_peak(survey: SlotSurvey, place: int) -> bool:
    """Whether the slot that was loudest in the first sweep has mostly been quiet since."""
    amplitudes = survey.samples.amplitudes[place]
    peak = amplitudes[: len(codebook_of(survey.task))].argmax()
    first, *later = amplitudes[(survey.slots == peak) & (survey.samples.kinds[place] != MISSING)]
    return bool(first > _LOUD and later and np.median(later) < first / 3)


def _stands_out(survey: SlotSurvey) -> Flags:
    """Whether some slot is surely above the noise: as stated, and as the quiet slots show it."""
    gains = survey.gains
    quiet = np.quantile(gains.mean, 0.25, axis=1) if gains.mean.shape[1] >= 8 else 0.0
    return np.asarray(gains.bound(-_SURE).max(axis=1) > np.maximum(quiet, LEAST_SNR**0.5))


def _gone(survey: SlotSurvey, best: int) -> dict[int, Verdict]:
    """Those who have not reported the leader since the first sweep, though they would hear it."""
    later = survey.samples.kinds[:, survey.slots == best][:, 1:]
    since = survey.samples.kinds[:, len(codebook_of(survey.task)) :]
    gone = (later == MISSING).all(axis=1) & (since == MISSING).all(axis=1) & (later.shape[1] > 1)
    return dict.fromkeys(np.flatnonzero(gone).tolist(), STOPPED)


def conclude(survey: SlotSurvey, best: int) -> Outcome:
    margins = survey.gains.mean / survey.needs
    outcomes = survey.left_out | {
        user: _outcome(survey, place, best, margins) for place, user in enumerate(survey.users)
    }
    users = tuple(outcomes[user] for user in survey.everyone)
    if all(user.status != "served" for user in users):
        return Outcome(users)
    chosen = Candidate(
        METHOD, codebook_of(survey.task)[best], decibels(margins[:, best].min() ** 2), best
    )
    return Outcome(
        users,
        chosen,
        (chosen,),
        survey.users[margins[:, best].argmin()],
        decibels(margins.max(axis=1).min() ** 2),
    )


def _outcome(survey: SlotSurvey, place: int, best: int, margins: Floats) -> UserOutcome:
    gains, on_best = survey.gains_of(place), survey.slots == best
    receiver, kinds = survey.receivers[place], survey.samples.kinds[place, on_best]
    amplitudes = survey.samples.amplitudes[place, on_best]
    noise = min(receiver.pedestal + receiver.noise, 1.0)
    measured = measured_snr(amplitudes.tolist(), kinds.tolist(), noise)
    cost_db = None
    if len(margins) > 1:
        without = np.delete(margins, place, axis=0).min(axis=0).max()
        cost_db = max(decibels(without**2) - decibels(margins[:, best].min() ** 2), 0.0)
    reached = gains.mean[best] ** 2 >= LEAST_SNR and gains.bound(-2.5)[best] > 0
    reached &= 2 * np.count_nonzero(kinds == FLOORED) <= len(kinds)
    unsure = reached and gains.deviation[best] > gains.mean[best] / 4 and CAPPED not in kinds
    return UserOutcome(
        survey.users[place],
        "served" if reached else "suspect",
        None if reached else APART,
        predicted_snr_db=decibels(gains.mean[best] ** 2),
        measured_snr_db=None if measured is None else decibels(measured),
        receiver=receiver,
        cost_db=cost_db,
        warning=_UNSURE if unsure else None,
        slot_gains=gains,
    )


def _with_directions(survey: SlotSurvey, outcome: Outcome) -> Outcome:
    """Known phases give angles, where a few paths explain the readings."""
    array, codebook = survey.task.array, codebook_of(survey.task)
    if codebook.size == 0 or len(codebook) < 16:
        return outcome
    probes = Probes(array, array.weights(codebook))
    estimates = estimate_paths(probes, survey.samples.on(np.arange(len(codebook))))
    found = {
        user: strongest_path(array, estimate.paths)
        for user, estimate in zip(survey.users, estimates, strict=True)
        if estimate.error <= ROUGH and estimate.noise <= 0.1 * estimate.power + 2
    }
    users = []
    for user in outcome.users:
        angle, elevation, snr = found.get(user.id, (None, None, None))
        users.append(replace(user, angle_deg=angle, elevation_deg=elevation, path_snr_db=snr))
    return replace(outcome, users=tuple(users))
