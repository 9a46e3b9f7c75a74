import resource

import pytest

SIZES = {
    "--rounds": (600, "rounds in the soak"),
    "--kills": (3, "SIGKILLs under writes"),
    "--histories": (80, "random histories of a cell, shared among its kinds of board"),
    "--examples": (12, "generated requests for each operation of the schema"),
}


def pytest_addoption(parser):
    for name, (default, meaning) in SIZES.items():
        parser.addoption(name, type=int, default=default, help=f"{meaning} (default {default})")
    parser.addoption("--thorough", action="store_true", help="also run the slow stress cases")


@pytest.fixture
def many_descriptors():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < 4096:
        pytest.skip(f"needs 4,096 file descriptors, and the limit is {hard}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 4096), hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
