"""Opens ZeroMQ sockets with the options and keys that every one of ours has."""

import asyncio
import errno
from collections.abc import Callable, Mapping

import zmq
from zmq.utils import z85

from hw_drivers.background import keep_running
from hw_drivers.bridge.curve import Keys
from hw_drivers.bridge.endpoints import Endpoint
from hw_drivers.bridge.ports import Connection, OnMessage, Port
from hw_drivers.limits import MAX_MESSAGE_BYTES

OnDropped = Callable[[str, str], None]

_OPTIONS = {
    zmq.LINGER: 0,
    # libzmq hangs up on a longer frame without a word. Below this, we can name the limit.
    zmq.MAXMSGSIZE: 2 * MAX_MESSAGE_BYTES,
    zmq.RCVHWM: 32,
    zmq.RECONNECT_IVL: 40,
    zmq.CONNECT_TIMEOUT: 700,  # the kernel's own retries soon lie seconds apart
    zmq.HANDSHAKE_IVL: 1500,
    # A peer that lost power sends no goodbye.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 1,
    zmq.TCP_KEEPALIVE_INTVL: 1,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


class Sockets:
    """The sockets of one driver or bridge. They share an I/O thread, and keys, with no other."""

    def __init__(self, keys: Keys | None, on_dropped: OnDropped) -> None:
        self._keys = keys
        self._on_dropped = on_dropped
        self._context = zmq.Context()
        self._ports: list[Port] = []
        self._tasks: list[asyncio.Task[None]] = []
        if keys:
            socket = self._socket(zmq.ROUTER, {})
            socket.bind("inproc://zeromq.zap.01")
            self._doorman = Port(socket, self._admit)
            self._ports.append(self._doorman)

    def open(
        self,
        kind: int,
        endpoint: Endpoint,
        on_message: OnMessage | None = None,
        *,
        server_key: bytes | None = None,
        options: Mapping[zmq.SocketOption, int] | None = None,
    ) -> Connection:
        """`server_key` is the CURVE key of the other side, should this one connect."""
        if self._keys and not endpoint.binds and not server_key:
            raise ValueError(f"to connect to {endpoint.address} with CURVE, give its key as `peer`")
        socket = self._socket(kind, options or {})
        if kind == zmq.SUB:
            socket.subscribe(b"")
        if self._keys:
            socket.curve_secretkey, socket.curve_publickey = self._keys.secret, self._keys.public
            if endpoint.binds:
                socket.curve_server, socket.zap_domain = True, b"bscontrol"
            else:
                socket.curve_serverkey = server_key or b""
        connection = Connection(socket, endpoint, on_message)
        self._ports.append(connection)
        try:
            if endpoint.binds:
                endpoint.check_vacant()
                socket.ipv6 = "[" in endpoint.address
                socket.bind(endpoint.literal or endpoint.address)
            else:
                connection.redial()
                self._tasks.append(keep_running("a socket's dialler", connection.stay_connected))
        except zmq.ZMQError as error:
            verb = "bind" if endpoint.binds else "connect to"
            cause = zmq.strerror(error.errno or 0)
            if error.errno == errno.ENODEV:
                cause = "give * or one of this machine's addresses, not a host name"
            raise OSError(f"cannot {verb} {endpoint.address}: {cause}") from None
        return connection

    async def close(self) -> None:
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            task.cancel()
        while self._ports:
            self._ports.pop().close()
        self._context.destroy()  # prompt, since nothing lingers
        await asyncio.gather(*tasks, return_exceptions=True)

    def _socket(self, kind: int, options: Mapping[zmq.SocketOption, int]) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = self._context.socket(kind)
        for option, value in {**_OPTIONS, **options}.items():
            socket.set(option, value)
        return socket

    def _admit(self, frames: list[bytes]) -> None:
        """Answer libzmq's question (ZAP, RFC 27) whether a key may connect."""
        sender, empty, version, request, _, address, _, _, key = frames
        admitted = self._keys is not None and z85.encode(key) in self._keys.allowed
        status = b"200" if admitted else b"400"
        self._doorman.send(sender, empty, version, request, status, b"", b"", b"")
        if not admitted:
            self._on_dropped(
                "unlisted_key",
                f"refused the CURVE key {z85.encode(key).decode()} from "
                f"{address.decode() or 'this machine'}: it is not on the allow-list",
            )
