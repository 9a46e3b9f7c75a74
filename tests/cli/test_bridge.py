import re
import signal

import numpy as np
import pytest
import zmq.auth

from tests.hw_drivers.peers import ANY_PORT, controller
from tests.processes import Process, bridge, command, free_endpoint

ADAPTER = """
class Board:
    bits = 6

    def __init__(self, elements, label):
        self.elements, self.label = elements, label

    def write(self, codes):
        self.codes = codes

    def latch(self):
        print("latched", self.label, self.codes, flush=True)

    def measure(self):
        return {"ue-1": -self.codes[0], "ue-2": None}
"""


def address(line, name):
    return re.search(f"{name}=(\\S+)", line)[1]


@pytest.mark.long
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
async def test_flags_override_the_file_and_a_signal_stops_it_cleanly(tmp_path, stop):
    config, feed = tmp_path / "board.toml", free_endpoint()
    (tmp_path / "errors.csv").write_text("0\n" * 5)
    config.write_text('Elements = 5\nbits = 2\noffsets = "errors.csv"\n', encoding="utf-16")
    flags = ("--config", config, "--bits", 3, "--users", "a,b", "--snr", 30, "-o", "max_beams=9")
    with bridge("tcp://127.0.0.1:0", feed, *flags) as running:
        async with controller(address(running.lines[0], "command"), feed=feed) as (driver, heard):
            [board] = heard.boards
            assert (board.elements, board.bits, board.max_beams) == (5, 3, 9)
            await driver.sweep(1, np.zeros((1, 5), dtype=np.int16))
            await heard.until(lambda: [report.user for report in heard.reports] == ["a", "b"])
        assert running.stop(stop) == 0
    assert len(running.lines) == 1


@pytest.mark.long
async def test_a_slow_simulator_plays_a_file_of_channels(tmp_path):
    np.save(tmp_path / "h.npy", np.array([[[1, 1], [1j, 1j]], [[1, 1], [1, -1]]]))
    feed = free_endpoint()
    flags = ("--channels", tmp_path / "h.npy", "--elements", 2, "--snr", 7, "--beam-ms", 5)
    flags += ("--samples", 10**6, "--noise-free", "-o", "state_samples=true")
    with bridge("tcp://127.0.0.1:0", feed, *flags) as running:
        async with controller(address(running.lines[0], "command"), feed=feed) as (driver, heard):
            await driver.sweep(1, np.zeros((2, 2), dtype=np.int16))
            await heard.until(lambda: len(heard.reports) == 2)
    reports = [(each.user, each.rssi_dbm.tolist(), each.samples) for each in heard.reports]
    assert reports == [("ue-1", [-80, -80], 10**6), ("ue-2", [-83, -83], 10**6)]


async def test_an_adapter_in_the_current_folder_with_options_wiring_and_curve(tmp_path):
    (tmp_path / "mine.py").write_text(ADAPTER)
    assert command("keys", cwd=tmp_path).returncode == 0
    assert zmq.auth.load_certificate(tmp_path / "keys/board.key")[1] is None
    curve = {"key": tmp_path / "keys/controller.key_secret", "peer": tmp_path / "keys/board.key"}
    feed = free_endpoint()
    flags = (
        f"mine:Board --command {ANY_PORT} --feed {feed} -o elements=3 -o label=/dev/ttyUSB0 "
        "--order 2,3,1 --phase-sign -1 --offsets-deg 0,0,-90 "
        "--key keys/board.key_secret --peer keys/controller.key"
    )
    with Process("bridge", *flags.split(), cwd=tmp_path) as running:
        endpoint = address(running.expect("ready"), "command")
        async with controller(endpoint, feed=feed, curve=curve) as (driver, listener):
            await driver.sweep(1, np.array([[1, 2, 3]], dtype=np.int16))
            assert running.expect("latched") == "latched /dev/ttyUSB0 [45, 63, 62]\n"
            [report] = await listener.until(lambda: listener.reports)
    assert (report.user, report.rssi_dbm.tolist()) == ("ue-1", [-45])


def test_an_adapters_options_keep_their_letter_case_at_every_depth(tmp_path):
    (tmp_path / "mine.py").write_text("def Board(**options):\n    raise ValueError(options)\n")
    (tmp_path / "board.toml").write_text("[Options]\nChips = {BEAM0 = [1], beam0 = [2]}\n")
    flags = ("--config", "board.toml", "--command", ANY_PORT, "--feed", free_endpoint())
    result = command("bridge", "mine:Board", *flags, cwd=tmp_path)
    assert "{'Chips': {'BEAM0': [1], 'beam0': [2]}}" in result.stderr


@pytest.mark.long
@pytest.mark.parametrize("flag", ["--offsets errors.csv", "-o offsets=errors.csv"])
def test_a_path_in_a_flag_starts_from_the_current_folder(tmp_path, flag):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/board.toml").write_text("elements = 5\n")
    (tmp_path / "errors.csv").write_text("0\n" * 5)
    flags = f"sim --config site/board.toml --command {ANY_PORT} --feed {free_endpoint()} {flag}"
    with Process("bridge", *flags.split(), cwd=tmp_path) as running:
        assert "5 elements" in running.expect("ready")


@pytest.mark.long
@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("nothing", "give sim, adar1000 or module:Class"),
        ("absent:Board", "No module named 'absent'"),
        ("mine:Board -o colour=blue", "unexpected keyword argument 'colour'"),
        ("sim --bits 11", "bits: Input should be less than or equal to 10"),
        ("sim -o colour=blue", "colour: unknown setting"),
        ("sim --order 2,1", "order has 2 entries, but the board has 64 elements"),
        ("sim --rays absent.csv", "absent.csv"),
        ("sim --command tcp://*:7000", "--allow-plain"),
    ],
)
def test_a_mistake_is_one_line(tmp_path, flags, named):
    (tmp_path / "mine.py").write_text(ADAPTER)
    endpoints = ("--command", ANY_PORT, "--feed", free_endpoint())
    result = command("bridge", *endpoints, *flags.split(), cwd=tmp_path)
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    assert named in line
