"""Cells and rows. Layouts are tested through the files that have them: rays and sweep logs."""

import math

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hw_drivers.files.tables import Block, escape, read_tables
from hw_drivers.files.tables.cells import number, unescape
from hw_drivers.files.text import FileError


@pytest.fixture
def table(tmp_path):
    def read(text, max_rows=1000):
        (tmp_path / "f.csv").write_text(text, encoding="utf-8")
        return read_tables(tmp_path / "f.csv", max_rows)[0]

    return read


def numbers(table):
    return Block(table, table.rows, range(len(table.rows[0].cells))).numbers().tolist()


@pytest.mark.parametrize("cell", ["-71.5", "-71,5", "−71.5", "-7.15E+1", "－７１.５", "-71.5 dBm"])
def test_ways_to_write_a_number(cell):
    assert number(cell) == -71.5


@pytest.mark.parametrize("cell", ["", "NaN", "N/A", "#N/A", "-", "null", "-Inf"])
def test_ways_to_write_no_value(cell):
    assert math.isnan(number(cell))


@pytest.mark.parametrize("cell", ["inf", "1e999", "1_0", "(71)", "71-", "1,234.5", "~5", "#REF!"])
def test_what_is_not_a_number(cell):
    assert number(cell) is None


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n3,4.25\n",
        "1,5;-2\n3;4,25\n",
        "1,5\t-2\n3\t4,25",
        '"1,5", -2\n3, "4,25"\n',
        "  1.5   -2 \n  3.0    4.25\n",
        "sep=|\n1.5|-2\n3|4.25\n",
        "```csv\n1.5,-2\n \n# 9,9\n,\n3,4.25\n```\n",
    ],
)
def test_separators(table, text):
    assert numbers(table(text)) == [[1.5, -2], [3, 4.25]]


def test_rows_keep_their_lines(table):
    rows = table('a,1\n\n"b\nc",2\nd,3\n').rows
    assert [(row.line, row.cells[0]) for row in rows] == [(1, "a"), (3, "b\nc"), (5, "d")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("1.5;2\n3;4,5\n", "line 2: '4,5' in column 2 has a comma where '1.5' has a point"),
        ('500,"1,000"\n', "line 1: '1,000' in column 2 may have .* a thousands separator"),
        ("500;1.000\n", "line 1: '1.000' in column 2 may have .* a thousands separator"),
        ('1,2\n3,"4\n5,6\n7,8\n', "line 2: a quotation mark is not closed"),
        ("1,2\n3,\x1b[2J\n", r"line 2: '\\x1b\[2J' in column 2 is not a number"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(table, text, message):
    with pytest.raises(FileError, match=message):
        numbers(table(text))


@pytest.mark.parametrize(
    ("piece", "times", "message"),
    [
        ("1,2\n", 1101, "more rows than the limit of 1,000"),
        ("1,2\n", 1_000_000, "more rows than the limit of 1,000"),
        ("1,", 10_001, "more columns than the limit of 10,000"),
        ("1,", 9_000_001, "more cells than the limit of 9,000,000"),
        ("1", 200_000, "a cell is too long"),
    ],
)
def test_limits(table, piece, times, message):
    with pytest.raises(FileError, match=message):
        table(piece * times)


@given(st.text(min_size=1))
@example("=1+1")
@example("007")
@example("'quoted'")
@example("Zoe\u0308")
@example("100%25")
def test_an_escaped_name_is_text_and_comes_back(name):
    cell = escape(name)
    assert cell[0] == "'" or cell[0].isalnum() or cell[0] == "_"
    assert cell.isprintable()
    assert number(cell) is None
    assert unescape(cell) == name


def test_ordinary_names_are_written_as_they_are():
    assert [escape(name) for name in ("ue-1", "Zoë B", "用户")] == ["ue-1", "Zoë B", "用户"]
