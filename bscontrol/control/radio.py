"""One array, and whose turn it is to use it.

Training takes a turn, which lasts for many commands. A switch to a known beam takes none.

Invariants:
- There is one turn at a time, and one command at a time: each holds `_line`.
- A turn holds the line for one piece of a sweep, never while it waits for reports or computes.
  The line goes by order of arrival, so a switch waits for one piece, and a turn always goes on.
- A switch ends background work, which therefore never replaces the beam that a caller chose.
- `beam` changes only once the board has confirmed the new one.
- `_astray` is set before each command that could move the array off `beam`, and when a link
  comes up with a beam to serve. Only a confirmed apply clears it. While it is set, the keeper
  applies `beam` whenever there is no turn. So an idle, linked array holds `beam`, however the last
  call ended. Within a turn it may hold a probe, even just after a switch.
- `beam` never names a group that does not exist.
- What a board refuses is tried again unasked only after a pause, which grows.
"""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from bscontrol.control.collection import Collection
from bscontrol.control.context import Context
from bscontrol.control.epochs import next_epoch
from bscontrol.control.errors import DeadlineError, InvalidRequestError, NotNowError, QueueFullError
from bscontrol.control.inbox import Inbox
from bscontrol.control.pace import Pace
from bscontrol.control.roster import Roster
from bscontrol.control.settings import CellSettings
from bscontrol.control.steering import FixedSlots, SpareOnAir, Steering, WritableSlots
from bscontrol.model.readings import Readings
from bscontrol.models import Beam, BeamSource, Link, ServingBeam
from bscontrol.plans.plan import Sweep
from bscontrol.store.database import Key
from hw_drivers.array import Array, Codes
from hw_drivers.background import keep_running
from hw_drivers.backoff import Backoff
from hw_drivers.driver import (
    Board,
    BoardDownError,
    BoardRefusedError,
    BoardTimeoutError,
    Driver,
    DriverError,
    Report,
)
from hw_drivers.limits import MAX_GROUP_USERS

_RETRY_S, _LONGEST_RETRY_S = 0.2, 10.0
_CLOSE_S = 5.0

log = logging.getLogger(__name__)


class SlowerThanPlannedError(Exception):
    """An untimed board has turned out too slow for the sweep that was begun."""


class PreemptedError(Exception):
    """Background work has given way to a caller."""


class Choice(NamedTuple):
    """A beam to serve, and where it comes from."""

    codes: Codes
    source: BeamSource
    round: int | None = None
    group: str | None = None
    users: Sequence[str] | None = None
    slot: int | None = None  # in a fixed codebook


