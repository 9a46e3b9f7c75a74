"""What kind of file some bytes are, and what to do with each kind that is not read."""

import re

NPY = b"\x93NUMPY"
ZIP = b"PK\3\4"
MAT = b"MATLAB 5.0 MAT"

_AS_CSV = "save it as CSV"
_UNPACK = "unpack it first"
_AS_TEXT = "save or unpack it as text, such as CSV"
_BINARY = (
    (NPY, "a NumPy array", _AS_TEXT),
    (ZIP, "a zip archive or a workbook", _AS_TEXT),
    (MAT, "a MATLAB file", _AS_TEXT),
    (b"MATLAB 7.3 MAT", "a MATLAB 7.3 file", "save it again with save(…, '-v7')"),
    (b"Octave-1-", "an Octave binary file", "save it again with save -v7"),
    (b"\x89HDF", "an HDF5 file", "save its arrays with numpy.savez"),
    (b"\xd0\xcf\x11\xe0", "an .xls or encrypted workbook", "save it as a plain .xlsx, or as CSV"),
    (b"\x80[\2-\5]", "a Python pickle, which could run code", "save its arrays with numpy.savez"),
    (b"\x1f\x8b", "a gzip archive", _UNPACK),
    (b"BZh[1-9]1AY", "a bzip2 archive", _UNPACK),
    (b"\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\\(\xb5/\xfd|.{257}ustar[\0 ]", "an archive", _UNPACK),
    (b"PAR1\x15", "a Parquet file", _AS_CSV),
    (b"ARROW1\0", "an Arrow file", _AS_CSV),
    (b"SQLite format 3\0", "an SQLite database", "export the table as CSV"),
    (b"\xd4\xc3\xb2\xa1|\n\r\r\n.{4}\x4d\x3c", "a packet capture", "export its fields as CSV"),
    (b"%PDF-", "a PDF document", "give the data behind it as CSV"),
    (b"\x89PNG|\xff\xd8\xff", "a picture", "give the data behind it as CSV"),
)
_NO_TABLE = (
    (r'\s*\{[^\n]{0,200}"PAA_TX"', "NIST Q-D output", "it is a ray file, for `evaluate --rays`"),
    (
        r'\s*(\{\s*["}]|\[\s*([\[{"]|-?[0-9.]+\s*,))',
        "JSON",
        f"{_AS_CSV}; an exported round.json is for `bscontrol replay`",
    ),
    (r"(?i)\s*<(\?xml|!doctype|html|table)", "XML or HTML", _AS_CSV),
    (r"(?i)(!.*\n)*# *[kmg]?hz +s +(ma|db|ri) ", "a Touchstone file", "give its values as CSV"),
    ("version https://git-lfs", "a Git LFS pointer", "fetch the file itself with `git lfs pull`"),
)
_HEAD = 4096


def why_not_text(data: bytes) -> str | None:
    for mark, kind, advice in _BINARY:
        if re.match(mark, data[:_HEAD], re.DOTALL):
            return f"not a text file, but {kind}; {advice}"
    return None


def why_no_table(text: str) -> str | None:
    head = text[:_HEAD].rstrip("\0")
    if len(re.findall("[\0-\x08\x0e-\x19]", head)) > max(4, len(head) / 16):
        return "a binary file of an unknown kind; save it as CSV, .npy or a MATLAB file with '-v7'"
    for mark, kind, advice in _NO_TABLE:
        if re.match(mark, head):
            return f"not a table, but {kind}; {advice}"
    return None
