"""Tracking in the background.

Only the group whose beam is on the array is followed, so tracking never takes the array from the
scheduler's choice. Any call that wants the array goes first.
"""

import asyncio
from collections import OrderedDict
from dataclasses import dataclass

from bscontrol.control import documents
from bscontrol.control.compilation import Kernels
from bscontrol.control.errors import InvalidRequestError, NotNowError
from bscontrol.control.radio import Choice, PreemptedError
from bscontrol.control.roster import GroupBeam
from bscontrol.control.trainer import Order, Trained, Trainer
from bscontrol.models import Beam, GroupRequest, RoundUser, ServingBeam
from bscontrol.plans.fixed_codebook.tracking import SlotTracker
from bscontrol.plans.plan import Plan, TaskError
from bscontrol.plans.tracking import Tracker, Update
from hw_drivers.array import Array
from hw_drivers.background import faults, keep_running
from hw_drivers.driver import DriverError

_TRAILS_KEPT = 32
_PAUSE_AFTER_FAILURE_S = 1.0


@dataclass
class _Trail:
    """What is known of a group's channels. It holds only while `codes` is the serving beam."""

    start: Trained
    codes: list[int]
    previous: Tracker | None = None  # the one that asked for the round
    slot: int | None = None  # of that beam, in a fixed codebook
    tracker: Tracker | None = None
    slot_tracker: SlotTracker | None = None

    def update(self) -> Plan[Update]:
        """The tracker is built within the plan, so that a large one is built off the loop."""
        if self.slot is not None:
            task, outcome = self.start.task, self.start.outcome
            self.slot_tracker = self.slot_tracker or SlotTracker(task, outcome, self.slot)
            return (yield from self.slot_tracker.update())
        if self.tracker is None:
            start = self.start
            self.tracker = Tracker(start.task, start.round.method, start.outcome, self.previous)
            self.previous = None
        return (yield from self.tracker.update())


class Follower:
    def __init__(self, trainer: Trainer, kernels: Kernels) -> None:
        self._trainer = trainer
        self._radio = trainer.radio
        self._kernels = kernels
        self._trails: OrderedDict[str, _Trail] = OrderedDict()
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
        if self._target() is not None:
            self._woken.set()

    def learn(self, trained: Trained, previous: Tracker | None = None) -> None:
        """Start a group's trail afresh, unless its old beam is still the one to follow."""
        done, serving = trained.round, self._radio.beam
        group, beam = done.group, done.beam
        if done.trigger == "tracking":
            beam = beam or serving  # with nobody left, the trail watches for their return
        if group is None or beam is None:
            return
        if done.applied or done.trigger == "tracking" or not serving or serving.group != group:
            slot = None if trained.task.fixed is None else beam.slot
            self._trails[group] = _Trail(trained, beam.codes, previous, slot)
            self._trails.move_to_end(group)
            if len(self._trails) > _TRAILS_KEPT:
                self._trails.popitem(last=False)

    def _target(self) -> tuple[str, GroupRequest, ServingBeam] | None:
        beam = self._radio.beam
        if beam is None or beam.group is None:
            return None
        group = self._trainer.roster.groups.get(beam.group)
        return (beam.group, group, beam) if group and group.track else None

    async def _follow(self) -> None:
        loop = asyncio.get_running_loop()
        interval = self._trainer.settings.track_interval_ms / 1000
        due = loop.time()
        while True:
            if self._target() is None:
                self._woken.clear()
                await self._woken.wait()
                due = loop.time()
            due = max(due + interval, loop.time())
            await asyncio.sleep(due - loop.time())
            try:
                await self._kernels.wait()
                async with self._radio.turn(background=True) as array:
                    await self._update(array)
            except (PreemptedError, DriverError, NotNowError):
                pass  # a caller came first, or the link's own events tell of it
            except (TaskError, InvalidRequestError):
                due = loop.time() + _PAUSE_AFTER_FAILURE_S  # the journal has the cause
            except Exception as error:
                faults.note(f"tracking in cell {self._trainer.cell}", error)
                self._trails.clear()
                due = loop.time() + _PAUSE_AFTER_FAILURE_S

    async def _update(self, array: Array) -> None:
        if (target := self._target()) is None:
            return
        name, group, beam = target
        trail = self._trails.get(name)
        current = trail is not None and self._still_holds(trail, array, group, beam)
        if trail is not None and current and await self._track(name, trail, beam):
            return
        order = Order(tuple(group.users), group.method, name, trigger="tracking")
        trained = await self._trainer.train(array, order)
        self.learn(trained, trail.tracker if trail and current else None)

    async def _track(self, name: str, trail: _Trail, beam: ServingBeam) -> bool:
        """One update. False if only a full round will do."""
        task = trail.start.task
        run = await self._trainer.runner.run(trail.update(), task, "tracking")
        update = run.result
        users = [RoundUser(**documents.user_fields(user)) for user in update.users]
        self._trainer.journal.tracked(name, users, run.recording.probes)
        if update.codes is not None and not update.retrain:
            # Noted first: should the apply fail, the trail no longer matches and is retrained.
            moved = documents.beam(task.array, update.codes, update.slot)
            trail.codes, trail.slot = moved.codes, update.slot
            await self._radio.serve(
                Choice(update.codes, "tracking", beam.round, name, task.users, update.slot)
            )
            trained = GroupBeam(beam=moved, round=beam.round, users=list(task.users or ()))
            self._trainer.roster.keep_beam(name, trained)
        return not update.retrain

    def _still_holds(self, trail: _Trail, array: Array, group: GroupRequest, beam: Beam) -> bool:
        start, users = trail.start, trail.start.task.users or ()
        return (
            trail.codes == beam.codes
            and trail.slot in (None, beam.slot)
            and start.task.array == array
            and set(users) == set(group.users)
            and start.beam_settings == self._trainer.beam_settings(users)
        )
