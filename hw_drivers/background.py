"""Work that nobody awaits. A fault in it is logged, shows in `faults`, and does not end it."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 5.0
_SHOWN_S = 60.0

log = logging.getLogger(__name__)


class Faults:
    """Those of this process, which any thread may note."""

    def __init__(self) -> None:
        self.count = 0
        self._latest: dict[str, tuple[float, str]] = {}  # by job

    def note(self, job: str, error: BaseException | None) -> None:
        self.count += 1
        # Only the type, since the health routes need no token.
        self._latest[job] = time.monotonic(), f"{job} met {type(error).__name__}; see the log"
        log.error("background fault", exc_info=error, extra={"job": job})

    def recent(self) -> list[str]:
        since = time.monotonic() - _SHOWN_S
        return [text for when, text in list(self._latest.values()) if when > since]


faults = Faults()


@contextmanager
def survived(job: str) -> Iterator[None]:
    """For one step of a job."""
    try:
        yield
    except Exception as error:
        faults.note(job, error)


def keep_running(job: str, work: Callable[[], Awaitable[None]]) -> asyncio.Task[None]:
    """Start `work`, and start it again after each fault, until it returns or is cancelled."""

    async def run() -> None:
        pause = _FIRST_PAUSE_S
        while True:
            started = time.monotonic()
            with survived(job):
                return await work()
            if time.monotonic() - started > _SHOWN_S:
                pause = _FIRST_PAUSE_S
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_S)

    return asyncio.create_task(run(), name=job)
