"""The driver for a board in another process."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import zmq
from pydantic_core import to_json

from hw_drivers.array import Codes
from hw_drivers.bridge import commands
from hw_drivers.bridge.link import Link
from hw_drivers.bridge.messages import MessageError, decode_report
from hw_drivers.bridge.recent import Recent
from hw_drivers.bridge.settings import ZmqSettings
from hw_drivers.bridge.sockets import Sockets
from hw_drivers.bridge.wired import WiredDriver
from hw_drivers.driver import Board, BoardDownError, BoardRefusedError, Listener, Slots
from hw_drivers.fence import Claim

T = TypeVar("T")

_KNOWN_TABLES = 64
_INLINE_CODES = 2**17  # more than these take over a millisecond to hash and to encode


class ZmqDriver(WiredDriver):
    def __init__(self, settings: ZmqSettings) -> None:
        self._remote = _RemoteBoard(settings)
        super().__init__(self._remote, settings)

    @property
    def feed_address(self) -> str:
        """Once open: where the feed is, with the port that the system picked for *."""
        return self._remote.feed.address


class _RemoteBoard:
    def __init__(self, settings: ZmqSettings) -> None:
        self._settings = settings
        self._sockets: Sockets | None = None
        self._link: Link | None = None
        self._stored: Recent[bool] = Recent(_KNOWN_TABLES)
        self._stored_boot = ""
        self._digested: tuple[Codes, str] | None = None
        self._claim: Claim | None = None
        self._patience = b',"timeout_ms":%d' % settings.command_timeout_ms

    def claim(self, epoch: int) -> None:
        self._claim = Claim(epoch)

    async def open(self, listener: Listener) -> None:
        settings, keys = self._settings, self._settings.load_keys()
        self._listener = listener
        self._sockets = Sockets(keys, listener.dropped)
        try:
            self.feed = self._sockets.open(
                zmq.SUB if settings.feed_socket == "sub" else zmq.PULL,
                settings.feed_endpoint,
                self._on_report,
                server_key=keys.feed_peer if keys else None,
            )
            timeout, peer = settings.command_timeout_ms / 1000, keys.peer if keys else None
            endpoint = settings.command_endpoint
            self._link = Link(self._sockets, endpoint, listener, timeout, peer, self._claim)
        except BaseException:
            await self.close()
            raise

    async def sweep(self, sweep_id: int, beams: Codes) -> None:
        link = self._opened()
        board = await link.turn()
        if board.boot != self._stored_boot:
            self._stored, self._stored_boot = Recent(_KNOWN_TABLES), board.boot
        fields = b',"sweep":%d%s' % (sweep_id, self._patience)
        table = None
        if self._settings.stored_tables:
            table = await self._digest(beams)
            fields += b',"table":"%s"' % table.encode()
        if table and self._stored.get(table):
            await link.turn()
            reply = await link.request("sweep", fields, len(beams))
            if reply.ok:
                return
            self._stored.forget(table)
            if reply.error != commands.UNKNOWN_TABLE:
                raise link.refusal("sweep", reply)

        text = await _computed(partial(_encode, board), beams)
        await link.turn()
        reply = await self._confirmed("sweep", b'%s,"beams":%s' % (fields, text), len(beams))
        if table and reply.table == table:
            self._stored.keep(table, True)

    async def apply(self, codes: Codes) -> None:
        link = self._opened()
        board = await link.turn()
        sent = board.checked(codes, dimensions=1).tolist()
        reply = await self._confirmed("apply", b',"codes":%s' % to_json(sent))
        if reply.codes is not None and reply.codes != sent:
            raise BoardRefusedError(f"{link.name} {_difference(sent, reply.codes)}")

    async def store(self, first: int, beams: Codes) -> None:
        board = await self._opened().turn()
        text = commands.encode_beams(board.array, board.checked_store(first, beams))
        fields = b',"first":%d%s,"beams":%s' % (first, self._patience, text)
        await self._confirmed("store", fields, len(beams))

    async def sweep_slots(self, sweep_id: int, slots: Slots) -> None:
        board = await self._opened().turn()
        text = to_json(board.checked_slots(slots).tolist())
        fields = b',"sweep":%d%s,"slots":%s' % (sweep_id, self._patience, text)
        await self._confirmed("sweep", fields, len(slots))

    async def select(self, slot: int) -> None:
        board = await self._opened().turn()
        board.checked_slots([slot])
        await self._confirmed("apply", b',"slot":%d' % slot)

    async def close(self) -> None:
        link, self._link, sockets, self._sockets = self._link, None, self._sockets, None
        try:
            if link:
                await link.close()
        finally:
            if sockets:
                await sockets.close()

    async def _digest(self, beams: Codes) -> str:
        """Every round begins with the same read-only beams."""
        if self._digested and self._digested[0] is beams:
            return self._digested[1]
        table = await _computed(commands.digest, beams)
        if beams.flags.owndata and not beams.flags.writeable:
            self._digested = beams, table
        return table

    async def _confirmed(self, op: str, fields: bytes, beams: int = 0) -> commands.Reply:
        link = self._opened()
        reply = await link.request(op, fields, beams)
        if not reply.ok:
            raise link.refusal(op, reply)
        return reply

    def _opened(self) -> Link:
        if self._link is None:
            raise BoardDownError(f"the link to the board at {self._settings.command} is not open")
        return self._link

    def _on_report(self, frames: list[bytes]) -> None:
        try:
            report = decode_report(frames)
        except MessageError as error:
            self._listener.dropped(error.cause, str(error))
        else:
            self._listener.reported(report)


async def _computed(work: Callable[[Codes], T], beams: Codes) -> T:
    return await asyncio.to_thread(work, beams) if beams.size > _INLINE_CODES else work(beams)


def _encode(board: Board, beams: Codes) -> bytes:
    return commands.encode_beams(board.array, board.checked(beams, dimensions=2))


def _difference(sent: list[int], held: list[int]) -> str:
    if len(held) != len(sent):
        return f"read back {len(held)} codes, but was sent {len(sent)}"
    wrong = np.flatnonzero([a != b for a, b in zip(sent, held, strict=True)])
    return (
        f"read back other codes than it was sent, on {len(wrong)} of {len(sent)} elements: "
        f"element {wrong[0]} holds {held[wrong[0]]}, not {sent[wrong[0]]}"
    )
