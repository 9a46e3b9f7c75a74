"""One codebook and one pair of users, in each form that labs keep them in."""

from pathlib import Path

import numpy as np
import pytest
from openpyxl import Workbook
from scipy.io import savemat

from bscontrol.offline.sweep_log import Layout, average, read_log

rng = np.random.default_rng(0)
CODES = rng.integers(0, 4, (12, 5))
DEGREES = CODES * 90
WEIGHTS = np.exp(1j * np.radians(DEGREES)) / np.sqrt(5)
RSSI = rng.integers(-90, -60, (2, 12))
DOOR, DESK = RSSI
ANGLES = np.degrees(np.arcsin(np.linspace(-0.9, 0.9, 12))).round(1)
HEADINGS = ",".join(f"b{beam}" for beam in range(12))


def table(rows, header=None, separator=","):
    lines = [separator.join(map(str, row)) for row in rows]
    return "\n".join([header] * bool(header) + lines) + "\n"


def long(row, header, users=("door", "desk")):
    """`row` makes the cells from a user, a beam and a reading."""
    pairs = zip(users, RSSI, strict=False)
    return table((row(u, b, dbm) for u, heard in pairs for b, dbm in enumerate(heard)), header)


def by_channel(row, header):
    return table((row(b, n, CODES[b, n]) for n in range(5) for b in range(12)), header)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("beams.csv").write_text(table(DEGREES))
    Path("rssi.csv").write_text(table(RSSI))


def read(beams="beams.csv", rssi="rssi.csv", **layout):
    """Each is a file's name, its content, or a list of names."""

    def sources(given, name):
        if isinstance(given, list):
            return list(map(Path, given))
        if "\n" in given:
            Path(name).write_text(given, encoding="utf-8")
        return [Path(name if "\n" in given else given)]

    return read_log(sources(beams, "beams.csv"), sources(rssi, "rssi.csv"), Layout(**layout))


def assert_holds(log, rssi=RSSI, degrees=DEGREES):
    turns = np.exp(1j * np.radians([log.phases_deg, degrees]))
    np.testing.assert_allclose(*turns, atol=1e-3)
    np.testing.assert_allclose(log.rssi_dbm, rssi, atol=1e-3)


CODEBOOKS = {
    "codes": (table(CODES), {}),
    "labelled codes": (table(([b, *row] for b, row in enumerate(CODES))), {}),
    "codes of more bits": (table(CODES * 16), {"beam_unit": "codes", "bits": 6}),
    "codes for a finer beam": (table(CODES), {"bits": 6}),
    "digits": (table(CODES, separator=""), {}),
    "headed digits": (table(enumerate(table(CODES, separator="").split()), "sector,phases"), {}),
    "radians": (table(np.radians(DEGREES).round(4)), {}),
    "unwrapped radians": (table(np.radians(DEGREES + 360 * CODES)), {"beam_unit": "radians"}),
    "headed radians": (table(np.radians(DEGREES * 401), "0 rad,1 rad,2 rad,3 rad,4 rad"), {}),
    "NumPy's weights": (table(WEIGHTS, separator=" "), {}),
    "MATLAB's weights": (table([f"{w.real:.4f} + {w.imag:.4f}i" for w in r] for r in WEIGHTS), {}),
    "short weights": (table(np.array(["1", "i", "-1", "-1i"])[CODES], "a,b,c,d,e"), {}),
    "parts": (table(WEIGHTS.view(float), ",".join(f"re{n},im{n}" for n in range(5))), {}),
    "columns": (table(DEGREES.T), {"beams_in": "columns"}),
    "headed columns": (
        table(([n, *r] for n, r in enumerate(DEGREES.T)), f"element,{HEADINGS}"),
        {},
    ),
    "channels": (
        by_channel(lambda b, n, c: ("TX", b + 1, n + 1, 0, c * 90), "Mode,BeamID,ch,ch_sw,ch_deg")
        + "RX,1,1,1,45\n",
        {},
    ),
    "channels' codes": (by_channel(lambda *cells: cells, "beam,element,phase_code"), {}),
    "channels' parts": (
        by_channel(lambda b, n, c: (b, n, (1j**c).real, (1j**c).imag), "beam,antenna,re,im"),
        {},
    ),
}


