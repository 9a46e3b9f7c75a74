"""The NIST Q-D channel model's output: `qdOutput.json`, or a `Tx0Rx1.txt` for each link."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hw_drivers.array import Floats
from hw_drivers.files.tables import Block
from hw_drivers.files.tables.cells import number, whole_number
from hw_drivers.files.tables.columns import filled
from hw_drivers.files.tables.delimited import text_table
from hw_drivers.files.text import FileError, read_leniently
from hw_drivers.files.traces.trace import MAX_RAYS, RayFormat, Trace, traced

_QUANTITIES = ("Delay", "Gain", "Phase", "AODEL", "AODAZ")  # in the order of a text file's lines
_LINES_A_STEP = 7
_LINK_FILE = re.compile(r"Tx([0-9]+)Rx([0-9]+)\.txt", re.IGNORECASE)
_BETWEEN_LINKS = re.compile(r"[\s,\[\]]*")
# A count alone on its line, and then a delay of less than a millisecond.
_FIRST_STEP = re.compile(
    r'^\W*[1-9][0-9]*[ \t,;"]*\n\W*([0-9]+([.,][0-9]*)?e[-−][0-9]|0[.,]000)', re.I | re.M
)

Step = tuple[str, int, Floats]  # the user, the snapshot, and its quantities (5, paths)


def read_json(path: Path, text: str, told: RayFormat) -> Trace | None:
    if not (re.match(r"[\s\[]*\{", text) and '"AODAZ"' in text):
        return None
    links = list(_links(path, text))
    senders, receivers = (_names(links, end) for end in ("TX", "RX"))
    chosen = told.chosen(path, dict.fromkeys(senders))
    ours: dict[str, tuple[int, dict[str, Any]]] = {}
    for (line, link), sender, receiver in zip(links, senders, receivers, strict=True):
        if sender == chosen and ours.setdefault(receiver, (line, link))[1] is not link:
            raise FileError(path, line, f"the link to {receiver} is there twice")
    steps = (step for name, at in ours.items() for step in _json_steps(path, f"rx{name}", *at))
    return _trace(path, steps, told)


def _links(path: Path, text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each with its line. They may be a line each, or laid out as one list."""
    decoder, end, counted, line = json.JSONDecoder(parse_int=float), 0, 0, 1
    while (gap := _BETWEEN_LINKS.match(text, end)) and (start := gap.end()) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        try:
            link, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError):
            raise FileError(path, line, "this NIST Q-D link is damaged or cut short") from None
        if not (isinstance(link, dict) and link.keys() >= {"TX", "RX", *_QUANTITIES}):
            needed = ", ".join(("TX", "RX", *_QUANTITIES))
            raise FileError(path, line, f"a NIST Q-D link needs all of {needed}")
        if not all(isinstance(link.get(k, 0.0), float) for k in ("TX", "RX", "PAA_TX", "PAA_RX")):
            raise FileError(path, line, "a NIST Q-D link's nodes and arrays must be numbers")
        yield line, link


def _names(links: list[tuple[int, dict[str, Any]]], end: str) -> list[str]:
    """Of one end of each link: its node, or `node/array` if the node has several arrays."""
    ends = [(f"{link[end]:g}", f"{link.get('PAA_' + end, 0):g}") for _, link in links]
    arrays = defaultdict[str, set[str]](set)
    for node, array in ends:
        arrays[node].add(array)
    return [node if len(arrays[node]) == 1 else f"{node}/{array}" for node, array in ends]


def _json_steps(path: Path, user: str, line: int, link: dict[str, Any]) -> Iterator[Step]:
    # MATLAB writes a list of one as the bare value.
    series = [link[name] if isinstance(link[name], list) else [link[name]] for name in _QUANTITIES]
    try:
        for snapshot, step in enumerate(zip(*series, strict=True)):
            yield user, snapshot, np.array([np.ravel(np.array(each, float)) for each in step])
    except (ValueError, TypeError):
        cause = f"{', '.join(_QUANTITIES)} must each hold a number for every step and path"
        raise FileError(path, line, cause) from None


def read_link(path: Path, text: str, told: RayFormat) -> Trace | None:
    named = _LINK_FILE.fullmatch(path.name)
    if not _FIRST_STEP.search(text[:4096]) and not (named and re.match(r"\s*0\s*\n", text)):
        return None
    told.chosen(path, [named[1] if named else "0"])
    return _trace(path, _text_steps(path, text, f"rx{named[2] if named else 1}"), told)


def read_folder(folder: Path, told: RayFormat) -> Trace | None:
    named = filter(None, (_LINK_FILE.fullmatch(path.name) for path in folder.iterdir()))
    links = sorted((int(match[1]), int(match[2]), folder / match[0]) for match in named)
    if not links:
        whole = folder / "qdOutput.json"
        return read_json(whole, read_leniently(whole), told) if whole.is_file() else None
    chosen = told.chosen(folder, dict.fromkeys(str(sender) for sender, _, _ in links))
    ours = ((path, f"rx{receiver}") for sender, receiver, path in links if str(sender) == chosen)
    steps = (step for path, user in ours for step in _text_steps(path, read_leniently(path), user))
    return _trace(folder, steps, told)


def _text_steps(path: Path, text: str, user: str) -> Iterator[Step]:
    # The last steps may have one path or none, and so not show the separator.
    separator = next((each for each in ";\t," if each in text), "")
    table = text_table(path, text, 2 * MAX_RAYS, separator)
    rows, snapshot = table.rows, 0
    at = next((n for n, row in enumerate(rows) if number(row.cells[0]) is not None), 0)
    while at < len(rows):
        count = whole_number(rows[at].cells[0])
        if count is None or filled(rows[at]) != 1:
            raise table.error(rows[at], "a step of NIST Q-D's text begins with its number of paths")
        lines = rows[at + 1 : at + 1 + _LINES_A_STEP * (count > 0)]
        if count:
            short = next((row for row in lines if filled(row) != count), None)
            if short or len(lines) < _LINES_A_STEP:
                cause = f"a NIST Q-D step of {count} paths needs seven lines of {count} values"
                raise table.error(short or rows[-1], cause)
            block = Block(table, lines[: len(_QUANTITIES)], range(count))
            yield user, snapshot, block.numbers(missing=True)
        at, snapshot = at + 1 + len(lines), snapshot + 1


def _trace(path: Path, steps: Iterable[Step], told: RayFormat) -> Trace:
    users: list[str] = []
    snapshots: list[int] = []
    blocks = [np.empty((len(_QUANTITIES), 0))]
    for user, snapshot, block in steps:
        users += [user] * block.shape[1]
        snapshots += [snapshot] * block.shape[1]
        blocks.append(block)
        if max(len(users), len(blocks)) > MAX_RAYS:
            raise FileError(path, None, f"more paths or steps than the limit of {MAX_RAYS:,}")
    quantities = np.hstack(blocks)
    quantities[2] = np.degrees(np.clip(quantities[2], -1e12, 1e12))
    return traced(path, users, snapshots, quantities, propagate=told)
