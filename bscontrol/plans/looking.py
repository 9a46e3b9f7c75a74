"""Now and then a few random beams, for new paths and for users who were left out."""

from collections.abc import Mapping, Sequence

import numpy as np

from bscontrol.design.objective import snrs, stack_factors
from bscontrol.estimation.likelihood import expected_amplitude
from bscontrol.estimation.samples import MISSING, READ, Kinds, Samples
from bscontrol.model.memory import Remembered
from bscontrol.plans.following import Followee, entries_of, sweep
from bscontrol.plans.plan import Plan, Task
from bscontrol.plans.screening import screen
from bscontrol.probing.codebook import dft_codebook
from bscontrol.probing.probes import random_beams
from hw_drivers.array import Codes, Floats

_SCOUTS = 4
_FIRST_LOOK, _SLOWEST_LOOK = 4, 20  # updates
_EAGER_LOOKS, _CODEBOOK_EVERY = 2, 4  # looks: most fades are short
_FAINT = 8.0  # times the noise: a weaker user could lose its path, and its beam read much the same
_BEYOND_FAINT = 25.0  # what such a user reads on its best beam once in 1,000 looks
_LONGEST_HOLD_OFF = 640  # updates
_ONE_PATH_TOLERANCE = 16.0  # of what a look finds, for a user who is taken to have one path
_LOUD = 5.0  # a mean power on four beams that noise gives once in 300,000 looks


class Lookout:
    """Time is the tracker's `age`, in updates."""

    def __init__(self) -> None:
        self.due = self._pause = _FIRST_LOOK
        self._looks = 0
        self._faint_for: dict[str, int] = {}  # looks
        self._hold_offs: dict[str, tuple[int, int]] = {}  # of the left out: how long, until when

    def meet(self, user: Followee, age: int) -> None:
        """It has a new channel. If a look asked for that, the next must find more to ask again."""
        tolerance = 4 * user.tolerance if user.startled else 1.0
        user.tolerance = max(tolerance, _ONE_PATH_TOLERANCE * (not user.estimate.probes))
        user.startled = False
        self._pause, self.due = _FIRST_LOOK, min(self.due, age + _FIRST_LOOK - 1)
        self._hold_offs.pop(user.id, None)

    def look(
        self, task: Task, users: Sequence[Followee], left_out: Mapping[str, Remembered], age: int
    ) -> Plan[set[str]]:
        """The users for whom a round would find what the last one did not."""
        self._looks += 1
        self.due, self._pause = age + self._pause, min(2 * self._pause, _SLOWEST_LOOK)
        held = self._hold_offs = {u: held for u, held in self._hold_offs.items() if u in left_out}
        awaited = {u: entry for u, entry in left_out.items() if age >= held.get(u, (0, 0))[1]}
        if not users and not awaited:
            return set()
        beams = scouts = random_beams(task.array, 8 * _SCOUTS)[self._looks % 8 :: 8]
        # A user who reports, but is too weak for random beams, is sought with the codebook.
        faint = [name for name, entry in awaited.items() if entry.status != "silent"]
        faint += [user.id for user in users if user.estimate.power < _FAINT * user.noise.noise]
        self._faint_for = {name: self._faint_for.get(name, 0) + 1 for name in faint}
        eager = any(looks <= _EAGER_LOOKS for looks in self._faint_for.values())
        if eager or (faint and self._looks % _CODEBOOK_EVERY == 0):
            beams = np.vstack([scouts, dft_codebook(task.array, task.response)])
        seen = yield from sweep(beams, entries_of(users) | awaited, "look")

        found = set()
        if users:
            own = seen.of(range(len(users))).on(np.arange(_SCOUTS)) if awaited or faint else seen
            news = _startled(task, users, scouts, own)
            for row, user in enumerate(users):
                user.startled = news[row] or (
                    user.id in faint and _has_outgrown(user, seen.amplitudes[row], seen.kinds[row])
                )
            found = {user.id for user in users if user.startled}
        if awaited:
            own = seen.of(range(len(users), len(seen.kinds)))
            for name, back in zip(awaited, _are_back(task, [*awaited.values()], own), strict=True):
                if back:  # if the round leaves it out again, it is tried ever more rarely
                    wait = 2 * held.get(name, (_SLOWEST_LOOK // 2, 0))[0]
                    held[name] = min(wait, _LONGEST_HOLD_OFF), age + wait
                    found.add(name)
        return found


def _has_outgrown(user: Followee, amplitudes: Floats, kinds: Kinds) -> bool:
    """Whether a faint user has read more than any beam could give it."""
    peak = np.max(amplitudes, where=kinds == READ, initial=0) ** 2
    return bool(peak > user.tolerance * _BEYOND_FAINT * (user.noise.pedestal + user.noise.noise))


def _startled(task: Task, users: Sequence[Followee], scouts: Codes, seen: Samples) -> list[bool]:
    """Whether each user's readings of random beams show a strong path that is not known."""
    channels = stack_factors([user.estimate.factor for user in users])
    pedestal, noise, scatter = np.array([user.noise for user in users]).T[:, :, None]
    expected = expected_amplitude(snrs(task.array, channels, scouts).T, pedestal, noise)
    surplus = (seen.amplitudes - expected) * (seen.kinds == READ)
    errors = np.mean(surplus**2 - 8 * scatter * np.maximum(expected, seen.amplitudes) ** 2, axis=1)
    return [
        error > user.tolerance * (0.5 * user.estimate.power / task.array.elements + 4 * own)
        for user, error, own in zip(users, errors.tolist(), noise[:, 0].tolist(), strict=True)
    ]


def _are_back(task: Task, entries: Sequence[Remembered], seen: Samples) -> list[bool]:
    """Whether each user would no longer be left out for the reason that it was."""
    verdicts, doubtful = screen(task.array, seen)
    loud = np.mean(seen.amplitudes[:, :4] ** 2, axis=1) > _LOUD
    return [
        bool((seen.kinds[row] != MISSING).any())
        if entry.status == "silent"
        else row not in verdicts and (bool(loud[row]) or row not in doubtful)
        for row, entry in enumerate(entries)
    ]
