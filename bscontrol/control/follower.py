"""Tracking in the background.

The members of all tracked groups are followed, whichever group is on air. Tracking moves the
serving beam only within its group, so it never takes the array from the scheduler's choice.
"""

import asyncio
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bscontrol import models
from bscontrol.control import documents, recall
from bscontrol.control.aside import Aside
from bscontrol.control.compilation import Kernels
from bscontrol.control.errors import NotNowError
from bscontrol.control.radio import Choice, PreemptedError
from bscontrol.control.roster import GroupBeam
from bscontrol.control.runner import Runner
from bscontrol.control.steering import Steering
from bscontrol.control.trainer import Measured, Order, Trained, Trainer
from bscontrol.model.memory import Memory
from bscontrol.plans.fixed_codebook.tracking import SlotTracker
from bscontrol.plans.plan import Task, TaskError, UserOutcome
from bscontrol.plans.remembering import remember
from bscontrol.plans.tracked_beams import Tracked
from bscontrol.plans.tracking import Tracker
from hw_drivers.background import faults, keep_running
from hw_drivers.backoff import Backoff
from hw_drivers.driver import BoardDownError, BoardRefusedError, DriverError

_LONGEST_PAUSE_S = 10.0
_INLINE_GROUPS = 3  # an update designs a beam for each


class _News(NamedTuple):
    """Of one update, by group."""

    beams: dict[str, models.Beam]
    members: dict[str, Iterable[UserOutcome]]
    retrain: list[str]
    probes: int
    all_served: bool = False


class _Listed(NamedTuple):
    """A group as tracking takes it, and what that was made from."""

    tracked: Tracked
    group: models.GroupRequest
    beam: GroupBeam | None
    steering: Steering


