"""A log that nobody reads."""

import subprocess
from contextlib import suppress

import httpx
import pytest

from tests.processes import BSCONTROL, environment, eventually, free_port

pytestmark = pytest.mark.long


def test_a_full_pipe_holds_up_neither_rounds_nor_a_stop(tmp_path):
    def ready():
        with suppress(httpx.ConnectError):
            return http.get("/readyz").is_success

    port = free_port()
    serve = [*BSCONTROL, "serve", "--port", str(port), "--data-dir", tmp_path]
    with (
        subprocess.Popen(
            serve, stderr=subprocess.PIPE, pipesize=4096, env=environment()
        ) as running,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=30) as http,
    ):
        try:
            eventually(ready)
            for _ in range(100):
                http.post("/v1/cells/default/rounds").raise_for_status()
            running.terminate()
            assert running.wait(30) == 0
        finally:
            running.kill()
        assert 0 < running.stderr.read().count(b'"message": "round"') < 100
