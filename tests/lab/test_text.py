"""A text file reads the same however it was saved."""

import pytest

from estlib import EstlibError, EstlibWarning
from estlib.lab.text import read_text

TEXT = "Zeit;Höhe °C\n1;2,5\n"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "table.csv"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_is_recognised(file, encoding, end):
    file.write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(file) == TEXT


@pytest.mark.parametrize(
    ("text", "page"),
    [
        (TEXT, "cp1252"),
        ("année,température,coût €\n2020,1.5,3\n", "cp1252"),
        ("время;уровень воды\n1;2,5\n", "cp1251"),
    ],
)
def test_a_code_page_is_never_guessed_silently(file, text, page):
    file.write_bytes(text.encode(page))
    with pytest.warns(EstlibWarning, match=f"line 1 .* read as {page}.* set encoding"):
        assert read_text(file) == text
    assert read_text(file, page) == text
    with pytest.raises(EstlibError, match="save the file as UTF-8"):
        read_text(file, guess=False)


def test_what_is_not_text_is_refused(file):
    with pytest.raises(EstlibError, match="cannot read"):
        read_text(file)
    file.write_bytes(b"PK\x03\x04\x14\0\0\0\x08\0 a spreadsheet")
    with pytest.raises(EstlibError, match="not a text file"):
        read_text(file)
    with pytest.raises(EstlibError, match="encoding must be"):
        read_text(file, "western")
