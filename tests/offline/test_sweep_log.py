import csv
import io

import numpy as np
import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st

from bscontrol.offline.sweep_export import beams_csv, rssi_csv
from bscontrol.offline.sweep_log import Layout, SweepLog, read_log
from hw_drivers.files.text import FileError

BEAMS = "0,0,0\n0,90,180\n0,180,360\n0,-90,-180\n"
LABELLED = "b0,0,0,0\nb1,0,90,180\nb2,0,180,360\nb3,0,-90,-180\n"
RSSI = "-60,-70,-80,-75\n-81,,-55.5,-62\n"
READINGS = [[-60, -70, -80, -75], [-81, np.nan, -55.5, -62]]
LONG = "a,0,-60\na,1,-70\na,2,-80\na,3,-75\nb,0,-81\nb,2,-55.5\nb,3,-62\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")

    def save_and_read(beams, rssi, **layout):
        for name, content in (("beams.csv", beams), ("rssi.csv", rssi)):
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log([folder / "beams.csv"], [folder / "rssi.csv"], Layout(**layout))

    return save_and_read


@st.composite
def styles(draw):
    """A function that saves labelled values in one of the ways that people do."""
    separator = draw(st.sampled_from(",;\t"))
    mark = draw(st.sampled_from(".,")) if separator != "," else "."
    heading = draw(st.sampled_from([None, "{}", "Col {}", "X_{}"]))
    first = draw(st.integers(0, 1))
    label = draw(st.sampled_from([None, "{}", "Zoë {}"]))
    title = draw(st.sampled_from([[], [["Hall B at 28 GHz"], []], [["Operator", "Kim"], []]]))
    padded, trailing, gaps = draw(st.tuples(*[st.booleans()] * 3))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    newline = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))

    def save(values, corner):
        rows = [["" if np.isnan(v) else f"{v:.2f}".replace(".", mark) for v in r] for r in values]
        header = [heading.format(first + n) for n in range(values.shape[1])] if heading else None
        if label:
            rows = [[label.format(first + n), *row] for n, row in enumerate(rows)]
            header = header and [corner, *header]
        rows = [row + [""] * trailing for row in ([header] if header else []) + rows]
        above = [row + [""] * (padded * (len(rows[0]) - len(row))) for row in title]
        text = io.StringIO()
        writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=newline)
        for row in above + rows:
            writer.writerows([row] + [[]] * gaps)
        note(text.getvalue())
        return text.getvalue().encode(encoding)

    return save


@settings(max_examples=200)
@given(
    styles(), styles(), st.integers(2, 12), st.integers(4, 14), st.integers(1, 4), st.integers(0)
)
def test_every_mix_of_styles_gives_the_same_log(read, one, other, elements, beams, users, seed):
    rng = np.random.default_rng(seed)
    phases = rng.integers(-32, 32, (beams, elements)) * 22.5
    phases[:2, 1] = 0, 180
    rssi = rng.integers(-360, -200, (users, beams)) / 4
    rssi[rng.integers(users), rng.integers(1, beams)] = np.nan

    log = read(one(phases, "Beam"), other(rssi, "USER"))
    np.testing.assert_array_equal(log.phases_deg, phases)
    np.testing.assert_array_equal(log.rssi_dbm, rssi)


