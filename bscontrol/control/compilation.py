"""Compiles the kernels in the background, so that the service answers while they are not ready."""

import asyncio
import gc
import logging
import threading
import time
from contextlib import suppress

from bscontrol.control.errors import NotNowError
from bscontrol.plans import methods, tracking
from hw_drivers.background import faults

_WAIT_S = 120

log = logging.getLogger(__name__)


class Kernels:
    def __init__(self) -> None:
        self.problem: str | None = "the kernels are still compiling"
        self._settled = asyncio.Event()

    def start(self) -> None:
        # A daemon, so that a stop during the first compilation does not wait for it.
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._compile, args=[loop], name="kernels", daemon=True).start()

    async def wait(self) -> None:
        if self.problem is None:
            return
        with suppress(TimeoutError):
            await asyncio.wait_for(self._settled.wait(), _WAIT_S)
        if self.problem is not None:
            raise NotNowError(f"{self.problem}; try again when /readyz answers 200")

    def _compile(self, loop: asyncio.AbstractEventLoop) -> None:
        started = time.perf_counter()
        try:
            methods.warm_up()
            tracking.warm_up()
        except Exception as error:
            faults.note("compilation", error)
            self.problem = f"the kernels did not compile: {error!r}"
        else:
            # Numba leaves many lasting objects, and a collection that walks them stalls a round.
            gc.freeze()
            self.problem = None
            log.info("kernels ready", extra={"seconds": round(time.perf_counter() - started, 1)})
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(self._settled.set)
