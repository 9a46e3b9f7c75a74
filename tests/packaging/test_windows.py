"""Every dependency has a wheel for Windows."""

import json
import subprocess
import sys
import tomllib

from packaging.requirements import Requirement

from tests.manual import ROOT

WINDOWS = {"sys_platform": "win32", "platform_system": "Windows", "os_name": "nt", "extra": ""}


def on_windows(requirements):
    """pip's --platform chooses wheels, but leaves markers to be judged for this machine."""
    return {
        f"{each.name}{each.specifier}"
        for each in map(Requirement, requirements)
        if each.marker is None or each.marker.evaluate(WINDOWS)
    }


def resolve(requirements, folder):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--dry-run", "--report", "-"]
    pip += ["--platform", "win_amd64", "--only-binary", ":all:", "--target", folder]
    pip += ["--constraint", ROOT / "requirements.txt"]
    report = json.loads(subprocess.check_output([*pip, *requirements]))
    return {entry["metadata"]["name"].lower(): entry["metadata"] for entry in report["install"]}


def test_the_dependencies_resolve_for_windows(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = on_windows(project["dependencies"] + project["optional-dependencies"]["adar1000"])
    found = resolve(wanted, tmp_path)
    theirs = on_windows(text for each in found.values() for text in each.get("requires_dist", []))
    assert {"pyzmq", "httpx", "colorama"} <= resolve(wanted | theirs, tmp_path).keys()