@pytest.mark.parametrize(
    ("rssi", "users"),
    [
        (RSSI, ("ue-1", "ue-2")),
        ("17,-60,-70,-80,-75\n42,-81,,-55.5,-62\n", ("17", "42")),
        (",0,1,2,3\n0,-60,-70,-80,-75\n1,-81,,-55.5,-62\n", ("0", "1")),
        (",user,b0,b1,b2,b3\n0,a,-60,-70,-80,-75\n1,b,-81,,-55.5,-62\n", ("a", "b")),
        ('"V1" "V2" "V3" "V4"\n"a" -60 -70 -80 -75\n"b" -81 NA -55.5 -62\n', ("a", "b")),
        ("# b0 b1 b2 b3\n-6e1 -7e1 -8e1 -7.5e1\n-81 nan -55.5 -62\n", ("ue-1", "ue-2")),
        ("user,-45,-15,15,45\na,-60,-70,-80,-75\nb,-81,,-55.5,-62\n", ("a", "b")),
        (",-45,-15,15,45\na,-60,-70,-80,-75\nb,-81,,-55.5,-62\n", ("a", "b")),
        ("b3,b2,b1,b0,user\n-75,-80,-70,-60,a\n-62,-55.5,,-81,b\n", ("a", "b")),
        ("ue,x_m,b0,b1,b2,b3,note\na,3.5,-60,-70,-80,-75,ok\nb,1,-81,,-55.5,-62,\n", ("a", "b")),
        ("b0,b1,b2,b3\n---,---,---,---\n" + RSSI, ("ue-1", "ue-2")),
        ("Power,,,\nb0,b1,b2,b3\ndBm,dBm,dBm,dBm\n" + RSSI, ("ue-1", "ue-2")),
        ("Runs,1\n" + RSSI, ("ue-1", "ue-2")),
        (LONG, ("a", "b")),
        ("User,Beam,RSSI (dBm)\n" + LONG + "b,1,NaN\n", ("a", "b")),
    ],
)
@pytest.mark.parametrize("beams", [BEAMS, LABELLED], ids=["bare", "labelled"])
def test_layouts_of_readings(read, beams, rssi, users):
    log = read(beams, rssi)
    assert log.users == users
    np.testing.assert_array_equal(log.rssi_dbm, READINGS)


def test_the_long_form_may_count_from_one_unless_the_beams_are_labelled_otherwise(read):
    rssi = "a,4,-75\na,1,-60\n"
    np.testing.assert_array_equal(read(BEAMS, rssi).rssi_dbm, [[-60, np.nan, np.nan, -75]])
    with pytest.raises(FileError, match="'4' in column 2 is none of the 4 beams"):
        read(LABELLED, rssi)


def test_beams_are_matched_by_label_and_elements_by_number(read):
    beams = "name,e10,e11,e9\nleft,90,180,0\nright,-90,-180,0\n"
    for rssi in ("user,Right,Left\na,-70,-60\n", "user,beam,rssi\na,right,-70\na,LEFT,-60\n"):
        log = read(beams, rssi)
        assert log.phases_deg.tolist() == [[0, 90, 180], [0, -90, -180]]
        assert log.rssi_dbm.tolist() == [[-60, -70]]


def test_a_column_of_other_numbers_is_not_an_element_and_is_mentioned(read):
    log = read("beam,angle_deg,e0,e1\n0,0,0,0\n1,30,0,90\n2,90,0,180\n3,-30,0,-90\n", RSSI)
    assert log.phases_deg.shape == (4, 2)
    assert "beams.csv: column 2 is not read" in log.notes[0]


@pytest.mark.parametrize("rssi", [",-70,-80,-75\n", "a,,-70,-80,-75,\n", "-70,-80,-75,\n"])
def test_a_beam_that_nobody_heard_keeps_its_place(read, rssi):
    [row] = read(BEAMS, rssi).rssi_dbm
    assert np.flatnonzero(np.isnan(row)).tolist() == [3 if rssi.startswith("-") else 0]


def test_a_title_in_any_code_page_is_passed_over_but_a_name_is_not(read):
    assert read(BEAMS, ("Измерения\n" + RSSI).encode("cp1251")).rssi_dbm.shape == (2, 4)
    with pytest.raises(FileError, match=r"line 1: .* code page"):
        read(BEAMS, "Иван,-80,-70,-60,-50\nb,-81,,-55,-62\n".encode("cp1251"))


