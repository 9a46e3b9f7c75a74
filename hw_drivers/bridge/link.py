"""The controller's end of the command socket: one request at a time, and a heartbeat.

Why a request that was given up never takes effect after a later one:

- A cancelled request still holds the line until its reply or its timeout.
- After a timeout only `hello` is sent, behind the lost request on the same connection. Its answer
  proves that the board is past that request.
- The connection is replaced only after the kernel has delivered or discarded all that was sent.
  A board takes its connections in turn, so two answers on the new one prove the same.
- For a request that a proxy holds back for longer still, each names its controller and has a
  rising id, so that a board can refuse it. The bridge does.
"""

import asyncio
import contextlib
import secrets
from dataclasses import dataclass, replace
from typing import Any

import zmq

from hw_drivers.background import keep_running
from hw_drivers.backoff import Backoff
from hw_drivers.bridge import commands
from hw_drivers.bridge.commands import Hello, Reply
from hw_drivers.bridge.endpoints import Endpoint
from hw_drivers.bridge.messages import MessageError, one_line
from hw_drivers.bridge.sockets import Sockets
from hw_drivers.driver import (
    Board,
    BoardDownError,
    BoardRefusedError,
    BoardTimeoutError,
    DriverError,
    Listener,
)
from hw_drivers.fence import FENCED, REPLACED, Claim

_HEARTBEAT_SECONDS = 0.25
_POLL_SECONDS = 0.02
_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.1, 2.0
_HOLD_SECONDS = 5.0  # how long a connection with a lost command on it is kept, beyond the timeout
_MAX_REASONS = 8

Answer = tuple[Reply, dict[str, Any]]


@dataclass(slots=True)
class _Request:
    op: str
    beams: int
    answer: asyncio.Future[Answer]
    timer: asyncio.TimerHandle
    patient_until: float  # until then, a `busy` note starts the timeout anew


