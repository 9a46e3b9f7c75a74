"""A client that openapi-python-client makes from the schema.

The generator has a venv of its own, since it wants older httpx and Typer than bscontrol pins.
"""

import json
import os
import subprocess
import sys
import venv

from tests.manual import ROOT
from tests.processes import service

GENERATOR = "openapi-python-client==0.29.1"
SCHEMA = ROOT / "openapi" / "openapi.json"
PROGRAM = """
import sys

from made import Client, models
from made.api.groups import join_group, put_group
from made.api.rounds import post_reports
from made.api.scheduling import train

client = Client(sys.argv[1], httpx_args={"trust_env": False}, raise_on_unexpected_status=True)
report = models.ReportMessage(sweep=1, user="ue-1", rssi_dbm=[-60.0, None], samples=16)
for body, count in ((report, 1), ([report] * 2, 2)):
    receipt = post_reports.sync("default", client=client, body=body)
    assert receipt.dropped == count and "not open" in receipt.problems[0], receipt

made = put_group.sync("default", "g", client=client, body=models.GroupRequest(users=["ue-1"]))
assert join_group.sync("default", "g", "ue-2", client=client, if_match='"old"').status == 412
assert len(join_group.sync("default", "g", "ue-2", client=client, if_match=made.etag).users) == 2
request = models.RoundRequest(group="g")
one, same = (train.sync("default", client=client, body=request, idempotency_key="k") for _ in "12")
assert one.status == "ok" and one == same, one
"""


def test_a_generated_client_covers_every_route_and_works(tmp_path):
    def run(*command):
        search_path = os.pathsep.join([str(tools), os.environ["PATH"]])  # it formats with its ruff
        env = os.environ | {"PATH": search_path}
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    tools = tmp_path / "venv" / "bin"
    venv.create(tools.parent, symlinks=True)
    run(sys.executable, "-m", "pip", "--python", tools / "python", "install", GENERATOR)
    options = ("--path", SCHEMA, "--meta", "none", "--output-path", "made", "--fail-on-warning")
    run(tools / "openapi-python-client", "generate", *options)

    paths = json.loads(SCHEMA.read_bytes())["paths"].values()
    routes = {operation["operationId"] for verbs in paths for operation in verbs.values()}
    assert {module.stem for module in tmp_path.glob("made/api/*/[a-z]*.py")} == routes
    with service(tmp_path) as running:
        run(tools / "python", "-c", PROGRAM, running.url)
