"""Where a kernel's compiled code is kept.

Numba watches only a kernel's own file, but keeps the code of all that it calls. So each kernel has
a folder that is named after all of the source that it can reach.
"""

import hashlib
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_IMPORT = re.compile(rb"^from ([\w.]+) import", re.MULTILINE)


def cached(jit: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """`jit(function)` with its cache in that folder, or None if it cannot be written."""
    chosen = numba.config.CACHE_DIR
    with suppress(RuntimeError, OSError):  # the first: Numba found nowhere to write
        module = function.__module__
        versions = Path(jit(function, cache=True).stats.cache_path, f"{module}.{function.__name__}")
        folder = versions / _digest(module, function.__code__.co_filename)
        if not folder.exists():
            for outdated in set(versions.glob("*")) - {folder}:
                shutil.rmtree(outdated, ignore_errors=True)
        try:
            numba.config.CACHE_DIR = str(folder)
            compiled = jit(function, cache=True)
        finally:
            numba.config.CACHE_DIR = chosen
        if Path(compiled.stats.cache_path).is_relative_to(folder):
            return compiled
    return None


@cache
def _digest(module: str, path: str) -> str:
    """Of a module's source, and of all that it imports from beside its top package, in turn."""
    root = Path(path).parents[module.count(".")]
    sources: dict[Path, bytes] = {}
    waiting = [Path(path)]
    while waiting:
        if (file := waiting.pop()) not in sources and file.is_file():
            sources[file] = file.read_bytes()
            names = [name.decode() for name in _IMPORT.findall(sources[file])]
            waiting += [root / f"{name.replace('.', '/')}.py" for name in names]
    return hashlib.sha256(b"".join(sorted(sources.values()))).hexdigest()[:16]
