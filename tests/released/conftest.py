"""What was released must keep working: its programs, and what they stored."""

import io
import shutil
import subprocess
import sys
import tarfile

import pytest

from tests.manual import ROOT
from tests.processes import PATIENCE_S, environment, service

RELEASE = "b9dd425"
STORED = ROOT / "tests" / "released" / "stored"


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The released tree."""
    if not shutil.which("git"):
        pytest.skip("git is not installed, so the released source is out of reach")
    parts = ("bscontrol", "hw_drivers", "examples", "openapi")
    archive = subprocess.run(["git", "archive", RELEASE, *parts], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks the release, {RELEASE}")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    # Only what calls a service is run from here. The rest would take a minute to compile.
    (folder / "numba.py").write_text("raise ImportError('the released kernels are not run')\n")
    return folder


@pytest.fixture(scope="session")
def released_python(release):
    """Runs Python on the released tree, against a service. Returns what it printed."""

    def run(running, *arguments, tree=release):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=tree,
            env=environment({"PYTHONPATH": str(tree), "BSCONTROL_URL": running.url}),
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    """Today's service, on the configuration and the data folder of the release."""
    folder = tmp_path_factory.mktemp("upgraded")
    (folder / "data").mkdir()
    shutil.copy(STORED / "bscontrol.sqlite3", folder / "data")
    with service(folder, (STORED / "config.toml").read_text(encoding="utf-8")) as running:
        yield running
