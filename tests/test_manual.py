"""The manual's examples run, and what it lists is what the product has."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bscontrol import config
from hw_drivers.bridge.curve import CurveSettings
from hw_drivers.bridge.settings import MeterSettings
from hw_drivers.sim.settings import UserSettings
from hw_drivers.wiring import Wiring
from tests.manual import ROOT, blocks, page
from tests.processes import PATIENCE_S, environment, service

PAGES = ["README", *sorted(path.stem for path in (ROOT / "docs").glob("*.md"))]
DEFAULT_URL = "http://127.0.0.1:8000"

needs_curl = pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")


@pytest.fixture
def running(tmp_path):
    with service(tmp_path) as process:
        yield process


def run(program, script, running):
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        [*program, script.replace(DEFAULT_URL, running.url)],
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
        env=environment({"PATH": search_path, "BSCONTROL_URL": running.url, "NO_PROXY": "*"}),
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def shell(script, running):
    return run(["bash", "-ec"], f'curl() {{ command curl -fS "$@"; }}\n{script}', running)


@needs_curl
def test_the_readmes_one_call_trains_a_beam(running):
    (call,) = (block for block in blocks("README", "sh") if block.startswith("curl"))
    assert json.loads(shell(call, running))["status"] == "ok"


@needs_curl
def test_the_schedulers_guide_runs_from_top_to_bottom(running):
    shell("".join(blocks("scheduler", "sh")), running)
    assert running.http.get("/v1/cells/default/groups/video").json()["track"]
    (script,) = blocks("scheduler", "python")
    assert "dB more without ue-" in run([sys.executable, "-c"], script, running)


def test_the_example_configuration_loads(tmp_path):
    (text,) = blocks("configuration", "toml")
    (tmp_path / "site.toml").write_text(text, encoding="utf-8")
    assert list(config.load(tmp_path / "site.toml").cells) == ["lab", "walk"]


def test_the_configuration_page_lists_every_setting_and_no_other():
    models = (config.Settings, config.SimCell, config.ZmqCell, UserSettings)
    models += (Wiring, MeterSettings, CurveSettings)
    settings = {name for model in models for name in model.model_fields} - {"cells", "driver"}
    keys = "".join(re.findall(r"^\| (`.*?) \|", page("configuration"), re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", keys)) == settings


def test_the_operations_page_lists_every_metric(running):
    metrics = re.findall(
        r"^# TYPE bscontrol_(\w+)", running.http.get("/metrics").text, re.MULTILINE
    )
    assert len(metrics) > 10
    named = [name for name in metrics if not name.endswith("_created")]
    assert [name for name in named if f"`{name}`" not in page("operations")] == []


@pytest.mark.parametrize("name", ["README", "results"])
def test_the_summaries_follow_from_the_published_tables(name):
    script = runpy.run_path(ROOT / "docs" / "update_results.py")
    summaries = script["summaries"](page("results"))
    assert any(table in page(name) for table in summaries.values())
    assert script["filled"](page(name), summaries) == page(name)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    folder = ROOT if name == "README" else ROOT / "docs"
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page(name)):
        path = folder / (target or f"{name}.md")
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{target}#{anchor}"
