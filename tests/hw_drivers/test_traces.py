"""One scene, in other units and as each ray tracer writes it."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from hw_drivers.array import Array
from hw_drivers.files.traces import RayFormat
from hw_drivers.sim.channels import Band
from hw_drivers.sim.rays import read_rays
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings

# Two users with two paths each.
GAIN = np.array([[-80.0, -95], [-82, -96]])
PHASE = np.array([[40.0, -100], [150, 10]])
AZIMUTH = np.array([[30.0, 310], [335, 55]])
ELEVATION = np.array([[5.0, 3], [4, 2]])
DELAY = np.array([[20.003, 35.007], [21.011, 36.002]]) * 1e-9
ZENITH = 90 - ELEVATION
AMPLITUDE = 10 ** (GAIN / 20)
USUAL = {"gain_db": GAIN, "phase_deg": PHASE, "aod_az_deg": AZIMUTH, "aod_el_deg": ELEVATION}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="rays"):
    Path(name).write_text(text)
    return name


def table(without=(), **changed):
    columns = {"user": np.array([["a", "a"], ["b", "b"]]), "delay_ns": DELAY * 1e9}
    columns = {k: v.ravel() for k, v in (columns | USUAL | changed).items() if k not in without}
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def channels(path, **told):
    """On a planar array and a wide band, so that elevations and delays count."""
    paths = read_rays(path, delays=True, told=RayFormat(**told)).paths(Array(8, 3, rows=2), 0)
    return paths.channels(Array(8, 3, rows=2), Band(400))


def assert_is_the_scene(path, **told):
    np.testing.assert_allclose(channels(path, **told), channels(saved(table(), "x")), atol=1e-6)


RADIANS = {name: np.radians(values) for name, values in USUAL.items() if name != "gain_db"}


@pytest.mark.parametrize(
    ("changed", "units", "named"),
    [
        (RADIANS, ["radians"], "look like radians"),
        (RADIANS | {"aod_el_deg": np.radians(ZENITH)}, ["radians", "zenith"], "radians.*zenith"),
        ({"phase_deg": np.radians(PHASE)}, ["phase-radians"], "phases look like radians"),
        ({"aod_el_deg": ZENITH}, ["zenith"], "looks like a zenith angle"),
        ({"gain_db": AMPLITUDE}, ["amplitude"], "looks like a linear gain"),
        ({"gain_db": AMPLITUDE**2}, ["power"], "looks like a linear gain"),
        ({"gain_db": -GAIN}, ["loss"], "looks like a path loss"),
    ],
)
def test_other_units_are_refused_by_name_until_they_are_stated(changed, units, named):
    path = saved(table(**changed))
    with pytest.raises(ValueError, match=f"line 2: .*{named}") as refusal:
        read_rays(path)
    assert "--ray-units" in str(refusal.value)
    assert_is_the_scene(path, units=units)


@pytest.mark.parametrize(
    ("old", "new", "values"),
    [
        ("aod_az_deg", "AoD az (rad)", np.radians(AZIMUTH)),
        ("phase_deg", "phase_rad", np.radians(PHASE)),
        ("aod_el_deg", "zenith_deg", ZENITH),
        ("aod_el_deg", "theta_t_rad", np.radians(ZENITH)),
        ("gain_db", "path_loss_db", -GAIN),
        ("gain_db", "amplitude", AMPLITUDE),
        ("gain_db", "power_w", AMPLITUDE**2),
        ("gain_db", "Power (dBm)", GAIN + 30),
        ("delay_ns", "delay_s", DELAY),
    ],
)
def test_a_heading_states_a_unit(old, new, values):
    assert_is_the_scene(saved(table([old], **{new: values})))


def renamed(**columns):
    """Each is a usual column, with its new heading and values."""
    return saved(table(columns, **dict(columns.values())))


TILT = ("zenith", np.radians(ZENITH))
TURN = ("azimuth", np.radians(AZIMUTH))


@pytest.mark.parametrize(
    ("columns", "units"),
    [
        ({"aod_el_deg": TILT}, ["radians"]),
        ({"aod_el_deg": ("elevation", np.radians(ELEVATION))}, ["radians"]),
        ({"aod_el_deg": ("aod_el", np.radians(ZENITH))}, ["radians", "zenith"]),
        ({"aod_az_deg": TURN}, ["radians"]),
        ({"aod_az_deg": TURN, "aod_el_deg": TILT}, ["radians"]),
        ({"aod_el_deg": TILT, "phase_deg": ("phase", PHASE)}, ["radians", "phase-degrees"]),
        ({"gain_db": ("power", AMPLITUDE**2 * 1e10)}, ["power"]),
        ({"gain_db": ("path_gain", AMPLITUDE * 3e5)}, ["amplitude"]),
    ],
)
def test_a_column_with_no_unit_needs_a_flag_which_leaves_the_others_alone(columns, units):
    path = renamed(**columns)
    for given in range(len(units) if "phase-degrees" in units else 1):
        with pytest.raises(ValueError, match=f"line 2: .*--ray-units.*{units[given]}"):
            read_rays(path, told=RayFormat(units[:given]))
    assert_is_the_scene(path, units=units)


@pytest.mark.parametrize("heading", ["path_gain", "gain", "Gain (dB)"])
def test_the_sign_of_an_amplitude_is_half_a_turn(heading):
    signs = np.array([[1, -1], [-1, 1]])
    path = renamed(
        gain_db=(heading, signs * AMPLITUDE), phase_deg=("phase", PHASE + 180 * (signs < 0))
    )
    with pytest.raises(ValueError, match=r"looks like a linear gain.*amplitude"):
        read_rays(path)
    assert_is_the_scene(path, units=["amplitude"])


def test_a_flag_overrules_only_the_headings_that_the_values_belie():
    assert_is_the_scene(saved(table(**RADIANS | {"phase_deg": PHASE})), units=["radians"])
    assert_is_the_scene(renamed(phase_deg=("phase_rad", np.radians(PHASE))), units=["degrees"])
    assert_is_the_scene(renamed(phase_deg=("phase", np.radians(PHASE))), units=["radians"])
    path = renamed(aod_az_deg=TURN, phase_deg=("Phase (deg)", PHASE / 100))
    with pytest.raises(ValueError, match="phase-radians or phase-degrees"):
        read_rays(path, told=RayFormat(["radians"]))


def test_plain_headings_are_db_and_degrees_with_a_note_where_they_might_not_be(caplog):
    assert_is_the_scene(renamed(gain_db=("power", GAIN), aod_el_deg=("elevation", ELEVATION)))
    assert not caplog.text
    path = renamed(
        gain_db=("gain", GAIN + 100),
        aod_az_deg=("azimuth", AZIMUTH),
        aod_el_deg=("elevation", ELEVATION / 10),
    )
    rays = read_rays(path)
    np.testing.assert_allclose(np.abs(rays.gains[0]), AMPLITUDE * 1e5)
    np.testing.assert_allclose(np.degrees(rays.elevation[0]), ELEVATION / 10)
    assert "'gain' for dB" in caplog.text
    assert "'elevation' for degrees" in caplog.text


def test_what_only_looks_wrong_can_be_confirmed():
    path = saved(table(aod_el_deg=ZENITH, gain_db=GAIN + 150))
    rays = read_rays(path, told=RayFormat(["elevation", "db"]))
    np.testing.assert_allclose(np.degrees(rays.elevation[0]), ZENITH)


def test_padding_and_other_transmitters_are_left_out():
    assert_is_the_scene(saved(table() + "b,nan,nan,nan,nan,nan\nc,,,,,\nb,0,-inf,0,0,0\n"))
    path = saved(table(tx=np.full(4, "north")) + "a,9,-60,0,10,0,south\n")
    with pytest.raises(ValueError, match=r"several transmitters; .*one of north, south"):
        read_rays(path)
    assert_is_the_scene(path, transmitter="north")


def nist_step(user, carrier_ghz=60):
    phase = np.radians(PHASE) + 2 * np.pi * carrier_ghz * 1e9 * DELAY
    lines = (DELAY, GAIN, phase % (2 * np.pi), ZENITH, AZIMUTH, ZENITH, AZIMUTH)
    return [line[user].tolist() for line in lines]


def nist_link(tx, rx, steps, array=0):
    names = ("Delay", "Gain", "Phase", "AODEL", "AODAZ", "AOAEL", "AOAAZ")
    link = {name: [step[n] for step in steps] for n, name in enumerate(names)}
    return json.dumps({"TX": tx, "RX": rx, "PAA_TX": array, "PAA_RX": 0} | link) + "\n"


def nist_text(step):
    return f"{len(step[0])}\n" + "".join(",".join(map(str, line)) + "\n" for line in step)


def test_nist_json(caplog):
    links = [nist_link(0, 1 + user, [nist_step(user)]) for user in (0, 1)]
    assert_is_the_scene(saved("".join(links)))
    assert "assuming 60 GHz" in caplog.text
    assert_is_the_scene(saved(json.dumps(list(map(json.loads, links)), indent=1)))

    links = [nist_link(3, user, [nist_step(user, 28)], array=1) for user in (0, 1)]
    path = saved(
        "".join([nist_link(0, 3, [nist_step(0)]), nist_link(3, 0, [nist_step(1)]), *links])
    )
    with pytest.raises(ValueError, match=r"--transmitter .* one of 0, 3/0, 3/1"):
        read_rays(path)
    assert_is_the_scene(path, transmitter="3/1", carrier_ghz=28)


def test_nist_steps_are_ragged_and_may_be_empty():
    step = nist_step(0)
    first = [line[:1] for line in step]
    as_json = nist_link(0, 1, [[[]] * 7, step, [line[0] for line in step]])
    for text in (as_json, "0\n" + nist_text(step) + nist_text(first) + "0\n" * 200):
        assert np.count_nonzero(read_rays(saved(text)).gains, axis=(1, 2)).tolist() == [0, 2, 1]


def test_nist_text_is_a_file_a_link():
    for name, user in (("Tx0Rx10", 1), ("Tx0Rx2", 0), ("Tx2Rx0", 1)):
        saved(nist_text(nist_step(user)), f"{name}.txt")
    assert read_rays("Tx0Rx10.txt").users == ("rx10",)
    assert_is_the_scene(".", transmitter="0")


def test_a_cell_says_what_its_file_does_not():
    links = [nist_link(tx, 1 + user, [nist_step(user, 28)]) for tx in (0, 7) for user in (0, 1)]
    nist = {"rays": saved("".join(links), "q"), "transmitter": 7, "carrier_ghz": 28}
    loss = {"rays": saved(table(gain_db=-GAIN)), "ray_units": ["loss"]}
    first, second = (Scene(SimSettings(broadside_deg=0, **each)) for each in (nist, loss))
    assert first.angle_deg("rx2") == pytest.approx(-25, abs=0.1)
    np.testing.assert_allclose(first.channels(), second.channels(), atol=1e-6)


def insite(phases):
    lines = ["# Receiver Set: hall", "  3", "  1  0"]
    for user in (0, 1):
        lines += [f"  {user + 2}  2", " -80.0 0.2E-07 0.1E-08"]
        for n, path in enumerate(np.array([GAIN, PHASE, DELAY, ZENITH, AZIMUTH])[:, user].T):
            gain, phase, delay, *departure = path
            values = [n + 1, n, gain, *[phase] * phases, delay, 91, 7, *departure]
            lines += ["  ".join(map(str, values)), f"Tx{'-R' * n}-Rx ", *[" 0.5E+02 1 2"] * (n + 2)]
    return "\n".join(lines)


def test_wireless_insite():
    assert_is_the_scene(saved(insite(phases=True)))
    old = read_rays(saved(insite(phases=False)), told=RayFormat(carrier_ghz=28))
    assert old.users == ("rx2", "rx3")
    np.testing.assert_allclose(old.gains[0], AMPLITUDE * np.exp(-2j * np.pi * 28e9 * DELAY))


def test_deepmimo_in_one_file_or_a_file_an_array():
    arrays = {"power": GAIN, "phase": PHASE, "delay": DELAY, "aod_az": AZIMUTH, "aod_el": ZENITH}
    arrays = {k: np.pad(v, ((1, 0), (0, 3)), constant_values=np.nan) for k, v in arrays.items()}
    np.savez("all.npz", **arrays)
    assert read_rays("all.npz").users == ("rx1", "rx2")
    assert_is_the_scene("all.npz")
    for name, values in arrays.items():
        savemat(f"{name}_t001_tx000_r000.mat", {name: values})
        savemat(f"{name}_t001_tx000_r001.mat", {name: values[:2]})
        np.savez(f"{name}_t001_tx001_r000.npz", **{name: values[:2]})
    assert_is_the_scene("power_t001_tx000_r000.mat")
    assert_is_the_scene(".", transmitter="t001_tx000")
    assert read_rays(".", told=RayFormat(transmitter="t001_tx001")).users == ("rx1",)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("q.json", nist_link(0, 1, [nist_step(0)])[:-9], "line 1: this NIST Q-D link is damaged"),
        ("q.json", nist_link(0, 1, [[[1e-8], *nist_step(0)[1:]]]), "for every step and path"),
        ("q.txt", nist_text(nist_step(0))[:-20], "NIST Q-D step of 2 paths needs seven lines"),
        ("a.paths.p2m", insite(True)[:-13], "cut short"),
        ("a.paths.p2m", insite(True).replace("  3\n", "  2\n"), "line 15: .* no more receivers"),
        ("a.doa.p2m", "1\n1 1\n1 30 90 -80\n", "give the .paths"),
        ("r.csv", table(["gain_db"], gain_linear=AMPLITUDE), "to amplitude or power"),
        ("r.csv", table(aod_el_deg=ZENITH + 10), "not an elevation.* zenith"),
    ],
    ids=range(8),
)
def test_faults_are_named(name, text, message):
    with pytest.raises(ValueError, match=message):
        read_rays(saved(text, name))
