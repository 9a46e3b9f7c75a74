"""What should work on Windows, tried here without the parts of Python that it lacks."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bscontrol.cli import COMMANDS
from tests.processes import PATIENCE_S, Process, environment, free_endpoint, service, zmq_cell

PROGRAM = [sys.executable, "-P", Path(__file__).with_name("like_windows.py")]
ADAPTER = """
class Board:
    elements, bits = 4, 6
    def write(self, codes): pass
    def latch(self): pass
    def close(self): print("closed")
"""


@pytest.fixture
def run(tmp_path):
    def run(*arguments, status=0):
        done = subprocess.run(
            [*PROGRAM, *arguments],
            capture_output=True,
            encoding="cp1252",
            timeout=PATIENCE_S,
            env=environment(),
            cwd=tmp_path,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def test_the_help_prints(run):
    text = run("--help")
    assert all(name in text for name in COMMANDS)
    assert "--snr-db" in run("bridge", "--help")


@pytest.mark.long
def test_a_bridge_and_the_commands_work_with_a_service_elsewhere(run, tmp_path):
    command, feed = free_endpoint(), free_endpoint()
    run("keys", "board", "controller")
    config = zmq_cell(command, feed, command_timeout_ms=10_000, report_timeout_ms=1000)
    config += 'curve = {key = "keys/controller.key_secret", peer = "keys/board.key"}'
    flags = ["--command", command, "--feed", feed, "--elements", 16]
    flags += ["--key", "keys/board.key_secret", "--peer", "keys/controller.key"]
    flags += ["-o", 'users=[{id="ue-1", angle_deg=25}]']
    with (
        Process("bridge", "sim", *flags, program=PROGRAM, cwd=tmp_path),
        service(tmp_path, config) as running,
    ):
        url = ("--url", running.url)
        done = json.loads(run("train", "--json", *url))
        assert done["users"][0]["angle_deg"] == pytest.approx(25, abs=2)
        assert "lab" in run("status", *url)
        run("export", str(done["id"]), *url)
        run("calibrate", "--clear", *url)
        assert "Heard ue-1" in run("doctor", "--user", "ue-1@25", *url)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_closes_the_adapter(tmp_path, stop):
    (tmp_path / "mine.py").write_text(ADAPTER)
    ends = ("--command", free_endpoint(), "--feed", free_endpoint())
    with Process("bridge", "mine:Board", *ends, program=PROGRAM, cwd=tmp_path) as bridge:
        bridge.expect("ready")
        assert (bridge.stop(stop), bridge.lines[-1]) == (0, "closed\n")


def test_the_service_says_where_it_runs(run):
    assert run("serve", "--port", "0", status=1).startswith("error: the controller does not run on")
