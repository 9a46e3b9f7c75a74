import pytest

from hw_drivers.files.text import MAX_FILE_BYTES, FileError, read_leniently, read_text

TEXT = "# São João, 25 °C\nZoë Müller,Informação,-71.5\n"


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "f.txt").write_bytes(data)
        return tmp_path / "f.txt"

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(saved, encoding, newline):
    assert read_text(saved(TEXT.replace("\n", newline).encode(encoding))) == TEXT


def test_a_stray_western_byte_in_utf_8(saved):
    assert read_text(saved("Zoë 用户\n".encode() + "René\n".encode("cp1252"))) == "Zoë 用户\nRené\n"


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Иван", "cp1251"), ("用户", "gbk"), ("王", "gbk"), ("ユーザ", "cp932"), ("Łukasz", "cp1250")],
)
def test_other_code_pages_are_never_guessed(saved, name, encoding):
    path = saved(f"# {name}\na = 1\nb = '{name}'\n".encode(encoding))
    with pytest.raises(FileError, match=r"f\.txt, line 3: .*code page.*UTF-8"):
        read_text(path)
    assert f"'{name}'" in read_leniently(path, encoding)
    assert read_text(saved(f"a = 1 # {name}".encode(encoding))).startswith("a = 1 #")


def test_what_is_not_text_is_named(saved, tmp_path):
    with pytest.raises(FileError, match="not a text file"):
        read_text(saved(b"PK\3\4workbook"))
    with pytest.raises(FileError, match="Is a directory"):
        read_text(tmp_path)
    with pytest.raises(FileError, match="encoding 'klingon'"):
        read_leniently(saved(b"a"), "klingon")


def test_a_huge_file_is_refused_without_reading_it_all(saved):
    path = saved(b"")
    with path.open("wb") as file:
        file.truncate(1000 * MAX_FILE_BYTES)
    with pytest.raises(FileError, match="limit of 96 MiB"):
        read_text(path)
