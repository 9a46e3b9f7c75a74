"""Text files, however they were saved."""

import codecs
import re
from pathlib import Path

from hw_drivers.files.kinds import why_not_text

MAX_FILE_BYTES = 96 * 2**20
UNDECODED = "\N{REPLACEMENT CHARACTER}"
UNKNOWN_ENCODING = "is in a code page that cannot be told from the file; save it as UTF-8"

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)

# Bytes that are not UTF-8 decode to surrogates. Western text has them alone, or two to a word,
# and from a small set. Other scripts have them in runs.
_SURROGATES = range(0xDC80, 0xDD00)
_STRAY = "[\udc80-\udcff]"
_SIGNS = "°µ±²§·–—‘’“”„€…«»©®œ\xa0".encode("cp1252").decode("ascii", "surrogateescape")
_VALID = "[^\0-\x7f\udc80-\udcff]"
_NOT_WESTERN = re.compile(
    f"(?={_STRAY})(?:[^\udcc0-\udcff{_SIGNS}]"
    f"|{_STRAY}{{3}}|(?<![A-Za-z0-9]){_STRAY}{{2}}(?![a-z])"
    f"|.{_VALID}|(?<={_VALID}))"  # part of a run that happens to be UTF-8
)
_AS_WESTERN = {code: bytes([code & 0xFF]).decode("cp1252", "replace") for code in _SURROGATES}
_AS_UNDECODED = dict.fromkeys(_SURROGATES, UNDECODED)


class FileError(ValueError):
    """A file cannot be read as what it should be. The message has the file, line and cause."""

    def __init__(self, path: Path | str, line: int | None, cause: str) -> None:
        super().__init__(f"{path}, line {line}: {cause}" if line else f"{path}: {cause}")


def read_text(path: Path | str) -> str:
    """The file's text, with no byte-order mark and with bare newlines.

    Text in an unknown code page is refused, unless it is in a comment.
    """
    text = read_leniently(path)
    if lost := re.search(f"^[^#\n{UNDECODED}]*{UNDECODED}", text, re.MULTILINE):
        raise FileError(path, text.count("\n", 0, lost.end()) + 1, f"this {UNKNOWN_ENCODING}")
    return text


def read_leniently(path: Path | str, encoding: str | None = None) -> str:
    """As `read_text`, but leaves UNDECODED wherever the text cannot be known."""
    return decode_leniently(path, read_bytes(path), encoding)


def read_bytes(path: Path | str, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise FileError(path, None, error.strerror or str(error)) from None
    if len(data) > limit:
        raise FileError(path, None, f"larger than the limit of {limit >> 20} MiB")
    return data


def decode_leniently(path: Path | str, data: bytes, encoding: str | None = None) -> str:
    if cause := why_not_text(data):
        raise FileError(path, None, cause)
    try:
        text = _decode(data, encoding)
    except (LookupError, UnicodeError):
        raise FileError(path, None, f"cannot be read in the encoding {encoding!r}") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined keep their marks, and DOS ends a file with Ctrl-Z.
    return text.replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a")


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding := _evident_encoding(data) or encoding:
        return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
    return text.translate(_AS_UNDECODED if _NOT_WESTERN.search(text) else _AS_WESTERN)


def _evident_encoding(data: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Unmarked UTF-16 that is mostly ASCII has a zero in every other byte.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
