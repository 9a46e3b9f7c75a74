"""A driver made from a small synchronous class that writes phases and latches them."""

import asyncio
import contextlib
import math
import queue
import secrets
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from numbers import Integral
from typing import Any, Protocol, TypeVar

from hw_drivers import limits
from hw_drivers.array import Array, Codes
from hw_drivers.background import keep_running
from hw_drivers.backoff import Backoff
from hw_drivers.bridge.receivers import OnAir
from hw_drivers.driver import (
    Board,
    BoardDownError,
    BoardRefusedError,
    BoardTimeoutError,
    DriverError,
    Listener,
    Slots,
)
from hw_drivers.slots import SlotRules

ResultT = TypeVar("ResultT")

_MAX_BEAMS = 64  # stepping is slow, and a sweep cannot be called back
_OPEN_SECONDS = 60.0
_CLOSE_SECONDS = 1.0
_WATCH_SECONDS, _LONGEST_REBUILD_SECONDS = 0.5, 8.0


class Adapter(Protocol):
    """Every call is made on one thread, that of the constructor.

    An adapter may also have `measure() -> {user: dBm}`, if it can read a receiver; `ping()`, which
    raises if the board has gone; and `close()`.

    One that has a number of `slots` and `select(slot)` sends stored beams, and needs no `write` or
    `latch`. With `store(slot, codes)` they can be written. Without it they are fixed, and
    `codebook` may list their codes.
    """

    elements: int
    bits: int

    def write(self, codes: list[int]) -> None:
        """Stage one phase per channel: code c is c·360/2^bits degrees."""

    def latch(self) -> None:
        """Put the staged phases on air."""


