import asyncio
import stat
from contextlib import ExitStack

import pytest
import zmq
import zmq.auth

from hw_drivers.bridge.curve import CurveSettings, Keys, write_keys
from hw_drivers.bridge.server import Bridge
from hw_drivers.bridge.settings import BridgeSettings
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from tests.hw_drivers.peers import ANY_PORT, controller, plain_socket, random_beams
from tests.processes import eventually, free_endpoint


@pytest.fixture
def curve(tmp_path):
    for name in ("controller", "board", "stranger"):
        write_keys(tmp_path, name)
    write_keys(tmp_path / "reporters", "ue-1")
    return lambda own, peer: {
        "key": tmp_path / f"{own}.key_secret",
        "peer": tmp_path / f"{peer}.key",
    }


@pytest.fixture
def sim():
    return SimDriver(SimSettings(elements=4))


@pytest.mark.parametrize("ours", ["", "@"], ids=["board binds commands", "we bind commands"])
@pytest.mark.parametrize("feed_sides", [("", ""), (">", "@")], ids=["we bind feed", "board binds"])
async def test_both_sockets_work_in_both_roles(curve, sim, ours, feed_sides):
    command, feed = free_endpoint(), free_endpoint()
    far = BridgeSettings(
        command=(">" if ours else "") + command,
        feed=feed_sides[1] + feed,
        curve=curve("board", "controller"),
    )
    near = {"feed": feed_sides[0] + feed, "curve": curve("controller", "board")}
    async with Bridge(sim, far) as served, controller(ours + command, **near) as (driver, listener):
        await asyncio.to_thread(eventually, lambda: served.feed.up)
        await driver.sweep(1, random_beams(2))
        await listener.until(lambda: len(listener.reports) == 3)


async def test_a_controller_with_an_unlisted_key_is_refused_until_it_is_listed(curve, sim, caplog):
    command, feed = free_endpoint(), free_endpoint()
    async with controller(command, False, curve=curve("stranger", "board")) as (_, listener):
        for admitted in ("controller", "stranger"):
            far = BridgeSettings(command=command, feed=feed, curve=curve("board", admitted))
            async with Bridge(sim, far):
                await listener.reason("refused our CURVE key")
                assert not listener.boards
                if admitted == "stranger":
                    await listener.links(1)
    assert "not on the allow-list" in caplog.text


@pytest.mark.parametrize("keys", [None, ("controller", "stranger")], ids=["plain", "wrong peer"])
async def test_a_controller_without_the_boards_key_is_told_of_curve(curve, sim, keys):
    far = BridgeSettings(command=ANY_PORT, feed=free_endpoint(), curve=curve("board", "controller"))
    async with (
        Bridge(sim, far) as served,
        controller(served.command.address, False, curve=keys and curve(*keys)) as (_, listener),
    ):
        await listener.reason("CURVE")
        assert not listener.boards


async def test_only_listed_reporters_reach_the_feed(curve, tmp_path):
    keys = curve("controller", "board") | {"allow": [tmp_path / "reporters"]}
    async with controller(free_endpoint(), False, curve=keys) as (driver, listener):
        with ExitStack() as stack:
            for name in (None, "stranger", "reporters/ue-1"):
                reporter = stack.enter_context(plain_socket(zmq.PUSH))
                if name:
                    load = zmq.auth.load_certificate
                    reporter.curve_serverkey, _ = load(tmp_path / "controller.key")
                    pair = load(tmp_path / f"{name}.key_secret")
                    reporter.curve_publickey, reporter.curve_secretkey = pair
                reporter.connect(driver.feed_address)
                reporter.send_json({"sweep": 1, "user": str(name), "rssi_dbm": [-60]})
                if name == "stranger":
                    [(cause, detail), *_] = await listener.until(lambda: listener.drops)
                    assert cause == "unlisted_key"
                    assert pair[0].decode() in detail
            await listener.until(lambda: listener.reports)
    assert [report.user for report in listener.reports] == ["reporters/ue-1"]


def test_a_secret_key_is_private_and_never_overwritten(tmp_path):
    _, secret = write_keys(tmp_path, "board")
    written = secret.read_text()
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    with pytest.raises(FileExistsError):
        write_keys(tmp_path, "board")
    assert secret.read_text() == written


def test_pyzmqs_own_certificates_are_read(tmp_path):
    public, secret = zmq.auth.create_certificates(tmp_path, "made-elsewhere")
    keys = Keys.load(CurveSettings(key=secret, peer=public))
    assert (keys.peer, keys.secret) == zmq.auth.load_certificate(secret)


def test_wrong_key_files_are_explained(curve, tmp_path):
    with pytest.raises(ValueError, match=r"board\.key holds no secret key"):
        Keys.load(CurveSettings(key=tmp_path / "board.key"))
    (tmp_path / "torn.key").write_text(f'public-key = "{"#" * 40}"')
    with pytest.raises(ValueError, match=r"torn\.key holds no public key"):
        Keys.load(CurveSettings(**curve("board", "torn")))
    with pytest.raises(ValueError, match="would admit nobody"):
        Keys.load(CurveSettings(key=tmp_path / "board.key_secret"))
