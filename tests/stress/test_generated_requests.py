"""Schemathesis against the served schema: no 500, and no answer that the schema does not allow."""

import json
import subprocess
import sys
from itertools import product

import hypothesis.strategies as st
import pytest
from hypothesis import example, given

from tests.processes import cell_table, environment, service
from tests.stress import raw, vitals

pytestmark = pytest.mark.long

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)
USERS = ["ue-1", "ue-2", "ue-3"]
CELLS = {"default": {}, "slots": {"slots": 8}, "fixed": {"slots": 8, "writable": False}}
# Most of the time these stand in for generated values, which would seldom get past a 404 or 409.
REAL = {
    "path.cell": list(CELLS),
    "path.group": ["video", "audio"],
    "path.user": USERS,
    "path.id": [1, 2],
    "body.group": ["video"],
    "body.users[*].id": USERS,
    "body.user.id": USERS,
    "body.groups[*].users[*]": USERS,
    "body.slot": [0, 7, 8],
    "header.If-Match": ["*", '"stale"'],
}


def configuration():
    lines = ["[parameters]"]
    for number, place in enumerate(REAL):
        lines.append(f'"{place}" = {{ dictionary = "d{number}", probability = 0.9 }}')
    for number, values in enumerate(REAL.values()):
        lines += [f"[dictionaries.d{number}]", f"values = {json.dumps(values)}"]
    return "\n".join(lines)


@pytest.mark.timeout(0)  # each request has its own limit
def test_generated_requests_get_answers_within_the_schema(tmp_path, pytestconfig):
    (tmp_path / "schemathesis.toml").write_text(configuration())
    board = {"driver": "sim", "elements": 8, "bits": 3, "fence": True}
    config = "".join(cell_table(name, **board, **kind) for name, kind in CELLS.items())
    with service(tmp_path, config) as running:
        for cell, group in product(CELLS, REAL["path.group"]):
            path = f"/v1/cells/{cell}"
            running.http.put(f"{path}/groups/{group}", json={"users": USERS, "track": True})
            running.http.post(f"{path}/rounds", json={"group": group}).raise_for_status()
        options = {
            "--checks": CHECKS,
            "--max-examples": pytestconfig.getoption("examples"),
            "--seed": 1,
            "--exclude-path": "/v1/events",  # its answer never ends
            "--request-timeout": 120,
            "--generation-database": "none",
            "--suppress-health-check": "all",
        }
        if not pytestconfig.getoption("thorough"):
            options["--phases"] = "examples,fuzzing,stateful"
        done = subprocess.run(
            [sys.executable, "-m", "schemathesis.cli", "run", f"{running.url}/openapi.json"]
            + [f"{name}={value}" for name, value in options.items()],
            cwd=tmp_path,
            env=environment({"NO_PROXY": "*"}),
            capture_output=True,
            text=True,
        )
        print(done.stdout, done.stderr)
        assert done.returncode == 0
        assert vitals.metric(running, "rounds_total") > len(CELLS) * len(REAL["path.group"])
    assert vitals.errors_logged(running) == []


def test_any_last_event_id_opens_a_stream(tmp_path):
    """Schemathesis cannot try this route."""

    @given(st.from_regex(r"[ -~¡-ÿ]{0,40}", fullmatch=True) | st.integers().map(str))
    @example("9" * 5000)
    def opens(last):
        request = raw.request("HEAD", "/v1/events", None, f"Last-Event-ID: {last}")
        with raw.connect(running, request) as peer:
            assert peer.recv(12) == b"HTTP/1.1 200"

    with service(tmp_path, ready=False) as running:
        opens()
    assert vitals.errors_logged(running) == []
