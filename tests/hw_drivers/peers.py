"""What stands on the other side of a driver: a listener, and boards in plain pyzmq."""

import asyncio
import json
import threading
from contextlib import asynccontextmanager, contextmanager

import numpy as np
import zmq

from hw_drivers.bridge.driver import ZmqDriver
from hw_drivers.bridge.server import Bridge
from hw_drivers.bridge.settings import BridgeSettings, ZmqSettings
from tests.processes import free_endpoint

ANY_PORT = "tcp://127.0.0.1:*"
PATIENCE_S = 30


class Recorder:
    """A listener that keeps what it is told."""

    def __init__(self):
        self.boards, self.reasons, self.reports, self.drops = [], [], [], []
        self.up = False
        self._changed = asyncio.Event()

    def linked(self, board):
        self.up = True
        self._keep(self.boards, board)

    def unlinked(self, reason):
        self.up = False
        self._keep(self.reasons, reason)

    def reported(self, report):
        self._keep(self.reports, report)

    def dropped(self, cause, detail):
        self._keep(self.drops, (cause, detail))

    def _keep(self, entries, entry):
        entries.append(entry)
        self._changed.set()

    async def until(self, condition):
        async with asyncio.timeout(PATIENCE_S):
            while not (value := condition()):
                self._changed.clear()
                await self._changed.wait()
        return value

    async def links(self, count):
        await self.until(lambda: len(self.boards) >= count and self.up)
        return self.boards[-1]

    async def reason(self, text):
        await self.until(lambda: any(text in reason for reason in self.reasons))


@asynccontextmanager
async def opened(driver, linked=True):
    listener = Recorder()
    await driver.open(listener)
    try:
        if linked:
            await listener.links(1)
        yield driver, listener
    finally:
        await driver.close()


def controller(command, linked=True, **settings):
    """A ZmqDriver that is patient enough for a busy machine, unless told otherwise."""
    settings = {"feed": ANY_PORT, "command_timeout_ms": 10_000} | settings
    return opened(ZmqDriver(ZmqSettings(command=command, **settings)), linked)


@asynccontextmanager
async def bridged(driver, bridge=None, **settings):
    """A ZmqDriver on a bridge that offers `driver`, both on this loop."""
    feed = free_endpoint()
    bridge = {"command": ANY_PORT, "feed": feed} | (bridge or {})
    async with (
        Bridge(driver, BridgeSettings(**bridge)) as served,
        controller(served.command.address, **{"feed": feed} | settings) as both,
    ):
        yield both


@contextmanager
def plain_socket(kind):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, PATIENCE_S * 1000, PATIENCE_S * 1000
        yield socket


def random_beams(count, elements=4, bits=6, seed=0):
    return np.random.default_rng(seed).integers(2**bits, size=(count, elements), dtype=np.int16)


class PlainBoard:
    """Someone else's board, on a thread.

    `script(request, reply)` may return the replies to send in place of the right one.
    """

    def __init__(self, script=None, endpoint=ANY_PORT, kind=zmq.ROUTER, **hello):
        self.hello = {"elements": 4, "bits": 6, "max_beams": 8} | hello
        self.boot, self.script, self.codes = "first", script, None
        self.requests = []
        self._endpoint, self._kind = endpoint, kind
        self._bound, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run)

    @property
    def commands(self):
        return [request for request in self.requests if request["op"] != "hello"]

    def __enter__(self):
        self._thread.start()
        assert self._bound.wait(PATIENCE_S)
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _run(self):
        with plain_socket(self._kind) as socket:
            attach = socket.connect if self._endpoint.startswith(">") else socket.bind
            attach(self._endpoint.lstrip(">"))
            self.endpoint = socket.last_endpoint.decode()
            self._bound.set()
            while not self._stop.is_set():
                if socket.poll(10):
                    *envelope, frame = socket.recv_multipart()
                    for reply in self._answer(json.loads(frame)):
                        text = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
                        socket.send_multipart([*envelope, text])

    def _answer(self, request):
        self.requests.append(request)
        reply = {"id": request["id"], "ok": True, "boot": self.boot}
        reply |= self.hello if request["op"] == "hello" else {}
        replies = self.script(request, reply) if self.script else None
        self.codes = request.get("codes") or request.get("beams", [self.codes])[-1]
        return [reply] if replies is None else replies


def on(op, script):
    """A script for one kind of request."""
    return lambda request, reply: script(request, reply) if request["op"] == op else None
