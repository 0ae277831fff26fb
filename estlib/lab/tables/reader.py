"""Read a time series from a table, as people, loggers and spreadsheets save it."""

from collections.abc import Sequence
from itertools import chain
from os import PathLike
from typing import Any

from estlib.core.errors import EstlibError, optional
from estlib.lab.tables import times
from estlib.lab.tables.cells import Column, as_numbers, gap_codes, without_codes, without_words
from estlib.lab.tables.layout import find_table
from estlib.lab.tables.sheets import open_sheets

Columns = str | int | Sequence[str | int]


def read_table(
    path: str | PathLike[str],
    time_column: Columns,
    value_columns: Columns,
    *,
    date_format: str = "",
    decimal: str = "",
    missing: str | float | Sequence[str | float] = "",
    encoding: str = "",
    sheet: str | int = "",
) -> Any:
    """Read columns of a text table or a workbook: see :doc:`/book/labs/your_data`.

    A column is given by its name, or by its position counted from 1. The header is the first row
    that holds all the names, in any letter case; positions need none. What is ambiguous raises an
    error, or a warning where custom favours one reading. Both name the remedy.

    Parameters
    ----------
    path
        A file of at most 50 MB.
    time_column
        It holds numbers, dates, or times such as 12:30. Several columns, such as "year,month",
        are joined.
    value_columns
        A list, or one text with commas between the columns. "#3" is the third column even if
        another has the name "3".
    date_format
        "dmy", "mdy", "ymd", a pattern such as "%Y%m%d", "number", "serial" for a spreadsheet's
        count of days, or "unix", "unix_ms", "unix_us" or "unix_ns" for time since 1970.
    decimal
        The decimal mark, "." or ",".
    missing
        What marks a gap, besides an empty cell, "NA" and the like: a code such as -999, a list,
        or one text with commas between the codes.
    encoding
        A code page, such as "cp1250".
    sheet
        The name or the position of a workbook's sheet, if several have the columns.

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
    date_format, decimal, codes = str(date_format or ""), decimal or "", gap_codes(missing)
    if decimal not in ("", ".", ","):
        raise EstlibError(f"decimal must be '.' or ',', got {decimal!r}")
    if date_format not in ("", *times.FORMATS) and "%" not in date_format:
        raise EstlibError(
            f"date_format must be {', '.join(map(repr, times.FORMATS))} or a pattern such as "
            f"'%Y%m%d', got {date_format!r}"
        )
    table = find_table(open_sheets(path, encoding, sheet), time_column, value_columns)

    def numbers(column: Column) -> Any:
        return as_numbers(column, decimal, table.separator, chain.from_iterable(table.rows))

    index = times.as_times(table.times, date_format, numbers)
    values = {
        column.name: without_codes(column, numbers(without_words(column, codes)), codes)
        for column in table.values
    }
    name = " ".join(column.name for column in table.times)
    if clocks_change := (index := pd.Index(index, name=name)).dtype == object:
        index = pd.to_datetime(index, utc=True).as_unit("us")
    frame = pd.DataFrame(values, index).sort_index(kind="stable")
    frame.attrs["clocks_change"] = clocks_change  # UTC no longer shows it
    return frame
