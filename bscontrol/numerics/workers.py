"""Compiling on several cores. Numba compiles one kernel at a time in a process, so others help.

A job is a module's function that calls some kernels. A worker runs it to fill the cache on disk,
and this process then runs it too, which loads them. So a worker that fails costs only time.
"""

import logging
import os
import pkgutil
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from bscontrol.numerics.room import room_for_workers

Job = Callable[[], None]

_JOB_S = 600  # after which a worker is taken to be stuck

log = logging.getLogger(__name__)


class Workers:
    """They take the jobs that this process has not begun, in order."""

    def __init__(self, jobs: Sequence[Job], on_done: Callable[[], None]) -> None:
        self._waiting = list(jobs)
        self._done = {job: threading.Event() for job in jobs}
        self._on_done = on_done
        self._lock = threading.Lock()

    @property
    def jobs_done(self) -> int:
        return sum(done.is_set() for done in self._done.values())

    def start(self) -> None:
        for _ in range(min(room_for_workers(), len(self._waiting))):
            threading.Thread(target=self._employ_one, name="worker", daemon=True).start()

    def finish(self, jobs: Sequence[Job]) -> None:
        """Return when this process has the kernels of these jobs."""
        delegated = []
        for job in jobs:
            if self._take([job]):
                job()
                self._note_done(job)
            else:
                delegated.append(job)
        for job in delegated:
            self._done[job].wait(_JOB_S)
            job()

    def _take(self, jobs: Sequence[Job]) -> Job | None:
        with self._lock:
            job = next((job for job in jobs if job in self._waiting), None)
            if job:
                self._waiting.remove(job)
            return job

    def _note_done(self, job: Job) -> None:
        with self._lock:
            self._done[job].set()
            self._on_done()

    def _employ_one(self) -> None:
        try:
            with _start_worker() as worker:
                assert worker.stdin
                assert worker.stdout
                idle = worker.stdout.readline()
                while idle and (job := self._take(self._waiting)):
                    with suppress(OSError):
                        worker.stdin.write(f"{job.__module__}:{job.__name__}\n".encode())
                    idle = worker.stdout.readline()
                    self._note_done(job)
            problem = None if idle else f"it ended with status {worker.returncode}"
        except OSError as error:
            problem = str(error)
        if problem:
            log.warning("compiling without a worker", extra={"detail": problem})


def _start_worker() -> subprocess.Popen[bytes]:
    # In a session of its own, Ctrl-C does not reach it. It ends when its input does.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    )


def _work() -> None:
    """Write an empty line whenever idle, and run the job that the next line of input names."""
    names: queue.SimpleQueue[str] = queue.SimpleQueue()

    def read_until_the_end() -> None:
        for line in sys.stdin:
            names.put(line.strip())
        os._exit(0)

    threading.Thread(target=read_until_the_end, daemon=True).start()
    answers = os.dup(1)
    os.dup2(2, 1)  # whatever a job prints is no answer
    while True:
        os.write(answers, b"\n")
        pkgutil.resolve_name(names.get())()


if __name__ == "__main__":
    _work()
