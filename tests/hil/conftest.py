"""A running controller and its board, named by the HIL_* variables of docs/containers.md."""

import os
import ssl

import httpx
import pytest

from tests.hil.board import Board
from tests.hil.containers import Container
from tests.processes import PATIENCE_S, eventually


def setting(name, why):
    return os.environ.get(name) or pytest.skip(f"{why} ({name} is not set)")


@pytest.fixture(scope="session")
def http():
    # No default: these tests retune whichever array they find.
    url = os.environ.get("HIL_URL") or pytest.fail("run `make hil`, or set HIL_URL", pytrace=False)
    token, ca_file = os.environ.get("BSCONTROL_TOKEN"), os.environ.get("BSCONTROL_CA_FILE")
    with httpx.Client(
        base_url=url,
        headers={"Authorization": f"Bearer {token}"} if token else {},
        verify=ssl.create_default_context(cafile=ca_file or None),
        timeout=PATIENCE_S,
        trust_env=False,
    ) as client:
        wait_until_ready(client)
        yield client


def wait_until_ready(http):
    why = None

    def ready():
        nonlocal why
        try:
            answer = http.get("/readyz", timeout=1)
        except httpx.TransportError as error:
            why = repr(error)
            return False
        why = answer.text
        return answer.status_code == 200

    try:
        eventually(ready, 60)
    except AssertionError:
        pytest.fail(f"{http.base_url} is not ready: {why}", pytrace=False)


@pytest.fixture(scope="session")
def cell_path(http):
    """The cell's path. It ends on the codes that it served before the tests."""
    cells = {cell["name"]: cell for cell in http.get("/v1/cells").raise_for_status().json()}
    name = os.environ.get("HIL_CELL") or (next(iter(cells)) if len(cells) == 1 else None)
    if name not in cells:
        pytest.fail(f"set HIL_CELL to one of {', '.join(cells)}", pytrace=False)
    yield f"/v1/cells/{name}"
    if beam := cells[name]["beam"]:
        wait_until_ready(http)
        http.put(f"/v1/cells/{name}/beam", json={"codes": beam["codes"]}).raise_for_status()


@pytest.fixture
def cell(http, cell_path):
    wait_until_ready(http)
    return cell_path


@pytest.fixture
def ramp(http, cell):
    """Beams that differ by their step, for an array of any size."""
    array = http.get(cell).json()["array"]
    return lambda step: [n * step % 2 ** array["bits"] for n in range(array["elements"])]


@pytest.fixture
def board():
    with Board(setting("HIL_BOARD", "the board cannot be asked what it holds")) as asked:
        yield asked


@pytest.fixture
def containers():
    """The controller's and the board's. Both run again afterwards, however the test ended."""
    project = setting("HIL_PROJECT", "only the containers of `make hil` are inspected or stopped")
    found = {name: Container(project, name) for name in ("controller", "board")}
    yield found
    for container in found.values():
        container.revive()