class Follower:
    def __init__(self, trainer: Trainer, runner: Runner, kernels: Kernels) -> None:
        self._trainer, self._radio, self._roster = trainer, trainer.radio, trainer.roster
        self._runner = runner
        self._kernels = kernels
        self._tracker = Tracker()
        self._slots: dict[str, tuple[Task, SlotTracker, str | None]] = {}  # and the boot
        self._listed: dict[str, _Listed] = {}
        self._members: set[str] = set()
        self._unserved: dict[str, GroupBeam] = {}  # made here, and not yet seen on the array
        self._methods: dict[str, models.Method] = {}  # that groups had when their beams were made
        self._interval_s = trainer.settings.track_interval_ms / 1000
        self._failures = Backoff(self._interval_s, max(_LONGEST_PAUSE_S, self._interval_s))
        self._problem: str | None = None
        self._untrainable: dict[str, tuple[float, str]] = {}  # groups: until when, and why
        self._woken = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._task = keep_running("tracking", self._follow)

    async def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])

    def wake(self) -> None:
        """The serving beam or a group has changed."""
        if not self._woken.is_set() and self._wanted():
            self._woken.set()

    def state(self) -> models.Tracking:
        if not any(group.track for group in self._roster.groups.values()):
            return models.Tracking(status="off")
        if not self._wanted():
            return models.Tracking(status="paused", reason="a beam set by hand is on the array")
        if problem := self._radio.problem or self._problem or next(self._unfollowed(), None):
            return models.Tracking(status="failing", reason=problem)
        if not self._woken.is_set():
            return models.Tracking(status="paused", reason="no tracked group is trained yet")
        return models.Tracking(status="running")

    def learn(self, trained: Trained) -> None:
        done, order, task = trained.round, trained.order, trained.task
        if (name := done.group) is None or name not in self._roster.groups:
            return
        if done.beam is not None:
            self._methods[name] = order.group_method or order.method
        if not self._roster.groups[name].track:
            return
        if task.fixed is None:
            self._tracker.learn(name, task, trained.outcome)
        elif (last := self._roster.last_beam(name)) and last.beam.slot is not None:
            tracker = SlotTracker(task, trained.outcome, last.beam.slot)
            self._slots[name] = task, tracker, self._radio.boot

    def _unfollowed(self) -> Iterator[str]:
        """Why each group that cannot be followed cannot."""
        for name, (_, why) in self._untrainable.items():
            yield f"group {name!r}: {why}"
        memory = self._trainer.memory()
        for name, listed in self._listed.items():
            entries = map(memory.get, listed.tracked.users)
            if all(entry and entry.is_left_out for entry in entries):
                yield f"group {name!r}: none of its members can be served"

    def _wanted(self) -> bool:
        beam = self._radio.beam
        by_hand = beam is not None and beam.source == "manual"
        return not by_hand and any(group.track for group in self._roster.groups.values())

    async def _follow(self) -> None:
        loop = asyncio.get_running_loop()
        self.wake()
        due = loop.time()
        while True:
            if not self._woken.is_set():
                await self._woken.wait()
                due = loop.time()
            due = max(due + self._interval_s, loop.time())
            await asyncio.sleep(due - loop.time())
            started, aside = loop.time(), None
            try:
                await self._kernels.wait()
                aside = self._aside()
                await self._update(aside)
                self._failures.failures, self._problem = 0, None
            except (PreemptedError, BoardDownError, NotNowError):
                pass  # callers came first, or the link's own events tell of it
            except Exception as error:
                self._failed(error)
                due = loop.time() + self._failures.pause_s
            rest_s = aside.busy_s / self._trainer.settings.track_share if aside else 0.0
            due = max(due, started + rest_s - self._interval_s)

    def _aside(self) -> Aside:
        radio = self._radio
        return Aside(radio, self._trainer.inbox, self._wanted, self._members, radio.beam_ms or 0.0)

    def _failed(self, error: Exception) -> None:
        cause = "refused" if isinstance(error, BoardRefusedError) else "error"
        if not isinstance(error, DriverError):
            faults.note(f"tracking in cell {self._trainer.cell}", error)
            self._tracker = Tracker()
        self._failures.failures += 1
        self._problem = str(error) or type(error).__name__
        told = cause == "refused" or self._failures.failures > 1  # the radio logs a refusal
        self._trainer.journal.tracking_failed(cause, None if told else self._problem)

    async def _update(self, aside: Aside) -> None:
        if not self._wanted() or not (groups := await self._groups()):
            self._woken.clear()
            return
        self._members.clear()
        self._members.update(*(group.users for group in groups.values()))
        task = self._trainer.task(self._radio.linked_array(), tuple(sorted(self._members)))
        track = self._track_users if task.fixed is None else self._track_slots
        news = await track(aside, task, groups)
        for name, beam in news.beams.items():
            old, group = self._listed[name].beam, self._roster.groups.get(name)
            if group and group.track and self._roster.last_beam(name) is old:
                users = list(groups[name].users)
                self._unserved[name] = GroupBeam(beam=beam, round=old and old.round, users=users)
                self._roster.keep_beam(name, self._unserved[name])
        if self._to_serve():
            await aside.in_turn(self._serve)
        self._trainer.journal.tracked(news.members, news.probes, news.all_served)
        if news.retrain or self._untrainable or self._has_new_method():
            await self._retrain(aside, list(groups), news.retrain)

    def _has_new_method(self) -> bool:
        return any(
            self._methods.get(name) != each.group.method for name, each in self._listed.items()
        )

    async def _track_users(self, aside: Aside, task: Task, groups: dict[str, Tracked]) -> _News:
        memory, tracker = self._trainer.memory(task), self._tracker
        known = memory.entries(task.users)
        plan = tracker.update(task, known, groups, memory.clock())
        kind = "tracking" if len(groups) <= _INLINE_GROUPS else None
        run = await self._runner.run(plan, task, kind, aside.sweep)
        memory.revise(known, run.result.entries)
        return _News(
            {name: documents.beam(task.array, codes) for name, codes in run.result.beams.items()},
            {name: tracker.describe(name, group, known) for name, group in groups.items()},
            run.result.retrain,
            run.recording.probes,
            run.result.all_served,
        )

    async def _track_slots(self, aside: Aside, task: Task, groups: dict[str, Tracked]) -> _News:
        """A fixed codebook shows no channels, so each group is followed from its own round."""
        news, memory = _News({}, {}, [], 0), self._trainer.memory()
        self._slots = {name: held for name, held in self._slots.items() if name in groups}
        for name, group in groups.items():
            start, tracker, boot = self._slots.get(name) or (task, None, None)
            needs = {user: task.offset_db[user] for user in group.users if user in task.offset_db}
            same = (start.users, start.offset_db, boot) == (group.users, needs, memory.boot)
            if not (tracker and same) or _needs_round(memory, group):
                news.retrain.append(name)
                continue
            run = await self._runner.run(tracker.update(), start, "tracking", aside.sweep)
            codes, retrain, members, slot = run.result
            news.members[name] = members
            news = news._replace(probes=news.probes + run.recording.probes)
            if retrain or _needs_round(memory, group):
                news.retrain.append(name)
                continue
            remember(memory, start, members, memory.clock(), boot)
            if codes is not None:
                news.beams[name] = documents.beam(task.array, codes, slot)
        return news

    async def _groups(self) -> dict[str, Tracked]:
        """Those that have had a beam or can have one now. The one on air is first."""
        roster, serving = self._roster, self._radio.beam
        on_air = serving and serving.group
        names = [name for name, group in roster.groups.items() if group.track]
        for name in names:
            if not self._is_as_listed(name) and roster.beam(name) is None:
                await recall.provide_beam(self._trainer, name)
                await asyncio.sleep(0)  # hundreds of small designs would hold the loop
        if on_air in names:
            names.insert(0, names.pop(names.index(on_air)))
        listed = {}
        for name in names:
            group, last = roster.groups.get(name), roster.last_beam(name)
            if self._is_as_listed(name):
                listed[name] = self._listed[name]
            elif group and (name == on_air or last):
                trained, steering = roster.beam(name), self._radio.steering
                fits = trained and steering.fits(trained.beam)
                codes = np.array(trained.beam.codes, np.int16) if trained and fits else None
                tracked = Tracked(tuple(group.users), codes, group.method != "subarray")
                listed[name] = _Listed(tracked, group, last, steering)
                self._methods.setdefault(name, group.method)
        self._listed = listed
        if len(self._methods) > len(roster.groups):
            self._methods = {name: m for name, m in self._methods.items() if name in roster.groups}
        self._unserved = {name: beam for name, beam in self._unserved.items() if name == on_air}
        return {name: each.tracked for name, each in listed.items()}

    def _is_as_listed(self, name: str) -> bool:
        """Whether the group still has the members and the beam that the last update saw."""
        listed = self._listed.get(name)
        return (
            listed is not None
            and listed.tracked.codes is not None
            and listed.group is self._roster.groups.get(name)
            and listed.beam is self._roster.last_beam(name)
            and listed.steering is self._radio.steering
        )

    def _to_serve(self) -> Choice | None:
        """The serving group's own beam, if it is tracking's, or the one on air is for others."""
        serving, roster = self._radio.beam, self._roster
        if serving is None or (name := serving.group) is None:
            return None
        if name not in self._unserved and serving.users == roster.groups[name].users:
            return None
        trained = roster.beam(name)
        if not (trained and roster.groups[name].track and self._radio.steering.fits(trained.beam)):
            return None
        slot = None if self._radio.fixed is None else trained.beam.slot
        same = trained.beam.codes == serving.codes and slot in (None, serving.slot)
        moved = self._unserved.get(name) is trained and not same
        if not moved and roster.has_members(name, serving.users or trained.users):
            return None
        codes = np.array(trained.beam.codes, np.int16)
        return Choice(codes, "tracking", trained.round, name, trained.users, slot)

    async def _serve(self) -> None:
        if choice := self._to_serve():
            await self._radio.serve(choice)
        self._unserved.clear()

    async def _retrain(self, aside: Aside, names: list[str], needed: list[str]) -> None:
        """A group that cannot be trained does not keep the others from their rounds."""
        now = time.monotonic()
        held = self._untrainable.items()
        self._untrainable = {name: why for name, why in held if name in names and why[0] > now}
        for name in [name for name in names if name not in self._untrainable]:
            group, old = self._roster.groups.get(name), self._roster.last_beam(name)
            if group and (name in needed or self._methods.get(name) != group.method):
                order = Order(tuple(group.users), group.method, name, trigger="tracking")
                order = replace(order, reuse=self._methods.get(name) == group.method)
                try:
                    measured = await self._trainer.measure(
                        self._radio.linked_array(), order, self._runner, aside.sweep
                    )
                except TaskError as error:
                    self._untrainable[name] = now + _LONGEST_PAUSE_S, str(error)
                    self._trainer.journal.tracking_failed("untrainable", None)
                    continue
                await aside.in_turn(partial(self._conclude, name, group, old, measured))

    async def _conclude(
        self, name: str, group: models.GroupRequest, old: GroupBeam | None, measured: Measured
    ) -> None:
        """Unless a caller has changed or trained the group meanwhile."""
        if self._roster.groups.get(name) == group and self._roster.last_beam(name) is old:
            serving = self._radio.beam
            order = replace(measured.order, apply=serving is not None and serving.group == name)
            self.learn(await self._trainer.conclude(replace(measured, order=order)))
            self._methods[name] = group.method


def _needs_round(memory: Memory, group: Tracked) -> bool:
    return any(entry is None or entry.in_doubt for entry in map(memory.get, group.users))
