import json
import re
from urllib.parse import urljoin

import numpy as np
import pytest

from bscontrol.cli import COMMANDS
from tests.processes import PATIENCE_S, Process, eventually, service

COLD_START_S = 550  # every kernel is compiled, perhaps on a busy machine

# What a page, a script or a style sheet fetches. An anchor is only followed on a click.
LINK = re.compile(
    r"""(?: <(?!a\s)\w+ \s[^<>]*? \b(?:src|href)= | \bfrom\s* | \bimport\s*\(? | \burl: \s* )
        ["'] ((?:\.*/|\w+://|[\w-]+[./])[^"'\s#]*)
      | \burl\( ["']? (?!data:) ([^"')\s#$]+)""",
    re.VERBOSE,
)


@pytest.fixture(scope="session")
def bscontrol(installed, outside):
    def run(*arguments):
        with Process(*arguments, program=[installed], **outside) as process:
            process.popen.wait(PATIENCE_S)
        return process.popen.returncode, "".join(process.lines)

    return run


@pytest.fixture(scope="session")
def running(installed, outside, tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    with service(folder, ready=False, program=[installed], **outside) as started:
        eventually(lambda: kernels_settled(started), COLD_START_S)
        started.wait_until_ready()
        yield started


def kernels_settled(started):
    return any(re.search("kernels (ready|failed)", line) for line in started.lines)


def fetch_with_links(http, page):
    """The paths of a page and of all that it loads, each of which the service must have."""
    found, waiting = set(), [page]
    while waiting:
        if (path := waiting.pop()) in found:
            continue
        assert re.match("/[^/]|/$", path), (
            f"{path} is not on the service, so a lab may not reach it"
        )
        found.add(path)
        answer = http.get(path)
        assert (answer.status_code, bool(answer.content)) == (200, True), path
        if path == page or (path.startswith("/console/") and path.endswith((".js", ".css"))):
            waiting += [urljoin(path, quoted or bare) for quoted, bare in LINK.findall(answer.text)]
    return found


def test_help_lists_every_command(bscontrol):
    status, text = bscontrol("--help")
    assert status == 0, text
    assert [name for name in COMMANDS if not re.search(rf"\b{name}  ", text)] == []


def test_it_trains_a_beam(bscontrol, running):
    status, text = bscontrol("train", "--json", "--url", running.url)
    assert status == 0, text
    done = json.loads(text)
    assert (done["status"], len(done["users"])) == ("ok", 3)
    assert done["min_snr_db"] > done["bound_snr_db"] - 3
    assert running.http.get("/v1/cells/default/beam").json()["codes"] == done["beam"]["codes"]


def test_it_serves_the_console_whole(running, repository):
    linked = fetch_with_links(running.http, "/")
    assert {"js", "css"} <= {path.rpartition(".")[2] for path in linked}
    folder = repository / "bscontrol" / "api" / "console"
    for file in filter(lambda path: path.is_file(), folder.rglob("*")):
        assert running.http.get(f"/console/{file.relative_to(folder)}").content == file.read_bytes()


def test_it_serves_the_api_reference_whole(running):
    linked = fetch_with_links(running.http, "/docs")
    assert {"js", "css", "json"} <= {path.rpartition(".")[2] for path in linked}
    assert "/v1/cells/{cell}/rounds" in running.http.get("/openapi.json").json()["paths"]


def test_a_plot_says_how_to_install_its_extra(bscontrol, tmp_path):
    beams, rssi = tmp_path / "beams.csv", tmp_path / "rssi.csv"
    phases = np.random.default_rng(1).integers(0, 8, (32, 8)) * 45
    gains = np.abs(np.exp(1j * np.radians(phases)).sum(axis=1))
    np.savetxt(beams, phases, "%d", ",")
    np.savetxt(rssi, [-90 + 10 * np.log10(1 + 10 * gains**2)], "%.0f", ",")
    design = ("design", "--beams", beams, "--rssi", rssi, "--bits", 3, "--noise-dbm", -90)
    status, text = bscontrol(*design)
    assert status == 0, text
    assert_asks_for("lab", *bscontrol(*design, "--plot", tmp_path / "beam.png"))


def test_a_board_says_how_to_install_its_extra(bscontrol):
    ends = ("--command", "tcp://127.0.0.1:*", "--feed", "@tcp://127.0.0.1:*")
    assert_asks_for("adar1000", *bscontrol("bridge", "adar1000", "-o", "uri=ip:127.0.0.1", *ends))


def assert_asks_for(extra, status, text):
    assert status == 1, text
    assert f'pip install ".[{extra}]"' in text.splitlines()[-1]
    assert "Traceback" not in text
