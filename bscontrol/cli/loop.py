"""The event loop of the commands that run until they are stopped."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

_new_loop: Callable[[], asyncio.AbstractEventLoop]
try:
    from uvloop import new_event_loop as _new_loop
except ImportError:
    # On Windows. Its default loop has no add_reader. This one does, for sockets alone, and
    # there libzmq's descriptors are sockets.
    _new_loop = asyncio.SelectorEventLoop


def run(main: Coroutine[Any, Any, None]) -> None:
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(main)