@pytest.mark.parametrize("form", CODEBOOKS)
def test_codebooks(form):
    text, layout = CODEBOOKS[form]
    assert_holds(read(text, **layout))


def test_codes_counted_from_one_differ_by_a_common_phase():
    assert_holds(read(table(CODES + 1)), degrees=DEGREES + 90)


def test_a_column_of_codes_that_counts_is_still_an_element():
    codes = np.outer(np.arange(8), [0, 3, 2, 1]) % 8
    codes[1, 0] = 0
    assert_holds(read(table(codes), table(RSSI[:, :8])), RSSI[:, :8], codes * 45)
    with pytest.raises(ValueError, match="could be codes or labels; add a header"):
        read(table(codes[:, ::-1]))


@pytest.mark.parametrize(
    ("text", "layout", "message"),
    [
        (table(CODES), {"beam_unit": "codes", "bits": 1}, "exceed 1 bits"),
        (table(CODES % 3), {}, "--beam-unit"),
        (table(CODES % 3), {"beam_unit": "codes"}, "set --bits"),
        (table(RSSI.T), {}, "like radians, codes or dBm"),
        ("1230\n123\n3210\n", {}, "line 2: '123' .* dropped its zeros"),
        ("1,1i\n0,-1i\n", {}, "line 2: '0' in column 1 turns an element off"),
        (table(ANGLES[:, None]), {}, "a list of steering angles"),
        ("beam,ch,phase\n1,1,0\n1,2,180\n2,1,0\n", {}, "line 4: .* lacks some of the 2 channels"),
        ("beam,ch,phase\n1,1,0\n1,2,180\n1,1,90\n", {}, "line 4: .* has a phase in this beam"),
        ("beam,ch,ch_sw,ch_deg\n1,1,0,0\n1,2,1,180\n", {}, "line 3: .* switches a channel"),
        ("BeamID,beam_theta,ch,ch_deg\n1,30,,\n", {}, "given by its angle alone"),
    ],
)
def test_doubtful_codebooks(text, layout, message):
    with pytest.raises(ValueError, match=message):
        read(text, **layout)


def test_a_taper_is_mentioned():
    log = read(table(WEIGHTS * [0.5, 1, 1, 1, 0.5]))
    assert_holds(log)
    assert "differ in amplitude by 6.0 dB" in log.notes[0]


