"""What headings and labels say: which are numbered, and which only name the rows."""

import re
from collections.abc import Sequence
from itertools import pairwise

from hw_drivers.files.tables.cells import key, whole_number
from hw_drivers.files.tables.rows import Block
from hw_drivers.files.units import split_unit

_LABEL_HEADING = re.compile(
    "(beam|codeword|probe|sector|user|ue|rnti|imsi|mac|element|antenna|row|unnamed0)?"
    "(id|idx|index|no|nr|num|number|name|label)?"
)
_NOT_PHASES = re.compile("(?<![a-z])(gain|amp(litude)?|mag|dbm?)(?![a-z])", re.I)
_SERIAL = re.compile(r"(?![-−–])([^0-9]*)([0-9]{1,9})(?:[.,]0+)?([^0-9]*)")


def heads_labels(heading: str) -> bool:
    """Whether a heading is blank, or is one such as "beam" or "User ID"."""
    return bool(_LABEL_HEADING.fullmatch(key(heading)))


def is_count(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, in any order."""
    found = set(map(whole_number, cells))
    return any(found == set(range(first, first + len(cells))) for first in (0, 1))


def serial_numbers(labels: Sequence[str]) -> list[int] | None:
    """The numbers in labels that differ in nothing else, such as "beam 2" and "Beam 10"."""
    wholes = [value for value in map(whole_number, labels) if value is not None]
    if wholes and len(wholes) == len(labels) and max(wholes) < 10**9:
        return wholes
    parts = [match for label in labels if (match := _SERIAL.fullmatch(label.casefold()))]
    if len(parts) < len(labels) or len({(part[1], part[3]) for part in parts}) != 1:
        return None
    return [int(part[2]) for part in parts]


def serial_order(labels: Block) -> list[int]:
    """The order that sorts numbered labels, which must have no gap. Others stay as they are."""
    cells = list(labels.cells())
    numbers = serial_numbers(cells) or range(len(cells))
    order = sorted(range(len(cells)), key=numbers.__getitem__)
    for before, after in pairwise(order):
        if numbers[after] != numbers[before] + 1:
            raise labels.error(after, f"should be number {numbers[before] + 1}")
    return order


def phase_unit(values: Block, header: Block | None) -> str:
    """The unit that the headings state, if any. They must be of one series of phases."""
    if header is None:
        return ""
    headings = list(header.cells())
    for index, heading in enumerate(headings):
        if _NOT_PHASES.search(heading):
            raise header.error(index, "is not a heading of phases")
    series = {key(re.sub(r"\d", "", heading)) for heading in headings if re.search(r"\d", heading)}
    if len(series) > 1:
        cause = "the numbered columns are not one series; keep one column of phases per element"
        raise header.table.error(header.rows[0], cause)
    stated = [split_unit(word)[1] for word in re.findall(r"[^\W\d_]+|°", headings[0])]
    known = (unit for unit in (values.unit, *stated) if unit in ("degrees", "radians", "codes"))
    return next(known, "")
