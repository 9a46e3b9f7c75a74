"""Wireless InSite's propagation paths: a `.paths.….p2m` file, for one transmitter."""

import re
from collections.abc import Iterator
from itertools import dropwhile
from pathlib import Path

import numpy as np

from hw_drivers.files.tables.cells import number
from hw_drivers.files.text import FileError
from hw_drivers.files.traces.trace import RayFormat, Trace, traced

_INTERACTIONS = re.compile(r"Tx(?:-[A-Za-z]{1,3}){0,100}-Rx[ \t]*$", re.MULTILINE)
_WITH_PHASE = 9  # values in a path's line, from version 3.3 on


def read_paths(path: Path, text: str, told: RayFormat) -> Trace | None:
    if not _INTERACTIONS.search(text):
        if path.suffix.lower() == ".p2m":
            cause = "Wireless InSite output that has no paths; give the .paths.….p2m file"
            raise FileError(path, None, cause)
        return None
    if told.transmitter is not None:
        raise FileError(path, None, "a Wireless InSite file has one transmitter; name none")
    lines = _Lines(path, text)
    users, paths, widths = [], [], set[int]()
    for _ in range(lines.counts("the number of receivers", 1)[0]):
        receiver, count = lines.counts("a receiver and its number of paths", 2)
        if count:
            lines.numbers("a receiver's power, mean delay and spread", 3)
        for _ in range(count):
            values = lines.numbers("a path", *(widths or (_WITH_PHASE - 1, _WITH_PHASE)))
            widths.add(len(values))
            phase = values[3] if len(values) == _WITH_PHASE else 0.0
            users.append(f"rx{receiver}")
            paths.append((values[-5], values[2], phase, values[-2], values[-1]))
            lines.skip_points(values[1])
    lines.finish()
    quantities = np.array(paths).reshape(-1, 5).T
    propagate = None if _WITH_PHASE in widths else told
    return traced(path, users, [0] * len(users), quantities, propagate=propagate)


class _Lines:
    def __init__(self, path: Path, text: str) -> None:
        self._path, self._line = path, 0
        words = ((n, line.split()) for n, line in enumerate(text.split("\n"), 1))
        data = ((n, cells) for n, cells in words if cells and not cells[0].startswith(("#", "```")))
        self._rest: Iterator[tuple[int, list[str]]]
        self._rest = dropwhile(lambda line: number(line[1][0]) is None, data)

    def numbers(self, what: str, *widths: int) -> list[float]:
        cells = self._next(what)
        values = [value for value in map(number, cells) if value is not None]
        if len(values) != len(cells) or len(cells) not in widths:
            raise self._error(what)
        return values

    def counts(self, what: str, width: int) -> list[int]:
        values = self.numbers(what, width)
        if not all(value.is_integer() and 0 <= value < 1e9 for value in values):
            raise self._error(what)
        return [int(value) for value in values]

    def skip_points(self, interactions: float) -> None:
        """The line such as Tx-R-Rx, and then where each of those is."""
        what = "a path's interactions, such as Tx-R-Rx"
        if not (self._next(what)[0].lower().startswith("tx") and 0 <= interactions < 1000):
            raise self._error(what)
        for _ in range(int(interactions) + 2):
            if len(self._next("a point's x, y and z")) != 3:
                raise self._error("a point's x, y and z")

    def finish(self) -> None:
        if extra := next(self._rest, None):
            self._line = extra[0]
            raise self._error("no more receivers")

    def _next(self, what: str) -> list[str]:
        self._line, cells = next(self._rest, (self._line, []))
        if not cells:
            raise FileError(self._path, self._line, f"cut short, before {what}")
        return cells

    def _error(self, what: str) -> FileError:
        return FileError(self._path, self._line, f"a Wireless InSite paths file has {what} here")
