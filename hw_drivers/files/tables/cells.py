"""What the text of one cell means."""

import cmath
import math
import re
import unicodedata
from functools import lru_cache
from urllib.parse import quote, unquote

from hw_drivers.files.units import split_unit

# Labels of rows that are about the table, not part of it.
SUMMARIES = frozenset({"total", "totals", "sum", "mean", "average", "median", "angle", "noise"})

_NUMBER = re.compile(
    r"([-+]?(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?) ?(?:dbm?|°|deg)?", re.IGNORECASE
)
_LONGEST_NUMBER = 64
_MINUS_SIGNS = str.maketrans("−–—", "---")
# −inf is the logarithm of no power.
_MISSING = {"", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-inf", "-infinity"}
_PADDING = " \t\n\0"
_ODD_SPACE = re.compile("[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_PLAIN_NAME = re.compile(r"[^\W\d](?:[\w .:/-]*\w)?")


def plain_spaces(text: str) -> str:
    """Text that looks the same is the same: a no-break space is a space, and so on."""
    return text if text.isascii() else _INVISIBLE.sub("", _ODD_SPACE.sub(" ", text))


def trim(cell: str) -> str:
    return plain_spaces(cell).strip(_PADDING)


@lru_cache(4096)
def number(cell: str) -> float | None:
    """The value of a cell: NaN if it says that there is none, and None if it is text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_MINUS_SIGNS)
    if len(cell) <= _LONGEST_NUMBER and (match := _NUMBER.fullmatch(cell)):
        value = float(match[1].replace(",", "."))
        return value if math.isfinite(value) else None
    return math.nan if cell.lower() in _MISSING else None


def complex_number(cell: str) -> complex | None:
    """The value of a cell such as 1-2i, (1-2j) or 3, as MATLAB and NumPy write them."""
    text = cell.translate(_MINUS_SIGNS).replace(" ", "").replace(",", ".").replace("+-", "-")
    try:
        value = complex(re.sub(r"\*?(im?|j)", "j", text[: 2 * _LONGEST_NUMBER].lower()))
    except ValueError:
        return None
    return value if cmath.isfinite(value) else None


def is_number(cell: str) -> bool:
    value = number(cell)
    return value is not None and not math.isnan(value)


def whole_number(cell: str) -> int | None:
    """The value of a cell that could count something, such as 12 or 12.0."""
    value = number(cell)
    return int(value) if value is not None and value >= 0 and value.is_integer() else None


def key(cell: str) -> str:
    """A heading without case, spaces or punctuation: "RSSI (dBm)" is "rssidbm"."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", cell).casefold())


def are_units(cells: list[str]) -> bool:
    """Whether a row holds only units, or the dashes that rule off a header."""
    return all(split_unit(cell)[0] in ("", "unit", "units") for cell in cells)


def shown(cell: str) -> str:
    """A cell as it is quoted in a message."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")


def escape(name: str) -> str:
    """A cell that no spreadsheet runs or reformats, and from which `unescape` gets the name."""
    composed = unicodedata.is_normalized("NFC", name)
    plain = _PLAIN_NAME.fullmatch(name) and number(name) is None and key(name) not in SUMMARIES
    if plain and composed:
        return name

    def is_safe(char: str) -> bool:
        return char.isprintable() and char not in " %'\",;\ufffd" and (composed or char.isascii())

    return "'" + "".join(char if is_safe(char) else quote(char, safe="") for char in name)


def unescape(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell)
    if not cell.startswith("'"):
        return cell
    return cell[1:-1] if cell.endswith("'") else unquote(cell[1:])