NAMED, NUMBERED, ONE = ("door", "desk"), ("ue-1", "ue-2"), ("ue-1",)
BOTH = list(zip(range(12), DOOR, DESK, strict=True))
READINGS = {
    "a value a line": (table(DOOR[:, None]), {}, ONE),
    "a headed value a line": (table(DOOR[:, None], "RSSI (dBm)"), {}, ONE),
    "mW": (table(10 ** (DOOR[:, None] / 10)), {"rssi_unit": "mw"}, ONE),
    "headed watts": (table(enumerate(10 ** (DOOR / 10 - 3)), "beam,Power (W)"), {}, ONE),
    "a row of units": (table(10 ** (RSSI / 10), f"{HEADINGS}\n{'mW,' * 11}mW"), {}, NUMBERED),
    "dBW": (table(RSSI - 30), {"rssi_unit": "dbw"}, NUMBERED),
    "beam and power": (table(list(enumerate(DOOR, 1))[::-1]), {}, ONE),
    "NumPy's text": (table([f"{x:.18e}" for x in row] for row in BOTH[::-1]), {}, NUMBERED),
    "remarks": (table([(*row, "ok") for row in BOTH], "beam,door,desk,remark"), {}, NAMED),
    "angle and power": (table(zip(ANGLES, DOOR, strict=True)), {}, ONE),
    "headed angle and power": (table(zip(ANGLES, DOOR, strict=True), "angle,rssi"), {}, ONE),
    "a column a user": (table(RSSI.T), {}, NUMBERED),
    "a named column a user": (table(RSSI.T, "door,desk"), {}, NAMED),
    "beams and users": (table(BOTH[::-1], "beam,door,desk"), {}, NAMED),
    "beams and numbered users": (table(BOTH, "Beam,17,42"), {}, ("17", "42")),
    "bare beams and users": (table(BOTH), {}, NUMBERED),
    "chosen users": (
        table(BOTH, "n,door,desk"),
        {"beam_column": "n", "rssi_columns": NAMED},
        NAMED,
    ),
    "other names": (long(lambda *cells: cells, "RNTI,SSB index,SS-RSRP"), {}, NAMED),
    "an unknown name": (long(lambda *cells: cells, "user,beam,level"), {}, NAMED),
    "a sounder": (long(lambda _, b, p: (0, b, 1, p), "tx_beam,rx_beam,mcs,pRx", "a"), {}, ONE),
    "flags": (
        long(lambda u, b, p: (p, 3, b, u), "y,rssi,x,who"),
        {"beam_column": "X", "rssi_columns": ("y",), "user_column": "who"},
        NAMED,
    ),
    "columns by number": (
        long(lambda u, b, p: (1.5, p, b, u), None),
        {"beam_column": "3", "rssi_columns": ("2",), "user_column": "4"},
        NAMED,
    ),
    "a user column in a block": (
        table([(7, "door", *DOOR), (8, "desk", *DESK)], f"ue,who,{HEADINGS}"),
        {"user_column": "who"},
        NAMED,
    ),
    "users at two times": (table([(0.5, *DOOR), (1.5, *DESK)], f"time,{HEADINGS}"), {}, NUMBERED),
    "a best beam": (table([(3, *DOOR), (4, *DESK)], f"beam,{HEADINGS}"), {}, ("3", "4")),
    "a row of angles": (table([ANGLES, *RSSI]), {}, NUMBERED),
    "a row of negative angles": (table([range(-60, 0, 5), *RSSI]), {}, NUMBERED),
    "a labelled row of angles": (
        table([("steer", *ANGLES), ("door", *DOOR), ("desk", *DESK)]),
        {},
        NAMED,
    ),
    "picked rows": (table([DESK, DOOR, *[DESK] * 999]), {"pick": ("2,900",)}, ("ue-2", "ue-900")),
    "picked users": (
        long(lambda _, *cells: cells, "beam,rssi"),
        {"pick": ("door=1-12", "desk=13-24")},
        NAMED,
    ),
    "rows by value": (
        long(lambda u, b, p: (b, u, p), "tx_beam,rx_beam,rssi", (5, 6)),
        {"where": ("rx_beam=5.0",)},
        ONE,
    ),
    "no-break spaces": (
        long(lambda u, b, p: (u.replace(" ", " \xa0\u202f"[b % 3]), b, p), None, ["a\u200b b"]),
        {},
        ("a b",),
    ),
}


@pytest.mark.parametrize("form", READINGS)
def test_readings(form):
    text, layout, users = READINGS[form]
    log = read(rssi=text, **layout)
    assert log.users == users
    assert_holds(log, RSSI[: len(users)])


