"""Compiles the kernels in the background, so that the service answers while they are not ready.

Nothing may call a kernel before it has waited for it here, or the event loop would compile it.
"""

import asyncio
import gc
import logging
import math
import threading
import time
from contextlib import suppress

from bscontrol.control.errors import DeadlineError, NotNowError
from bscontrol.numerics.notices import COMPILING, LONGEST_COMPILATION_S
from bscontrol.plans.warm_up import warm_up
from hw_drivers.background import faults

log = logging.getLogger(__name__)


class Stage:
    """Some kernels. `problem` says why they cannot be called, or is None."""

    def __init__(self, problem: str) -> None:
        self.problem: str | None = problem
        self._settled = asyncio.Event()

    async def wait(self, deadline: float = math.inf) -> None:
        """`deadline` is the caller's, on the loop's clock."""
        if self.problem is None:
            return
        left_s = deadline - asyncio.get_running_loop().time()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._settled.wait(), min(left_s, LONGEST_COMPILATION_S))
        if self.problem is None:
            return
        if left_s < LONGEST_COMPILATION_S and not self._settled.is_set():
            raise DeadlineError(self.problem)
        raise NotNowError(f"{self.problem}; try again when /readyz answers 200")

    def settle(self, loop: asyncio.AbstractEventLoop, problem: str | None) -> None:
        """From any thread. Kernels that are ready stay so."""
        self.problem = self.problem and problem
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(self._settled.set)


class Kernels(Stage):
    """All of them. Those `of_rounds` come first, and serve all but tracking and overhearing."""

    def __init__(self) -> None:
        super().__init__(COMPILING)
        self.of_rounds = Stage(COMPILING)

    def start(self) -> None:
        # A daemon, so that a stop during the first compilation does not wait for it.
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._compile, args=[loop], name="kernels", daemon=True).start()

    def _compile(self, loop: asyncio.AbstractEventLoop) -> None:
        started, problem = time.perf_counter(), None

        def let_rounds_begin() -> None:
            # Numba leaves many lasting objects, and a collection that walks them stalls a round.
            gc.freeze()
            self.problem = "rounds can run, but tracking's kernels are not compiled yet"
            self.of_rounds.settle(loop, None)
            log.info("rounds can run", extra={"seconds": round(time.perf_counter() - started, 1)})

        try:
            warm_up(let_rounds_begin)
        except Exception as error:
            faults.note("compilation", error)
            problem = f"the kernels did not compile: {error!r}"
        else:
            gc.freeze()
        for stage in (self.of_rounds, self):
            stage.settle(loop, problem)
        seconds = round(time.perf_counter() - started, 1)
        log.info("kernels failed" if problem else "kernels ready", extra={"seconds": seconds})
