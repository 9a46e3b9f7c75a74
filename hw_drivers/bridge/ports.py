"""Non-blocking ZeroMQ sockets on the event loop, which call back with each message.

A socket's descriptor signals only that its state has changed, and any call on the socket may use
the signal up. So a socket is read until it is empty, and looked at again after every other call.
"""

import asyncio
import contextlib
import struct
import time
from collections.abc import Callable

import zmq

from hw_drivers.background import faults
from hw_drivers.bridge.endpoints import Endpoint, Resolver

OnMessage = Callable[[list[bytes]], None]

_TURN_SECONDS = 0.001  # the longest that a busy socket reads before others have their turn
_FLOOD_TURNS = 20  # after this many in a row, it rests as long as it reads
_MAX_REST_SECONDS = 0.05
_MAX_FRAMES = 9  # kept of one message; enough for a ZAP request, or any envelope
_REDIAL_SECONDS = 0.2
_KEYS_DIFFER = "the handshake failed: both ends must use CURVE with each other's keys, or neither"
_TROUBLES = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "it refused our CURVE key: add the key to its allow-list",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: _KEYS_DIFFER,
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: (
        "it accepts connections but finishes no handshake: is it paused, "
        "or do its socket type or its CURVE keys differ?"
    ),
}
_NOBODY = "nothing is listening there"
# Plain integers: arithmetic on pyzmq's flag types costs more than the calls that take them.
_NOBLOCK, _MORE, _POLLIN = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.POLLIN)


class Port:
    """A socket that never blocks."""

    def __init__(self, socket: zmq.Socket[bytes], on_message: OnMessage | None) -> None:
        self._socket = socket
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._frames: list[bytes] = []
        self._next_turn: asyncio.Handle | None = None
        self._full_turns = 0
        if on_message:
            self._loop.add_reader(socket.fileno(), self._signalled)
            self._look_again()

    @property
    def ready(self) -> bool:
        """Whether a message could be sent."""
        self._look_again()
        return bool(self._events() & zmq.POLLOUT)

    def send(self, *frames: bytes) -> bool:
        """False if the message was dropped, for want of a peer or of room."""
        try:
            for frame in frames[:-1]:
                self._socket.send(frame, _MORE)
            self._socket.send(frames[-1], _NOBLOCK)
        except zmq.Again:
            return False
        finally:
            if self._on_message and self._events() & _POLLIN:
                self._look_again()
        return True

    def read(self) -> bool:
        """Deliver what has arrived, for one turn at most. False if more is waiting."""
        started = time.perf_counter()
        while self._on_message and (self._frames or self._events() & _POLLIN):  # frames come whole
            if (spent := time.perf_counter() - started) > _TURN_SECONDS:
                self._full_turns += 1
                if self._full_turns > _FLOOD_TURNS and self._next_turn is None:
                    self._next_turn = self._loop.call_later(
                        min(spent, _MAX_REST_SECONDS), self._turn
                    )
                self._look_again()
                return False
            frame = self._socket.recv(_NOBLOCK, copy=False)
            if len(self._frames) < _MAX_FRAMES:
                self._frames.append(frame.bytes)
            if not frame.more:
                frames, self._frames = self._frames, []
                self._on_message(frames)
        self._full_turns = 0
        return True

    def close(self) -> None:
        if self._on_message:
            self._loop.remove_reader(self._socket.fileno())
        self._on_message = None
        self._socket.close()

    def _events(self) -> int:
        return self._socket.get(zmq.EVENTS)  # type: ignore[return-value]

    def _signalled(self) -> None:
        if self._next_turn is None:
            self._turn()

    def _look_again(self) -> None:
        if self._next_turn is None:
            self._next_turn = self._loop.call_soon(self._turn)

    def _turn(self) -> None:
        self._next_turn = None
        try:
            self.read()
        except Exception as error:
            faults.note("a socket's reader", error)
            self._look_again()  # a fault in one callback must not leave the socket deaf


class Connection(Port):
    """A socket on an endpoint, which knows its state and stays connected.

    libzmq reconnects by itself, but not after an oversized frame or a failed handshake.
    """

    def __init__(
        self, socket: zmq.Socket[bytes], endpoint: Endpoint, on_message: OnMessage | None
    ) -> None:
        super().__init__(socket, on_message)
        self.on_lost: Callable[[], None] = lambda: None
        self.trouble = "nothing has connected to it" if endpoint.binds else _NOBODY
        self._endpoint = endpoint
        self._resolver = Resolver(endpoint)
        self._dialled: str | None = None
        self._abandoned = False
        self._turned_away = False
        self._down = asyncio.Event()
        self._down.set()
        watched = sum(_TROUBLES) | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self._monitor = Port(
            socket.get_monitor_socket(watched | zmq.EVENT_CONNECT_RETRIED), self._on_event
        )

    @property
    def up(self) -> bool:
        return not self._down.is_set()

    @property
    def ready(self) -> bool:
        return (self._endpoint.binds or self.up) and super().ready

    @property
    def address(self) -> str:
        """If it is bound, with the port that the system picked."""
        if self._endpoint.binds:
            return self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        return self._endpoint.address

    def redial(self) -> None:
        """Replace the connection, and drop whatever is queued on it.

        Does nothing while there is more to read, since libzmq aborts on a message cut short.
        """
        if self._endpoint.binds or self._resolver.address is None or not self.read():
            return
        if self._dialled:
            with contextlib.suppress(zmq.ZMQError):  # libzmq has forgotten it already
                self._socket.disconnect(self._dialled)
        self._dialled, self._abandoned = self._resolver.address, False
        self._down.set()
        self._socket.ipv6 = "[" in self._dialled
        self._socket.connect(self._dialled)
        self._look_again()

    async def stay_connected(self) -> None:
        while await self._down.wait():
            await self._resolver.refresh()
            if self._resolver.address is None:
                self.trouble = f"the name {self._endpoint.host} does not resolve"
            elif not self.up and self._resolver.address != self._dialled:
                self.trouble = _NOBODY
                self.redial()
            await asyncio.sleep(_REDIAL_SECONDS)
            if self._abandoned:
                self.redial()

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close()
        super().close()

    def _on_event(self, frames: list[bytes]) -> None:
        event, _ = struct.unpack("=HI", frames[0])
        # On a bound socket, a stranger who fails the handshake and leaves is not our peer leaving.
        stranger, self._turned_away = self._turned_away and self._endpoint.binds, event in _TROUBLES
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._down.clear()
            self._abandoned = False
        elif event == zmq.EVENT_CONNECT_RETRIED:
            self._abandoned = False
        elif event == zmq.EVENT_DISCONNECTED:
            self._abandoned = True
            if self.up and not stranger:
                self._down.set()
                self.trouble = "it closed the connection"
                self.read()  # its last words
                self.on_lost()
        else:
            self.trouble = _TROUBLES[event]
