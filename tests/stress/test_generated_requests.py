"""Schemathesis against the served schema: no 500, and no answer that the schema does not allow."""

import json
import subprocess
import sys

import pytest

from tests.processes import cell_table, environment, service
from tests.stress import vitals

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)
USERS = ["ue-1", "ue-2", "ue-3"]
# Most of the time these stand in for generated values, which would seldom get past a 404 or 409.
REAL = {
    "path.cell": ["default"],
    "path.group": ["video", "audio"],
    "path.user": USERS,
    "path.id": [1, 2],
    "body.group": ["video"],
    "body.users[*].id": USERS,
    "body.user.id": USERS,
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
    with service(tmp_path, cell_table("default", driver="sim", elements=8, bits=3)) as running:
        http, cell = running.http, "/v1/cells/default"
        for group in REAL["path.group"]:
            http.put(f"{cell}/groups/{group}", json={"users": USERS, "track": True})
            http.post(f"{cell}/rounds", json={"group": group}).raise_for_status()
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
        assert vitals.metric(running, "rounds_total") > len(REAL["path.group"])
    assert vitals.errors_logged(running) == []
