"""A short seeded run of every fuzzer. Run one as a script for a long one."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

RUNS = 500


@pytest.mark.long
@pytest.mark.skipif(not importlib.util.find_spec("atheris"), reason="needs `pip install atheris`")
@pytest.mark.parametrize(
    "fuzzer", sorted(Path(__file__).parent.glob("fuzz_*.py")), ids=lambda path: path.stem
)
def test_only_our_own_errors_come_out(fuzzer, tmp_path):
    arguments = [sys.executable, fuzzer, "-seed=1", f"-runs={RUNS}", "-timeout=60"]
    result = subprocess.run(
        arguments, cwd=tmp_path, capture_output=True, text=True, errors="replace"
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    assert "DONE" in result.stderr