@pytest.mark.parametrize(
    ("text", "layout", "message"),
    [
        (long(lambda _, b, p: (b, b % 2, p), "tx_beam,rx_beam,rssi"), {}, "--beam-column"),
        (long(lambda _, b, p: (b, p + 9, p), "beam,rssi,pRx"), {}, "--rssi-column .* rssi, pRx"),
        (long(lambda _, b, p: (b, 35, p), "beam,temp,level"), {}, "--rssi-column"),
        (long(lambda *cells: cells, "spot,beam,rssi"), {}, "'spot' may name users; .*--user-col"),
        (long(lambda _, b, p: (b, p), "x,y"), {}, "--beam-column and --rssi-column to two of x, y"),
        (table(BOTH, "beam,a,b"), {"rssi_columns": ("c",)}, "no column is headed 'c'"),
        (table(BOTH, "beam,a,b"), {"where": ("a=1",)}, "no row has '1'"),
        (table([np.roll(ANGLES / 2, 6), *RSSI]), {}, "line 1: .* looks like steering angles"),
        (table([*RSSI, ANGLES.clip(max=60)]), {}, "line 3: .* looks like steering angles"),
        (table([DOOR] * 300), {}, "300 users, over the limit of 256; choose rows with --pick"),
        (table(RSSI), {"pick": ("3",)}, "not within its rows, 1 to 2"),
        (table(RSSI), {"pick": ("a=1", "b=1-2")}, "twice"),
        (table(RSSI), {"pick": ("first",)}, "--pick takes rows as"),
        (table(RSSI), {"rssi_unit": "mw"}, "is negative"),
    ],
    ids=range(14),
)
def test_doubtful_readings_name_the_flag(text, layout, message):
    with pytest.raises(ValueError, match=message):
        read(rssi=text, **layout)


def angles(spelling, values=ANGLES):
    return ",".join(map(spelling.format, values))


def pointed(header, *before):
    return table(zip(*before, ANGLES, *DEGREES.T, strict=True), f"{header},e0,e1,e2,e3,e4")


BY_COLUMN = table(([n, *row] for n, row in enumerate(DEGREES.T)), f"element,{angles('{}')}")
BACKWARDS = [(name, *heard[::-1]) for name, heard in zip(NAMED, RSSI, strict=True)]
BACKWARD_ROWS = list(zip(ANGLES, DOOR, DESK, strict=True))[::-1]


@pytest.mark.parametrize(
    "beams",
    [pointed("beam"), pointed("angle_deg"), pointed("beam,Azimuth (°)", range(12)), BY_COLUMN],
    ids=["labels", "a column", "beside labels", "a header"],
)
@pytest.mark.parametrize(
    "rssi",
    [
        *(
            table(BACKWARDS, f"user,{angles(spelling, ANGLES[::-1])}")
            for spelling in ("{}", "{:+.2f}", "{:.0f}°", "az_{}")
        ),
        table([ANGLES[::-1], *RSSI[:, ::-1]]),
        table(BACKWARD_ROWS),
        table(BACKWARD_ROWS, "angle,door,desk"),
        table(BACKWARD_ROWS, "angle,ue1,ue2"),
        long(lambda user, b, _: (user, ANGLES[~b], RSSI[NAMED.index(user), ~b]), "ue,angle,rssi"),
    ],
    ids=range(9),
)
def test_beams_are_matched_by_their_angles(beams, rssi):
    assert_holds(read(beams, rssi))


@pytest.mark.parametrize("others", [(90 - ANGLES).round(1), ["n/a", *ANGLES[1:]]])
def test_other_angles_than_the_codebooks_are_matched_by_position_with_a_note(others):
    log = read(pointed("angle"), table(zip(others, *RSSI, strict=True), "angle,door,desk"))
    assert_holds(log)
    assert "matched by position" in log.notes[-1]