class Link:
    def __init__(
        self,
        sockets: Sockets,
        endpoint: Endpoint,
        listener: Listener,
        timeout: float,
        server_key: bytes | None,
        claim: Claim | None,
    ) -> None:
        self.name = f"the board at {endpoint.address}"
        self.board: Board | None = None  # None while the link is down
        self._listener = listener
        self._timeout = timeout
        self._claim, self._replaced = claim, False
        self._loop = asyncio.get_running_loop()
        self._controller = secrets.token_hex(6).encode()
        self._id = 0
        self._pending: _Request | None = None
        self._idle, self._down = asyncio.Event(), asyncio.Event()
        self._reason = f"{self.name} has not answered yet"
        self._reasons_told: set[str] = set()
        self._junk = ""
        self._heard_at = self._hold_until = 0.0
        # Not IMMEDIATE: with it, a hang-up between two frames of a reply makes libzmq abort.
        options = {zmq.TCP_MAXRT: max(round(timeout * 1000), 1000)}
        self._connection = sockets.open(
            zmq.DEALER, endpoint, self._on_reply, server_key=server_key, options=options
        )
        self._connection.on_lost = self._on_lost
        self._task = keep_running("a board's link", self._keep_up)

    async def turn(self) -> Board:
        """Wait until the line is free. Call `request` next, with no await in between."""
        while self.board and self._pending:
            await self._idle.wait()
        if self.board is None:
            raise BoardDownError(self._reason)
        return self.board

    async def request(self, op: str, fields: bytes, beams: int = 0) -> Reply:
        """Send `fields`, which is JSON from a leading comma on. The reply may be a refusal."""
        if self._claim:
            fields += b',"epoch":%d' % self._claim.epoch
        reply, _ = await self._send(op, fields, beams)
        return reply

    def refusal(self, op: str, reply: Reply) -> BoardRefusedError:
        why = one_line(reply.error or "it gave no reason")
        return BoardRefusedError(f"{self.name} refused {op}: {why}")

    async def close(self) -> None:
        self.board, self._reason = None, f"the link to {self.name} is closed"
        self._connection.on_lost = lambda: None
        self._task.cancel()
        self._finish(BoardTimeoutError(self._reason))
        await asyncio.wait([self._task])

    async def _keep_up(self) -> None:
        refusals = Backoff(_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        while not self._replaced:
            try:
                await (self._heartbeat() if self.board else self._link())
                refusals.failures = 0
            except DriverError as error:
                self._drop(str(error))
                if isinstance(error, BoardTimeoutError):
                    if self._connection.ready and self._loop.time() > self._hold_until:
                        self._connection.redial()
                else:
                    refused = isinstance(error, BoardRefusedError)
                    refusals.failures = refusals.failures + 1 if refused else 0
                    await asyncio.sleep(refusals.pause_s)

    async def _link(self) -> None:
        while self._pending:
            await self._idle.wait()
        patience = self._loop.time() + _HEARTBEAT_SECONDS
        while not self._connection.ready:
            if self._loop.time() > patience:
                raise self._unreachable()
            await asyncio.sleep(_POLL_SECONDS)
        await self._hello()
        board = await self._hello()
        self.board, self._hold_until = board, 0.0
        self._down.clear()
        self._reasons_told.clear()
        self._listener.linked(board)

    async def _heartbeat(self) -> None:
        with contextlib.suppress(TimeoutError):
            due = self._heard_at + _HEARTBEAT_SECONDS - self._loop.time()
            async with asyncio.timeout(_HEARTBEAT_SECONDS if self._pending else due):
                await self._down.wait()
        idle_for = self._loop.time() - self._heard_at
        if self.board and not self._pending and idle_for > _HEARTBEAT_SECONDS - _POLL_SECONDS:
            board = await self._hello()
            if self.board and replace(board, beam_ms=self.board.beam_ms) != self.board:
                self._drop(f"{self.name} describes another array now")

    async def _hello(self) -> Board:
        brief = self.board and self.board.codebook is not None
        reply, fields = await self._send("hello", b',"brief":true' if brief else b"", 0)
        if not reply.ok:
            raise self.refusal("hello", reply)
        try:
            hello = commands.validate(Hello, fields)
            board = hello.board(reply.boot)
        except MessageError as error:
            raise self._broken("hello", error) from None
        if self._claim and not self._claim.survives(hello.epoch, hello.epoch_age_ms):
            raise self._stand_down()
        return board

    def _stand_down(self) -> BoardDownError:
        self._reasons_told.clear()
        self._drop(REPLACED)
        self._replaced = True
        return BoardDownError(REPLACED)

    def _send(self, op: str, fields: bytes, beams: int) -> asyncio.Future[Answer]:
        self._id += 1
        header = (commands.VERSION, self._id, op.encode(), self._controller, fields)
        message = b'{"v":%d,"id":%d,"op":"%s","controller":"%s"%s}' % header
        if not self._connection.send(b"", message):
            error = self._unreachable()
            self._drop(str(error))
            raise error
        patient_until = self._loop.time() + beams * self._timeout
        self._pending = _Request(
            op, beams, self._loop.create_future(), self._timer(beams), patient_until
        )
        self._junk = ""
        self._idle.clear()
        return self._pending.answer

    def _timer(self, beams: int) -> asyncio.TimerHandle:
        """The timeout counts from when the board says that its beams will have gone out."""
        on_air = beams * (self.board.beam_ms or 0) / 1000 if self.board else 0
        return self._loop.call_later(on_air + self._timeout, self._on_timeout)

    def _on_reply(self, frames: list[bytes]) -> None:
        if self._pending is None:
            return
        try:
            body = frames if frames[0] else frames[1:]
            fields = commands.decode(body, with_beams=self._pending.op == "hello")
        except MessageError as error:
            self._junk = f"; it sent something unreadable ({error})"
            return
        if fields.get("id") != self._id:
            self._junk = "; it sent a reply with another id"
            return
        op, self._heard_at = self._pending.op, self._loop.time()
        if fields.get("busy") is True and "ok" not in fields:
            if self._heard_at < self._pending.patient_until:
                self._pending.timer.cancel()
                self._pending.timer = self._timer(self._pending.beams)
            return
        try:
            reply = commands.validate(Reply, fields)
        except MessageError as error:
            self._finish(self._broken(op, error))
            return
        if self._claim and not reply.ok and reply.error == FENCED:
            self._finish(self._stand_down())
            return
        if self.board and reply.boot != self.board.boot:
            self._drop(f"{self.name} has restarted")
            if op in ("sweep", "store"):
                self._finish(BoardRefusedError(f"{self.name} restarted, so the {op} is void"))
        self._finish((reply, fields))

    def _on_timeout(self) -> None:
        expired = self._pending and self._pending.timer
        self._connection.read()  # if this process was held up, the reply may be waiting
        if self._pending and self._pending.timer is expired:
            op, beams = self._pending.op, self._pending.beams
            if op != "hello":
                self._hold_until = self._loop.time() + self._timeout + _HOLD_SECONDS
            limit = f"{self._timeout * 1000:g} ms, which is command_timeout_ms"
            remedy = f"; if {beams} beams take longer, raise that or lower the board's max_beams"
            hint = self._junk or (remedy if beams > 1 else "")
            self._give_up(f"did not answer {op} within {limit}{hint}")

    def _on_lost(self) -> None:
        unanswered = self._pending
        during = f" before it answered {unanswered.op}" if unanswered else ""
        self._give_up(f"closed the connection{during}")
        if unanswered:
            self._connection.redial()  # it may be queued still, for whoever answers next

    def _give_up(self, what: str) -> None:
        self._drop(f"{self.name} {what}")
        self._finish(BoardTimeoutError(f"{self.name} {what}"))

    def _finish(self, outcome: Answer | DriverError) -> None:
        request, self._pending = self._pending, None
        if request is None:
            return
        request.timer.cancel()
        self._idle.set()
        if request.answer.cancelled():
            return
        if isinstance(outcome, DriverError):
            request.answer.set_exception(outcome)
        else:
            request.answer.set_result(outcome)

    def _drop(self, reason: str) -> None:
        if self._replaced:
            return
        self.board, self._reason = None, reason
        self._down.set()
        if reason not in self._reasons_told and len(self._reasons_told) < _MAX_REASONS:
            self._reasons_told.add(reason)
            self._listener.unlinked(reason)

    def _unreachable(self) -> BoardDownError:
        return BoardDownError(f"no link to {self.name}: {self._connection.trouble}")

    def _broken(self, op: str, error: MessageError) -> BoardRefusedError:
        return BoardRefusedError(f"{self.name} broke the protocol in its reply to {op}: {error}")
