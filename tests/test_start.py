"""A start on a machine that has compiled nothing, as a person at a terminal meets it."""

import json
import logging
import os
import re
import select
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from importlib.metadata import version

import pytest

from bscontrol.cli import remote
from bscontrol.client import ServiceError
from bscontrol.logs import service_log
from bscontrol.models import Problem
from bscontrol.numerics.notices import COMPILING
from tests.processes import (
    BSCONTROL,
    PATIENCE_S,
    Process,
    command,
    environment,
    eventually,
    service,
)

CELL = "/v1/cells/default"

# Each stage waits for a line of input. It holds Numba's lock meanwhile, as a compilation does.
HELD_BACK = """
import asyncio, sys, threading
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from bscontrol.cli import main
from bscontrol.numerics.workers import Workers

def finish(self, jobs, finish=Workers.finish):
    with global_compiler_lock:
        print("held back", flush=True)
        sys.stdin.readline()
    finish(self, jobs)

class Watch(event.Listener):
    def on_start(self, _):
        thread = threading.current_thread().name
        if thread not in ("kernels", "MainThread") or asyncio._get_running_loop():
            print("a kernel was not ready for", thread, flush=True)
    def on_end(self, _):
        pass

Workers.finish = finish
event.register("numba:compiler_lock", Watch())
main()
"""

INTERRUPTED_IMPORT = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(kind, details):
    if kind == "import" and details[0] == {!r}:
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
import bscontrol.__main__
"""

INTERRUPTED_COMMAND = """
import signal
from bscontrol.cli import keys, main
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(*_):
    signal.raise_signal(signal.SIGINT)
class Callback:
    __del__ = press
