"""Keep the beams of all tracked groups on their users, between rounds.

An update does as little as it can:
- *watch*: one reading of each group's beam, which is all there is while nothing changes;
- *follow*: a few probes that light the known paths of everyone who moves, and one refit. While
  they all keep their course, their beams are aimed ahead, and the next updates only watch;
- *look*: now and then a few random beams, for new paths and for users who were left out.
Then each group whose members have changed gets a new beam. What a refit cannot explain is a case
for a round, which searches only for the users who are lost.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bscontrol.estimation.drift import drift
from bscontrol.estimation.estimate import Estimate
from bscontrol.estimation.likelihood import Noise
from bscontrol.estimation.samples import READ, Samples
from bscontrol.estimation.trails import Move, Trails, noise_of
from bscontrol.model.memory import Remembered
from bscontrol.plans.following import RESTLESS_UPDATES, Followee, aim, entries_of, follow, sweep
from bscontrol.plans.looking import Lookout
from bscontrol.plans.plan import Outcome, Plan, Task, UserOutcome
from bscontrol.plans.proposals import decibels
from bscontrol.plans.survey import MOST_MISSES
from bscontrol.plans.tracked_beams import Tracked, needs_of, redesign, watch_of
from bscontrol.plans.watching import Watch, confirm, departures, try_out
from hw_drivers.array import Array, Codes

_DEEPEST_FADE = 0.25  # of a channel's power at its round; below it, other paths may be better
_STILL_UPDATES = 10
_BOLD = 2.0  # times the weakest user's SNR: a beam that promises so much is tried first
_COAST = 0.35  # beamwidths between two refits of users on course, as the root of their squares
_LONGEST_COAST = 3  # updates


class Update(NamedTuple):
    entries: dict[str, Remembered]  # for the memory
    beams: dict[str, Codes]  # the new ones, by group
    retrain: list[str]  # groups that need a round. Each lost user is in one of them
    all_served: bool


class Tracker:
    def __init__(self) -> None:
        self._users: dict[str, Followee] = {}
        self._watches: dict[str, Watch] = {}
        self._rounds: dict[str, tuple[Task, Outcome]] = {}
        self._lookout = Lookout()
        self._age = self._next_refit = 0  # in updates
        self._last_at = -math.inf

    def learn(self, group: str, task: Task, outcome: Outcome) -> None:
        """A round has made this group's beam. This alone may be called during an update."""
        self._rounds[group] = task, outcome

    def update(
        self, task: Task, known: Mapping[str, Remembered], groups: Mapping[str, Tracked], now: float
    ) -> Plan[Update]:
        """`known` has the members' entries. Of the groups of a lost user, the first is trained."""
        self._age += 1
        users = self._take_over(task, known, groups)
        absent = {user for group in groups.values() for user in group.users if user not in users}
        lost = {user for user in absent if user not in known or known[user].in_doubt}
        stale: set[str] = set()
        if self._watches:
            lost |= yield from self._watch(task, groups, stale, now)
        self._last_at = now
        if self._age >= self._lookout.due:
            present = [user for user in users.values() if user.id not in lost]
            left_out = {user: entry for user, entry in known.items() if user in absent - lost}
            lost |= yield from self._lookout.look(task, present, left_out, self._age)
        beams = yield from self._redesign(task, groups, lost)

        retrain, unsought = [], set(lost)
        for name, group in groups.items():
            if not group.follows and users.keys() & group.users:
                watch = self._watches.get(name)
                if not watch or watch.powers is None or watch.needs != needs_of(task, group):
                    stale.add(name)
            if name in stale or not unsought.isdisjoint(group.users):
                retrain.append(name)
                unsought.difference_update(group.users)
        entries, all_served = {}, not (absent or lost) and len(self._watches) == len(groups)
        for name, user in users.items():
            if name in lost:
                entries[name] = user.entry.contradicted()
            elif user.entry is not known[name] and not user.misses:
                entries[name] = user.entry
        return Update(entries, beams, retrain, all_served)

    def describe(
        self, name: str, group: Tracked, known: Mapping[str, Remembered]
    ) -> Iterator[UserOutcome]:
        """The members after an update. One who is about to be sought has no verdict yet."""
        watch = self._watches.get(name)
        for member in group.users:
            user, entry = self._users.get(member), known.get(member)
            if user and user.misses >= MOST_MISSES:
                yield UserOutcome(member, "silent", "its reports have stopped")
            elif user and watch and member in watch.predicted:
                measured = watch.measured(user)
                figures = decibels(watch.predicted[member]), measured and decibels(measured)
                yield UserOutcome(member, "served", None, *user.entry.direction, *figures)
            elif entry and entry.is_left_out:
                yield UserOutcome(member, entry.status, entry.reason)

    def _take_over(
        self, task: Task, known: Mapping[str, Remembered], groups: Mapping[str, Tracked]
    ) -> dict[str, Followee]:
        """Bring the users and the watches in line with what others have learnt or changed."""
        users = {}
        for name, entry in known.items():
            user = self._users.get(name)
            if (estimate := entry.believed) is None:
                continue
            if user is None or estimate.power != user.estimate.power:
                user = self._meet(name, entry, estimate, user)
            elif entry is not user.entry:
                user.note(entry, estimate)
            users[name], user.snr = user, math.inf
        self._users, old, self._watches = users, self._watches, {}
        for name, group in groups.items():
            watch = watch_of(task, group, users, old.get(name), self._rounds.pop(name, None))
            if watch is not None and watch.expected:
                self._watches[name] = watch
                for member, snr in watch.expected.items():
                    users[member].snr = min(users[member].snr, snr)
        for name in list(self._rounds):
            if name not in groups:
                del self._rounds[name]
        return users

    def _meet(
        self, name: str, entry: Remembered, estimate: Estimate, old: Followee | None
    ) -> Followee:
        """A user whose channel does not come from tracking."""
        noise = noise_of(estimate, entry.receiver)
        user = Followee(name, entry, estimate, noise, estimate.factor, estimate.power)
        user.formless = estimate.paths is None
        if old:
            user.restless, user.quiet = old.restless, old.quiet
            user.tolerance, user.startled = old.tolerance, old.startled
        self._lookout.meet(user, self._age)
        self._next_refit = 0
        return user

    def _watch(
        self, task: Task, groups: Mapping[str, Tracked], stale: set[str], now: float
    ) -> Plan[set[str]]:
        """Read every beam, and follow those who move. Returns the lost, and adds to `stale`."""
        watches = self._watches
        users = [user for user in self._users.values() if user.snr < math.inf]
        moving = self._moving(users, groups)
        due = moving if self._age >= self._next_refit else []
        beams = served = np.array([watch.codes for watch in watches.values()])
        if due:
            trails, probes = aim(task, due, self._age)
            beams = np.concatenate([served, probes])
        seen = yield from sweep(beams, entries_of(users), _purpose(due), _are_quick(due))
        for user, kinds in zip(users, seen.kinds.tolist(), strict=True):
            user.misses = 0 if any(kinds) else user.misses + 1
        lost = {user.id for user in users if user.misses >= MOST_MISSES}
        off = departures(watches, users, seen, len(beams))

        unsettled: set[str] = set()
        if due:
            own = seen if len(due) == len(users) else seen.of(list(map(users.index, due)))
            updates = self._coast(due, now)
            lead = (updates - 1) / 2 / updates  # of a move: to the middle of those updates
            unsettled, on_course = yield from follow(task, due, trails, beams, own, now, lead)
            self._next_refit = self._age + (updates if on_course else 1)
            settled = {user.id for user in due} - unsettled
            off = [
                (name, user) for name, user in off if not (user in settled and groups[name].follows)
            ]
        if off:
            off = yield from confirm(watches, users, seen, off)
            stale.update(name for name, _ in off if not groups[name].follows)
            alarmed = {member for name, member in off if groups[name].follows}
            lost |= alarmed & unsettled
            if fresh := [user for user in users if user.id in alarmed - unsettled]:
                lost |= yield from self._catch_up(task, fresh, served, now)

        unproven = {user.id for user in moving} | {member for _, member in off}
        for user in users:
            user.quiet += 1
            if user.id in lost or user.estimate.power < _DEEPEST_FADE * user.trained:
                lost.add(user.id)
                user.restless, user.quiet = RESTLESS_UPDATES, 0
            elif not user.misses and user.id not in unproven:
                speed = 0.0 if user.quiet >= _STILL_UPDATES else user.entry.speed
                user.entry = user.entry._replace(seen_at=now, speed=speed)
        return lost

    def _moving(self, users: list[Followee], groups: Mapping[str, Tracked]) -> list[Followee]:
        if not (moving := [user for user in users if user.restless]):
            return []
        followed = {
            user for name in self._watches if groups[name].follows for user in groups[name].users
        }
        # The many probes of a formless user serve any number of them.
        shared = any(user.formless and user.id in followed for user in moving)
        return [u for u in users if (u.restless or (shared and u.formless)) and u.id in followed]

    def _coast(self, users: list[Followee], now: float) -> int:
        """How many updates one beam may serve, if these users keep their course."""
        stride = math.hypot(*[user.entry.speed or 0.0 for user in users]) * (now - self._last_at)
        return min(max(int(_COAST / stride), 1), _LONGEST_COAST) if stride > 0 else 1

    def _catch_up(
        self, task: Task, users: list[Followee], served: Codes, now: float
    ) -> Plan[set[str]]:
        """Follow users who were not expected to be where they are. Returns the lost."""
        trails, probes = aim(task, users, self._age)
        beams, self._next_refit = np.concatenate([served, probes]), 0
        seen = yield from sweep(beams, entries_of(users), "follow", _are_quick(users))
        lost, _ = yield from follow(task, users, trails, beams, seen, now)
        return lost

    def _redesign(
        self, task: Task, groups: Mapping[str, Tracked], lost: set[str]
    ) -> Plan[dict[str, Codes]]:
        """The new beams. Users whom one of them fails are added to `lost`."""
        proposed: dict[str, Watch] = {}
        bold = []
        for name, group in groups.items():
            if not (group.follows and lost.isdisjoint(group.users)):
                continue
            if judged := redesign(task, group, self._users, self._watches.get(name)):
                watch, gain = judged
                (self._watches if gain is None else proposed)[name] = watch
                if gain and gain > _BOLD:
                    bold.append(watch)
        if bold:
            lost |= yield from try_out(bold, self._users)
        beams = {}
        for name, watch in proposed.items():
            if lost.isdisjoint(groups[name].users):
                self._watches[name], beams[name] = watch, watch.codes
        return beams


def warm_up() -> None:
    """Compile the kernels that tracking adds to those of the methods."""
    array = Array(4, 2)
    estimate = Estimate(array.steering([0.0]), None, 4.0)
    trails = Trails(array, [estimate], None)
    beams = trails.probes(4)
    seen = Samples(
        np.ones((1, 4)), np.full((1, 4), READ, np.int8), np.ones((1, 3)), np.arange(2), None
    )
    trails.follow(beams, seen, [Move()])
    readings = array.weights(beams), seen.amplitudes[0], seen.kinds[0]
    drift(estimate, *readings, Noise(0.0, 1.0, 0.0), None)


def _purpose(due: list[Followee]) -> str:
    return "follow" if due else "watch"


def _are_quick(users: list[Followee]) -> bool:
    return not any(user.formless for user in users)