def by_user(header, *columns, numbered):
    rows = zip(*[range(12)] * numbered, *columns, strict=True)
    return table(rows, "beam," * numbered + header)


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize(
    ("header", "columns", "users"),
    [
        ("lab_dbm,desk_dbw", (DOOR, DESK - 30), ("lab_dbm", "desk_dbw")),
        ("lab_dbm,desk_mw", (DOOR, 10 ** (DESK / 10)), ("lab_dbm", "desk_mw")),
        ("lab_dbm,desk", RSSI, ("lab_dbm", "desk")),
        ("door,desk,max_rssi", (*RSSI, RSSI.max(axis=0)), NAMED),
        ("door,desk,Average", (*RSSI, RSSI.mean(axis=0)), NAMED),
        ("rssi_mean,rssi_min,rssi_max", (DOOR, DOOR - 2, DOOR + 2), ("rssi_mean",)),
        ("rssi,rssimin,rssimax", (DOOR, DOOR - 2, DOOR + 2), ("rssi",)),
        ("mean,min,max", (DOOR, DOOR - 2, DOOR + 2), ("mean",)),
        ("door,doorMin,desk,deskMin", (DOOR, DOOR - 2, DESK, DESK - 2), NAMED),
    ],
)
def test_columns_that_may_or_may_not_be_users_must_be_chosen(header, columns, users, numbered):
    text = by_user(header, *columns, numbered=numbered)
    with pytest.raises(ValueError, match=f"--rssi-column to one of .*{users[-1]}"):
        read(rssi=text)
    assert_holds(read(rssi=text, rssi_columns=users), RSSI[: len(users)])


