import pytest

from tests.processes import service


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """The service as it starts with no configuration."""
    with service(tmp_path_factory.mktemp("service")) as process:
        yield process


@pytest.fixture
def http(running):
    return running.http
