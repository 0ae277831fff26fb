"""Open a text file or a workbook as sheets, which give rows of cells."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from os import PathLike
from typing import Any

from estlib.core.errors import EstlibError, optional
from estlib.lab.tables.cells import Number, tidy
from estlib.lab.text import decode, read_bytes

MAX_BYTES = 50_000_000
MAX_UNPACKED, MAX_CELLS = 500_000_000, 20_000_000  # of a workbook, and of one of its sheets

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive, and the older xls container
_PADDING = re.compile(r'(?<=") +(?=[\t;,|]|$)| +$')

Records = Iterator[tuple[int, list[str]]]  # each with the number of its first line, from 1


class Text:
    """A text file, whose cells depend on the separator."""

    name, separators = "", "\t;,| "

    def __init__(self, text: str) -> None:
        self.lines = text.split("\n")

    def row(self, first: int, separator: str) -> tuple[list[str], int]:
        """The cells that start on a line, whatever is around it, and the line after them."""
        reader = _reader([line[:100_000] for line in self.lines[first : first + 5]], separator)
        try:
            return [tidy(cell) for cell in next(reader)], first + reader.line_num
        except csv.Error:
            return [], first + 1

    def records(self, start: int, separator: str, skip: set[int]) -> Records:
        """The rows from a line on, without the lines in ``skip``."""
        body = ["" if i in skip else line for i, line in enumerate(self.lines[start:], start)]
        reader, line = _reader(body, separator, strict=True), start + 1
        try:
            for record in reader:
                yield line, [tidy(cell) for cell in record]
                line = start + reader.line_num + 1
        except csv.Error as error:
            raise EstlibError(f"line {line} has a quote that is not closed ({error})") from error


class Worksheet(Text):
    """One sheet of a workbook. Its ``lines`` are the first cell of each row."""

    separators = "\t"

    def __init__(self, name: str, rows: list[list[Any]]) -> None:
        self.name, self.cells = name, [[_as_text(cell) for cell in row] for row in rows]
        self.lines = [row[0] for row in self.cells]

    def row(self, first: int, separator: str) -> tuple[list[str], int]:
        return self.cells[first], first + 1

    def records(self, start: int, separator: str, skip: set[int]) -> Records:
        return ((i + 1, row) for i, row in enumerate(self.cells[start:], start) if i not in skip)


def open_sheets(path: str | PathLike[str], encoding: str, sheet: object) -> list[Text]:
    """The sheet that is asked for, or else every visible one that has cells."""
    data, wanted = read_bytes(path, MAX_BYTES), "" if sheet is None else str(sheet).strip()
    if not data.startswith(_WORKBOOKS):
        if wanted:
            raise EstlibError(f"sheet is set to {sheet!r}, but {path} is not a workbook")
        return [Text(decode(data, path, encoding or None))]
    calamine = optional("python_calamine")
    try:
        if data.startswith(b"PK"):
            size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            _limit(size, MAX_UNPACKED, f"bytes in {path}, once it is unpacked")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = calamine.SheetVisibleEnum.Visible
        visible = [about.name for about in book.sheets_metadata if about.visible == shown]
        sheets: list[Text] = []
        for name in [_choose(wanted, book.sheet_names, visible)] if wanted else visible:
            if (found := book.get_sheet_by_name(name)).end:
                _limit((found.end[0] + 1) * (found.end[1] + 1), MAX_CELLS, f"cells in {name!r}")
                sheets.append(Worksheet(name, found.to_python(skip_empty_area=False)))
    except (calamine.CalamineError, zipfile.BadZipFile, OSError) as error:
        raise EstlibError(
            f"{path} is not text, and cannot be opened as a workbook ({error}): "
            "unpack it, remove its password, or save it as CSV"
        ) from error
    if not sheets:
        raise EstlibError(f"{path} has no cells" + f" in the sheet {wanted!r}" * bool(wanted))
    return sheets


def _choose(wanted: str, names: list[str], visible: list[str]) -> str:
    known = {str(k): name for k, name in enumerate(visible, 1)}
    known |= {name.strip().casefold(): name for name in names}
    if wanted.casefold() not in known:
        raise EstlibError(f"sheet must be one of {visible} or a position from 1, got {wanted!r}")
    return known[wanted.casefold()]


def _limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise EstlibError(f"there are {count:,} {what}, and the limit is {limit:,}")


def _as_text(cell: Any) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Number(repr(cell).removesuffix(".0"))
    if isinstance(cell, timedelta) and cell >= timedelta(0):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return tidy(str(cell))  # dates and times print in ISO form


def _reader(lines: list[str], separator: str, strict: bool = False) -> Any:
    unpadded = (_PADDING.sub("", line) + "\n" for line in lines)
    return csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=strict)
