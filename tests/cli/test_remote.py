"""The commands that call a service, and the examples that need one."""

import json
import re
import shlex
from pathlib import Path

import pytest

from bscontrol.config import SimCell
from bscontrol.models import CellInfo, Design, Round
from hw_drivers.files.toml import read_toml
from hw_drivers.sim.scene import Scene
from tests.cli.inline import invoke
from tests.manual import blocks, page
from tests.processes import cell_table, command, free_endpoint, service, zmq_cell

AWKWARD = ["=HYPERLINK(1)", "007", "[red]Zoë\x1b[2J"]


@pytest.fixture(scope="module")
def one_cell(tmp_path_factory):
    with service(tmp_path_factory.mktemp("one")) as running:
        yield running.url


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    config = "\n".join(
        [
            cell_table("hall", driver="sim", elements=16, users=AWKWARD),
            cell_table("iq", driver="sim", elements=16, iq=True, loss=0.1, max_beams=10),
            zmq_cell(free_endpoint(), free_endpoint(), "dark"),
        ]
    )
    with service(tmp_path_factory.mktemp("site"), config, ready=False) as running:
        yield running.url


def run(url, *arguments):
    env = {"BSCONTROL_URL": url, "BSCONTROL_TOKEN": None}
    result = invoke(*arguments, env=env)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_train_shows_each_user_and_the_codes_that_the_array_holds(one_cell):
    shown = run(one_cell, "train", "ue-1", "ghost", "--method", "subarray")
    [cell] = map(CellInfo.model_validate, json.loads(run(one_cell, "status", "--json")))
    assert re.match(rf"Round {cell.beam.round} on default: partial, applied", shown)
    assert re.search(r"ue-1 +limiting +4\d\.\d", shown)
    assert "ghost is left out: " in shown
    assert " ".join(map(str, cell.beam.codes)) in shown


def test_a_round_that_serves_nobody_is_shown_and_is_an_error(one_cell):
    result = command("train", "ghost", "--json", "--url", one_cell)
    assert result.returncode == 1
    assert Round.model_validate_json(result.stdout).status == "failed"
    assert re.fullmatch(r"error: .*\(HTTP 409\)\n", result.stderr)


def test_status_says_which_board_is_down(site):
    shown = run(site, "status")
    assert re.search(r"hall +sim +up +16 elements, 6 bits", shown)
    assert re.search(r"dark +zmq +down", shown)


def test_names_stay_text(site):
    for arguments in (["train"], ["status"]):
        shown = run(site, *arguments, "--cell", "hall")
        assert r"[red]Zoë\x1b[2J" in shown
        assert "\x1b" not in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train"], "name one of the service's cells: .*'hall'"),
        (["train", "--cell=hall", "a", "--group=b"], "^give either users or group, not both$"),
        (["train", "--cell=hall", "--max-probes=0"], "^max_probes: .* 1$"),
        (["train", "--cell=dark"], r"HTTP 50\d"),
        (["export", "--cell=dark"], "has no rounds yet"),
        (["replay", "--cell=hall", "99999"], "HTTP 404"),
    ],
)
def test_errors_are_one_line(site, arguments, message):
    with pytest.raises((ValueError, OSError), match=message) as caught:
        run(site, *arguments)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("cell", ["hall", "iq"])
@pytest.mark.parametrize("method", ["auto", "subarray", "multipath", "blind"])
def test_replay_with_the_same_method_gives_the_same_beam(site, cell, method):
    trained = Round.model_validate_json(
        run(site, "train", "--cell", cell, "--method", method, "--json")
    )
    run(site, "export", trained.id, "--cell", cell)
    for source in ([trained.id, "--cell", cell], [f"round-{trained.id}"]):
        replayed = Design.model_validate_json(run(site, "replay", *source, "--json"))
        assert replayed.beam == trained.beam


def test_replay_with_another_method_needs_its_probes(one_cell):
    run(one_cell, "train", "--method", "subarray")
    assert "chose another beam" in run(one_cell, "replay", "--method", "multipath")
    with pytest.raises(ValueError, match="blind needs"):
        run(one_cell, "replay", "--method", "blind")


def test_replay_names_a_file_that_is_not_a_round():
    Path("other.json").write_text('{"id": 1}')
    with pytest.raises(ValueError, match=r"other\.json: not an exported round \(cell: "):
        run(None, "replay", "other.json")


@pytest.mark.parametrize("form", [[], ["--long"]])
def test_design_reads_an_export_back_by_the_command_that_it_prints(site, form):
    trained = Round.model_validate_json(run(site, "train", "--cell", "hall", "--json"))
    hint = run(site, "export", "--cell", "hall", "--out", "my logs", *form).splitlines()[-1]
    designed = Design.model_validate_json(run(site, *shlex.split(hint)[1:], "--json"))

    assert [user.id for user in designed.users] == [user.id for user in trained.users]
    assert designed.min_snr_db == pytest.approx(trained.min_snr_db, abs=1.5)
    assert not re.search("^[=0]", Path("my logs/rssi.csv").read_text("utf-8-sig"), re.MULTILINE)


def test_export_keeps_what_is_there(one_cell):
    run(one_cell, "train")
    Path("rssi.csv").write_text("a day's measurements")
    with pytest.raises(ValueError, match=r"rssi\.csv holds something else"):
        run(one_cell, "export", "--out", ".")
    assert [path.name for path in Path().iterdir()] == ["rssi.csv"]


def test_the_examples_of_the_page_on_files(one_cell):
    pytest.importorskip("matplotlib")
    for name, content in re.findall(r'```\w+ title="(.+?)"\n(.*?)```', page("files"), re.DOTALL):
        Path(name).write_text(content)
    lines = "".join(blocks("files", "sh")).splitlines()
    printed = [run(one_cell, *shlex.split(line)[1:]) for line in lines]

    assert re.search(r"door[a-z ]+\S+ +3\d\.\d.*\ndesk[a-z ]+\S+ +-[23]\d\.\d", printed[0])
    assert "WARNING" not in printed[0]
    assert Path("beam.png").read_bytes().startswith(b"\x89PNG")
    assert any("This is the beam of round" in text for text in printed)
    scene = Scene(SimCell(**read_toml(Path("traced.toml"))["cells"]["street"]))
    assert scene.angle_deg("bus") == pytest.approx(-35, abs=0.5)
