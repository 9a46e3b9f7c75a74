"""A cell: one array, and everything that a scheduler can ask of it.

Invariants:
- Training uses the array in turns, a caller's ahead of tracking's. A switch of beams goes ahead of
  both. Each queue is bounded.
- No probe outlasts a turn: the serving beam, old or new, always comes back (see `radio`).
- A change to a group, a user or the calibration is on disk before it is acknowledged.
- No round waits for storage, for an event reader, or for another cell.
"""

import asyncio
import math
from collections.abc import Iterable, Iterator

import numpy as np

from bscontrol import models
from bscontrol.control import calibration, documents, recall
from bscontrol.control.array_memory import ArrayMemory
from bscontrol.control.candidates import Candidates
from bscontrol.control.context import Context
from bscontrol.control.errors import (
    ConflictError,
    InvalidRequestError,
    NobodyServedError,
    NotFoundError,
    NotNowError,
)
from bscontrol.control.follower import Follower
from bscontrol.control.inbox import Inbox
from bscontrol.control.journal import Journal
from bscontrol.control.link_checks import link_finding, with_feed
from bscontrol.control.overhearer import Overhearer
from bscontrol.control.radio import Choice, Radio
from bscontrol.control.roster import Roster
from bscontrol.control.runner import Runner
from bscontrol.control.settings import CellSettings
from bscontrol.control.tags import ALWAYS, Precondition, tag_of
from bscontrol.control.trainer import Order, Trainer
from bscontrol.model.memory import Memory
from bscontrol.plans.calibration import calibrate
from bscontrol.plans.diagnosis import conclude, diagnose
from bscontrol.plans.fixed_codebook.diagnosis import diagnose_fixed
from bscontrol.plans.methods import TooLittleTimeError
from bscontrol.plans.plan import TaskError
from bscontrol.plans.recording import Recording
from hw_drivers.array import Array
from hw_drivers.driver import BoardRefusedError, Driver, DriverError