class AdapterDriver:
    """After an exception the adapter is closed and built anew, which counts as a restart."""

    def __init__(self, build: Callable[[], Adapter], name: str, timeout: float = 5.0) -> None:
        self._build = build
        self._name = name
        self._timeout = timeout
        self._adapter: Any = None  # touched by the adapter's thread alone
        self._board: Board | None = None
        self._reason = f"{name} is not open"
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._failed_commands = Backoff(_WATCH_SECONDS, _LONGEST_REBUILD_SECONDS)
        self._thread: threading.Thread | None = None
        self._watcher: asyncio.Task[None] | None = None

    def claim(self, epoch: int) -> None:
        """No other controller can reach an adapter but through a bridge, which has the fence."""

    async def open(self, listener: Listener) -> None:
        """Raises DriverError if the adapter cannot be built, since its options may be wrong."""
        self._listener = listener
        # Not an executor's thread: a call that hangs must not keep the process from ending.
        self._thread = threading.Thread(target=self._work, name="adapter", daemon=True)
        self._thread.start()
        try:
            await self._boot()
        except BaseException:
            await self.close()
            raise
        self._watcher = keep_running("the adapter's watcher", self._watch)

    async def sweep(self, sweep_id: int, beams: Codes) -> None:
        for beam in self._linked().checked(beams, dimensions=2):
            await self.apply(beam)

    async def apply(self, codes: Codes) -> None:
        beam = self._linked().checked(codes, dimensions=1).tolist()

        def write_and_latch() -> None:
            self._adapter.write(beam)
            self._adapter.latch()

        await self._command("writing a beam", write_and_latch)

    async def store(self, first: int, beams: Codes) -> None:
        self._linked()
        for slot, beam in enumerate(self._rules.store(first, beams).tolist(), first):
            await self._command("store()", partial(self._invoke, "store", slot, beam))

    async def sweep_slots(self, sweep_id: int, slots: Slots) -> None:
        self._linked()
        for slot in self._rules.sendable(slots).tolist():
            await self.select(slot)

    async def select(self, slot: int) -> None:
        self._linked()
        rules = self._rules
        rules.sendable([slot])

        def select() -> None:
            self._adapter.select(slot)
            rules.on_air = slot

        await self._command("select()", select)

    async def measure(self, on_air: OnAir) -> Mapping[str, float]:
        def read() -> dict[str, float]:
            powers = self._adapter.measure() if hasattr(self._adapter, "measure") else {}
            return {str(user): float(dbm) for user, dbm in powers.items() if dbm is not None}

        # The controller judges the unit. JSON has no infinity, and −∞ is how silence reads in dB.
        powers = await self._command("measure(), which must return {user: dBm},", read)
        return {user: limits.MIN_DBM if dbm == -math.inf else dbm for user, dbm in powers.items()}

    async def close(self) -> None:
        self._board, self._reason = None, f"{self._name} is closed"
        if self._watcher:
            self._watcher.cancel()
            await asyncio.wait([self._watcher])
        if self._thread:
            with contextlib.suppress(DriverError):
                await self._call("closing", self._release, _CLOSE_SECONDS)
            self._thread = None
            self._jobs.put(None)

    def _linked(self) -> Board:
        if self._board is None:
            raise BoardDownError(self._reason)
        return self._board

    async def _boot(self) -> None:
        self._board = await self._call("opening", self._rebuild, _OPEN_SECONDS)
        self._rules = SlotRules(self._board)
        self._listener.linked(self._board)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            try:
                if self._board is None:
                    # Each new boot brings the same command again, which may well fail again.
                    await asyncio.sleep(self._failed_commands.pause_s - _WATCH_SECONDS)
                    await self._boot()
                else:
                    await self._call("ping()", self._ping, self._timeout)
            except DriverError as error:
                self._unlink(error)

    def _unlink(self, error: DriverError) -> None:
        if self._board or str(error) != self._reason:
            self._board, self._reason = None, str(error)
            self._listener.unlinked(self._reason)

    async def _command(self, doing: str, job: Callable[[], ResultT]) -> ResultT:
        self._linked()
        try:
            result = await self._call(doing, job, self._timeout)
        except DriverError as error:
            self._failed_commands.failures += 1
            self._unlink(error)
            raise
        self._failed_commands.failures = 0
        return result

    async def _call(self, doing: str, job: Callable[[], ResultT], seconds: float) -> ResultT:
        future: Future[ResultT] = Future()
        self._jobs.put((future, job))
        try:
            async with asyncio.timeout(seconds):
                return await asyncio.wrap_future(future)
        except TimeoutError:
            raise BoardTimeoutError(f"{self._name}: {doing} took over {seconds:g} s") from None
        except _AdapterError as error:
            raise BoardRefusedError(f"{self._name}: {doing} failed: {error}") from error.__cause__

    def _work(self) -> None:
        while entry := self._jobs.get():
            future, job = entry
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except (Exception, SystemExit) as cause:
                    error = _AdapterError(f"{type(cause).__name__}: {cause}")
                    error.__cause__ = cause
                    future.set_exception(error)

    def _rebuild(self) -> Board:
        with contextlib.suppress(Exception):  # it has failed already, and may well fail again
            self._release()
        self._adapter = self._build()
        return _describe(self._adapter)

    def _invoke(self, method: str, *arguments: object) -> None:
        getattr(self._adapter, method)(*arguments)

    def _ping(self) -> None:
        if hasattr(self._adapter, "ping"):
            self._adapter.ping()

    def _release(self) -> None:
        adapter, self._adapter = self._adapter, None
        if hasattr(adapter, "close"):
            adapter.close()


def _describe(adapter: Any) -> Board:
    slots = getattr(adapter, "slots", 0) if hasattr(adapter, "select") else 0
    slots = int(slots) if isinstance(slots, Integral) else 0
    needed = ("elements", "bits") if slots else ("elements", "bits", "write", "latch")
    if missing := [name for name in needed if not hasattr(adapter, name)]:
        raise TypeError(
            "an adapter needs elements, bits, and either write and latch or slots and select, "
            f"but this lacks {missing[0]}"
        )
    if not 0 <= slots <= limits.MAX_SLOTS:
        raise ValueError(f"an adapter has at most {limits.MAX_SLOTS} slots, not {slots}")
    array = Array(int(adapter.elements), int(adapter.bits))
    writable = not slots or hasattr(adapter, "store")
    codebook = None if writable else getattr(adapter, "codebook", None)
    return Board(
        array.elements,
        array.bits,
        _MAX_BEAMS,
        secrets.token_hex(4),
        slots=slots,
        writable=writable,
        codebook=None if codebook is None else array.check(codebook),
    )


class _AdapterError(Exception):
    """Whatever an adapter raised, wrapped so that its TimeoutError is not taken for ours."""
