"""Turn a column of text into numbers or times. One convention must fit the whole column."""

import re
import warnings
from collections.abc import Iterable
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from estlib.core.errors import EstlibError, EstlibWarning, optional
from estlib.core.linalg import Array

BLANKS = {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "\\n", "?"}
BLANKS |= {"-", "--", "–", "—", ".", "..", "..."}

_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_DATE = re.compile(r"(?<![\d:])(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?!\d)\.?,?")
_YEAR, _MONTH = r"(1[89]|20)\d\d", "(0[1-9]|1[0-2])"
_PACKED = re.compile(rf"{_YEAR}\.?{_MONTH}([0-3]\d(\d\d){{0,3}})?|{_MONTH}\.{_YEAR}")
_CLOCK = re.compile(r"\d+:[0-5]\d:[0-5]\d([.,]\d+)?")


class Column(NamedTuple):
    """The ``cells`` under one ``name``, and the ``lines`` of the file that they are on."""

    name: str
    cells: list[str]
    lines: list[int]

    def at(self, row: Any) -> str:
        return f"{self.cells[row]!r} (line {self.lines[row]}, column {self.name!r})"


def marks_of(cell: str) -> str:
    """The decimal marks with which a cell is a number."""
    return "".join(mark for mark, form in _NUMBER.items() if form.fullmatch(cell))


def as_numbers(column: Column, decimal: str, separator: str, others: Iterable[str]) -> Array:
    """NaN stands for a blank. The table's ``others`` cells may show which mark is decimal."""
    marks, rows = (
        decimal or ".,",
        [i for i, c in enumerate(column.cells) if c.lower() not in BLANKS],
    )
    for row in rows:
        if not (fits := marks_of(column.cells[row])):
            raise EstlibError(
                f"{column.at(row)} is not a number: correct it or, if it marks a gap, set missing"
            )
        if len(fits) == 1 and fits not in marks:
            source = "decimal is set to" if decimal else "the rows above have the decimal mark"
            raise EstlibError(f"{column.at(row)} does not fit, since {source} {marks!r}")
        marks = min(marks, fits, key=len)
    marked = [row for row in rows if re.search("[.,]", column.cells[row])]
    if len(marks) == 2 and marked:  # each of these has one mark, then three digits
        found = {mark for row in marked for mark in ".," if mark in column.cells[row]}
        shown = {fits for cell in others if len(fits := marks_of(cell)) == 1}
        marks = "," if separator == ";" else "."
        doubt = f"{column.at(marked[0])} is ambiguous: its mark may be decimal or group thousands"
        advice = "set decimal to '.' or ',', whichever is the table's decimal mark"
        if separator == "," and found == {"."} and "," not in shown:
            pass  # plain CSV
        elif len(shown) == len(found) == 1 and (shown == found or shown == {marks}):
            marks = shown.pop()
        elif not shown and found == {marks} and marked == rows:
            note(f"{doubt}. It was read as decimal; to settle it, {advice}")
        else:
            raise EstlibError(f"{doubt}: {advice}")
    values, grouping = np.full(len(column.cells), np.nan), re.compile(rf"[^\deE+{marks[0]}-]")
    values[rows] = [float(grouping.sub("", column.cells[row]).replace(",", ".")) for row in rows]
    if np.isinf(values).any():
        raise EstlibError(f"{column.at(np.isinf(values).argmax())} is too large a number")
    return values


def are_numbers(column: Column) -> bool:
    """Whether a column of times holds plain numbers, such as years or seconds."""
    if all(_PACKED.fullmatch(cell) for cell in column.cells):
        raise EstlibError(
            f"{column.at(0)} is ambiguous: it may be a date or a number. "
            "Set date_format to a pattern such as '%Y%m%d', or to 'number'"
        )
    return 2 * sum(bool(marks_of(cell)) for cell in column.cells) > len(column.cells)


def from_numbers(column: Column, times: Array, date_format: str) -> Any:
    """Times that are plain numbers, or a spreadsheet's count of days."""
    if date_format == "serial":
        if (wild := (times < 61) | (times > 1e5)).any():  # spreadsheets disagree on early 1900
            raise EstlibError(f"{column.at(wild.argmax())} is not a spreadsheet's date")
        return np.datetime64("1899-12-30") + (times * 864e5).round().astype("timedelta64[ms]")
    if not date_format and times.min() > 1e4 and times.max() < 6e4:
        note(
            f"{column.at(0)} was read as a plain number, but may be a spreadsheet's date: "
            "set date_format to 'number' or 'serial'"
        )
    return times.astype(int) if not (times % 1).any() and abs(times).max() < 1e15 else times


