"""What those who wait for a compilation need to know of it, without importing Numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

COMPILING = "the kernels are still compiling"  # how /readyz begins, until rounds can run
LONGEST_COMPILATION_S = 900  # ample for a small board that is busy with other work

_waiting: list[Callable[[], None]] = []


@contextmanager
def on_first_compilation(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` once, on the compiling thread, if the block has to compile a kernel."""
    _waiting.append(action)
    try:
        yield
    finally:
        with suppress(ValueError):
            _waiting.remove(action)


def announce_compilation() -> None:
    while _waiting:
        _waiting.pop()()
