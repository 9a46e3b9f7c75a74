"""Keep a group on its best slot between full rounds.

An update reads the serving slot, and two scouts that go round the codebook. If it reads otherwise
than it did, or a scout reads better, the likely slots race: those that were next best, and those
beside the serving one. If the winner is far below what training found, only a full round will do.
"""

from typing import NamedTuple

import numpy as np

from bscontrol.estimation.samples import MISSING
from bscontrol.model.slot_gains import SlotGains
from bscontrol.plans.fixed_codebook.race import race
from bscontrol.plans.fixed_codebook.round import conclude
from bscontrol.plans.fixed_codebook.survey import SlotSurvey, codebook_of
from bscontrol.plans.plan import Outcome, Plan, Task, UserOutcome
from bscontrol.plans.survey import MOST_MISSES
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Codes

_SCOUTS = 2
_NEXT_BEST, _NEIGHBOURS = 4, 4
_MOST_PROBES = 48  # of an update
_ALARM = 3.0  # deviations
_WORTH_A_SWITCH, _FALLEN_BEHIND = 10 ** (0.3 / 20), 10 ** (-3 / 20)
_BACK = 2.0  # the amplitude that a left-out user must surely read
_HOLD_OFF = 16  # updates after training, before a left-out user's return can ask for more


class Update(NamedTuple):
    codes: Codes | None  # a new beam to serve, or None to keep the present one
    retrain: bool  # only a full round will do
    users: tuple[UserOutcome, ...]
    slot: int | None = None  # of the new beam


class SlotTracker:
    def __init__(self, task: Task, trained: Outcome, serving: int) -> None:
        self._task, self._serving = task, serving
        self._users = trained.users
        served = [user for user in trained.users if user.slot_gains]
        self._served = tuple(user.id for user in served)
        self._receivers = {user.id: user.receiver for user in trained.users if user.receiver}
        known = np.array([user.slot_gains for user in served])
        self._gains = SlotGains(*known.reshape(-1, 2, len(codebook_of(task))).swapaxes(0, 1))
        self._promised = 10 ** (trained.chosen.min_snr_db / 20) if trained.chosen else 0.0
        self._age, self._misses = 0, np.zeros(len(served))

    def update(self) -> Plan[Update]:
        count = len(codebook_of(self._task))
        scouts = (_SCOUTS * self._age + np.arange(_SCOUTS)) % count
        self._age += 1
        receivers = self._receivers
        survey = SlotSurvey(self._task, tuple(receivers), _MOST_PROBES, [*receivers.values()])
        yield from survey.sweep(np.append(self._serving, scouts), "watch")
        away = [place for place, user in enumerate(survey.users) if user not in self._served]
        if self._age > _HOLD_OFF and (survey.gains.bound(-_ALARM)[away] > _BACK).any():
            return Update(None, True, self._users)
        survey.leave_out(dict.fromkeys(away, ("silent", "")))
        if not self._served:
            return Update(None, False, self._users)
        self._misses = (self._misses + 1) * (survey.samples.kinds == MISSING).all(axis=1)
        if self._misses.any():
            return Update(None, bool(self._misses.max() >= MOST_MISSES), self._users)

        before = self._serving
        if self._is_alarming(survey, scouts):
            likely = self._likely(survey, scouts)
            yield from survey.sweep(likely, "refine")
            best = yield from race(survey, likely)
            if survey.worst()[best] > _WORTH_A_SWITCH * survey.worst()[before]:
                self._serving = best
            if survey.worst(1)[self._serving] < _FALLEN_BEHIND * self._promised:
                return Update(None, True, self._users)
            self._promised = max(self._promised, survey.worst(-1)[self._serving])
        self._note(survey, keep_serving=len(survey.slots) == 1 + _SCOUTS)
        if self._serving == before:
            return Update(None, False, self._users)
        return Update(codebook_of(self._task)[self._serving], False, self._users, self._serving)

    def _is_alarming(self, survey: SlotSurvey, scouts: Indices) -> bool:
        now, then = (
            np.array(survey.gains)[..., self._serving],
            np.array(self._gains)[..., self._serving],
        )
        changed = np.abs(now[0] - then[0]) > _ALARM * np.hypot(now[1], then[1])
        serving = (then[0] / survey.needs[:, 0]).min()
        return bool(changed.any() or survey.worst(-1)[scouts].max() > _WORTH_A_SWITCH * serving)

    def _likely(self, survey: SlotSurvey, scouts: Indices) -> Indices:
        codebook, serving = codebook_of(self._task), self._serving
        next_best = np.argsort(-(self._gains.mean / survey.needs).min(axis=0), kind="stable")
        if codebook.size:
            weights = self._task.array.weights(codebook)
            likeness = np.round(np.abs(weights @ weights[serving].conj()), 1)
        else:
            likeness = np.zeros(len(codebook))
        # Makers number their beams in order of angle, which is all that there is to go by when
        # the phases are unknown, or the beams orthogonal.
        beside = np.lexsort([np.abs(np.arange(len(codebook)) - serving), -likeness])
        scout = scouts[survey.worst()[scouts].argmax()]
        return np.unique([serving, scout, *next_best[: _NEXT_BEST + 1], *beside[: _NEIGHBOURS + 1]])

    def _note(self, survey: SlotSurvey, *, keep_serving: bool) -> None:
        """A watch leaves the serving slot's level alone, so that a slow change adds up."""
        slots = survey.slots[survey.slots != self._serving] if keep_serving else survey.slots
        for known, fresh in zip(self._gains, survey.gains, strict=True):
            known[:, slots] = fresh[:, slots]
        survey.gains = SlotGains(self._gains.mean.copy(), self._gains.deviation.copy())
        fresh_users = {user.id: user for user in conclude(survey, self._serving).users}
        self._users = tuple(
            fresh_users[user.id] if user.id in self._served else user for user in self._users
        )