class Cell:
    def __init__(
        self, name: str, kind: str, driver: Driver, settings: CellSettings, context: Context
    ) -> None:
        self.name = name
        self.driver = driver
        self._kind = kind
        self._context = context
        self.roster = Roster(name, context.store)
        self.inbox = Inbox(name, settings, self.roster, context.metrics)
        self.radio = Radio(name, driver, settings, self.inbox, self.roster, context)
        self._runner = Runner(name, self.radio)
        self._candidates = Candidates(name)
        self._calibrations = calibration.Calibrations(name, context.store)
        self._trainer = Trainer(
            name,
            settings,
            self.radio,
            self.inbox,
            self._runner,
            self.roster,
            self._calibrations,
            ArrayMemory(name, context.store, self._runner),
            Journal(name, context),
            context.store.last_round_id(name),
        )
        self._background = Runner(f"{name}-background", self.radio)  # no round waits for its thread
        self._follower = Follower(self._trainer, self._background, context.kernels)
        self._overhearer = Overhearer(self._trainer, self._background, context.kernels)
        self._in_training: list[str | None] = []  # the group of each round that runs or waits
        context.metrics.link_up.labels(name).set_function(lambda: self.radio.link.up)
        context.metrics.waiting.labels(name).set_function(lambda: self.radio.waiting)

    async def open(self) -> None:
        await self.radio.open()
        self._follower.start()
        self._overhearer.start()

    async def close(self) -> None:
        await self._follower.stop()
        await self._overhearer.stop()
        await self.radio.close()
        await self._trainer.arrays.settled()
        self._runner.close()
        self._candidates.close()
        self._background.close()

    def info(self) -> models.CellInfo:
        link = self.radio.link
        calibrated = self._calibrations.current(link.boot)
        return models.CellInfo(
            name=self.name,
            driver=self._kind,
            array=self.radio.array and documents.array_info(self.radio.array),
            link=link,
            users=list(self.roster.heard),
            beam=self.radio.beam,
            calibration="none" if not calibrated else "stale" if calibrated.stale else "fresh",
            learnt_array=self._trainer.arrays.describe(self.radio.array, link.boot),
            dropped_reports=self.inbox.dropped,
            missing_reports=self.inbox.missing,
            tracking=self._follower.state(),
        )

    async def train(self, request: models.RoundRequest) -> models.Round:
        self._order(request)  # refuse an unknown group before queueing
        self.radio.linked_array()
        deadline = asyncio.get_running_loop().time() + (request.deadline_ms or math.inf) / 1000
        self._in_training.append(request.group)
        try:
            await self._context.kernels.of_rounds.wait(deadline)
            async with self.radio.turn(deadline=deadline) as array:
                trained = await self._trainer.train(array, self._order(request, deadline))
                self._follower.learn(trained)
        except TooLittleTimeError as error:
            if error.would_fit(request.deadline_ms):  # so the request is not at fault
                raise NotNowError(
                    "too little of deadline_ms was left after the wait for the array; try again"
                ) from None
            raise
        finally:
            self._in_training.remove(request.group)
        if trained.outcome.chosen is None:
            cause = documents.why_nobody(trained.outcome) + self._complaints()
            raise NobodyServedError(f"{cause}. The previous beam stays", trained.round)
        self._follower.wake()
        return trained.round

    @property
    def memory(self) -> Memory:
        return self._trainer.memory()

    async def design(self, request: models.CellDesignRequest) -> list[models.GroupDesign]:
        await self._context.kernels.of_rounds.wait()
        return await self._candidates.design(request.groups, self._trainer)

    async def forget(self) -> None:
        await self._trainer.forget()
        self._overhearer.forget()

    def user(self, name: str) -> models.User:
        return self._with_channel(self.roster.user(name))

    def users(self) -> Iterator[models.User]:
        return map(self._with_channel, self.roster.users())

    async def rounds(
        self, before: int | None, limit: int, group: str | None = None
    ) -> models.RoundPage:
        rounds = await self._context.store.rounds(self.name, before, limit + 1, group)
        more = len(rounds) > limit
        return models.RoundPage(
            rounds=rounds[:limit], next_before=rounds[limit - 1].id if more else None
        )

    async def record(self, round_id: int) -> tuple[models.Round, Recording]:
        stored = await self._context.store.round(self.name, round_id)
        if stored is None:
            raise NotFoundError(
                f"cell {self.name} has no record of round {round_id}; GET …/rounds lists those kept"
            )
        return stored

    def beam(self) -> models.ServingBeam:
        if self.radio.beam is None:
            raise NotFoundError(f"cell {self.name} has no beam yet; run a round, or PUT one")
        return self.radio.beam

    async def set_beam(self, request: models.BeamRequest) -> models.ServingBeam:
        def choose(array: Array) -> Choice:
            if request.bits not in (None, array.bits):
                raise InvalidRequestError(f"bits: the array has {array.bits}, not {request.bits}")
            codes, slot = self.radio.steering.named(request.codes, request.slot)
            return Choice(codes, "manual", slot=slot)

        return await self.radio.switch(choose)

    async def activate(self, name: str) -> models.ServingBeam:
        def choose(array: Array) -> Choice:
            group, trained = self.roster.group(name), self.roster.beam(name)
            if trained is None or not self.radio.steering.fits(trained.beam):
                followed = group.track and self.roster.last_beam(name)
                raise ConflictError(
                    f"group {name!r} has no beam for its users on this array; run a round for the "
                    + ("group, or try again once tracking has" if followed else "group first")
                )
            codes = np.array(trained.beam.codes, np.int16)
            return Choice(codes, "activate", trained.round, name, trained.users, trained.beam.slot)

        self.roster.group(name)
        await self.provide_beams([name])
        if self.roster.beam(name) is None and name in self._in_training:
            async with self.radio.turn():  # its beam is on the way
                pass
        beam = await self.radio.switch(choose)
        self._follower.wake()
        return beam

    async def provide_beams(self, names: Iterable[str]) -> None:
        """For those of these groups that lack one, and need no round for it."""
        for index, name in enumerate(list(names)):
            if recall.lacks_beam(self._trainer, name):
                if index:
                    await asyncio.sleep(0)
                await recall.provide_beam(self._trainer, name)
                self.radio.keep_resident()

    def group(self, name: str) -> models.Group:
        group, trained = self.roster.group(name), self.roster.beam(name)
        return models.Group(
            name=name,
            users=group.users,
            method=group.method,
            track=group.track,
            beam=trained and self.radio.located(trained.beam),
            round=trained and trained.round,
            active=self._is_active(name),
            etag=tag_of(group),
            **recall.group_figures(self._trainer, group.users, trained.beam if trained else None),
        )

    async def put_group(
        self, name: str, group: models.GroupRequest, condition: Precondition = ALWAYS
    ) -> models.Group:
        await self.roster.put_group(name, group, condition)
        return await self._changed(name)

    async def join(self, name: str, user: str, condition: Precondition = ALWAYS) -> models.Group:
        await self.roster.join(name, user, condition)
        return await self._changed(name)

    async def leave(self, name: str, user: str, condition: Precondition = ALWAYS) -> models.Group:
        await self.roster.leave(name, user, condition)
        return await self._changed(name)

    async def delete_group(self, name: str, condition: Precondition = ALWAYS) -> None:
        await self.roster.delete_group(name, condition)
        self.radio.group_changed(name)

    async def put_user(
        self, name: str, settings: models.UserRequest | None, condition: Precondition = ALWAYS
    ) -> None:
        before = self.roster.settings
        await self.roster.put_user(name, settings, condition)
        self._trainer.discard_outdated([name], before)

    def calibration(self) -> models.Calibration:
        current = self._calibrations.current(self.radio.link.boot)
        if current is None:
            raise NotFoundError(f"cell {self.name} is not calibrated; POST users at known angles")
        return current

    async def calibrate(self, request: models.CalibrationRequest) -> models.Calibration:
        await self._context.kernels.of_rounds.wait()
        async with self.radio.turn() as array:
            boot = self.radio.link.boot or ""
            users = tuple(user.id for user in request.users)
            task = self._trainer.plain_task(array, users, request.max_probes)
            if task.fixed is not None:
                raise ConflictError(
                    f"this board sends only its {len(task.fixed)} fixed beams, which no "
                    "calibration could change; rounds measure each as it is"
                )
            try:
                run = await self._runner.run(calibrate(task, request.users), task)
            except TaskError as error:
                raise TaskError(f"{error}{self._complaints()}") from None
            measured = calibration.describe(run.result, run.recording.probes, boot)
            # Within the turn, so that the next one uses it. A caller who hangs up now must not
            # leave the disk with another calibration than the cell.
            await asyncio.shield(self.set_calibration(measured))
        return measured

    async def set_calibration(self, measured: models.Calibration | None) -> None:
        if measured is not None:  # first, since what is learnt would outrank the calibration
            await self._trainer.arrays.forget()
        await self._calibrations.replace(measured)
        self._runner.expect_slow_start()
        self._background.expect_slow_start()

    async def diagnose(self, request: models.DiagnosisRequest) -> models.Diagnosis:
        await self._context.kernels.of_rounds.wait()
        try:
            async with self.radio.turn() as array:
                task = self._trainer.plain_task(array, None)
                examine = diagnose if task.fixed is None else diagnose_fixed
                run = await self._runner.run(examine(task, request.user), task)
                checks = with_feed(run.result, self.inbox.complaints)
            # Only the end of the turn shows whether the board will hold a beam.
            problem = self.radio.problem
            findings = [link_finding(BoardRefusedError(problem) if problem else array), *checks]
        except DriverError as error:
            findings = [link_finding(error)]
        return conclude(findings)

    async def _changed(self, name: str) -> models.Group:
        """The answer is of this change, even if another follows while a beam is designed."""
        self.radio.group_changed(name)
        self._follower.wake()
        changed = self.group(name)
        await self.provide_beams([name])
        group = self.roster.groups.get(name)
        return self.group(name) if group and tag_of(group) == changed.etag else changed

    def _with_channel(self, user: models.User) -> models.User:
        user.channel = recall.channel(self.memory, user.id)
        return user

    def _is_active(self, name: str) -> bool:
        """A beam keeps its group's name when the members change, so that tracking retrains it."""
        serving = self.radio.beam
        if serving is None or serving.group != name:
            return False
        if serving.users is None:  # stored by an older release
            trained = self.roster.beam(name)
            return trained is not None and trained.beam.codes == serving.codes
        return self.roster.has_members(name, serving.users)

    def _order(self, request: models.RoundRequest, deadline: float = math.inf) -> Order:
        group = None if request.group is None else self.roster.group(request.group)
        users = group.users if group else request.users
        method = request.method or (group.method if group else "auto")
        return Order(
            tuple(users) if users else None,
            method,
            request.group,
            request.max_probes,
            request.apply,
            reuse=request.reuse,
            deadline=deadline,
            group_method=group.method if group else None,
        )

    def _complaints(self) -> str:
        return "".join(f". A report was dropped: {why}" for why in self.inbox.complaints.values())
