"""A real cell on a simulated board whose faults a test can stage."""

import asyncio
import dataclasses
import json
from contextlib import asynccontextmanager

import numpy as np

from bscontrol.config import SimCell, ZmqCell
from bscontrol.control.site import CellSpec, open_site
from hw_drivers.bridge.driver import ZmqDriver
from hw_drivers.bridge.server import Bridge
from hw_drivers.bridge.settings import BridgeSettings
from hw_drivers.driver import BoardDownError
from hw_drivers.sim.driver import SimDriver
from tests.hw_drivers.peers import ANY_PORT
from tests.processes import eventually, free_endpoint

PATIENCE_S = 240
USERS = [
    {"id": "a", "angle_deg": -40.0},
    {"id": "b", "angle_deg": 5.0},
    {"id": "c", "angle_deg": 25.0},
]


class StagedBoard:
    """A Driver whose reports arrive apart from its replies, as those of a real board do."""

    def __init__(self, settings):
        self.sim = SimDriver(settings)
        self.commands = []
        self.written = self.writes_on_air = 0
        self.faults = {}  # "sweep", "apply" or "store" -> the error that the next one raises
        self.tamper = lambda report: [report]
        self.up = True
        self.answering = asyncio.Event()
        self.answering.set()
        self._commanded = asyncio.Condition()

    @property
    def holding(self):
        return None if self.sim.codes is None else self.sim.codes.tolist()

    async def until(self, condition):
        """Wait for the command that makes the condition true."""
        async with asyncio.timeout(PATIENCE_S), self._commanded:
            await self._commanded.wait_for(condition)

    def unplug(self):
        self.up = False
        self._listener.unlinked("the cable is out")

    def restart(self):
        self.up = True
        self.sim.restart()

    async def open(self, listener):
        self._listener = listener
        await self.sim.open(self)

    async def sweep(self, sweep_id, beams):
        await self._obey("sweep", self.sim.sweep, sweep_id, beams)

    async def apply(self, codes):
        await self._obey("apply", self.sim.apply, codes)

    async def store(self, first, beams):
        await self._obey("store", self._write, first, beams)

    async def sweep_slots(self, sweep_id, slots):
        await self._obey("sweep", self.sim.sweep_slots, sweep_id, slots)

    async def select(self, slot):
        await self._obey("apply", self.sim.select, slot)

    def claim(self, epoch):
        self.sim.claim(epoch)

    async def close(self):
        await self.sim.close()

    async def _write(self, first, beams):
        self.written += len(beams)
        self.writes_on_air += self.sim.slots.on_air in range(first, first + len(beams))
        await self.sim.store(first, beams)

    async def _obey(self, name, action, *arguments):
        if not self.up:
            raise BoardDownError("the cable is out")
        await action(*arguments)
        self.commands.append(name)
        async with self._commanded:
            self._commanded.notify_all()
        await self.answering.wait()
        await asyncio.sleep(0)
        if name in self.faults:
            raise self.faults.pop(name)

    def linked(self, board):
        self._listener.linked(dataclasses.replace(board, reports_inline=False))

    def unlinked(self, reason):
        self._listener.unlinked(reason)

    def reported(self, report):
        for sent in self.tamper(report):
            asyncio.get_running_loop().call_soon(self._listener.reported, sent)


@dataclasses.dataclass
class Rig:
    site: object
    cell: object
    board: StagedBoard

    def true_snr_db(self):
        """Of each user, on the beam that the board holds."""
        sim = self.board.sim
        gains = sim.scene.channels().conj() @ sim.settings.array.weights(sim.codes)
        return dict(zip(sim.scene.users, 20 * np.log10(np.abs(gains)), strict=True))

    def events(self):
        return self.site.context.events.subscribe()


@asynccontextmanager
async def rig(folder, **settings):
    cell = SimCell(**{"users": USERS, "report_timeout_ms": 5, "track_interval_ms": 1} | settings)
    board = StagedBoard(cell)
    async with open_site({"lab": CellSpec("sim", board, cell)}, folder) as site:
        await site.context.kernels.wait()
        yield Rig(site, site.cells["lab"], board)


async def events_until(reader, condition):
    """The events up to the first one that meets the condition, and any that came with it."""
    seen = []
    async with asyncio.timeout(PATIENCE_S):
        while not any(map(condition, seen)):
            batch = await reader.take()
            assert batch, "the stream ended"
            seen += [json.loads(event.json) for event in batch]
    return seen


@asynccontextmanager
async def wired_cell(folder, command, **settings):
    """A linked cell on the board at a ZeroMQ endpoint."""
    patient = {"feed": ANY_PORT, "command_timeout_ms": 60_000, "report_timeout_ms": 60_000}
    cell = ZmqCell(**{"driver": "zmq", "command": command} | patient | settings)
    async with open_site({"lab": CellSpec("zmq", ZmqDriver(cell), cell)}, folder) as site:
        with site.context.events.subscribe() as reader:
            if not site.cells["lab"].radio.link.up:
                await events_until(reader, lambda event: event["type"] == "link_up")
        await site.context.kernels.wait()
        yield site.cells["lab"]


@asynccontextmanager
async def bridged_rig(folder, board, **settings):
    """A cell that reaches `board` through the bridge."""
    feed = free_endpoint()
    async with (
        Bridge(board, BridgeSettings(command=ANY_PORT, feed=feed)) as bridge,
        wired_cell(folder, bridge.command.address, feed=feed, **settings) as cell,
    ):
        await asyncio.to_thread(eventually, lambda: bridge.feed.up)
        yield cell
