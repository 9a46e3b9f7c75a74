import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest
import pytest_asyncio
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Fill the kernels' cache once, or every worker and its services would, all at one time."""
    warm_up = "from bscontrol.plans.warm_up import warm_up; warm_up()"
    subprocess.run([sys.executable, "-c", warm_up], cwd=config.rootpath, check=True)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public ray files and element offsets, which is not part of the project."""
    beside_checkout = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PUBLIC_DATA", beside_checkout))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set PUBLIC_DATA to their folder")
    return folder


@pytest_asyncio.fixture
async def no_leaked_tasks():
    before = asyncio.all_tasks()
    yield
    leaked = asyncio.all_tasks() - before - {asyncio.current_task()}
    assert not leaked, f"the test left tasks running: {leaked}"


def pytest_collection_modifyitems(items):
    for item in items:
        if pytest_asyncio.is_async_test(item):
            item.fixturenames.insert(0, "no_leaked_tasks")
