"""How long a new machine takes from `bscontrol serve` to the README's first beam."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from bscontrol.lab.speed.processes import Server, service

TARGET = 0.4  # of the first release's time

_PATIENCE_S = 1800
_CELLS = {"default": {"driver": "sim"}}


@dataclass(frozen=True)
class Start:
    version: str
    first_beam_s: float
    ready_s: float
    first_beam_again_s: float  # at the next start, which only loads the kernels


def measure(version: str, checkout: Path | None) -> Start:
    with tempfile.TemporaryDirectory() as empty_cache:
        first_beam_s, ready_s = _start(checkout, empty_cache)
        return Start(version, first_beam_s, ready_s, _start(checkout, empty_cache)[0])


def _start(checkout: Path | None, cache: str) -> tuple[float, float]:
    started = time.perf_counter()
    with service(_CELLS, checkout, {"NUMBA_CACHE_DIR": cache}) as server:
        _insist(server, "POST", "/v1/cells/default/rounds")
        first_beam_s = time.perf_counter() - started
        _insist(server, "GET", "/readyz")
        return first_beam_s, time.perf_counter() - started


def _insist(server: Server, verb: str, path: str) -> None:
    """A compilation may outlast the connection's timeout, or an older version's wait."""
    deadline = time.monotonic() + _PATIENCE_S
    while True:
        try:
            server.call(verb, path)
            return
        except OSError as error:
            compiling = isinstance(error, TimeoutError) or "answered 503" in str(error)
            if not compiling or time.monotonic() > deadline:
                raise
        server.close()
        time.sleep(0.05)
