"""Read a time series from a table, as people and spreadsheets save it."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import chain, product
from os import PathLike
from typing import Any

import numpy as np

from estlib.core.errors import EstlibError, optional
from estlib.lab.cells import (
    BLANKS,
    Column,
    are_numbers,
    as_dates,
    as_numbers,
    from_numbers,
    marks_of,
    note,
)
from estlib.lab.text import read_text

SEPARATORS = "\t;,| "
HEADER_LINES = 500  # how far down the header may be

# Full-width forms, the true minus sign, and characters that do not show.
_PLAIN = {0xFEE0 + k: chr(k) for k in range(33, 127)} | {0x2212: "-", 0x200B: "", 0xFEFF: ""}

Rows = dict[int, list[str]]  # by line number


def read_table(
    path: str | PathLike[str],
    time_column: str,
    value_columns: str | Sequence[str],
    *,
    date_format: str = "",
    decimal: str = "",
    missing: str | float = "",
    encoding: str = "",
) -> Any:
    """Read named columns of a text table: see :doc:`/book/labs/your_data`.

    The header is the first row that holds all the names, in any letter case. What is ambiguous
    raises an error, or a warning where custom favours one reading. Both name the remedy.

    Parameters
    ----------
    path
    time_column
        It holds numbers, dates, or times such as 12:30:00.
    value_columns
        A list of names, or one text with commas between them.
    date_format
        "dmy", "mdy", "ymd", a pattern such as "%Y%m%d", "number", or "serial" for a
        spreadsheet's count of days.
    decimal
        The decimal mark, "." or ",".
    missing
        What marks a gap, such as -999, besides an empty cell, "NA" and the like.
    encoding
        A code page, such as "cp1250".

    Returns
    -------
    pandas.DataFrame
        Floats, with NaN for gaps, indexed and sorted by time. Repeated times are kept.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "well.csv")
    ...     _ = path.write_text("Our well\\nYear;Depth\\n2021;3,5\\n2020;4,25\\n")
    ...     read_table(path, "year", "depth")["depth"].to_dict()
    {2020: 4.25, 2021: 3.5}
    """
    pd = optional("pandas")
    date_format, decimal, gap = str(date_format or ""), decimal or "", _tidy(str(missing))
    if decimal not in ("", ".", ","):
        raise EstlibError(f"decimal must be '.' or ',', got {decimal!r}")
    if date_format not in ("", "dmy", "mdy", "ymd", "number", "serial") and "%" not in date_format:
        raise EstlibError(
            "date_format must be 'dmy', 'mdy', 'ymd', 'number', 'serial' or a pattern such as "
            f"'%Y%m%d', got {date_format!r}"
        )
    lines = [line + "\n" for line in read_text(path, encoding or None).split("\n")]
    start, separator, header, names = _find_header(lines, str(time_column), value_columns)
    places = [_place(name, header) for name in names]
    if len(set(places)) < max(len(places), 2):
        raise EstlibError(f"time_column and value_columns must be different columns, got {names}")
    rows = _data(_body(lines, start, separator, header), places)

    def column(k: int) -> Column:
        return Column(names[k], [row[places[k]] for row in rows.values()], list(rows))

    def numbers(cells: Column) -> Any:
        return as_numbers(cells, decimal, separator, chain.from_iterable(rows.values()))

    times, values = column(0), {}
    if date_format in ("number", "serial") or (not date_format and are_numbers(times)):
        index = from_numbers(times, numbers(times), date_format)
    else:
        index = as_dates(times, date_format)
    code = float(gap.replace(",", ".")) if re.fullmatch(r"-?\d+([.,]\d+)?", gap) else np.nan
    for c in map(column, range(1, len(names))):
        read = numbers(c._replace(cells=["" if _key(x) == _key(gap) else x for x in c.cells]))
        values[c.name] = read = np.where(read == code, np.nan, read)
        if not gap and (odd := np.isin(read, [-99.99, -999, -999.9, -9999])).any():
            note(f"{c.at(odd.argmax())} was read as a number; if it marks a gap, set missing")
    return pd.DataFrame(values, pd.Index(index, name=names[0])).sort_index(kind="stable")


def _tidy(cell: str) -> str:
    return " ".join(cell.translate(_PLAIN).split())


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", _tidy(name)).casefold().lstrip("# ").replace("_", " ")


def _reader(lines: list[str], separator: str, strict: bool = False) -> Any:
    padding = re.compile(r'(?<=") +(?=[\t;,|]|$)| +$')
    unpadded: Iterator[str] = (padding.sub("", line) for line in lines)
    return csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_header(
    lines: list[str], time: str, values: str | Sequence[str]
) -> tuple[int, str, list[str], list[str]]:
    """The line after the header, its separator and cells, and the names that were asked for."""
    listed = np.iterable(values) and not isinstance(values, str)
    lists: list[Any] = [values] if listed else [[values], str(values).split(",")]
    wanted = [[time.strip(), *(str(name).strip() for name in names)] for names in lists]
    found, likeliest = [], ((-1, 0, 0), [""])
    for first, separator in product(range(min(len(lines), HEADER_LINES)), SEPARATORS):
        reader = _reader([line[:100_000] for line in lines[first : first + 5]], separator)
        try:
            cells = [_tidy(cell) for cell in next(reader)]
        except csv.Error:
            continue
        keys = set(map(_key, cells))
        for names in wanted:
            if keys >= set(map(_key, names)):
                found.append((first + reader.line_num, separator, cells, names))
        if found and found[-1][1] != " ":  # with spaces, it may be a title that uses the names
            return found[-1]
        words = [cell for cell in cells if cell[:1].isalpha()]
        score = (len(words) > 1 and separator != " ", len(keys & set(map(_key, wanted[-1]))))
        likeliest = max(likeliest, ((*score, len(words)), cells), key=lambda pair: pair[0])
    if found:
        return found[-1]
    raise EstlibError(
        f"no row of the table has all the names {wanted[-1]}. The likeliest header is "
        f"{likeliest[1][:30]}: set time_column and value_columns to names in it, or add a header"
    )


def _place(name: str, header: list[str]) -> int:
    places = [i for i, cell in enumerate(header) if _key(cell) == _key(name)]
    places = [i for i in places if header[i] == name] or places  # t beside T
    if len(places) > 1 and name:
        raise EstlibError(f"the table has {len(places)} columns named {name!r}: rename the others")
    return places[0]


def _body(lines: list[str], start: int, separator: str, header: list[str]) -> Rows:
    """The rows below the header, padded to its width, without comments and repeats of it."""
    body = ["\n" if line.startswith("# ") else line for line in lines[start:]]
    reader, rows, line, width = _reader(body, separator, strict=True), {}, start + 1, len(header)
    try:
        for record in reader:
            cells = [_tidy(cell) for cell in record]
            numeric = len(cells) != width and any(map(marks_of, cells))
            if numeric and (any(cells[width:]) or (separator == " " and len(cells) < width)):
                raise EstlibError(
                    f"line {line} has {len(cells)} cells, but the header has {width}: give every "
                    f"column a name and a cell, and quote any cell that holds {separator!r}"
                )
            if cells != header:
                rows[line] = cells + [""] * (width - len(cells))
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise EstlibError(f"line {line} has a quote that is not closed ({error})") from error
    return rows


def _data(rows: Rows, places: list[int]) -> Rows:
    """Leave out empty rows, and what stands before or after the data: units, totals, sources."""
    rows = {n: r for n, r in rows.items() if any(r[i].lower() not in BLANKS for i in places)}
    timed = [
        line
        for line, row in rows.items()
        if re.match(r"[+.,-]?\d|\w{3,9}\.?,? (\w{3,9} )?\d[\d ,:]*$", row[places[0]])
        or (re.search(r"\d", row[places[0]]) and any(marks_of(row[i]) for i in places[1:]))
    ]
    if not timed:
        raise EstlibError("the table has no rows with a date or a number in time_column")
    if outside := [line for line in rows if not timed[0] <= line <= timed[-1]]:
        listed = ", ".join(map(str, outside[:10])) + ", ..." * (len(outside) > 10)
        note(f"lines before or after the data have no time, and were left out: {listed}")
    rows = {line: row for line, row in rows.items() if timed[0] <= line <= timed[-1]}
    if untimed := [line for line, row in rows.items() if row[places[0]].lower() in BLANKS]:
        raise EstlibError(f"line {untimed[0]} has a value but no time: give it one, or delete it")
    return rows