class Radio:
    def __init__(
        self,
        cell: str,
        driver: Driver,
        settings: CellSettings,
        inbox: Inbox,
        roster: Roster,
        context: Context,
    ) -> None:
        self._cell = cell
        self._driver = driver
        self._settings = settings
        self._inbox = inbox
        self._roster, self._groups = roster, roster.groups
        self._context = context
        self._probes = context.metrics.probes.labels(cell)

        self.array: Array | None = None  # as last seen, even while the link is down
        self._board: Board | None = None
        self._steering: Steering | None = None  # likewise as last seen
        self._spare_on_air = SpareOnAir(cell, context.store)
        self._pace = Pace()
        self._down_reason = "the board has not answered yet"
        self._links = 0  # counts every change of link, so that a turn can tell it was disturbed

        self._beam = context.store.loaded(cell, "beam", ServingBeam).get("")
        if self._beam and self._beam.group is not None and self._beam.group not in self._groups:
            self._publish(self._beam)
        self._astray = False
        self._restore_problem: str | None = None
        self._restores = Backoff(_RETRY_S, _LONGEST_RETRY_S)
        self._background_turns = Backoff(_RETRY_S, _LONGEST_RETRY_S)
        self._preloads_fail = False
        self._quiet_until = 0.0  # no background work before then
        self._needs_keeper = asyncio.Event()
        self._keeping = False
        self._keeper: asyncio.Task[None] | None = None

        self._lock = asyncio.Lock()
        self._turn_links = 0
        self._background = False
        self._evicted = False
        self._closing = False
        self._queued = 0  # callers who wait for a turn

        self._line = asyncio.Lock()
        self._switches = 0  # waiting or under way

    async def open(self) -> None:
        if self._settings.fence:
            self._driver.claim(await next_epoch(self._cell, self._context.store))
        await self._driver.open(self)
        self._keeper = keep_running(f"the keeper of cell {self._cell}", self._keep)

    def refuse_work(self) -> None:
        """End the present turn at its next sweep, and every later one at once."""
        self._closing = True
        self._inbox.interrupt()

    async def close(self) -> None:
        self.refuse_work()
        if self._keeper is not None:
            self._keeper.cancel()
            await asyncio.wait([self._keeper])
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_S), self._lock:
                await self._restore()
        await self._driver.close()

    @property
    def beam(self) -> ServingBeam | None:
        """The serving beam. One kept from a board of another kind is not served."""
        beam, steering = self._beam, self._steering
        return None if beam and steering and not steering.fits(beam) else beam

    @property
    def steering(self) -> Steering:
        if self._board is None or self._steering is None:
            raise BoardDownError(f"the link is down: {self._down_reason}")
        return self._steering

    @property
    def fixed(self) -> Codes | None:
        """The board's only beams, as last seen, if they are fixed."""
        return self._steering.fixed if self._steering else None

    def located(self, beam: Beam) -> Beam:
        """With the slot that holds it now."""
        steering = self._steering
        slot = steering.slot_of(beam) if steering and steering.fits(beam) else None
        return beam if slot == beam.slot else beam.model_copy(update={"slot": slot})

    @property
    def link(self) -> Link:
        if (board := self._board) is None:
            return Link(up=False, reason=self._down_reason)
        return Link(
            up=True,
            boot=board.boot,
            max_beams=board.max_beams,
            beam_ms=self.beam_ms and round(self.beam_ms, 4),
            slots=board.slots or None,
            writable=board.writable if board.slots else None,
        )

    @property
    def boot(self) -> str | None:
        """None while the link is down."""
        return None if self._board is None else self._board.boot

    @property
    def beam_ms(self) -> float | None:
        """What a probe costs. None until a board that does not say has been timed."""
        return self._pace.beam_ms

    @property
    def waiting(self) -> int:
        return self._queued + self._switches

    @property
    def problem(self) -> str | None:
        """Why the cell is not ready."""
        return self._down_reason if self._board is None else self._restore_problem

    def linked_array(self) -> Array:
        if self._board is None or self.array is None:
            raise BoardDownError(f"the link is down: {self._down_reason}")
        return self.array

    @asynccontextmanager
    async def turn(
        self, *, background: bool = False, deadline: float = math.inf
    ) -> AsyncIterator[Array]:
        """Hold the array. Background work gives way to callers at its next sweep, or sooner.

        The wait for it ends at `deadline`, on the loop's clock.
        """
        self.linked_array()
        await self._queue(background, deadline)
        self._turn_links, self._background, self._evicted = self._links, background, False
        self._inbox.complaints.clear()
        try:
            self._check_undisturbed()
            yield self.linked_array()
        except (BoardTimeoutError, PreemptedError):
            raise  # nobody should wait for a second timeout, nor for a beam about to be replaced
        except Exception as error:
            if background and isinstance(error, BoardRefusedError):
                self._back_off(self._background_turns, "tracking refused", error)
                self._quiet_until = time.monotonic() + self._background_turns.pause_s
            await self._restore()
            raise
        else:
            if background:
                self._background_turns.failures = 0
            await self._restore()
        finally:
            self._background = False
            self._lock.release()
            if self._astray:
                self._needs_keeper.set()

    async def sweep(self, sweep: Sweep) -> Readings:
        """Within a turn."""
        board = self._check_undisturbed()
        with self._inbox.collecting(sweep) as collection:
            await self.send(collection)
            if not board.reports_inline:
                await self._inbox.wait(collection)
                self._check_undisturbed()
        if collection.overflowed:
            raise InvalidRequestError(
                f"more than {MAX_GROUP_USERS} users reported, which is the most that one beam "
                "serves; name `users` or a `group`"
            )
        return self._inbox.conclude(collection)

    async def send(self, collection: Collection) -> None:
        """Within a turn, and without waiting for reports.

        Each `period` beams are one report period, and one coherent run of IQ.
        """
        sweep, beams, sent = collection.sweep, len(collection.sweep.beams), 0
        room = self.steering.room(beams)
        period, untimed = min(self._pace.piece(beams), room), self.beam_ms is None
        while sent < beams:
            end = min(beams, (sent // period + 1) * period)
            await self._transmit(sweep, slice(sent, end), collection, period)
            if untimed:  # so the first piece was short, in case the board is slow
                period, untimed = min(self._pace.piece(beams), room), False
            sent = end
            # Two pieces, since one may only have stalled.
            if 2 * period == sent < beams and (self.beam_ms or 0) > sweep.slowest_beam_ms:
                raise SlowerThanPlannedError

    async def serve(self, choice: Choice) -> ServingBeam:
        """Within a turn."""
        async with self._line:
            if self._turn_links != self._links or self._evicted:
                self._check_undisturbed()
            return await self._latch(choice)

    async def switch(self, choose: Callable[[Array], Choice]) -> ServingBeam:
        """Serve a beam ahead of all training. `choose` may refuse, and is asked again when due."""
        choose(self.linked_array())
        self._check_room(self._switches - 1)
        self._evict_background()
        self._switches += 1
        try:
            alone = self._switches == 1 and not self._lock.locked()
            await (self._line.acquire() if alone else self._wait_for(self._line))
            try:
                self._check_open()
                return await self._latch(choose(self.linked_array()))
            except BoardRefusedError:
                await self._put_back()
                raise
            finally:
                self._line.release()
        finally:
            self._switches -= 1
            if self._astray and not self._lock.locked():  # or whoever has the turn sees to it
                self._needs_keeper.set()

    def keep_resident(self) -> None:
        """A group has got a beam outside a turn."""
        if self._steering and not self._astray and self._steering.absent():
            self._needs_keeper.set()

    def group_changed(self, name: str) -> None:
        """Work in the background was for the serving group as it used to be."""
        if self._beam is None or self._beam.group != name:
            return
        self._evict_background()
        if name not in self._groups:
            self._publish(self._beam)

    # What the driver tells us.

    def linked(self, board: Board) -> None:
        try:
            array = Array(board.elements, board.bits, self._settings.spacing, self._settings.rows)
        except ValueError as error:
            self.unlinked(f"the board does not match the cell's settings: {error}")
            return
        self._board, self.array = board, array
        self._pace.meet(board)
        if self._steering:
            self._steering.linked = False
        self._steering = self._steering_for(board)
        self._background_turns.failures, self._quiet_until = 0, 0.0
        if self.beam is not None or self._steering.absent():  # no write until the air is known
            self._astray = True
            self._restore_problem = "the serving beam is not back on the array yet"
        self._needs_keeper.set()
        self._link_changed()

    def unlinked(self, reason: str) -> None:
        if self._board is not None or reason != self._down_reason:
            self._board, self._down_reason = None, reason
            self._link_changed()

    def reported(self, report: Report) -> None:
        self._inbox.take(report)

    def dropped(self, cause: str, detail: str) -> None:
        self._inbox.drop(cause, detail)

    def _steering_for(self, board: Board) -> Steering:
        if not board.writable:
            return FixedSlots(self._driver, board)
        if board.slots:
            return WritableSlots(self._driver, board, self._favourites, self._spare_on_air)
        return Steering(self._driver, board)

    def _favourites(self) -> Iterator[Beam]:
        if self._beam:
            yield self._beam
        yield from self._roster.beams()

    def _back_off(self, backoff: Backoff, what: str, error: Exception) -> None:
        """Only the first failure in a row is logged, however the board words the others."""
        backoff.failures += 1
        if backoff.failures == 1:
            log.warning(what, extra={"cell": self._cell, "detail": str(error)})

    def _link_changed(self) -> None:
        self._links += 1
        self._inbox.interrupt()
        link = self.link
        self._context.events.publish(self._cell, "link_up" if link.up else "link_down", link)
        fields = {"cell": self._cell, **link.model_dump(exclude={"up"}, exclude_none=True)}
        if link.up:
            log.info("link up", extra=fields)
        else:
            log.warning("link down", extra=fields)

    def _publish(self, beam: ServingBeam) -> ServingBeam:
        if beam.group is not None and beam.group not in self._groups:
            beam = beam.model_copy(update={"group": None, "users": None})
        self._beam = beam
        self._context.store.save(Key(self._cell, "beam"), beam)
        self._context.events.publish(self._cell, "beam", beam)
        return beam

    async def _queue(self, background: bool, deadline: float) -> None:
        busy = self._lock.locked() or self.waiting or self._keeping or self._restore_problem
        if background and (busy or time.monotonic() < self._quiet_until):
            raise PreemptedError
        if not (self._lock.locked() or self._queued or self._keeping):
            await self._lock.acquire()
            return
        # The first caller behind background work is about to get the array, so it is not queueing.
        self._check_room(self._queued - (self._background or self._keeping))
        self._queued += 1
        if self._background:
            self._inbox.interrupt()
        try:
            await self._wait_for(self._lock, deadline)
        finally:
            self._queued -= 1

    def _check_room(self, queueing: int) -> None:
        if queueing >= self._settings.queue_length:
            raise QueueFullError(
                f"{queueing} calls already wait for the array, which is its queue_length; "
                "send fewer at once"
            )

    async def _wait_for(self, lock: asyncio.Lock, deadline: float = math.inf) -> None:
        longest = asyncio.get_running_loop().time() + self._settings.queue_timeout_ms / 1000
        try:
            async with asyncio.timeout_at(min(longest, deadline)):
                await lock.acquire()
        except TimeoutError:
            if deadline < longest:
                raise DeadlineError("the array stayed busy") from None
            raise NotNowError(
                f"the array stayed busy for {self._settings.queue_timeout_ms:.0f} ms, "
                "which is its queue_timeout_ms; try again"
            ) from None

    def _evict_background(self) -> None:
        if self._background:
            self._evicted = True
            self._inbox.interrupt()

    def _check_open(self) -> None:
        if self._closing:
            raise NotNowError("the service is stopping; try again once it is back")

    def _check_undisturbed(self) -> Board:
        self._check_open()
        if self._board is None:
            raise BoardDownError(f"the link is down: {self._down_reason}")
        if self._turn_links != self._links:
            raise BoardDownError("the board restarted in the middle of the call; try again")
        if self._evicted or (self._background and self.waiting):
            raise PreemptedError
        return self._board

    async def _transmit(
        self, sweep: Sweep, piece: slice, collection: Collection, period: int
    ) -> None:
        beams = piece.stop - piece.start
        async with self._line:
            self._check_undisturbed()
            sweep_id = next(self._context.sweep_ids)
            collection.open_part(sweep_id, beams, period)
            self._astray, started = True, time.perf_counter()
            try:
                await self.steering.sweep(sweep_id, sweep, piece)
            except BoardRefusedError:
                self._check_undisturbed()  # a restart is the cause, and is worth a retry
                raise
            self._probes.inc(beams)
            if self._turn_links == self._links:
                self._pace.timed(beams, time.perf_counter() - started)
            self._check_undisturbed()

    async def _latch(self, choice: Choice) -> ServingBeam:
        bits = self.linked_array().bits
        slot = await self._apply(choice.codes, choice.slot)
        return self._publish(
            ServingBeam(
                bits=bits,
                codes=choice.codes.tolist(),
                slot=slot,
                source=choice.source,
                round=choice.round,
                group=choice.group,
                users=list(choice.users) if choice.group and choice.users else None,
                since=datetime.now(UTC),
            )
        )

    async def _apply(self, codes: Codes, slot: int | None) -> int | None:
        links = self._links
        self._astray = True
        slot = await self.steering.apply(codes, slot)
        if links == self._links:
            self._astray, self._restore_problem, self._restores.failures = False, None, 0
        return slot

    async def _restore(self) -> None:
        if self._astray:
            async with self._line:
                await self._put_back()
        if self._steering and (absent := self._steering.absent()):
            await self._preload(self._steering, absent)

    async def _preload(self, steering: Steering, beams: list[bytes]) -> None:
        """A beam that cannot be stored now is stored when it is asked for."""
        try:
            for beam in beams:
                async with self._line:
                    if self._astray or self._closing or self._board is not steering.board:
                        return
                    await steering.preload(beam)
            self._preloads_fail = False
        except DriverError as error:
            if not self._preloads_fail:
                log.warning("beam not stored", extra={"cell": self._cell, "detail": str(error)})
            self._preloads_fail = True

    async def _put_back(self) -> None:
        """Put the serving beam back. With none, rest at broadside rather than on a probe."""
        if not self._astray or self._board is None:
            return
        beam = self.beam
        wanted = (np.array(beam.codes, np.int16), beam.slot) if beam else self.steering.resting()
        try:
            slot = await self._apply(*wanted)
        except Exception as error:  # a fault of any kind must not end the keeper
            failed = "the serving beam could not be put back" if beam else "the array cannot rest"
            self._restore_problem = f"{failed}: {error}"
            self._back_off(self._restores, "beam not restored", error)
            return
        if self._beam and beam and slot != beam.slot:
            self._beam = self._beam.model_copy(update={"slot": slot})
            self._context.store.save(Key(self._cell, "beam"), self._beam)

    async def _keep(self) -> None:
        if self._astray:  # a fault may have cut the last attempt short
            self._needs_keeper.set()
        while True:
            await self._needs_keeper.wait()
            self._needs_keeper.clear()
            self._keeping = True
            try:
                async with self._lock:
                    await self._restore()
            finally:
                self._keeping = False
            if self._astray and self._board is not None:
                with suppress(TimeoutError):  # a turn or a new link cuts the pause short
                    async with asyncio.timeout(self._restores.pause_s):
                        await self._needs_keeper.wait()
                self._needs_keeper.set()
