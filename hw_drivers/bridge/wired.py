"""A board together with its wiring and its receivers, as one driver."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hw_drivers.array import Codes, Floats
from hw_drivers.bridge.receivers import Announcer, Meter, OnAir, Receiver
from hw_drivers.bridge.settings import WiredSettings
from hw_drivers.bridge.sockets import Sockets
from hw_drivers.driver import (
    Board,
    BoardDownError,
    BoardRefusedError,
    Driver,
    Listener,
    Report,
    Slots,
)


class WiredDriver:
    """A sweep runs in one of three ways.

    - With receivers of its own, this driver applies each beam, lets it settle and measures it.
    - Otherwise the board runs the sweep, and its reporters follow it.
    - Such a board cannot be slowed down. With a settling time it is given sweeps of one beam, which
      was applied that long before.
    """

    def __init__(
        self, driver: Driver, settings: WiredSettings, receivers: Sequence[Receiver] = ()
    ) -> None:
        self.on_air_address: str | None = None
        self._driver = driver
        self._settings = settings
        self._wiring = settings.wiring
        self._receivers = list(receivers)
        self._sockets: list[Sockets] = []
        self._board: Board | None = None
        self._reason = "the board is not linked yet"

    def claim(self, epoch: int) -> None:
        self._driver.claim(epoch)

    async def open(self, listener: Listener) -> None:
        self._listener = listener
        self.reported, self.dropped = listener.reported, listener.dropped
        try:
            self._open_receivers()
            await self._driver.open(self)
        except BaseException:
            await self._close_sockets()
            raise

    async def sweep(self, sweep_id: int, beams: Codes) -> None:
        if self._receivers:
            await self._step(sweep_id, self._driver.apply, self._to_board(beams, dimensions=2))
        elif self._wiring.settle_ms:
            beams = self._to_board(beams, dimensions=2)
            await self._settle(self._driver.apply(beams[0]))
            await self._driver.sweep(sweep_id, beams)
        else:
            straight = self._wiring.straight
            await self._driver.sweep(sweep_id, beams if straight else self._to_board(beams, 2))

    async def apply(self, codes: Codes) -> None:
        await self._driver.apply(codes if self._wiring.straight else self._to_board(codes, 1))

    async def store(self, first: int, beams: Codes) -> None:
        board = self._linked()
        array, beams = board.array, board.checked_store(first, beams)
        await self._driver.store(first, self._wiring.to_board(array, beams))

    async def sweep_slots(self, sweep_id: int, slots: Slots) -> None:
        slots = self._linked().checked_slots(slots)
        if self._receivers:
            await self._step(sweep_id, self._driver.select, slots.tolist())
            return
        if self._wiring.settle_ms:
            await self._settle(self._driver.select(int(slots[0])))
        await self._driver.sweep_slots(sweep_id, slots)

    async def select(self, slot: int) -> None:
        await self._driver.select(slot)

    async def close(self) -> None:
        self._board, self._reason = None, "the board is closed"
        await self._driver.close()
        await self._close_sockets()

    def linked(self, board: Board) -> None:
        array = board.array
        try:
            self._wiring.check(array)
        except ValueError as error:
            self.unlinked(str(error))
            return
        if board.codebook is not None:
            board = replace(board, codebook=self._wiring.from_board(array, board.codebook))
        if self._receivers or self._wiring.settle_ms:
            board = replace(board, beam_ms=None)  # the board's own figure leaves out these waits
        if self._receivers:
            self._board = replace(board, reports_inline=not self._settings.on_air)
        else:
            self._board = replace(board, max_beams=1 if self._wiring.settle_ms else board.max_beams)
        self._listener.linked(self._board)

    def unlinked(self, reason: str) -> None:
        self._board, self._reason = None, reason
        self._listener.unlinked(reason)

    def _linked(self) -> Board:
        if self._board is None:
            raise BoardDownError(self._reason)
        return self._board

    def _to_board(self, codes: Codes, dimensions: int) -> Codes:
        board = self._linked()
        array = board.array
        return self._wiring.to_board(array, board.checked(codes, dimensions))

    async def _settle(self, switching: Awaitable[None]) -> None:
        await switching
        await asyncio.sleep(self._wiring.settle_ms / 1000)

    async def _step(
        self, sweep_id: int, send: Callable[[Any], Awaitable[None]], beams: Codes | list[int]
    ) -> None:
        board = self._board
        readings: dict[str, Floats] = defaultdict(lambda: np.full(len(beams), np.nan))
        for index, beam in enumerate(beams):
            await self._settle(send(beam))
            on_air = OnAir(sweep_id, index, len(beams))
            measuring = (receiver.measure(on_air) for receiver in self._receivers)
            for powers in await asyncio.gather(*measuring, return_exceptions=True):
                if isinstance(powers, BaseException):
                    raise powers
                for user, dbm in powers.items():
                    readings[user][index] = dbm
            if self._board is not board:
                raise BoardRefusedError("the board restarted or went away, so the sweep is void")
        for user, rssi_dbm in readings.items():
            self.reported(Report(sweep_id, user, rssi_dbm, last=True))

    def _open_receivers(self) -> None:
        settings = self._settings
        if settings.meters:
            self._sockets.append(plain := Sockets(None, self.dropped))  # GNU Radio has no CURVE
            self._receivers += [Meter(plain, meter, self.dropped) for meter in settings.meters]
        if settings.on_air:
            keys = settings.load_keys()
            self._sockets.append(sockets := Sockets(keys, self.dropped))
            endpoint = settings.endpoint("on_air", settings.on_air, binds=True)
            server_key = keys.feed_peer if keys else None
            announcer = Announcer(sockets, endpoint, settings.dwell_ms, server_key)
            self._receivers.append(announcer)
            self.on_air_address = announcer.connection.address

    async def _close_sockets(self) -> None:
        while self._sockets:
            await self._sockets.pop().close()
