"""The kernels' cache on disk, in a package of two small kernels."""

import resource
import shutil
import subprocess
import sys

import pytest

from bscontrol.numerics import jit

KERNEL = "from jit import kernel\n{}\n@kernel\ndef {}(x):\n    return {}\n"
USES_STEP, USES_INNER = "from steps import STEP", "from parts.inner import inner"
CALL = "from outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    shutil.copy(jit.__file__, tmp_path)
    (tmp_path / "parts").mkdir()
    (tmp_path / "steps.py").write_text("STEP = 1")
    (tmp_path / "parts/inner.py").write_text(KERNEL.format(USES_STEP, "inner", "x + STEP"))
    (tmp_path / "outer.py").write_text(KERNEL.format(USES_INNER, "outer", "inner(x)"))
    return tmp_path


def call(folder, **options):
    """The result, and whether it came from the cache."""
    command = [sys.executable, "-Bc", CALL]
    return tuple(map(int, subprocess.check_output(command, cwd=folder, **options).split()))


def test_a_change_in_any_folder_reaches_the_kernels_that_depend_on_it(folder):
    assert call(folder) == (2, False)
    (folder / "parts/inner.py").write_text(KERNEL.format(USES_STEP, "inner", "x + 10 * STEP"))
    assert call(folder) == (11, False)
    (folder / "steps.py").write_text("STEP = 2")
    assert call(folder) == (21, False)


def test_a_full_disk_or_a_damaged_file_costs_only_a_compilation(folder):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    assert call(folder, preexec_fn=no_room) == (2, False)
    assert call(folder) == (2, False)
    for damaged in [*folder.glob("*/outer*.nbc"), *folder.glob("*/*/inner*.nbi")]:
        damaged.write_bytes(b"")
    assert call(folder) == (2, False)
    assert call(folder) == (2, True)
