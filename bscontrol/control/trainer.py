"""A round: sweep, estimate, design, check, apply, record."""

import asyncio
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Literal

from bscontrol.control import documents
from bscontrol.control.array_memory import ArrayMemory
from bscontrol.control.calibration import Calibrations
from bscontrol.control.inbox import Inbox
from bscontrol.control.journal import Journal
from bscontrol.control.radio import Choice, PreemptedError, Radio, SlowerThanPlannedError
from bscontrol.control.roster import GroupBeam, Roster
from bscontrol.control.runner import Finished, Runner, Sweeper
from bscontrol.control.settings import CellSettings
from bscontrol.model.memory import OUT_OF_REACH, Memory
from bscontrol.models import Method, Round, UserRequest
from bscontrol.plans import methods
from bscontrol.plans.plan import Once, Outcome, Task
from bscontrol.plans.remembering import informed, remember
from hw_drivers.array import Array
from hw_drivers.background import survived
from hw_drivers.record import record


@record
class Order:
    users: tuple[str, ...] | None
    method: Method
    group: str | None = None
    max_probes: int | None = None
    apply: bool = True
    trigger: Literal["request", "tracking"] = "request"
    reuse: bool = False
    deadline: float = math.inf  # on the loop's clock
    group_method: Method | None = None  # if the round may be of another


@record
class Measured:
    """A round that has its beam, and is yet to be served and recorded."""

    order: Order
    run: Finished[Outcome]
    started_at: datetime
    started: float
    ended_at: float  # on the memory's clock
    boot: str | None
    settings: Mapping[str, UserRequest]  # the users', when it began


@record
class Trained:
    round: Round
    order: Order
    task: Task
    outcome: Outcome


