"""Parts of kernels: functions that only other kernels call."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

from numba.extending import register_jitable

P = ParamSpec("P")
R = TypeVar("R")


def inner(function: Callable[P, R]) -> Callable[P, R]:
    """Compile into the calling kernel, with its options. The function must allocate nothing.

    Without a Python wrapper and reference counts, it compiles in half the time and calls are
    cheaper. Called from Python, it runs as plain Python.
    """
    return cast(Callable[P, R], register_jitable(error_model="numpy", _nrt=False)(function))
