import csv

import numpy as np
import pytest

from hw_drivers.array import Array
from hw_drivers.files.offsets import read_offsets
from hw_drivers.files.text import FileError
from hw_drivers.sim.rays import read_rays

HEADER = "snapshot,user,gain_db,phase_deg,aod_az_deg,aod_el_deg,delay_ns\n"
ROWS = "0,a,-80.5,10,350,-5.25,1\n0,a,-70,0,170,0,2\n0,b,-90,-45.5,40,20,3\n1,b,-85,0,30,0,4\n"


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "f.csv").write_text(text, encoding="utf-8")
        return tmp_path / "f.csv"

    return save


def stated_channels(path, elements, broadside_deg):
    """The formula of the documentation, a row at a time."""
    channels = {}
    for row in csv.DictReader(path.read_text().splitlines()):
        azimuth = np.radians(float(row["aod_az_deg"]) - broadside_deg)
        direction = np.sin(azimuth) * np.cos(np.radians(float(row["aod_el_deg"])))
        phases = np.radians(float(row["phase_deg"])) + np.pi * direction * np.arange(elements)
        if np.cos(azimuth) > 0:
            link = int(row["snapshot"]), row["user"]
            wave = 10 ** (float(row["gain_db"]) / 20) * np.exp(1j * phases)
            channels[link] = channels.get(link, 0) + wave
    scale = np.median([np.mean(np.abs(h) ** 2) for h in channels.values()]) ** -0.5
    return {link: h * scale for link, h in channels.items()}


def assert_as_stated(path, broadside_deg):
    rays = read_rays(path)
    expected = np.zeros((len(rays.gains), len(rays.users), 8), complex)
    for (snapshot, user), h in stated_channels(path, 8, broadside_deg).items():
        expected[snapshot, rays.users.index(user)] = h
    np.testing.assert_allclose(rays.channels(Array(8, 3), broadside_deg), expected, atol=1e-9)


def test_paths_in_front_add_up_and_the_median_user_has_unit_gain(saved):
    assert_as_stated(saved(HEADER + ROWS), 10)


@pytest.mark.parametrize(
    ("name", "broadside_deg"),
    [("factory_60ghz", 170), ("vehicular_73ghz", 90), ("nist_lroom_walk_60ghz", 10)],
)
def test_public_ray_files(public_data, name, broadside_deg):
    assert_as_stated(public_data / f"{name}.csv", broadside_deg)


def test_the_array_faces_its_users_by_default(saved):
    rays = read_rays(saved(HEADER + "0,a,-80,0,200,0,1\n0,b,-60,0,260,0,1\n"))
    assert rays.paths(Array(8, 3)).across.ravel() == pytest.approx([-0.5, 0.5])


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        "Hall B, 60 GHz\n\n" + HEADER.upper() + ROWS,
        (HEADER + ROWS).replace(",", ";").replace(".", ","),
        "Snapshot,User,Gain (dB),Phase (°),AoD az,AoD el,Delay\n,,dB,deg,deg,deg,ns\n" + ROWS,
        "\n".join(",".join(line.split(",")[::-1]) for line in (HEADER + ROWS).split()),
    ],
)
def test_other_ways_to_save_a_ray_file(saved, text):
    clean = read_rays(saved(HEADER + ROWS)).channels(Array(8, 3), 10)
    assert np.array_equal(read_rays(saved(text)).channels(Array(8, 3), 10), clean)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER.replace("aod_el_deg", "tilt") + ROWS, "line 1: no header names all of"),
        (HEADER + "0,a,-80,0,10,95,1\n", "line 2: '95' in column 6 is not an elevation"),
        (HEADER + "0,a,,0,10,5,1\n", "line 2: the empty cell in column 3 is not a number"),
        (HEADER + "0,a,-80,5,0,10,5,1\n", "line 2: 8 cells .* decimal commas"),
        (HEADER + ",,dB,rad,rad,rad,ns\n" + ROWS, "line 3: .350. in column 5 is not an azimuth"),
        (HEADER + "0,a,-80,0,10,5,1\n" * 513, "'a' has over 512 paths"),
        (HEADER + "".join(f"{n},{n},-80,0,1,5,1\n" for n in range(2001)), "limit of 4,000,000"),
    ],
    ids=range(7),
)
def test_bad_ray_files(saved, text, message):
    with pytest.raises(FileError, match=message):
        read_rays(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "element,offset_deg\n0,0\n1,-145.5\n2,106\n",
        "Element;Gain (dB);Offset (°)\n3;1;106\n1;0;0\n2;2;-145,5\n",
        "0,0\n1,-145.5\n2,106\n",
        "1,0\n2,-145.5\n3,106\n",
        "offset_deg\n0\n-145.5\n106\n",
        "Array 7\n0\n-145.5\n106\n",
        "0,-145.5,106",
        "e2,e1,e0\n106,-145.5,0",
    ],
)
def test_offsets(saved, text):
    assert read_offsets(saved(text)).tolist() == [0, -145.5, 106]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("element,offset_deg\n0,0\n1,5\n3,9\n", "line 4: '3' in column 1 should be number 2"),
        ("0\n1.5\n-3\n", "like radians; .*--offsets-unit"),
        ("element,offset\n0,0\n1,1.5\n", "like radians"),
        ("element,offset_db\n0,0\n1,15\n", "not in db"),
        ("0,0.5,10\n1,0.1,20\n2,0.3,35\n", "no header names element and offset_deg"),
        ("0,0\n145,5\n106,1\n", "line 3: .106. in column 1 should be number 1"),
    ],
)
def test_bad_offsets(saved, text, message):
    with pytest.raises(FileError, match=message):
        read_offsets(saved(text))


@pytest.mark.parametrize("header", [HEADER, ""])
def test_delays_stay_with_their_paths(saved, header):
    paths = read_rays(saved(header + ROWS), delays=True).paths(Array(8, 3), 100)
    assert paths.delays_ns[:, :, 0].tolist() == [[2, 3], [0, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER.replace(",delay_ns", "") + "0,a,-80,0,10,5\n", "names all of .* delay_ns"),
        (HEADER + "0,a,-80,0,10,5,\n", "the empty cell in column 7"),
        (HEADER + "0,a,-80,0,10,5,-1\n", "is not a delay"),
        (HEADER + "0,a,-80,0,10,5,3e-7\n", "seems to be in seconds"),
    ],
)
def test_bad_delays_matter_only_where_they_are_needed(saved, text, message):
    assert read_rays(saved(text)).users == ("a",)
    with pytest.raises(FileError, match=message):
        read_rays(saved(text), delays=True)


@pytest.mark.parametrize(
    ("header", "unit"),
    [("element,offset_rad", None), ("n,Phase (rad)", None), ("", "radians"), ("deg", "radians")],
)
def test_offsets_in_radians(saved, header, unit):
    rows = "0,0\n1,-1.5707963\n2,3.1415926\n" if "," in header else "0\n-1.5707963\n3.1415926\n"
    assert read_offsets(saved(f"{header}\n{rows}"), unit) == pytest.approx([0, -90, 180])


def test_small_offsets_under_a_heading_of_degrees_are_read_with_a_warning(saved, caplog):
    assert read_offsets(saved("element,offset_deg\n0,0\n1,1.5\n")).tolist() == [0, 1.5]
    assert "like radians" in caplog.text