@pytest.mark.parametrize("numbered", [True, False])
def test_each_user_has_the_unit_of_its_heading(numbered):
    text = by_user("door_mean_mw,desk_mean_dbw", 10 ** (DOOR / 10), DESK - 30, numbered=numbered)
    assert_holds(read(rssi=text))


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("users", [NAMED, ("rssi",)])
@pytest.mark.parametrize(
    "noise", [["noise_floor"], ["noise_a_dbm"], ["rx_noise_dbm"], ["door_noise", "desk_noise"]]
)
def test_noise_is_no_user_and_is_mentioned(noise, users, numbered):
    columns = *RSSI[: len(users)], *(DESK // 10 - 90 for _ in noise)
    log = read(rssi=by_user(",".join([*users, *noise]), *columns, numbered=numbered))
    assert_holds(log, RSSI[: len(users)])
    assert any(noise[-1] in note and "--noise-dbm" in note for note in log.notes)


def test_as_many_columns_as_beams_are_not_beams_if_one_is_of_angles_or_noise():
    rows = zip(DOOR[:4], ANGLES, [-95] * 4, DESK, strict=False)
    log = read(table(DEGREES[:4]), table(rows, "door,angle,noise,desk"))
    assert_holds(log, RSSI[:, :4], DEGREES[:4])


def test_other_quantities_beside_the_readings_are_passed_over():
    columns = DOOR, [0.1] * 12, DESK + 50, [-73.9] * 12, DESK + 75
    assert_holds(read(rssi=by_user("rssi,tx_w,evm,lon,snr", *columns, numbered=True)), [DOOR])


def test_a_raw_log_has_gaps_and_may_not_show_its_first_beam():
    log = read(rssi="beam,rssi\n2,-60\n3,NaN\nNaN,-70\n2,-62\n5,-80\n", first_beam=1)
    heard = average(log.users, log.rssi_dbm)
    assert heard.repeats.tolist() == [[0, 2, 0, 0, 1, *[0] * 7]]
    assert "1 of its rows name no beam" in log.notes[0]


def test_text_that_changes_nothing_does_not_split_a_user_but_a_near_name_is_noted():
    rows = [(state, beam, dbm) for state in ("ok", "OK.") for beam, dbm in enumerate(DOOR)]
    assert set(read(rssi=table(rows, "state,beam,rssi")).users) == {"ue-1"}
    assert "'ok' and 'OK.' are taken for two" in read(rssi=table(rows, "ue,beam,rssi")).notes[0]


def test_raw_power_of_any_scale_keeps_its_ratios():
    log = read(rssi=table(10 ** (RSSI / 10 + 15)), rssi_unit="linear")
    assert np.ptp(log.rssi_dbm - RSSI) < 1e-9
    assert log.rssi_dbm.max() <= 0


@pytest.mark.parametrize(
    "text",
    [
        table([("a", *DOOR), ("a", *DOOR - 10)]),
        table([(0.5, *DOOR), (1.5, *DOOR - 10)], f"time_s,{HEADINGS}"),
        table([(1, *DOOR), (2, *DOOR - 10), (3, *[""] * 12)], f"sweep,{HEADINGS}"),
        table([*enumerate(DOOR), *enumerate(DOOR - 10)]),
        table(zip(range(12), DOOR, DOOR - 10, strict=True), "beam,Sweep 1,Sweep 2"),
        table([*enumerate(DOOR), *enumerate(DOOR - 10)], "beam,rssi"),
    ],
)
def test_repeats_are_averaged_as_power(text):
    log = read(rssi=text)
    heard = average(log.users, log.rssi_dbm)
    np.testing.assert_allclose(heard.rssi_dbm, [DOOR + 10 * np.log10(0.55)])
    assert heard.scatter_db == pytest.approx([10 / np.sqrt(2)])


def test_files_side_by_side_and_a_file_a_user():
    for name, rows in {
        "b1": DEGREES[:7], "b2": DEGREES[7:], "r1": RSSI[:, :7], "r2": RSSI[:, 7:],
        "door": DOOR[:, None], "desk": DESK[:, None], "short": RSSI[:1, 7:],
    }.items():  # fmt: skip
        Path(name).write_text(table(rows))
    assert_holds(read(["b1", "b2"], ["r1", "r2"]))
    assert_holds(read(["b1", "b2"], ["r1", "r2"], pick=("2",)), [DESK])
    assert_holds(read(["b1", "b2"]))
    log = read(rssi=["door", "desk"])
    assert_holds(log)
    assert log.users == NAMED
    with pytest.raises(ValueError, match="short: its rows do not line up"):
        read(["b1", "b2"], ["r1", "short"])


@pytest.mark.parametrize("beams", [WEIGHTS, WEIGHTS.T, DEGREES.T, CODES.astype(np.uint8)])
@pytest.mark.parametrize("rssi", [RSSI, RSSI.T.astype(np.float32)])
def test_arrays_either_way_round(beams, rssi):
    arrays = {"cb": beams, "rss": rssi, "fc": 28e9, "angles": ANGLES}
    np.savez_compressed("log.npz", **arrays)
    savemat("log.mat", {"run": arrays | {"place": "hall"}}, do_compression=True)
    np.save("beams.npy", beams)
    np.save("rssi.npy", rssi)
    for sources in (["log.npz"] * 2, ["log.mat"] * 2, ["beams.npy", "rssi.npy"]):
        assert_holds(read(*sources))
    assert_holds(read("log.mat:run.cb", "log.npz:rss"))


def test_arrays_that_could_both_be_meant_are_listed():
    np.savez("log.npz", before=RSSI, after=RSSI + 1)
    with pytest.raises(ValueError, match=r"log.npz:NAME, of before \(2 × 12\), after"):
        read(rssi="log.npz")
    assert_holds(read(rssi="log.npz:before"))


def test_vectors_and_records_are_columns():
    columns = {"ue": np.repeat(NAMED, 12), "beam": np.tile(range(12), 2), "rssi": RSSI.ravel()}
    np.savez("log.npz", **columns)
    np.save("log.npy", np.rec.fromarrays(list(columns.values()), names=list(columns)))
    for source in ("log.npz", "log.npy"):
        assert read(rssi=source).users == NAMED
        assert_holds(read(rssi=source))


def test_a_workbook():
    book = Workbook()
    book.active.append(["Measured in hall B"])
    gap = RSSI.astype(float)
    gap[1, -1] = np.nan
    heard = [["Readings"], [], ["user", *HEADINGS.split(",")]]
    heard += [["door", *DOOR.tolist()], ["desk", *DESK.tolist()[:-1]]]
    for title, rows in (("Codebook", DEGREES.tolist()), ("Run 1", heard)):
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("log.xlsx")
    assert_holds(read("log.xlsx", "log.xlsx"), gap)
    assert read(rssi="log.xlsx:Run 1").users == NAMED
    with pytest.raises(ValueError, match="no sheet 'Run 2', only Sheet, Codebook, Run 1"):
        read(rssi="log.xlsx:Run 2")