@pytest.mark.parametrize(
    ("beams", "message"),
    [
        ("0,0,0\n0,90\n0,180,360\n", "line 2: 2 cells where the table has 3"),
        ("0,90\n0,0,0\n0,180,360\n", "line 1: 2 cells where the table has 3"),
        ("0,0,0\n0,,180\n0,180,360\n", "line 2: the empty cell in column 2 is not a number"),
        ("0,0,0\nO,90,180\n0,180,360\n", "line 2: 'O' in column 1 is not a number"),
        ("0,0,0\n0,4.5,9\n0,9,18\n", "like radians, codes or dBm; .*--beam-unit"),
        ("0,0,0\n0,30,60\n0,90,120\n", "like radians, codes or dBm; .*--beam-unit"),
        ("e0 (dB),e1 (dB)\n0,0\n0,200\n", "line 1: .* not a heading of phases"),
        ("e0,e1,e3\n" + BEAMS, "line 1: 'e3' in column 3 should be number 2"),
        ("a0,b0,a1,b1\n0,1,0,180\n9,1,90,0\n", "line 1: .* not one series"),
        (LABELLED + "Total,0,180,360\n", "line 5: 'Total' .* does not look like a row of data"),
        ("0\n90\n180\n", "line 1: a beam is a row of 2 to 1,024 phases, not 1"),
        ("0,180\n" * 8193, "more beams than the limit of 8,192"),
        ("e0,e1,e2\n", "line 1: there are no rows of numbers"),
    ],
    ids=range(13),
)
def test_bad_beams(read, beams, message):
    with pytest.raises(FileError, match=rf"beams\.csv.*{message}"):
        read(beams, RSSI)


@pytest.mark.parametrize(
    ("rssi", "message"),
    [
        ("-60,-70,-80\n", "line 1: 3 readings in a row, but .* 4 beams; .*--beams-in"),
        ("-60,-70,-80,-75,-90\n", "line 1: 5 readings in a row"),
        ("-60,-81\n-70,-70\n-80,-55\n", "give a row per user and a column per beam"),
        ("4000,2000000,9000,12000\n", "line 1: '4000' in column 1 .* --rssi-unit linear"),
        ("-6000,-7000,-8000,-7500\n", "line 1: '-7000' in column 2 is too low for dBm"),
        ("a,-60,err,-80,-75\n", "line 1: 'err' in column 3 is not a number"),
        ("a,-60,-70\nb,-61,-70,-80,-75\n", "line 1: 3 cells where the table has 5"),
        ("b0,b1,b2,b3\n(60),(70),(80),(75)\n" + RSSI, "line 2: '.60.' in column 1 is not a number"),
        ("nan,nan,nan,nan\n", "there are no readings"),
        (LONG + "a,4,-61\n", "line 8: '4' in column 2 is none of the 4 beams"),
        (LONG + "Total,3,-61\n", "line 8: 'Total' .* does not look like a row of data"),
        ("a,1,-60\na,2,-70\n", "could be counted from 0 or from 1; set --first-beam"),
        ("user,beam,rssi\na,0,-60,5\n", "line 2: 4 cells .* decimal commas need semicolons"),
        (
            "user,beam,rssi,power\na,0,-60,5\n",
            "line 1: more than one column could be .*--rssi-column",
        ),
        ("".join(f"u{n},0,-60\n" for n in range(257)), "257 users, over the limit of 256"),
    ],
    ids=range(15),
)
def test_bad_readings(read, rssi, message):
    with pytest.raises(FileError, match=rf"rssi\.csv.*{message}"):
        read(BEAMS, rssi)


def test_shuffled_beams_need_labelled_readings(read):
    shuffled = "".join(reversed(LABELLED.splitlines(keepends=True)))
    with pytest.raises(FileError, match="in another order"):
        read(shuffled, RSSI)
    assert read(shuffled, "0,1,2,3\n" + RSSI).rssi_dbm[0].tolist() == READINGS[0][::-1]


AWKWARD = ["=1+1", "@x", "-5", "007", "NaN", "user", "Total", "# a", " a", "a,b;c", '"', "a\r\nb"]
names = st.sampled_from(AWKWARD) | st.text(min_size=1, max_size=128)


@given(st.lists(names, min_size=1, max_size=6, unique=True), st.booleans(), st.integers(0))
def test_an_exported_log_reads_back_exactly(read, users, long, seed):
    rng = np.random.default_rng(seed)
    rssi = np.where(rng.random((len(users), 9)) < 0.5, np.nan, rng.uniform(-99, -40, 9))
    rssi[-1, 4] = -50
    log = SweepLog(rng.integers(0, 1024, (9, 5)) * 360 / 1024, tuple(users), rssi)

    again = read(beams_csv(log), rssi_csv(log, long=long))
    assert again.users == log.users
    np.testing.assert_array_equal(again.phases_deg, log.phases_deg)
    np.testing.assert_array_equal(again.rssi_dbm, log.rssi_dbm)
