"""How every kernel is compiled, the baselines' included."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

P = ParamSpec("P")
R = TypeVar("R")

# Enough freedom to vectorise sums, without assuming that NaN and infinity never occur.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_IMPORT = re.compile(rb"^from ([\w.]+) import", re.MULTILINE)


@cache
def _digest(module: str, path: str) -> str:
    """Of a module's source, and of all that it imports from beside its top package, in turn."""
    root = Path(path).parents[module.count(".")]
    sources: dict[Path, bytes] = {}
    waiting = [Path(path), Path(__file__)]
    while waiting:
        if (file := waiting.pop()) not in sources and file.is_file():
            sources[file] = file.read_bytes()
            names = [name.decode() for name in _IMPORT.findall(sources[file])]
            waiting += [root / f"{name.replace('.', '/')}.py" for name in names]
    return hashlib.sha256(b"".join(sorted(sources.values()))).hexdigest()


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's own fails the call if the disk is full or a file is damaged."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._sources = _digest(function.__module__, function.__code__.co_filename)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            self._forget()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            self._forget()  # the index is written first, and may now name another's code

    def _index_key(self, *arguments: Any) -> Any:
        """Numba watches only a kernel's own file, but keeps the code of all that it calls."""
        return (*super()._index_key(*arguments), self._sources)

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable."""
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    with suppress(RuntimeError):  # Numba found nowhere to put a cache
        compiled._cache = _Cache(function)
    return cast(Callable[P, R], compiled)


def kernel_part(function: Callable[P, R]) -> Callable[P, R]:
    """Compile into the calling kernel, with its options. The function must allocate nothing.

    Without a Python wrapper and reference counts, it compiles in half the time and calls are
    cheaper. Called from Python, it runs as plain Python.
    """
    return cast(Callable[P, R], register_jitable(error_model="numpy", _nrt=False)(function))