def as_dates(column: Column, date_format: str) -> Any:
    """A pandas index of dates, or of durations. Dates with an offset are given in UTC."""
    pd = optional("pandas")
    if not date_format and all(_CLOCK.fullmatch(cell) for cell in column.cells):
        times = pd.to_timedelta([cell.replace(",", ".") for cell in column.cells])
        if (back := np.diff(times) < -np.timedelta64(12, "h")).any():
            raise EstlibError(f"{column.at(back.argmax() + 1)} may be on the next day: add dates")
        return times
    orders = [date_format] if date_format else ["dmy", "mdy", "ymd"]
    readings = {order: _read_dates(column.cells, order) for order in orders}
    fit = [order for order, dates in readings.items() if len(dates) == len(column.cells)]
    if not fit:
        raise EstlibError(
            f"{column.at(max(map(len, readings.values())))} is not a date, or not in the form of "
            "the others: correct it, or set date_format to a pattern such as '%d/%m/%Y %H:%M'"
        )
    dates = readings[fit[0]]
    if rivals := [order for order in fit if readings[order] != dates]:
        row = next(i for i, date in enumerate(readings[rivals[0]]) if date != dates[i])
        doubt = f"{column.at(row)} is ambiguous: it may be "
        doubt += " or ".join(f"{readings[order][row].date()} ({order!r})" for order in fit)
        if not re.match(r"\d\d?\. ?\d\d?\. ?\d{4}", column.cells[row]):
            raise EstlibError(f"{doubt}. Set date_format to the order that is meant")
        note(f"{doubt}. Dots usually mean the first, which was taken; date_format settles it")
    if any(zoned := [date.tzinfo is not None for date in dates]) and not all(zoned):
        raise EstlibError(f"{column.at(zoned.index(False))} has no time zone, but other rows do")
    if short := [i for i, date in enumerate(dates) if str(date.year) not in column.cells[i]]:
        years = [dates[i].year for i in short]
        note(
            f"{column.at(short[0])} has no century. Such years were read as {min(years)} to "
            f"{max(years)}; if that is wrong, write them with four digits"
        )
    return pd.to_datetime(dates, utc=zoned[0]).as_unit("us")


def _read_dates(cells: list[str], order: str) -> list[datetime]:
    """The dates, up to the first cell that is not one in this order or pattern."""
    dates = []
    for cell in cells:
        try:
            dates.append(datetime.strptime(cell, order) if "%" in order else _date(cell, order))
        except (ValueError, OverflowError, re.error):
            break
    return dates


def _date(cell: str, order: str) -> datetime:
    # dateutil swaps a day and a month that do not fit, so it only gets them in ISO order.
    if found := _DATE.search(cell):
        part = dict(zip("ymd" if len(found[1]) > 2 else order, found.group(1, 3, 4), strict=True))
        year = datetime.strptime(part["y"], "%y").year if len(part["y"]) < 3 else int(part["y"])
        day = datetime(year, int(part["m"]), int(part["d"])).date()
        cell = f"{cell[: found.start()]}{day}{cell[found.end() :]}"
    elif found := re.fullmatch(r"(\d{4})[ -]?Q([1-4])", cell, re.IGNORECASE):
        return datetime(int(found[1]), 3 * int(found[2]) - 2, 1)
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        cell = re.sub("(GMT|UTC)(?=[+-])", "", cell)  # dateutil would turn the sign round
    parse = optional("dateutil.parser").parse
    one, other = (parse(cell, default=datetime(n, n, 1), tzinfos=_offset) for n in (4, 8))
    if one != other:
        raise ValueError("the year or the month is not given")
    return one


def _offset(name: str | None, seconds: int | None) -> int | None:
    if name and seconds is None:
        raise ValueError("the name of a time zone does not fix its offset")
    return seconds


def note(message: str) -> None:
    """Say what was assumed."""
    warnings.warn(message, EstlibWarning, stacklevel=4)
