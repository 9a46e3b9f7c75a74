"""The service and the bridge as real processes on loopback."""

import json
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import contextmanager

import httpx

BSCONTROL = [sys.executable, "-m", "bscontrol"]
PATIENCE_S = 240  # the first start on a machine compiles the kernels


reserved_descriptors = deque()


def free_port():
    """Linux gives it to nobody else while we stay bound to it, yet lets a server listen there."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(("127.0.0.1", 0))
        if sys.platform == "linux":
            reserved_descriptors.append(os.dup(probe.fileno()))
            if len(reserved_descriptors) > 64:
                os.close(reserved_descriptors.popleft())
        return probe.getsockname()[1]


def free_endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def eventually(condition, timeout=PATIENCE_S):
    """Poll state that another process offers no event for, and return its first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def environment(extra=None):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("BSCONTROL_")}
    return inherited | {"PYTHONFAULTHANDLER": "1"} | (extra or {})


def command(*arguments, env=None, **options):
    """Run a command to its end."""
    return subprocess.run(
        [*BSCONTROL, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
        env=environment(env),
        **options,
    )


class Process:
    """A running command. `lines` holds what it has printed on either stream."""

    def __init__(self, *arguments, env=None, program=BSCONTROL, **options):
        self.popen = subprocess.Popen(
            [*program, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=environment(env),
            **options,
        )
        self.lines = []
        self._unread = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.popen.stdout:
            for line in self.popen.stdout:
                self.lines.append(line)
                self._unread.put(line)
        self._unread.put(None)

    def expect(self, text):
        """Wait for the next line that holds the text."""
        while True:
            line = self._unread.get(timeout=PATIENCE_S)
            assert line is not None, f"it ended before {text!r}:\n{''.join(self.lines)}"
            if text in line:
                return line

    def stop(self, how=signal.SIGTERM):
        self.popen.send_signal(how)
        self.popen.send_signal(signal.SIGCONT)
        try:
            return self.popen.wait(30)
        finally:
            self.popen.kill()
            self._reader.join()

    def kill(self):
        return self.stop(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, _, error, __):
        status = self.stop()
        if error is not None:
            error.add_note(f"{self.popen.args} ended with {status}:\n{''.join(self.lines[-60:])}")


class Service(Process):
    """`bscontrol serve`, with `url` and an httpx client `http` once `connect` has returned."""

    def connect(self, **client_options):
        self.url = json.loads(self.expect('"listening"'))["url"]
        self.http = httpx.Client(
            base_url=self.url, timeout=PATIENCE_S, trust_env=False, **client_options
        )
        return self.http

    def wait_until_ready(self):
        eventually(lambda: self.http.get("/readyz").status_code == 200)


@contextmanager
def service(folder, config=None, *arguments, ready=True, env=None, client=None, **options):
    """Serve from `folder`, with the given TOML text. The same folder again is a restart."""
    if config is not None:
        (folder / "config.toml").write_text(config, encoding="utf-8")
        arguments = ("--config", folder / "config.toml", *arguments)
    arguments = ("serve", "--port", 0, "--data-dir", folder / "data", *arguments)
    with Service(*arguments, env=env, **options) as running, running.connect(**(client or {})):
        if ready:
            running.wait_until_ready()
        yield running


@contextmanager
def bridge(command_endpoint, feed_endpoint, *arguments, board="sim"):
    """`bscontrol bridge`, once it has said that it is ready."""
    endpoints = ("--command", command_endpoint, "--feed", feed_endpoint)
    with Process("bridge", board, *endpoints, *arguments) as running:
        running.expect("tcp://")
        yield running


def zmq_cell(command_endpoint, feed_endpoint, name="lab", **settings):
    """The TOML table of a cell on a bridged board, patient enough for a busy machine."""
    ends = {"command": command_endpoint, "feed": feed_endpoint}
    waits = {"command_timeout_ms": 10_000, "report_timeout_ms": 1000}
    return cell_table(name, driver="zmq", **ends, **waits | settings)


def cell_table(name, **settings):
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    return "\n".join([f"[cells.{name}]", *lines, ""])
