"""The product as users install it: outside the checkout, with only its runtime dependencies."""

import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=550)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}{done.stderr}"
    return done.stdout


@pytest.fixture(scope="session")
def repository(tmp_path_factory):
    """What the next commit would hold, as a repository of its own."""
    folder = tmp_path_factory.mktemp("repository")
    listed = run(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT
    )
    for name in listed.split("\0"):
        if (CHECKOUT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name)
    author = ("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=no")
    for step in (("init",), ("add", "."), (*author, "commit", "--no-verify", "--message=test")):
        run("git", *step, cwd=folder)
    return folder


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="session", params=["wheel", "git"])
def installed(request, repository, home):
    """The `bscontrol` of a fresh venv.

    Both venvs take the same path in turn. Numba's cache goes by a source file's path and content,
    so the second finds the kernels that the first has compiled.
    """
    if request.param == "wheel":
        # By way of the source distribution, which is thereby checked too.
        run(sys.executable, "-m", "build", "--outdir", home, cwd=repository)
        (source,) = home.glob("*.whl")
    else:
        source = f"git+{repository.as_uri()}"
    venv.create(home / "venv", clear=True, symlinks=True)
    pip = (sys.executable, "-m", "pip", "--python", home / "venv" / "bin" / "python")
    pins = ("--constraint", repository / "requirements.txt")
    run(*pip, "install", "--no-compile", *pins, source, cwd=home)
    return home / "venv" / "bin" / "bscontrol"


@pytest.fixture(scope="session")
def outside(home):
    """Options for a process that can find nothing of the checkout."""
    unset = dict.fromkeys(("PYTHONPATH", "PYTHONDONTWRITEBYTECODE"), "")
    return {"cwd": home, "env": unset | {"NUMBA_CACHE_DIR": str(home / "kernels")}}
