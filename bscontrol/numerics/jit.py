"""How every kernel is compiled, the baselines' included."""

import gc
import shutil
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload, register_jitable

from bscontrol.numerics.cache import cached
from bscontrol.numerics.notices import announce_compilation
from bscontrol.numerics.shortcuts import KERNEL_OPTIONS, PART_OPTIONS

P = ParamSpec("P")
R = TypeVar("R")

# Enough freedom to vectorise sums, without assuming that NaN and infinity never occur.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_ARITHMETIC = {"fastmath": _FAST_MATH, "error_model": "numpy"}
_OBJECTS_BETWEEN_COLLECTIONS = 100_000

uncached: set[str] = set()  # the kernels for which no folder is writable


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable.

    Arguments go by position. Another kernel that calls this one compiles its own copy.
    """
    jit = partial(numba.njit, nogil=True, **_ARITHMETIC, **KERNEL_OPTIONS)
    compiled = cached(jit, function)
    if compiled is None:
        uncached.add(function.__name__)
        compiled = jit(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return compiled(*arguments)
        except Exception as error:
            if not _may_be_the_cache(compiled, error):
                raise
        return call_despite_the_cache(arguments)

    def call_despite_the_cache(arguments: tuple[Any, ...]) -> Any:
        """Numba fails a call if a file is damaged, or after compiling if the disk is full."""
        nonlocal compiled
        for _ in range(2):
            shutil.rmtree(compiled.stats.cache_path, ignore_errors=True)
            try:
                return compiled(*arguments)
            except Exception as error:
                if not _may_be_the_cache(compiled, error):
                    raise
        compiled = jit(function)
        return compiled(*arguments)

    options = _ARITHMETIC | PART_OPTIONS
    overload(call, jit_options=options, strict=False)(lambda *_: function)
    return cast(Callable[P, R], call)


def kernel_part(function: Callable[P, R]) -> Callable[P, R]:
    """Compile into the calling kernel, with its options. The function must allocate nothing.

    Without reference counts, it compiles faster and calls are cheaper. Called from Python, it runs
    as plain Python.
    """
    part = register_jitable(error_model="numpy", _nrt=False, **PART_OPTIONS)(function)
    return cast(Callable[P, R], part)


def _may_be_the_cache(compiled: Any, error: Exception) -> bool:
    if compiled.stats.cache_path is None or isinstance(error, numba.NumbaError):
        return False
    return isinstance(error, OSError) or not compiled.signatures


class _Compilations(event.Listener):  # type: ignore[misc]
    """Announces each, and makes collections of garbage rare, or they take a tenth of its time."""

    def __init__(self) -> None:
        self._thresholds: list[tuple[int, int, int]] = []  # compilations nest, under one lock

    def on_start(self, _: object) -> None:
        self._thresholds.append(gc.get_threshold())
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        announce_compilation()

    def on_end(self, _: object) -> None:
        gc.set_threshold(*self._thresholds.pop())


event.register("numba:compile", _Compilations())
