import numpy as np
import pytest
from typer.testing import CliRunner

from bscontrol.cli import build_app
from bscontrol.models import Design
from bscontrol.offline.sweep_export import beams_csv, rssi_csv
from tests.cli.inline import invoke
from tests.offline.logs import Lab
from tests.processes import command

FILES = ["design", "--beams", "beams.csv", "--rssi", "rssi.csv"]


@pytest.fixture
def logged(tmp_path):
    def log(long=False, **settings):
        lab = Lab(**settings)
        (tmp_path / "beams.csv").write_bytes(beams_csv(lab.log))
        (tmp_path / "rssi.csv").write_bytes(rssi_csv(lab.log, long=long))
        return lab

    return log


def design(*options):
    return invoke(*FILES, *options)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("geometry", [{}, {"spacing": 0.4}, {"rows": 4}])
def test_the_beam_is_near_the_bound_on_the_true_channel(logged, long, geometry):
    lab = logged(long, **geometry)
    result = design("--json", *(f"--{name}={value}" for name, value in geometry.items()))
    designed = Design.model_validate_json(result.stdout)

    assert lab.loss_db(designed.beam.codes) < 1.5
    angles = [lab.scene.angle_deg(user.id) for user in designed.users]
    if "rows" not in geometry:  # far above the horizon, azimuth is ill defined
        assert [user.angle_deg for user in designed.users] == pytest.approx(angles, abs=1)
    assert "note: assuming noise" in result.stderr
    probes, elements = lab.log.phases_deg.shape
    assert f"note: read {elements} elements, {probes} beams, {len(angles)} users" in result.stderr


@pytest.mark.parametrize(("unit", "step"), [("codes", 1), ("degrees", 22.5)])
def test_the_beam_is_written_as_csv(logged, unit, step):
    logged()
    result = design("--bits=4", "--json", "--out=beam.csv", f"--unit={unit}")
    codes = Design.model_validate_json(result.stdout).beam.codes
    written = np.loadtxt("beam.csv", delimiter=",", skiprows=1)
    assert written.tolist() == [[element, code * step] for element, code in enumerate(codes)]


def test_a_target_gives_slots_and_a_file_for_each(logged):
    lab = logged()
    target = Design.model_validate_json(design("--json").stdout).min_snr_db + 1
    slots = Design.model_validate_json(design("--json", f"--target-snr-db={target}").stdout).slots
    shown = design(f"--target-snr-db={target}", "--out=beam.csv").stdout
    assert "Costliest: ue-" in shown
    assert f"Slot 2 of {len(slots)}: {', '.join(slots[1].users)}" in shown
    codes = np.loadtxt("beam-slot2.csv", int, delimiter=",", skiprows=1)[:, 1]
    channels = lab.scene.channels()[[lab.scene.users.index(user) for user in slots[1].users]]
    assert 20 * np.log10(abs(channels.conj() @ lab.scene.array.weights(codes)).min()) > target - 1
    assert "is in no slot" in design(f"--target-snr-db={target}", "--max-slots=1").stdout


def test_readings_that_fit_no_channel_do_not_pass_quietly(logged, tmp_path):
    lab = logged()
    np.random.default_rng(0).shuffle(lab.log.rssi_dbm[0])
    (tmp_path / "rssi.csv").write_bytes(rssi_csv(lab.log))
    assert "WARNING: ue-1 is " in design().stdout
    assert "note: ue-1 is " in design("--json").stderr


def test_names_stay_text_in_the_table(logged):
    logged(users=["[bold]a[/bold]", "\x1b[2Jb", ":smile:"])
    table = design().stdout
    assert all(name in table for name in ("[bold]a[/bold]", r"\x1b[2Jb", ":smile:"))
    assert "\x1b" not in table


def test_a_terminal_with_only_ascii_gets_the_table_too(logged):
    logged(users=["Zoë"])
    shown = CliRunner(charset="ascii").invoke(build_app(("design",)), FILES, catch_exceptions=False)
    assert r"Zo\xeb" in shown.stdout


def test_a_code_page_can_be_named(logged, tmp_path):
    logged(users=["Иван"])
    rssi = tmp_path / "rssi.csv"
    rssi.write_bytes(rssi.read_text("utf-8-sig").encode("cp1251"))
    with pytest.raises(ValueError, match=r"rssi\.csv, line 2: .*--encoding"):
        design()
    assert "Иван" in design("--encoding=cp1251").stdout


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--out=rssi.csv", "is one of the logs"),
        ("--max-slots=2", "needs --target-snr-db"),
        ("--target-snr-db=nan", "^target_snr_db: "),
        ("--rows=5", "do not fill 5 equal rows"),
        ("--spacing=nan", "^spacing: .*finite"),
        ("--noise-dbm=-20", "not above the noise"),
    ],
)
def test_bad_options(logged, option, message):
    logged()
    with pytest.raises(ValueError, match=message):
        design(option)


def test_an_error_is_one_line(logged, tmp_path):
    logged()
    (tmp_path / "rssi.csv").write_text("user,beam,rssi\na,0,4000\n")
    result = command(*FILES)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.splitlines() == [
        "error: rssi.csv, line 2: '4000' in column 3 is too high for a power; "
        "for raw power, set --rssi-unit linear"
    ]


def test_a_spacing_in_metres_gets_a_note(logged):
    logged()
    assert "0.014 looks like metres" in design("--spacing=0.014").stderr
    assert "looks like" not in design("--spacing=0.7").stderr


def test_floor_dbm_still_marks_missing_readings_and_says_so(logged):
    logged()
    old, new = (design("--json", f"--{name}-dbm=-75") for name in ("floor", "missing"))
    assert old.stdout == new.stdout != design("--json", "--sensitivity-dbm=-75").stdout
    assert "for upper limits, use --sensitivity-dbm" in old.stderr


def test_a_sounders_log_is_read_with_flags(logged, tmp_path):
    lab = logged(users=1)
    rows = [
        f"{beam + 1},{rx},-40,{10 ** ((dbm + step - 30 * rx) / 10)}"
        for step in (-0.5, 0.5)
        for rx in (0, 1)
        for beam, dbm in enumerate(lab.log.rssi_dbm[0])
    ]
    (tmp_path / "rssi.csv").write_text("\n".join(["tx_beam,rx_beam,rssi,pRx", *rows]))
    flags = "--where=rx_beam=0", "--rssi-column=pRx", "--rssi-unit=mW", "--first-beam=1"
    result = design("--json", "--noise-dbm=-90", *flags)
    assert lab.loss_db(Design.model_validate_json(result.stdout).beam.codes) < 0.5
    assert "2 readings a beam are averaged as power; they scatter by 0.7 dB" in result.stderr