@dataclass
class Trainer:
    cell: str
    settings: CellSettings
    radio: Radio
    inbox: Inbox
    runner: Runner
    roster: Roster
    calibrations: Calibrations
    arrays: ArrayMemory
    journal: Journal
    last_id: int
    _memory: Memory = field(default_factory=Memory)
    _unremembered: Measured | None = None
    _trained_at: float = -math.inf

    def memory(self, task: Task | None = None) -> Memory:
        """Up to date with the last round, and with the array as it is now. For use on the loop.

        A `task` that was just made spares making one.
        """
        self._remember()
        if (array := self.radio.array) is not None:
            self._memory.meet(array, self.radio.boot, (task or self.task(array, ())).response)
        return self._memory

    async def forget(self) -> None:
        await self.arrays.forget()
        self.memory().clear()

    def discard_outdated(
        self, users: Iterable[str], measured_by: Mapping[str, UserRequest]
    ) -> None:
        """The channels of those whose noise is no longer as in these settings."""
        if measured_by is not self.roster.settings:
            for user in users:
                old, new = measured_by.get(user), self.roster.settings.get(user)
                if (old and old.noise_dbm) != (new and new.noise_dbm):
                    self.memory().discard_channel(user)

    def task(
        self, array: Array, users: tuple[str, ...] | None, max_probes: int | None = None
    ) -> Task:
        return self.arrays.informed(self.plain_task(array, users, max_probes), self.radio.boot)

    def plain_task(
        self, array: Array, users: tuple[str, ...] | None, max_probes: int | None = None
    ) -> Task:
        """On the array as it is described and calibrated, whatever rounds have learnt of it."""
        return Task(
            array,
            users,
            self.roster.offsets_db(users),
            max_probes,
            self.calibrations.response(array),
            self.settings.phase_factor_bits,
            self.settings.max_iterations,
            self.settings.gain_samples,
            beam_ms=self.radio.beam_ms or 0.0,
            fixed=self.radio.fixed,
        )

    def busy_within(self, seconds: float) -> bool:
        """Whether a caller's round is under way or waiting, or was so lately."""
        return bool(self.radio.waiting) or time.monotonic() < self._trained_at + seconds

    async def train(self, array: Array, order: Order) -> Trained:
        """Within a turn."""
        self.inbox.deadline, self._trained_at = order.deadline, math.inf
        try:
            return await self.conclude(await self.measure(array, order, self.runner))
        finally:
            self.inbox.deadline, self._trained_at = math.inf, time.monotonic()

    async def measure(
        self, array: Array, order: Order, runner: Runner, sweep: Sweeper | None = None
    ) -> Measured:
        await self.arrays.settled()
        started_at, started = datetime.now(UTC), time.perf_counter()
        task = self.task(array, order.users, order.max_probes)
        memory = self.memory(task)
        task = informed(task, memory, order.reuse)
        if order.deadline < math.inf:
            left_s = max(order.deadline - asyncio.get_running_loop().time(), 0)
            task = replace(task, deadline_ms=_ms(left_s))
        boot, settings = memory.boot, self.roster.settings
        try:
            run = await runner.run(methods.plan(order.method, task), task, order.method, sweep)
        except SlowerThanPlannedError:  # the board is timed now, so this happens once
            again = await self.measure(array, order, runner, sweep)
            return replace(again, started_at=started_at, started=started)
        except PreemptedError:
            raise
        except Exception as error:
            self.last_id += 1
            self.journal.aborted(self.last_id, order.method, error)
            raise
        return Measured(order, run, started_at, started, memory.clock(), boot, settings)

    async def conclude(self, measured: Measured) -> Trained:
        """Within a turn, so that rounds are numbered in the order in which they take effect."""
        order, run, designed = measured.order, measured.run, time.perf_counter()
        task, loop = run.recording.task, asyncio.get_running_loop()
        array = task.array
        # Taken first: a tracking round that fails meanwhile takes an id too.
        round_id = self.last_id = self.last_id + 1
        describe = Once(lambda: self._describe(round_id, measured))
        if order.apply and (chosen := run.result.chosen) is not None:
            choice = Choice(chosen.codes, "round", round_id, order.group, order.users, chosen.slot)
            loop.call_soon(describe)  # while the board latches the beam
            try:
                await self.radio.serve(choice)
            except PreemptedError:
                self.last_id -= self.last_id == round_id  # nobody has seen it
                raise
            except Exception as error:
                self.journal.aborted(round_id, order.method, error)
                raise
        ended, done = time.perf_counter(), describe()
        done.beam = done.beam and self.radio.located(done.beam)
        done.timing_ms.apply = _ms(ended - designed)
        done.timing_ms.total = _ms(ended - measured.started)

        if not run.result.geometry_fits and task.response is self.calibrations.response(array):
            self.calibrations.mark_stale()
        self.arrays.learn(task, run.result, measured.boot, self.calibrations.response(array))
        if order.group is not None and order.users and done.beam is not None:
            without = [user.id for user in done.users if user.status in OUT_OF_REACH]
            trained = GroupBeam(
                beam=done.beam, round=done.id, users=list(order.users), without=without
            )
            self.roster.keep_beam(order.group, trained)
        # These run once the caller's answer is on its way, and before any later request.
        self._remember()
        self._unremembered = measured
        loop.call_soon(self._remember)
        loop.call_soon(self.journal.round, done, run.recording)
        return Trained(done, order, task, run.result)

    def _remember(self) -> None:
        if self._unremembered is not None:
            done, self._unremembered = self._unremembered, None
            task, users = done.run.recording.task, done.run.result.users
            with survived("the memory"):
                if task.array == self._memory.array:
                    remember(self._memory, task, users, done.ended_at, done.boot)
                    self.discard_outdated((user.id for user in users), done.settings)

    def _describe(self, round_id: int, measured: Measured) -> Round:
        """All but what serving the beam will show: its slot, and the time that it takes."""
        order, run = measured.order, measured.run
        outcome, chosen, array = run.result, run.result.chosen, run.recording.task.array
        everyone = all(user.status == "served" for user in outcome.users)
        seconds = {
            "sweep": run.sweep_seconds,
            "estimate": max(0.0, run.compute_seconds - outcome.design_seconds),
            "design": outcome.design_seconds,
            "apply": 0,
            "total": 0,
        }
        candidates = [
            {
                "method": candidate.method,
                "min_snr_db": documents.rounded(candidate.min_snr_db),
                "beam": documents.beam(array, candidate.codes, candidate.slot),
            }
            for candidate in outcome.candidates
        ]
        return Round.model_validate(
            {
                "id": round_id,
                "cell": self.cell,
                "group": order.group,
                "status": "failed" if chosen is None else "ok" if everyone else "partial",
                "method": order.method,
                "chosen": chosen and chosen.method,
                "trigger": order.trigger,
                "started_at": measured.started_at,
                "applied": order.apply and chosen is not None,
                "beam": chosen and documents.beam(array, chosen.codes, chosen.slot),
                "users": [documents.user_fields(user) for user in outcome.users],
                "limiting_user": outcome.limiting_user,
                "min_snr_db": chosen and documents.rounded(chosen.min_snr_db),
                "bound_snr_db": documents.rounded(outcome.bound_snr_db),
                "candidates": candidates,
                "probes": run.recording.probes,
                "timing_ms": {stage: _ms(took) for stage, took in seconds.items()},
            }
        )


def _ms(seconds: float) -> float:
    return round(1000 * seconds, 3)
