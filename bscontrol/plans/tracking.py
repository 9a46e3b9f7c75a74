"""Keep the beams of all tracked groups on their users, between rounds.

An update does as little as it can:
- *watch*: one reading of each group's beam, which is all there is while nothing changes;
- *follow*: a few probes that light the known paths of everyone who moves, and one refit;
- *look*: now and then a few random beams, for new paths and for users who were left out.
Then each group whose members have changed gets a new beam. What a refit cannot explain is a case
for a round, which searches only for the users who are lost.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs, stack_factors
from bscontrol.estimation.drift import drift
from bscontrol.estimation.estimate import Estimate
from bscontrol.estimation.follow import Trails, noise_of
from bscontrol.estimation.likelihood import Noise
from bscontrol.estimation.samples import READ, Kinds, Samples
from bscontrol.model.memory import Remembered
from bscontrol.model.steadiness import after_repeats
from bscontrol.model.user import UNKNOWN
from bscontrol.plans import following
from bscontrol.plans.check import measured_snr
from bscontrol.plans.following import MOST_UNEXPLAINED, Followee, entries_of, sweep
from bscontrol.plans.plan import Outcome, Plan, Task, UserOutcome
from bscontrol.plans.proposals import decibels
from bscontrol.plans.survey import need_of
from bscontrol.plans.watching import Watch, departure, reconciled
from bscontrol.probing.codebook import dft_codebook
from bscontrol.probing.probes import random_beams
from hw_drivers.array import Array, Codes, Complexes, Floats

_DEEPEST_FADE = 0.25  # of a channel's power at its round; below it, other paths may be better
_RESTLESS_UPDATES, _STILL_UPDATES = 4, 10
_WORTH_SERVING = 1.04  # times the weakest user's SNR
_BOLD = 1.3  # and a beam that promises so much is tried first
_BROKEN_PROMISE = 0.6  # of an SNR
_MOST_MISSES = 3  # updates in a row without a report
_CONFIRMATIONS = 4
_SCOUTS = 4
_FIRST_LOOK, _SLOWEST_LOOK = 4, 20  # updates
_CODEBOOK_EVERY = 4  # looks
_LONGEST_HOLD_OFF = 640  # updates
_ONE_PATH_LIMIT = 1.4  # of a departure that costs a round, not a refit
_ONE_PATH_TOLERANCE = 16.0  # of what a look finds, for a user who is taken to have one path


class Tracked(NamedTuple):
    users: tuple[str, ...]
    codes: Codes | None  # None: it has no beam for these users
    follows: bool = True  # the paper's method has no beam between codewords, so it is run again


class Update(NamedTuple):
    entries: dict[str, Remembered]  # for the memory
    beams: dict[str, Codes]  # the new ones, by group
    retrain: list[str]  # groups that need a round. Each lost user is in one of them


class Tracker:
    def __init__(self) -> None:
        self._users: dict[str, Followee] = {}
        self._watches: dict[str, Watch] = {}
        self._rounds: dict[str, tuple[Task, Outcome]] = {}
        self._hold_offs: dict[str, tuple[int, int]] = {}  # of the left out: how long, until when
        self._age = self._looks = 0
        self._look_after = self._next_look = _FIRST_LOOK

    def learn(self, group: str, task: Task, outcome: Outcome) -> None:
        """A round has made this group's beam. This alone may be called during an update."""
        self._rounds[group] = task, outcome

    def update(
        self, task: Task, known: Mapping[str, Remembered], groups: Mapping[str, Tracked], now: float
    ) -> Plan[Update]:
        """`known` has the members' entries. Of the groups of a lost user, the first is trained."""
        self._age += 1
        users = self._take_over(task, known, groups)
        members = {user for group in groups.values() for user in group.users}
        lost = {user for user in members if user not in known or known[user].in_doubt}
        stale: set[str] = set()
        if self._watches:
            lost |= yield from self._watch(task, groups, stale, now)
        if self._age >= self._next_look:
            lost |= yield from self._look(task, known, lost)

        proposed: dict[str, tuple[Watch, float]] = {}
        for name, group in groups.items():
            if (
                group.follows
                and lost.isdisjoint(group.users)
                and not self._is_fresh(task, name, group)
            ):
                proposed |= self._redesign(task, name, group)
        if bold := {name: watch for name, (watch, gain) in proposed.items() if gain > _BOLD}:
            lost |= yield from self._check(bold)
        beams, retrain, unsought = {}, [], set(lost)
        for name, group in groups.items():
            if name in proposed and lost.isdisjoint(group.users):
                self._watches[name], _ = proposed[name]
                beams[name] = self._watches[name].codes
            if not group.follows and users.keys() & group.users:
                watch = self._watches.get(name)
                if not watch or watch.powers is None or watch.needs != _needs(task, group):
                    stale.add(name)
            if name in stale or unsought.intersection(group.users):
                retrain.append(name)
                unsought.difference_update(group.users)
        entries = {name: user.entry for name, user in users.items() if not user.misses}
        for name in lost & users.keys():
            entries[name] = users[name].entry.contradicted()
        return Update(entries, beams, retrain)

    def describe(
        self, name: str, group: Tracked, known: Mapping[str, Remembered]
    ) -> Iterator[UserOutcome]:
        """The members after an update. One who is about to be sought has no verdict yet."""
        watch = self._watches.get(name)
        for member in group.users:
            user, entry = self._users.get(member), known.get(member)
            if user and user.misses >= _MOST_MISSES:
                yield UserOutcome(member, "silent", "its reports have stopped")
            elif user and watch and member in watch.predicted:
                measured = watch.measured.get(member)
                figures = decibels(watch.predicted[member]), measured and decibels(measured)
                yield UserOutcome(member, "served", None, *user.entry.direction, *figures)
            elif entry and entry.status != "served" and not entry.in_doubt:
                yield UserOutcome(member, entry.status, entry.reason)

    def _take_over(
        self, task: Task, known: Mapping[str, Remembered], groups: Mapping[str, Tracked]
    ) -> dict[str, Followee]:
        """Bring the users and the watches in line with what others have learnt or changed."""
        users = {}
        for name, entry in known.items():
            if (estimate := entry.believed) is None:
                continue
            user = users[name] = self._users.get(name) or Followee(name, entry, UNKNOWN)
            if estimate.power != user.estimate.power:
                user.trained, user.unsplit, user.misses = estimate.power, True, 0
                user.formless = estimate.paths is None
                user.tolerance = 4 * user.tolerance if user.startled else 1.0
                user.tolerance = max(user.tolerance, _ONE_PATH_TOLERANCE * (not estimate.probes))
                user.startled = False
                self._look_after = _FIRST_LOOK
                self._next_look = min(self._next_look, self._age + _FIRST_LOOK - 1)
            user.entry, user.estimate, user.snr = entry, estimate, np.inf
            self._hold_offs.pop(name, None)
        self._users, old, self._watches = users, self._watches, {}
        for name, group in groups.items():
            watch = self._watch_of(task, group, old.get(name), self._rounds.pop(name, None))
            if watch is not None and watch.expected:
                self._watches[name] = watch
                for member, snr in watch.expected.items():
                    users[member].snr = min(users[member].snr, snr)
        for name in list(self._rounds):
            if name not in groups:
                del self._rounds[name]
        return users

    def _watch_of(
        self, task: Task, group: Tracked, old: Watch | None, trained: tuple[Task, Outcome] | None
    ) -> Watch | None:
        if group.codes is None:
            return None
        if trained and (chosen := trained[1].chosen) and np.array_equal(chosen.codes, group.codes):
            old = _watch_after(*trained, group)
        if old is None or old.codes.tobytes() != group.codes.tobytes():
            old = Watch(group.codes, None, _needs(task, group), {}, {})
        powers = self._powers(group)
        if old.expected.keys() != powers.keys() or (group.follows and old.powers != powers):
            predicted = (
                snrs(task.array, self._channels(powers), group.codes) if powers else np.empty(0)
            )
            old.predicted = old.expected = dict(zip(powers, predicted.tolist(), strict=True))
        return old

    def _powers(self, group: Tracked) -> dict[str, float]:
        """Of the members who can be served. Every refit changes one, so it stands for a channel."""
        users = self._users
        return {member: users[member].estimate.power for member in group.users if member in users}

    def _channels(self, members: Iterable[str]) -> Complexes:
        return stack_factors([self._users[member].estimate.factor for member in members])

    def _watch(
        self, task: Task, groups: Mapping[str, Tracked], stale: set[str], now: float
    ) -> Plan[set[str]]:
        """Read every beam, and follow those who move. Returns the lost, and adds to `stale`."""
        watches = self._watches
        users = [user for user in self._users.values() if user.snr < np.inf]
        followed = {
            member for name in watches if groups[name].follows for member in groups[name].users
        }
        moving = [user for user in users if user.restless and user.id in followed]
        if any(user.formless for user in moving):  # their many probes serve any number of users
            moving = [u for u in users if (u.restless or u.formless) and u.id in followed]
        beams = np.array([watch.codes for watch in watches.values()])
        if moving:
            trails, probes = following.aim(task, moving, self._age)
            beams = np.concatenate([beams, probes])
        quick = not any(user.formless for user in moving)
        seen = yield from sweep(beams, entries_of(users), "follow" if moving else "watch", quick)
        rows = {user.id: row for row, user in enumerate(users)}
        for user, heard in zip(users, seen.kinds.max(axis=1).tolist(), strict=True):
            user.misses = 0 if heard else user.misses + 1
        lost = {user.id for user in users if user.misses >= _MOST_MISSES}
        off = self._departures(list(watches), rows, seen.amplitudes, seen.kinds, len(beams))
        unsettled = {user.id for user in moving}

        if moving:
            own = seen if len(moving) == len(users) else seen.of([rows[user.id] for user in moving])
            unsettled = yield from self._follow(task, moving, trails, beams, own, now)
        settled = {user.id for user in moving} - unsettled
        off = [
            (name, user) for name, user in off if user not in settled or not groups[name].follows
        ]
        if off:
            off = yield from self._confirm(off, seen, rows)
        stale.update(name for name, _ in off if not groups[name].follows)
        alarmed = {user for name, user in off if groups[name].follows}
        lost |= alarmed & unsettled
        if fresh := [user for user in users if user.id in alarmed - unsettled]:
            trails, probes = following.aim(task, fresh, self._age)
            probes = np.concatenate([beams[: len(watches)], probes])
            seen = yield from sweep(probes, entries_of(fresh), "follow", quick=False)
            lost |= yield from self._follow(task, fresh, trails, probes, seen, now)

        troubled = unsettled | {user for _, user in off}
        for user in users:
            user.quiet += 1
            if user.id in lost or user.estimate.power < _DEEPEST_FADE * user.trained:
                lost.add(user.id)
                user.restless, user.quiet = _RESTLESS_UPDATES, 0
            elif not user.misses and user.id not in troubled and user.entry.seen_at != now:
                speed = 0.0 if user.quiet >= _STILL_UPDATES else user.entry.speed
                user.entry = user.entry._replace(seen_at=now, speed=speed)
        return lost

    def _departures(
        self,
        names: list[str],
        rows: Mapping[str, int],
        amplitudes: Floats,
        kinds: Kinds,
        step: int,
    ) -> list[tuple[str, str]]:
        """The groups and members that are off. The beams come first, and again every `step`."""
        off = []
        for beam, name in enumerate(names):
            watch = self._watches[name]
            read, meant = amplitudes[:, beam::step].tolist(), kinds[:, beam::step].tolist()
            for member, snr in watch.expected.items():
                if (row := rows.get(member)) is not None:
                    noise = self._users[member].noise
                    floor = min(noise.pedestal + noise.noise, 1.0)
                    watch.measured[member] = measured_snr(read[row], meant[row], floor)
                    limit = 1.0 if self._users[member].estimate.probes else _ONE_PATH_LIMIT
                    if abs(departure(snr, noise, read[row], meant[row])) > limit:
                        off.append((name, member))
        return off

    def _confirm(
        self, off: list[tuple[str, str]], first: Samples, rows: Mapping[str, int]
    ) -> Plan[list[tuple[str, str]]]:
        """Noise may be speaking. Repeats tell, and show too how much a receiver scatters."""
        names = list(dict.fromkeys(name for name, _ in off))
        users = [self._users[member] for member in dict.fromkeys(member for _, member in off)]
        beams = np.tile([self._watches[name].codes for name in names], (_CONFIRMATIONS, 1))
        seen = yield from sweep(beams, entries_of(users), "watch", quick=False)
        columns = [list(self._watches).index(name) for name in names]
        earlier = np.ix_([rows[user.id] for user in users], columns)
        amplitudes = np.hstack([first.amplitudes[earlier], seen.amplitudes])
        kinds = np.hstack([first.kinds[earlier], seen.kinds])
        for user, own in zip(users, np.where(kinds == READ, amplitudes, np.nan), strict=True):
            receiver = after_repeats(user.entry.receiver, own.reshape(-1, len(names)).T)
            user.entry = user.entry._replace(receiver=receiver)
        places = {user.id: row for row, user in enumerate(users)}
        again = self._departures(names, places, seen.amplitudes, seen.kinds, len(names))
        return [each for each in again if each in off]

    def _follow(
        self,
        task: Task,
        users: list[Followee],
        trails: Trails,
        beams: Codes,
        seen: Samples,
        now: float,
    ) -> Plan[set[str]]:
        """Returns those whom no refit explains, who keep the channels that they had."""
        unsettled = set()
        fits = yield from following.refit(task, users, trails, beams, seen, now)
        for user, fit in zip(users, fits, strict=True):
            if user.misses:
                continue
            if not fit.unexplained <= MOST_UNEXPLAINED:
                unsettled.add(user.id)
                user.restless = 0
                continue
            user.restless = max(user.restless - 1, 0)
            if fit.stride > following.SURE_STRIDE or fit.unexplained_before > MOST_UNEXPLAINED:
                user.restless, user.quiet = _RESTLESS_UPDATES, 0
            user.estimate = fit.estimate
            user.entry = following.moved(task, user.entry, fit, now)
        return unsettled

    def _look(self, task: Task, known: Mapping[str, Remembered], lost: set[str]) -> Plan[set[str]]:
        """The users for whom a round would find what the last one did not."""
        self._looks += 1
        self._next_look = self._age + self._look_after
        self._look_after = min(2 * self._look_after, _SLOWEST_LOOK)
        self._hold_offs = {user: held for user, held in self._hold_offs.items() if user in known}
        users = [user for user in self._users.values() if user.id not in lost]
        awaited = {
            user: entry
            for user, entry in known.items()
            if user not in self._users and user not in lost
            if self._age >= self._hold_offs.get(user, (0, 0))[1]
        }
        if not users and not awaited:
            return set()
        beams = scouts = random_beams(task.array, 8 * _SCOUTS)[self._looks % 8 :: 8]
        # A user who reports, but is too weak for random beams, is sought with the codebook.
        faint = any(entry.status != "silent" for entry in awaited.values())
        if faint and self._looks % _CODEBOOK_EVERY == 0:
            beams = np.vstack([scouts, dft_codebook(task.array, task.response)])
        seen = yield from sweep(beams, entries_of(users) | awaited, "look")

        found = set()
        if users:
            own = seen.of(range(len(users))).on(np.arange(_SCOUTS))
            for user, news in zip(users, following.startled(task, users, scouts, own), strict=True):
                user.startled = news
            found = {user.id for user in users if user.startled}
        if awaited:
            own = seen.of(range(len(users), len(seen.kinds)))
            for name, back in zip(
                awaited, following.are_back(task, [*awaited.values()], own), strict=True
            ):
                if back:  # if the round leaves it out again, it is tried ever more rarely
                    wait = 2 * self._hold_offs.get(name, (_SLOWEST_LOOK // 2, 0))[0]
                    self._hold_offs[name] = min(wait, _LONGEST_HOLD_OFF), self._age + wait
                    found.add(name)
        return found

    def _is_fresh(self, task: Task, name: str, group: Tracked) -> bool:
        watch = self._watches.get(name)
        return bool(
            watch and (watch.powers, watch.needs) == (self._powers(group), _needs(task, group))
        )

    def _redesign(self, task: Task, name: str, group: Tracked) -> dict[str, tuple[Watch, float]]:
        """A new beam and the gain that it promises, if that is worth serving."""
        if not (members := self._powers(group)):
            return {}
        channels = self._channels(members)
        needs = np.array([need_of(task, member) for member in members])
        scaled = channels / np.sqrt(needs)[:, None, None] if task.offset_db else channels
        codes = design_maxmin(task.array, scaled, group.codes)
        present = codes if group.codes is None else group.codes
        both = snrs(task.array, channels, np.array([present, codes]))
        before, after = (both / needs).min(axis=1).tolist()
        better = group.codes is None or after > _WORTH_SERVING * before
        predicted = dict(zip(members, both[int(better)].tolist(), strict=True))
        measured = self._watches[name].measured if name in self._watches else {}
        watch = Watch(
            codes if better else present,
            members,
            _needs(task, group),
            predicted,
            predicted,
            measured,
        )
        if better:
            return {name: (watch, after / (before + 1e-30))}
        self._watches[name] = watch
        return {}

    def _check(self, watches: Mapping[str, Watch]) -> Plan[set[str]]:
        """Send new beams before they are served. Returns the users whose promise they break."""
        names = dict.fromkeys(member for watch in watches.values() for member in watch.expected)
        users = [self._users[name] for name in names]
        beams = np.array([watch.codes for watch in watches.values()])
        seen = yield from sweep(beams, entries_of(users), "check")
        return {
            user.id
            for user, read, kinds in zip(
                users, seen.amplitudes.tolist(), seen.kinds.tolist(), strict=True
            )
            for beam, watch in enumerate(watches.values())
            if user.id in watch.expected
            if departure(
                _BROKEN_PROMISE * watch.expected[user.id], user.noise, [read[beam]], [kinds[beam]]
            )
            < -1
        }


def warm_up() -> None:
    """Compile the kernels that tracking adds to those of the methods."""
    array = Array(4, 2)
    estimate = Estimate(array.steering([0.0]), None, 4.0)
    trails = Trails(array, [estimate], None)
    weights = array.weights(trails.probes(4))
    seen = Samples(
        np.ones((1, 4)), np.full((1, 4), READ, np.int8), np.ones((1, 3)), np.arange(2), None
    )
    trails.follow(weights, seen, [1.0])
    drift(estimate, weights, seen.amplitudes[0], seen.kinds[0], Noise(0.0, 1.0, 0.0), None)


def _needs(task: Task, group: Tracked) -> dict[str, float]:
    return {user: task.offset_db.get(user, 0.0) for user in group.users}


def _watch_after(task: Task, outcome: Outcome, group: Tracked) -> Watch:
    """What a round has measured is expected, even where its model falls short."""
    assert outcome.chosen is not None
    powers, predicted, expected = {}, {}, {}
    for user in outcome.users:
        if user.status == "served" and user.estimate and user.receiver:
            powers[user.id] = user.estimate.power
            snr = predicted[user.id] = 10 ** ((user.predicted_snr_db or 0.0) / 10)
            measured = snr if user.measured_snr_db is None else 10 ** (user.measured_snr_db / 10)
            expected[user.id] = reconciled(snr, measured, noise_of(user.estimate, user.receiver))
    return Watch(outcome.chosen.codes, powers, _needs(task, group), predicted, expected)
