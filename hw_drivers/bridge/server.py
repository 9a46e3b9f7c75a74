"""The board's end of the protocol, for any driver."""

import asyncio
import contextlib
import logging
import math
import secrets
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import zmq
from pydantic_core import to_json

from hw_drivers import limits
from hw_drivers.array import Codes
from hw_drivers.background import keep_running
from hw_drivers.bridge import commands
from hw_drivers.bridge.commands import Request
from hw_drivers.bridge.messages import MessageError, encode_report, one_line
from hw_drivers.bridge.recent import Recent
from hw_drivers.bridge.settings import BridgeSettings
from hw_drivers.bridge.sockets import Sockets
from hw_drivers.driver import Board, BoardDownError, BoardRefusedError, Driver, DriverError, Report
from hw_drivers.fence import FENCED, Fence

log = logging.getLogger(__name__)

_WAITING_REQUESTS = 64
_TABLE_BYTES = 32 * 2**20
_SMALLEST_TABLE = _TABLE_BYTES // 256
_KNOWN_CONTROLLERS = 64
_LOG_SECONDS = 5.0

Envelope = list[bytes]


class Bridge:
    """Offers a driver over ZeroMQ. Requests run one at a time, in the order of their arrival."""

    def __init__(self, driver: Driver, settings: BridgeSettings) -> None:
        self.board: Board | None = None
        self._driver = driver
        self._settings = settings
        self.reason = "the board is not linked yet"
        self._boot = secrets.token_hex(4)
        self._fence = Fence()  # it outlasts the board's restarts
        self._applied: Codes | int | None = None  # codes, or a slot
        self._holds = False  # whether the array is known to be on `_applied`
        self._tables: Recent[Codes] = Recent(_TABLE_BYTES)
        self._latest_ids: Recent[int] = Recent(_KNOWN_CONTROLLERS)
        self._requests: asyncio.Queue[tuple[Envelope, Request]] = asyncio.Queue(_WAITING_REQUESTS)
        self._logged_at: dict[str, float] = {}

    async def __aenter__(self) -> "Bridge":
        settings, keys = self._settings, self._settings.load_keys()
        self._sockets = Sockets(keys, self.dropped)
        try:
            self.feed = self._sockets.open(
                zmq.PUB if settings.feed_socket == "pub" else zmq.PUSH,
                settings.feed_endpoint,
                server_key=keys.feed_peer if keys else None,
                options={zmq.SNDHWM: limits.MAX_CELL_USERS, zmq.TCP_MAXRT: 1000},
            )
            self.command = self._sockets.open(
                zmq.ROUTER,
                settings.command_endpoint,
                self._on_request,
                server_key=keys.peer if keys else None,
            )
            await self._driver.open(self)
        except BaseException:
            await self._sockets.close()
            raise
        self._worker = keep_running("the bridge", self._work)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._worker.cancel()
        await asyncio.wait([self._worker])
        try:
            await self._leave_no_probe()
            await self._driver.close()
        finally:
            await self._sockets.close()

    def linked(self, board: Board) -> None:
        self.board, self._boot = board, secrets.token_hex(4)
        self._applied, self._holds = None, False
        self._tables = Recent(_TABLE_BYTES)

    def unlinked(self, reason: str) -> None:
        if self.board:
            self.dropped("unlinked", reason)
        self.board, self.reason = None, reason

    def reported(self, report: Report) -> None:
        if not self.feed.send(encode_report(report)):
            self.dropped("feed", f"nobody takes reports at {self._settings.feed}, so they are lost")

    def dropped(self, cause: str, detail: str) -> None:
        now = time.monotonic()
        if now - self._logged_at.get(cause, -math.inf) > _LOG_SECONDS:
            self._logged_at[cause] = now
            log.warning("%s", one_line(detail, 500))

    def _on_request(self, frames: list[bytes]) -> None:
        body = frames.index(b"") + 1 if b"" in frames else 1
        envelope, fields = frames[:body], {}
        try:
            fields = commands.decode(frames[body:], with_beams=True)
            request = commands.validate(Request, fields)
        except MessageError as error:
            self.dropped(error.cause, f"refused a request: {error}")
            request_id = fields.get("id")
            self._refuse(envelope, request_id if type(request_id) is int else None, str(error))
            return
        if request.controller:
            latest = self._latest_ids.get(request.controller)
            if latest is not None and request.id <= latest:
                self._refuse(envelope, request.id, "a later request has overtaken this one")
                return
            self._latest_ids.keep(request.controller, request.id)
        if self._requests.full():
            self._refuse(envelope, request.id, f"{_WAITING_REQUESTS} requests are waiting already")
        else:
            self._requests.put_nowait((envelope, request))

    async def _work(self) -> None:
        while True:
            envelope, request = await self._requests.get()
            try:
                fields = await self._execute(envelope, request)
            except DriverError as error:
                self._refuse(envelope, request.id, str(error))
            except Exception as error:  # a faulty driver must not leave the board deaf
                log.exception("%s failed", request.op)
                self._refuse(envelope, request.id, f"{type(error).__name__}: {error}")
            else:
                self._reply(envelope, {"id": request.id, "ok": True, "boot": self._boot, **fields})

    async def _execute(self, envelope: Envelope, request: Request) -> dict[str, Any]:
        if (board := self.board) is None:
            raise BoardDownError(self.reason)
        if request.op == "hello":
            return self._hello(board, request)
        if not self._fence.admits(request.epoch):
            self.dropped(FENCED, "refused a command from a controller that has been replaced")
            raise BoardRefusedError(FENCED)
        if request.op == "apply":
            if request.slot is not None:
                board.checked_slots([request.slot])
                await self._apply(request.slot)
            elif request.codes is not None:
                await self._apply(board.checked(request.codes, dimensions=1))
            else:
                raise BoardRefusedError("apply needs codes, or a slot")
            return {}
        with self._saying_busy(envelope, request):
            await (self._sweep if request.op == "sweep" else self._store)(board, request)
        return {} if request.table is None else {"table": request.table}

    def _hello(self, board: Board, request: Request) -> dict[str, Any]:
        fields = commands.describe(board, brief=bool(request.brief))
        fields["holding"] = np.asarray(self._applied).tolist() if self._holds else None
        if self._fence.highest is not None:
            fields |= {"epoch": self._fence.highest, "epoch_age_ms": self._fence.age_ms}
        return fields

    async def _apply(self, beam: Codes | int) -> None:
        board, self._holds = self.board, False
        await (self._driver.select(beam) if isinstance(beam, int) else self._driver.apply(beam))
        self._applied, self._holds = beam, self.board is board

    async def _store(self, board: Board, request: Request) -> None:
        if request.first is None or request.beams is None:
            raise BoardRefusedError("store needs its slot as `first`, and `beams`")
        beams, applied = board.checked_store(request.first, request.beams), self._applied
        await self._driver.store(request.first, beams)
        if isinstance(applied, int) and 0 <= applied - request.first < len(beams):
            self._applied, self._holds = None, False

    async def _sweep(self, board: Board, request: Request) -> None:
        if request.sweep is None or (request.beams, request.table, request.slots) == (None,) * 3:
            raise BoardRefusedError("a sweep needs its id as `sweep`, and `beams` or `slots`")
        if request.slots is not None:
            slots, self._holds = board.checked_slots(request.slots), False
            await self._driver.sweep_slots(request.sweep, slots)
            return
        if request.beams is not None:
            beams = board.checked(request.beams, dimensions=2)
            if request.table is not None:
                self._tables.keep(request.table, beams, max(beams.nbytes, _SMALLEST_TABLE))
        elif (stored := self._tables.get(request.table or "")) is not None:
            beams = stored
        else:
            raise BoardRefusedError(commands.UNKNOWN_TABLE)
        self._holds = False
        await self._driver.sweep(request.sweep, beams)

    @contextlib.contextmanager
    def _saying_busy(self, envelope: Envelope, request: Request) -> Iterator[None]:
        loop, timer = asyncio.get_running_loop(), None

        def say_busy_soon(timeout_ms: float) -> None:
            nonlocal timer
            timer = loop.call_later(max(timeout_ms / 3000, 0.01), say_busy, timeout_ms)

        def say_busy(timeout_ms: float) -> None:
            self._reply(envelope, {"id": request.id, "busy": True})
            say_busy_soon(timeout_ms)

        if request.timeout_ms:
            say_busy_soon(request.timeout_ms)
        try:
            yield
        finally:
            if timer:
                timer.cancel()

    async def _leave_no_probe(self) -> None:
        if self._applied is not None and not self._holds:
            with contextlib.suppress(DriverError):
                await self._apply(self._applied)

    def _refuse(self, envelope: Envelope, request_id: int | None, why: str) -> None:
        error = one_line(why, 500)
        self._reply(envelope, {"id": request_id, "ok": False, "boot": self._boot, "error": error})

    def _reply(self, envelope: Envelope, fields: dict[str, Any]) -> None:
        self.command.send(*envelope, to_json(fields))
