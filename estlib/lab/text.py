"""Decode a text file, however it was saved."""

import codecs
from os import PathLike
from pathlib import Path

from estlib.core.errors import EstlibError, optional, warn

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}


def read_text(path: str | PathLike[str], encoding: str | None = None, *, guess: bool = True) -> str:
    """The text of a file, with no byte-order mark and with plain line ends.

    A mark settles the encoding. Without one, UTF-8 and UTF-16 are recognised. A code page cannot
    be known from the bytes: it is ``encoding`` if given, and otherwise a guess, with a warning
    that names it. With ``guess=False`` that is an error instead.
    """
    return decode(read_bytes(path), path, encoding, guess=guess)


def read_bytes(path: str | PathLike[str], limit: int | None = None) -> bytes:
    """The content of a file. One of more than ``limit`` bytes is refused."""
    try:
        with open(Path(path).expanduser(), "rb") as file:
            data = file.read(-1 if limit is None else limit + 1)
    except OSError as error:
        raise EstlibError(f"cannot read {path}: {error.strerror}") from error
    if limit is not None and len(data) > limit:
        raise EstlibError(
            f"{path} is larger than the limit of {limit / 1e6:g} MB: "
            "save only the rows and columns that you need"
        )
    return data


def decode(data: bytes, path: object, encoding: str | None, *, guess: bool = True) -> str:
    """The text in the bytes of a file: see :func:`read_text`."""
    marked = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(known or "utf-8")
    except LookupError as error:
        raise EstlibError(f"encoding must be a name such as 'cp1252', got {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"line {line} of {path} is not {(known or 'utf-8').upper()} text"
        if known or not guess or b"\0" in data or not (page := _code_page(data)):
            raise EstlibError(f"{problem}: save the file as UTF-8") from error
        message = f"{problem}, so it was read as {page}; if its letters look wrong, set encoding"
        warn(message)
        text = data.decode(page)
    if "\0" in text:
        raise EstlibError(f"{path} is not a text file: save it as UTF-8 text")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and punctuation put a zero in every other byte."""
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > 4 * min(even, odd) + len(data) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(data: bytes) -> str | None:
    """The likeliest Windows code page. A few accents fit many, and then the Western one wins."""
    pages = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)]
    matches = optional("charset_normalizer").from_bytes(data, cp_isolation=pages, threshold=1.0)
    if (best := matches.best()) is None:
        return None
    close = (m for m in matches if m.chaos <= best.chaos + 0.02)
    return "cp1252" if any("cp1252" in m.could_be_from_charset for m in close) else best.encoding
