"""Endpoints as people write them, and their host names."""

import asyncio
import contextlib
import errno
import ipaddress
import os
import re
import socket
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator

from hw_drivers.background import survived

_FORM = re.compile(
    r"(?P<side>[@>]?)(?P<address>ipc://[^\0]+|"
    r"tcp://(?P<host>\*|[\w.-]+|\[[\w:.%]+\]):(?P<port>\*|\d{1,5}))",
    re.ASCII,
)
_LOOKUP_SECONDS = 0.4
_MAX_LOOKUPS = 64


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach the host. No name but localhost is trusted to be so."""
    address = _ip(host)
    return address.is_loopback if address else host.lower() == "localhost"


def _ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return None


@dataclass(frozen=True, slots=True)
class Endpoint:
    address: str
    binds: bool
    host: str | None  # None for ipc://
    port: str | None

    @classmethod
    def parse(cls, text: str, *, binds: bool) -> Self:
        """`binds` is the socket's usual side, which a leading @ or > overrides."""
        parts = _FORM.fullmatch(text)
        if not parts or int((parts["port"] or "").strip("*") or 0) > 65535:
            raise ValueError(
                f"{text!r} is not an endpoint: write tcp://HOST:PORT or ipc://PATH, "
                "after @ to bind or > to connect"
            )
        binds = parts["side"] == "@" if parts["side"] else binds
        if not binds and (parts["host"] == "*" or parts["port"] in ("*", "0")):
            raise ValueError(f"cannot connect to {text}: name a host and a port, or bind with @")
        return cls(parts["address"], binds, parts["host"], parts["port"])

    @property
    def exposed(self) -> bool:
        """Whether other machines could connect to it."""
        return self.binds and self.host is not None and not is_loopback(self.host)

    @property
    def literal(self) -> str | None:
        """The address, if it needs no name server."""
        if self.host and self.host.lower() == "localhost":
            return f"tcp://127.0.0.1:{self.port}"
        return self.address if self.binds or self.host is None or _ip(self.host) else None

    def check_vacant(self) -> None:
        """libzmq deletes whatever is at an ipc:// path to bind it. Only a dead socket may go."""
        path = self.address.removeprefix("ipc://")
        if self.host is None and os.path.lexists(path):
            if not Path(path).is_socket():
                raise OSError(f"cannot bind {self.address}: a file that is no socket is there")
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                fault = probe.connect_ex(path)
            if fault not in (errno.ECONNREFUSED, errno.ENOENT):
                cause = errno.EADDRINUSE if fault in (0, errno.EAGAIN) else fault
                raise OSError(f"cannot bind {self.address}: {os.strerror(cause)}")


def _written_well(text: str) -> str:
    Endpoint.parse(text, binds=True)
    return text


EndpointText = Annotated[str, AfterValidator(_written_well)]


class Resolver:
    """Follows a host name.

    libzmq would look it up on its one I/O thread, where a silent name server stalls every socket.
    Here lookups overlap, so one that hangs does not hide the name's return.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._slots = threading.Semaphore(_MAX_LOOKUPS)
        self.address = endpoint.literal  # the last that was found

    async def refresh(self) -> None:
        if self._endpoint.literal:
            return
        loop, done = asyncio.get_running_loop(), asyncio.Event()
        if self._slots.acquire(blocking=False):
            threading.Thread(target=self._look_up, args=(loop, done), daemon=True).start()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LOOKUP_SECONDS):
                await done.wait()

    def _look_up(self, loop: asyncio.AbstractEventLoop, done: asyncio.Event) -> None:
        with survived("a name lookup"), contextlib.suppress(OSError, UnicodeError):
            found = socket.getaddrinfo(self._endpoint.host, None, type=socket.SOCK_STREAM)
            family, host = min((entry[0], str(entry[4][0])) for entry in found)  # IPv4 first
            host = f"[{host}]" if family == socket.AF_INET6 else host
            self.address = f"tcp://{host}:{self._endpoint.port}"
        self._slots.release()
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(done.set)
