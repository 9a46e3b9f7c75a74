"""Ctrl-C ends a command without a traceback, whatever it was doing."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_STATUS = 128 + signal.SIGINT


class CtrlC:
    """At first it ends the process on the spot, since imports leave nothing to clean up."""

    def __init__(self) -> None:
        self._pressed = False
        self._heeded = signal.getsignal(signal.SIGINT) is not signal.SIG_IGN
        if self._heeded:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    @contextmanager
    def unwinding(self) -> Iterator[None]:
        """In this block it is a KeyboardInterrupt, which a library may turn into any error."""
        if self._heeded:
            signal.signal(signal.SIGINT, self._interrupt)
            sys.unraisablehook = self._unraisable
        try:
            yield
        except (Exception, KeyboardInterrupt):
            if self._pressed:
                sys.exit(_STATUS)
            raise
        finally:
            if self._heeded:
                signal.signal(signal.SIGINT, signal.SIG_DFL)

    def _interrupt(self, *_: object) -> None:
        self._pressed = True
        raise KeyboardInterrupt

    def _unraisable(self, lost: "sys.UnraisableHookArgs") -> None:
        """Python prints and then ignores an error in a callback, of which Numba has many."""
        if lost.exc_type is KeyboardInterrupt:
            os._exit(_STATUS)
        if not self._pressed:  # objects that were left half made
            sys.__unraisablehook__(lost)
