"""Starts the processes of a benchmark, and calls them with as little overhead as Python allows."""

import http.client
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

_START_S = 300  # the first start on a machine compiles the kernels
_JSON = {"Content-Type": "application/json"}
_NO_VARIABLES: Mapping[str, str] = {}
_THIS_CHECKOUT = Path(__file__).parents[3]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def free_endpoints() -> dict[str, str]:
    return {name: f"tcp://127.0.0.1:{free_port()}" for name in ("command", "feed")}


class Server:
    def __init__(self, process: subprocess.Popen[bytes], port: int) -> None:
        self.process = process
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)

    def close(self) -> None:
        self._connection.close()

    def call(self, verb: str, path: str, body: object = None) -> bytes:
        text = None if body is None else json.dumps(body).encode()
        self._connection.request(verb, path, text, _JSON)
        answer = self._connection.getresponse()
        content = answer.read()
        if answer.status >= 300:
            raise OSError(f"{verb} {path} answered {answer.status}: {content.decode()[:300]}")
        return content

    def wait_for(self, path: str) -> None:
        deadline = time.monotonic() + _START_S
        while self.process.poll() is None and time.monotonic() < deadline:
            self.close()
            with suppress(OSError):
                self.call("GET", path)
                return
            time.sleep(0.05)
        raise OSError(f"the benchmark's server never answered {path}")


@contextmanager
def _running(
    module: str, *arguments: object, variables: Mapping[str, str] = _NO_VARIABLES
) -> Iterator[subprocess.Popen[bytes]]:
    environment = {k: v for k, v in os.environ.items() if not k.startswith("BSCONTROL_")}
    environment.update({"PYTHONPATH": _path_from(_THIS_CHECKOUT), **variables})
    # With -P, a checkout in the working folder is not taken in place of the one that is meant.
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdout=log, stderr=log, env=environment) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def _server(
    module: str, *arguments: object, variables: Mapping[str, str] = _NO_VARIABLES
) -> Iterator[Server]:
    port = free_port()
    with (
        _running(module, *arguments, "--port", port, variables=variables) as process,
        closing(Server(process, port)) as server,
    ):
        server.wait_for("/healthz")
        yield server


@contextmanager
def service(
    cells: Mapping[str, Mapping[str, Any]],
    checkout: Path | None = None,
    variables: Mapping[str, str] = _NO_VARIABLES,
) -> Iterator[Server]:
    """`bscontrol serve` as it comes: storage, log and metrics are all on.

    Another version's `checkout` runs on this interpreter and its packages. `variables` are added to
    the environment.
    """
    if checkout is not None:
        if not (checkout / "bscontrol" / "__main__.py").is_file():
            raise ValueError(f"{checkout} is not a checkout of bscontrol; name its top folder")
        variables = {"PYTHONPATH": _path_from(checkout), **variables}
    with tempfile.TemporaryDirectory() as folder:
        config = _write_toml(Path(folder), {"cells": cells})
        arguments = "serve", "--config", config, "--data-dir", folder
        with _server("bscontrol", *arguments, variables=variables) as server:
            yield server


@contextmanager
def relay(endpoints: Mapping[str, str]) -> Iterator[Server]:
    with _server(f"{__package__}.relay", *endpoints.values()) as server:
        yield server


@contextmanager
def board(settings: Mapping[str, Any]) -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder:
        config = _write_toml(Path(folder), settings)
        with _running("bscontrol", "bridge", "sim", "--config", config):
            yield


def _path_from(checkout: Path) -> str:
    return os.pathsep.join(filter(None, [str(checkout.resolve()), os.environ.get("PYTHONPATH")]))


def _write_toml(folder: Path, settings: Mapping[str, Any]) -> Path:
    def inline(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(inline, value)) + "]"
        return json.dumps(value)

    path = folder / "settings.toml"
    path.write_text("".join(f"{key} = {inline(value)}\n" for key, value in settings.items()))
    return path
