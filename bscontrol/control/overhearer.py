"""Takes the reports that nobody waited for into the memory, when the array is left alone."""

import asyncio
from collections import defaultdict

from bscontrol.control.aired import Aired
from bscontrol.control.compilation import Kernels
from bscontrol.control.runner import Runner
from bscontrol.control.trainer import Trainer
from bscontrol.model.memory import Remembered
from bscontrol.plans.overhearing import FEWEST_BEAMS, Heard, overhear
from bscontrol.plans.plan import Task
from hw_drivers.background import keep_running
from hw_drivers.driver import Report

_LULL_S = 0.02  # without a caller's sweep; the rest of a round, and most late reports, come sooner
_MOST_PROBES = 512  # of the latest sweeps, beyond the first that passes this
_USERS_AT_ONCE = 16

_Batch = list[tuple[Aired, dict[str, list[Report]]]]


class Overhearer:
    def __init__(self, trainer: Trainer, runner: Runner, kernels: Kernels) -> None:
        self._trainer, self._inbox = trainer, trainer.inbox
        self._runner = runner
        self._kernels = kernels
        self._task: asyncio.Task[None] | None = None
        self._forgotten = 0

    def start(self) -> None:
        self._task = keep_running("overhearing", self._listen)

    async def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])

    def forget(self) -> None:
        self._forgotten += 1
        for aired in self._inbox.history.sweeps:
            aired.reports.clear()
            aired.room = 0

    async def _listen(self) -> None:
        while True:
            await self._inbox.overheard.wait()
            await asyncio.sleep(_LULL_S)
            await self._give_way()
            self._inbox.overheard.clear()
            batch, forgotten = self._take(), self._forgotten
            users = sorted({user for _, reports in batch for user in reports})
            for first in range(0, len(users), _USERS_AT_ONCE):
                await self._give_way()
                await self._learn(batch, tuple(users[first : first + _USERS_AT_ONCE]), forgotten)

    async def _give_way(self) -> None:
        while self._kernels.problem or self._trainer.busy_within(_LULL_S):  # noqa: ASYNC110
            await asyncio.sleep(_LULL_S)

    def _take(self) -> _Batch:
        batch: _Batch = []
        probes = 0
        for aired in self._inbox.history.sweeps:
            if aired.reports and aired.sweep.users and aired.awaited is None:
                reports, aired.reports = aired.reports, []
                by_user = defaultdict(list)
                for report in reports if probes < _MOST_PROBES else ():
                    if report.user not in aired.ignored:
                        by_user[report.user].append(report)
                if by_user:
                    batch.append((aired, by_user))
                    probes += aired.sent
            elif aired.reports and aired.awaited:
                self._inbox.overheard.set()
        return batch[::-1] if probes >= FEWEST_BEAMS else []

    async def _learn(self, batch: _Batch, users: tuple[str, ...], forgotten: int) -> None:
        trainer, memory = self._trainer, self._trainer.memory()
        if (
            memory.array is None
            or trainer.radio.fixed is not None
            or batch[0][0].at < memory.booted_at
        ):
            return
        task, known = trainer.task(memory.array, users), memory.entries(users)
        settings = trainer.roster.settings
        news = await self._runner.on_thread(self._read, task, known, batch, memory.boot)
        if forgotten == self._forgotten and trainer.memory().array == task.array:
            memory.revise(known, news)
            trainer.discard_outdated(news, settings)

    def _read(
        self, task: Task, known: dict[str, Remembered], batch: _Batch, boot: str | None
    ) -> dict[str, Remembered]:
        users, heard = task.users or (), []
        for aired, reports in batch:
            own = aired.collection(users, [r for user in users for r in reports.get(user, ())])
            heard.append(Heard(own.sweep, self._inbox.readings(own), aired.at))
        return overhear(task, known, heard, boot)
