"""What a cell has learnt of its array from ordinary rounds. It outlasts the service."""

import asyncio
import logging

import numpy as np
from pydantic import BaseModel, ConfigDict

from bscontrol.control import documents
from bscontrol.control.runner import Runner
from bscontrol.model.array import ArrayModel, typical_of
from bscontrol.models import ArrayInfo, LearntArray
from bscontrol.plans.array_learning import after_round, is_contradicted, lessons, on_learnt_array
from bscontrol.plans.plan import Outcome, Task
from bscontrol.store.database import Key
from bscontrol.store.store import Store
from hw_drivers.array import Array, Complexes
from hw_drivers.background import survived

_STORED = "<c8"

log = logging.getLogger(__name__)


class _Stored(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    array: ArrayInfo
    boot: str | None
    channels: bytes
    response: bytes
    true_angles: bool
    irregular: bool


class ArrayMemory:
    """A doubted response stays in use, as a round that it does not fit shows at once.

    A wrong prior would not show, so a doubted one is set aside until a round without it agrees.
    """

    def __init__(self, cell: str, store: Store, runner: Runner) -> None:
        self._runner = runner
        self._cell, self._key, self._store = cell, Key(cell, "learnt_array"), store
        self._array: Array | None = None
        self._model: ArrayModel | None = None
        self._boot: str | None = None  # in which the model was last borne out
        self._learning: set[asyncio.Task[None]] = set()  # tracking's round may overlap a caller's
        self._in_turn = asyncio.Lock()
        if stored := store.loaded(cell, "learnt_array", _Stored).get(""):
            with survived("loading the learnt array"):
                self._load(stored)

    def informed(self, task: Task, boot: str | None) -> Task:
        model = self._model
        if model is None or task.array != self._array:
            return task
        return (
            task
            if model.typical is not None and boot != self._boot
            else on_learnt_array(task, model)
        )

    def describe(self, array: Array | None, boot: str | None) -> LearntArray | None:
        model = self._model
        if model is None or array != self._array or model.response is model.typical:
            return None
        return LearntArray(
            kind="offsets" if model.typical is None else "irregular",
            users=len(model.channels),
            doubted=boot not in (None, self._boot),
        )

    async def settled(self) -> None:
        """Wait for the last round's lesson, which spares the next one many probes."""
        if self._learning:
            await asyncio.wait(self._learning)

    def learn(
        self, task: Task, outcome: Outcome, boot: str | None, calibration: Complexes | None
    ) -> None:
        model = self._model
        if lessons(task, outcome) or (model is not None and is_contradicted(task, outcome)):
            learning = asyncio.create_task(self._learn(task, outcome, boot, calibration))
            self._learning.add(learning)
            learning.add_done_callback(self._learning.discard)
        elif model and task.response is not None and task.response is model.response:
            self._boot = boot if outcome.chosen else self._boot

    async def forget(self) -> None:
        """On disk first, so that a refusal changes nothing."""
        await self._store.commit({self._key: None})
        for learning in self._learning:
            learning.cancel()
        self._model = None

    async def _learn(
        self, task: Task, outcome: Outcome, boot: str | None, calibration: Complexes | None
    ) -> None:
        async with self._in_turn:
            with survived("learning the array"):
                old = self._model if task.array == self._array else None
                old = old or ArrayModel.blank(task.array)
                model = await self._runner.on_thread(after_round, old, task, outcome, calibration)
                failed = task.typical is not None and is_contradicted(task, outcome)
                before = self.describe(task.array, None)
                self._array, self._model = task.array, model
                self._boot = None if failed else boot if model is not old else self._boot
                if model is not old:
                    self._save(task.array, model)
                after = self.describe(task.array, None)
                if (before and before.kind) != (after and after.kind):
                    kind = after.kind if after else "nothing"
                    log.info("array learnt", extra={"cell": self._cell, "kind": kind})

    def _save(self, array: Array, model: ArrayModel) -> None:
        stored = _Stored(
            array=documents.array_info(array),
            boot=self._boot,
            channels=model.channels.astype(_STORED).tobytes(),
            response=b"" if model.response is None else model.response.astype(_STORED).tobytes(),
            true_angles=model.true_angles,
            irregular=model.typical is not None,
        )
        self._store.save(self._key, stored)

    def _load(self, stored: _Stored) -> None:
        array = documents.array_of(stored.array)
        channels, response = (
            np.frombuffer(data, _STORED).astype(np.complex128).reshape(-1, array.elements)
            for data in (stored.channels, stored.response)
        )
        self._array, self._boot = array, stored.boot
        self._model = (
            ArrayModel(channels, response[0], stored.true_angles)
            if len(response)
            else ArrayModel(channels, typical=typical_of(channels) if stored.irregular else None)
        )
