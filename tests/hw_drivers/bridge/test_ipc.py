"""Binding a path, which libzmq would clear of whatever it holds."""

import socket

import pytest

from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from tests.hw_drivers.peers import bridged, controller, random_beams
from tests.processes import bridge, command, free_endpoint


@pytest.fixture(autouse=True)
def _short_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a socket's path holds about 100 bytes


async def test_a_second_bridge_leaves_the_first_its_endpoint():
    with bridge("ipc://board", free_endpoint(), "--elements", 4):
        second = command("bridge", "sim", "--command", "ipc://board", "--feed", free_endpoint())
        assert second.returncode == 1
        assert "cannot bind ipc://board: Address already in use" in second.stderr
        async with controller("ipc://board") as (_, listener):
            assert listener.boards[0].elements == 4


async def test_a_refused_feed_does_not_disturb_the_live_one():
    board = SimDriver(SimSettings(elements=4))
    async with bridged(board, {"feed": "ipc://feed"}, feed="ipc://feed") as (driver, listener):
        with pytest.raises(OSError, match="already in use"):
            async with controller(free_endpoint(), linked=False, feed="ipc://feed"):
                pass
        await driver.sweep(1, random_beams(2))
        await listener.until(lambda: len(listener.reports) == 3)


@pytest.mark.parametrize("name", ["notes", "link", "dangling"])
@pytest.mark.parametrize("setting", ["feed", "on_air"])
async def test_a_file_at_the_path_is_kept(tmp_path, name, setting):
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "link").symlink_to("notes")
    (tmp_path / "dangling").symlink_to("absent")
    with pytest.raises(OSError, match=f"cannot bind ipc://{name}: a file"):
        async with controller(free_endpoint(), linked=False, **{setting: f"ipc://{name}"}):
            pass
    assert (tmp_path / "link").read_text() == "mine"
    assert (tmp_path / "dangling").is_symlink()


async def test_the_socket_that_a_dead_process_left_is_reused():
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("board")
    async with bridged(SimDriver(SimSettings()), {"command": "ipc://board"}) as (_, listener):
        assert listener.up
