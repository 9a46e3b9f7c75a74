"""The released client, example and commands, on today's service."""

import json
from importlib import import_module
from pathlib import Path

import pytest

from tests.manual import ROOT
from tests.processes import service

PROGRAM = Path(__file__).with_name("program.py")
NAMES = """
import inspect, json
from bscontrol import client, models

def own(module):
    defined = inspect.getsource(module)
    return {name: value for name, value in vars(module).items() if name[0] != "_" and any(
        f"\\n{opening}" in defined for opening in (f"class {name}", f"{name} = ")
    )}

print(json.dumps([
    (module.__name__, name, list(getattr(value, "model_fields", ())))
    for module in (client, models) for name, value in own(module).items()
]))
"""


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with service(tmp_path_factory.mktemp("service")) as process:
        yield process


def test_the_released_client_makes_every_call(released_python, running):
    released_python(running, PROGRAM)


def test_a_program_for_the_released_client_runs_on_todays(released_python, running):
    released_python(running, PROGRAM, tree=ROOT)


def test_the_released_example_runs(released_python, running):
    printed = released_python(running, "examples/scheduler.py")
    assert "slot 7: telemetry" in printed
    assert "not trained" not in printed


@pytest.mark.long
def test_the_released_commands_run(released_python, running, tmp_path):
    def command(*arguments):
        return released_python(running, "-m", "bscontrol", *arguments)

    done = json.loads(command("train", "ue-1", "ue-2", "--json"))
    assert f"round {done['id']}" in command("status")
    assert "No problems found" in command("doctor")
    known = [f"--user={user['id']}@{user['angle_deg']}" for user in done["users"]]
    assert "Offsets are good" in command("calibrate", *known)
    assert "cleared" in command("calibrate", "--clear")
    command("export", done["id"], "--out", tmp_path)
    assert json.loads((tmp_path / "round.json").read_bytes())["beam"] == done["beam"]


def test_every_released_route_is_served(release, running):
    def routes(schema):
        return {(verb, path) for path, verbs in schema["paths"].items() for verb in verbs}

    released = json.loads((release / "openapi" / "openapi.json").read_bytes())
    assert routes(released) <= routes(running.http.get("/openapi.json").json())


def test_every_released_name_and_field_is_still_there(released_python, running):
    names = json.loads(released_python(running, "-c", NAMES))
    assert len(names) > 50
    for module, name, fields in names:
        today = getattr(import_module(module), name)
        assert set(fields) <= set(getattr(today, "model_fields", ())), name
