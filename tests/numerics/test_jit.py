"""How kernels are compiled and cached, in a package of two small ones."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from bscontrol.numerics.jit import kernel

KERNEL = "from bscontrol.numerics.jit import {0}\n{1}\n@{0}\ndef {2}(x):\n    return {3}\n"
USES_STEP, USES_INNER = "from steps import STEP", "from parts.inner import inner"
CALL = """
from bscontrol.numerics.notices import on_first_compilation
from outer import outer
with on_first_compilation(lambda: print("compiled")):
    print(outer(1))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    (tmp_path / "parts").mkdir()
    (tmp_path / "steps.py").write_text("STEP = 1")
    write_inner(tmp_path, "kernel_part", "x + STEP")
    (tmp_path / "outer.py").write_text(KERNEL.format("kernel", USES_INNER, "outer", "inner(x)"))
    return tmp_path


def write_inner(folder, kind, result):
    (folder / "parts/inner.py").write_text(KERNEL.format(kind, USES_STEP, "inner", result))


def call(folder, before="", after="", **options):
    command = [sys.executable, "-Bc", before + CALL + after]
    return " ".join(subprocess.check_output(command, cwd=folder, text=True, **options).split())


def test_a_change_in_any_folder_reaches_the_kernels_that_depend_on_it(folder):
    assert call(folder) == "compiled 2"
    write_inner(folder, "kernel", "x + 10 * STEP")
    assert call(folder) == "compiled 11"
    (folder / "steps.py").write_text("STEP = 2")
    assert call(folder) == "compiled 21"
    assert len([*folder.rglob("outer*.nbc")]) == 1  # outdated code does not pile up


@pytest.mark.long
def test_a_full_disk_or_a_damaged_file_costs_only_a_compilation(folder):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    assert call(folder) == "compiled 2"
    for kind, damage, options in [("nbi", b"?", {"preexec_fn": no_room}), ("nbc", b"", {})]:
        (damaged,) = folder.rglob(f"outer*.{kind}")
        damaged.write_bytes(damage)
        assert call(folder, **options) == "compiled 2"
        assert call(folder) == ("compiled 2" if options else "2")


@pytest.mark.long
def test_a_damaged_file_that_cannot_be_removed_is_passed_over(folder):
    assert call(folder) == "compiled 2"
    (damaged,) = folder.rglob("outer*.nbi")
    damaged.write_bytes(b"?")
    assert call(folder, "import shutil; shutil.rmtree = lambda *_, **__: None") == "compiled 2"


def test_with_nowhere_to_write_a_kernel_runs_and_is_known_as_uncached(folder, monkeypatch):
    (folder / "__pycache__").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "__pycache__"))
    after = "from bscontrol.numerics import jit; print(*jit.uncached)"
    assert call(folder, after=after) == "compiled 2 outer"


@pytest.mark.long
def test_a_newer_numba_gets_only_supported_options(folder):
    newer = "import numba; numba.version_info = numba.version_info._replace(short=(9, 0))"
    after = "from bscontrol.numerics.shortcuts import *; print(KERNEL_OPTIONS | PART_OPTIONS)"
    assert call(folder, newer, after) == "compiled 2 {}"


@kernel
def checked(x):
    if x < 0:
        raise ValueError("negative")
    return x


def test_a_kernels_own_error_is_not_blamed_on_the_cache(monkeypatch):
    assert checked(1) == 1
    monkeypatch.delattr("shutil.rmtree")
    with pytest.raises(ValueError, match="negative"):
        checked(-1)
    with pytest.raises(numba.TypingError):
        checked("text")
