"""The plots, read back off the page through their own axis labels and compared with NumPy."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.processes import cell_table

CENTRE_DB = -10
ARRAYS = {
    "plain": {},
    "coarse": {"elements": 13, "bits": 2, "spacing": 0.3},
    "grating": {"elements": 16, "bits": 10, "spacing": 1.7},
}
CONFIG = "".join(
    [
        *(cell_table(name, driver="sim", **array) for name, array in ARRAYS.items()),
        cell_table("planar", driver="sim", elements=48, rows=4, spacing=0.6),
        cell_table("sweep", driver="sim", elements=32, loss=0.1),
        cell_table("long", driver="sim", elements=1024, spacing=4.0),
        cell_table("uneven", driver="sim", elements=16, snr_db=30, phase_error_deg=80),
        "gain_error_db = 1.5\ndead_elements = [5]\n",
        'users = [{id = "a", angle_deg = 25}, {id = "b", angle_deg = -40}]\n',
    ]
)


def gain_db(array, codes, angle_deg, elevation_deg=0.0, response=1.0):
    row, column = np.divmod(np.arange(len(codes)), len(codes) // array["rows"])
    angle, elevation = np.radians(angle_deg), np.radians(elevation_deg)
    path = np.multiply.outer(np.sin(angle) * np.cos(elevation), column) + np.sin(elevation) * row
    channel = np.exp(2j * np.pi * array["spacing"] * path)
    weights = response * np.exp(2j * np.pi * np.array(codes) / 2 ** array["bits"])
    power = np.abs(channel.conj() @ weights) ** 2 / len(codes)
    return 10 * np.log10(np.maximum(power, 10 ** (CENTRE_DB / 10)))


def on_dial(tab, points):
    """Pixels as angles and gains."""

    def x_of(text):
        return float(tab["#polar text"].get_by_text(text, exact=True).last.get_attribute("x"))

    centre_y = tab["#polar .face"].evaluate("face => face.getPointAtLength(0).y")
    across, up = (np.array(points, float) - (x_of("dB"), centre_y)).T * [[1], [-1]]
    per_db = (x_of("10") - x_of("0")) / 10
    from_zero = np.hypot(across, up) - (x_of("0") - x_of("dB"))
    return np.degrees(np.arctan2(across, up)), from_zero / per_db


def drawn(tab, which):
    expect(tab[which]).to_be_visible()
    return on_dial(tab, re.findall(r"L([-\d.]+),([-\d.]+)", tab[which].get_attribute("d")))


def assert_drawn(tab, which, expected):
    angles, gains = drawn(tab, which)
    evenly = np.linspace(-90, 90, len(angles))
    clear = gains > CENTRE_DB + 1
    assert clear.sum() > 50
    np.testing.assert_allclose(angles[clear], evenly[clear], atol=0.1)
    np.testing.assert_allclose(gains, expected(evenly), atol=0.05)


@pytest.mark.parametrize("name", ARRAYS)
def test_both_patterns_and_the_users_are_where_numpy_puts_them(visit, running, name):
    array = running.http.get(f"/v1/cells/{name}").json()["array"]
    done = running.http.post(f"/v1/cells/{name}/rounds").json()
    (paper,) = (c["beam"] for c in done["candidates"] if c["method"] == "subarray")
    tab = visit(running.url, f"/#cell={name}").live()
    for which, beam in (("#serving-pattern", done["beam"]), ("#paper-pattern", paper)):
        assert_drawn(tab, which, lambda at, codes=beam["codes"]: gain_db(array, codes, at))

    dots = [[dot.get_attribute(axis) for axis in ("cx", "cy")] for dot in tab["#polar .dot"].all()]
    for user, angle, gain in zip(done["users"], *on_dial(tab, dots), strict=True):
        direction = user["angle_deg"], user["elevation_deg"] or 0
        assert angle == pytest.approx(direction[0], abs=0.01)
        assert gain == pytest.approx(gain_db(array, done["beam"]["codes"], *direction), abs=0.01)


def test_a_planar_array_is_a_map_of_azimuth_and_elevation(visit, running):
    array = running.http.get("/v1/cells/planar").json()["array"]
    done = running.http.post("/v1/cells/planar/rounds").json()
    tab = visit(running.url, "/#cell=planar", color_scheme="dark").live()
    expect(tab["#polar .dot"]).to_have_count(3)
    rows, columns = (int(tab["#map"].get_attribute(side)) for side in ("height", "width"))
    read = "map => [...map.getContext('2d').getImageData(0, 0, map.width, map.height).data]"
    brightness = np.reshape(tab["#map"].evaluate(read), (rows, columns, 4))[..., :3].sum(axis=2)
    across, down = (180 * (np.arange(n) + 0.5) / n - 90 for n in (columns, rows))
    gains = np.array([gain_db(array, done["beam"]["codes"], across, -angle) for angle in down])
    rising = brightness.ravel()[np.argsort(gains.ravel())]
    assert np.diff(rising).min() >= -2  # the ramp is dithered
    assert rising[-1] - rising[0] > 200

    box = tab["#map"].bounding_box()
    for user, dot in zip(done["users"], tab["#polar .dot"].all(), strict=True):
        at = dot.bounding_box()
        right = (at["x"] + at["width"] / 2 - box["x"]) / box["width"]
        below = (at["y"] + at["height"] / 2 - box["y"]) / box["height"]
        seen = user["angle_deg"], user["elevation_deg"]
        assert (180 * right - 90, 90 - 180 * below) == pytest.approx(seen, abs=0.5)


def test_a_calibrated_boards_pattern_includes_its_errors(visit, running):
    cell = "/v1/cells/uneven"
    users = [{"id": "a", "angle_deg": 25}, {"id": "b", "angle_deg": -40}]
    errors = running.http.post(f"{cell}/calibration", json={"users": users}).json()
    response = 10 ** (np.array(errors["gains_db"]) / 20)
    response = response * np.exp(1j * np.radians(errors["offsets_deg"]))
    response[errors["dead_elements"]] = 0
    codes = running.http.post(f"{cell}/rounds", json={"users": ["a"]}).json()["beam"]["codes"]
    array = running.http.get(cell).json()["array"]

    tab = visit(running.url, "/#cell=uneven").live()
    expect(tab["#calibration"]).to_have_text("Calibrated")
    expect(tab["#phases-facts"]).to_contain_text("1 dead element")
    assert_drawn(tab, "#serving-pattern", lambda at: gain_db(array, codes, at, 0, response))
    angles, gains = drawn(tab, "#serving-pattern")
    assert angles[gains.argmax()] == pytest.approx(25, abs=1.5)

    running.http.delete(f"{cell}/calibration")
    expect(tab["#calibration"]).to_have_text("Not calibrated")
    assert_drawn(tab, "#serving-pattern", lambda at: gain_db(array, codes, at))


def test_lobes_narrower_than_a_pixel_keep_their_peaks(visit, running):
    codes = [7 * n % 64 for n in range(1024)]
    running.http.put("/v1/cells/long/beam", json={"codes": codes})
    angles, gains = drawn(visit(running.url, "/#cell=long").live(), "#serving-pattern")
    lobes = np.degrees(np.arcsin((7 / 64 + np.arange(-4, 4)) / 4.0))
    for lobe in lobes:
        peak = gains[np.abs(angles - lobe) < 0.07].max()
        assert peak == pytest.approx(10 * np.log10(1024), abs=0.05)


@pytest.mark.parametrize(("scheme", "sign"), [("light", -1), ("dark", 1)])
def test_the_heat_map_has_every_reading_in_its_place(visit, running, scheme, sign):
    done = running.http.post("/v1/cells/sweep/rounds", json={"method": "subarray"}).json()
    sweeps = running.http.get(f"/v1/cells/sweep/rounds/{done['id']}").json()["sweeps"]
    rssi = np.hstack([np.array([r["rssi_dbm"] for r in s["reports"]], float) for s in sweeps])
    tab = visit(running.url, "/#cell=sweep", color_scheme=scheme).live()
    expect(tab["#heat"]).to_be_visible()
    read = "map => [...map.getContext('2d').getImageData(0, 0, map.width, map.height).data]"
    pixels = np.reshape(tab["#heat"].evaluate(read), (*rssi.shape, 4))

    heard = ~np.isnan(rssi)
    assert not heard.all()
    np.testing.assert_array_equal(pixels[..., 3] > 0, heard)
    strength = sign * pixels[heard][:, :3].sum(axis=1)[np.argsort(rssi[heard])]
    assert (np.diff(strength) >= 0).all()
    assert strength[-1] - strength[0] > 300