def disguised():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None
keys.keys = lambda: {}
main()
"""


@pytest.mark.long
def test_rounds_begin_before_tracking_is_compiled_and_nothing_else_compiles(tmp_path):
    def go_on():
        print(file=running.popen.stdin, flush=True)

    def tracking_updates():
        counts = re.findall(r"tracking_updates_total{.*} (\S+)", http.get("/metrics").text)
        return sum(map(float, counts))

    held = {"program": [sys.executable, "-c", HELD_BACK], "stdin": subprocess.PIPE}
    with service(tmp_path, ready=False, **held) as running, running.popen.stdin:
        http, users = running.http, ["ue-1", "ue-2"]
        http.put(f"{CELL}/groups/g", json={"users": users, "track": True}).raise_for_status()
        with Process("train", "--group", "g", "--url", running.url) as train:
            train.expect("waiting for the service's kernels")
            go_on()
            assert train.popen.wait(PATIENCE_S) == 0
        eventually(lambda: "".join(running.lines).count("held back") == 2)

        rounds = [{}, {}, {"users": users, "reuse": True}, {"users": users, "reuse": True}]
        for body in rounds + [{"method": name} for name in ("subarray", "multipath", "blind")]:
            http.post(f"{CELL}/rounds", json=body).raise_for_status()
        http.put(f"{CELL}/groups/h", json={"users": users[:1]}).raise_for_status()
        wish = {"users": users, "target_snr_db": 40, "max_slots": 2}
        http.post(f"{CELL}/design", json={"groups": [wish]}).raise_for_status()
        http.post(f"{CELL}/diagnosis", json={}).raise_for_status()
        assert "tracking" in http.get("/readyz").json()["detail"]
        assert tracking_updates() == 0

        go_on()
        running.wait_until_ready()
        eventually(lambda: tracking_updates() >= 3)
    assert [line for line in running.lines if "not ready" in line] == []


def test_a_command_does_not_wait_for_ever(monkeypatch):
    class Stuck:
        def _readiness(self):
            raise ServiceError(Problem(title="", status=503, detail=f"{COMPILING}; cell a: down"))

    monkeypatch.setattr(remote, "LONGEST_COMPILATION_S", 0)
    with pytest.raises(TimeoutError, match="still compiling"):
        remote.wait_for_kernels(Stuck())


class Terminal:
    def __init__(self, descriptor, process):
        self.descriptor, self.process, self.shown = descriptor, process, b""

    def expect(self, text):
        while text.encode() not in self.shown:
            assert self._read(), self.shown

    def interrupt(self):
        os.write(self.descriptor, b"\x03")
        while self._read():
            pass
        return self.process.wait(PATIENCE_S)

    def _read(self):
        assert select.select([self.descriptor], [], [], PATIENCE_S)[0]
        with suppress(OSError):  # it has ended
            self.shown += (more := os.read(self.descriptor, 4096))
            return more


@contextmanager
def on_a_new_machine(folder, *arguments):
    def log_in():
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        os.login_tty(far)

    near, far = os.openpty()
    cold = environment({"NUMBA_CACHE_DIR": str(folder / "cache"), "TERM": "xterm"})
    with subprocess.Popen([*BSCONTROL, *map(str, arguments)], env=cold, preexec_fn=log_in) as run:
        os.close(far)
        try:
            yield Terminal(near, run)
        finally:
            run.kill()
            os.close(near)


@pytest.mark.long
def test_a_terminal_shows_progress_and_ctrl_c_ends_it_quietly(tmp_path):
    with on_a_new_machine(tmp_path, "serve", "--port", 0, "--data-dir", tmp_path) as terminal:
        terminal.expect("info    listening  url=http://127.0.0.1:")
        terminal.expect("compiling the kernels [..")
        assert terminal.interrupt() == 0
    assert b"Traceback" not in terminal.shown
    assert b"{" not in terminal.shown
    assert terminal.shown.endswith(b"\r\x1b[K")


@pytest.mark.long
def test_a_command_that_compiles_says_so(tmp_path):
    with on_a_new_machine(tmp_path, "evaluate", "--out", tmp_path) as terminal:
        terminal.expect("note: compiling kernels")


@pytest.mark.parametrize("where", ["press()", "Callback() and None", "disguised()"])
def test_ctrl_c_in_a_command_prints_nothing(where):
    script = [sys.executable, "-c", INTERRUPTED_COMMAND.format(where), "keys"]
    ended = subprocess.run(script, capture_output=True, timeout=PATIENCE_S)
    assert (ended.returncode, ended.stdout, ended.stderr) == (130, b"", b"")


@pytest.mark.parametrize("module", ["typer", "numba"])
def test_ctrl_c_during_the_imports_prints_nothing(module):
    script = [sys.executable, "-c", INTERRUPTED_IMPORT.format(module), "serve", "--help"]
    ended = subprocess.run(script, capture_output=True, timeout=PATIENCE_S)
    assert (ended.returncode, ended.stdout, ended.stderr) == (-signal.SIGINT, b"", b"")


def test_version():
    assert command("--version").stdout == f"bscontrol {version('bscontrol')}\n"


def logged(capfd, style):
    name = 'a\x1b[2J\n\x9b\u202e b="c"'
    log = logging.getLogger("bscontrol")
    with service_log("info", style):
        log.warning("%s left", name, extra={"user": name, "snr_db": 1 / 3, "group": None})
        log.error("fault", exc_info=ValueError(name))
    return capfd.readouterr().err.split("\n")[:-1]


def test_text_in_the_readable_log_stays_text(capfd):
    lines = logged(capfd, "text")
    assert all(line.isprintable() for line in lines)
    assert lines[0].endswith(r'user="a\u001b[2J\n\x9b\u202e b=\"c\""  snr_db=0.33')
    assert [line.split()[1] for line in lines if not line.startswith(" ")] == ["warning", "error"]


def test_the_log_is_json_where_no_terminal_reads_it(capfd):
    first, _ = map(json.loads, logged(capfd, "auto"))
    assert [*first] == ["time", "level", "message", "user", "snr_db"]
