"""What a log's owner says about its files."""

import re
from dataclasses import dataclass
from typing import Literal

from hw_drivers.files.tables import Table
from hw_drivers.limits import MAX_NAME_LENGTH

BeamUnit = Literal["degrees", "radians", "codes", "complex"]
RssiUnit = Literal["dbm", "dbw", "mw", "w", "linear"]


@dataclass(frozen=True, slots=True)
class Layout:
    """Each field is the flag of that name. None is to be told from the files."""

    encoding: str | None = None
    beam_unit: BeamUnit | None = None
    bits: int | None = None
    beams_in: Literal["rows", "columns"] | None = None
    rssi_unit: RssiUnit | None = None
    beam_column: str | None = None
    rssi_columns: tuple[str, ...] = ()
    user_column: str | None = None
    first_beam: int | None = None
    where: tuple[str, ...] = ()
    pick: tuple[str, ...] = ()

    def conditions(self) -> dict[str, list[str]]:
        """The values that `where` allows in each column."""
        allowed: dict[str, list[str]] = {}
        for condition in self.where:
            column, equals, value = map(str.strip, condition.partition("="))
            if not (column and equals):
                raise ValueError(f"--where takes COLUMN=VALUE, not {condition!r}")
            allowed.setdefault(column, []).append(value)
        return allowed

    def picked(self, table: Table, rows: int) -> dict[int, str | None]:
        """The rows to read, counted from 0, each with the user that `pick` gives it."""
        if not self.pick:
            return dict.fromkeys(range(rows))
        picked: dict[int, str | None] = {}
        for choice in self.pick:
            name, _, spans = map(str.strip, choice.rpartition("="))
            for span in spans.split(","):
                match = re.fullmatch(r" *([0-9]{1,9})(?:-([0-9]{1,9}))? *", span)
                if not match or len(name) > MAX_NAME_LENGTH:
                    raise ValueError(f"--pick takes rows as 3,10-20 or door=1-50, not {choice!r}")
                first, last = int(match[1]), int(match[2] or match[1])
                if not 1 <= first <= last <= rows:
                    raise table.error(None, f"--pick {span} is not within its rows, 1 to {rows:,}")
                if any(row in picked for row in range(first - 1, last)):
                    raise ValueError(f"--pick has some of the rows {span} twice")
                picked |= dict.fromkeys(range(first - 1, last), name or None)
        return picked
