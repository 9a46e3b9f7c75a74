"""`bscontrol`, less what Python lacks on Windows. Run it in place of `python -m bscontrol`."""

import asyncio
import os
import select
import selectors
import signal
import sys

for module in ("uvloop", "fcntl", "resource", "pwd", "grp", "termios", "tty", "pty"):
    sys.modules[module] = None
for name in ("fork", "getuid", "geteuid", "sched_getaffinity", "O_DIRECTORY"):
    delattr(os, name)
del signal.SIGHUP, signal.SIGKILL, select.epoll
selectors.DefaultSelector = selectors.SelectSelector
for stream in (sys.stdout, sys.stderr):
    stream.reconfigure(encoding="cp1252", errors=stream.errors)


class ProactorLoop(asyncio.SelectorEventLoop):
    add_reader = asyncio.AbstractEventLoop.add_reader


# The selector loop of Windows is this base class, which knows nothing of signals.
asyncio.SelectorEventLoop = asyncio.selector_events.BaseSelectorEventLoop
asyncio.new_event_loop = asyncio.events.new_event_loop = ProactorLoop

import bscontrol.__main__  # noqa: E402, F401
