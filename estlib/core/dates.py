"""The times of point readings: numbers as they are, and dates as days since the first."""

import sys
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estlib.core.checks import as_list, as_number, require_sorted
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array

DAY = np.timedelta64(1, "D")


def is_date(value: object) -> bool:
    """Whether this is one date, period or duration."""
    kinds = date | timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, kinds) or hasattr(value, "ordinal")  # as a pandas Period has


def are_dates(values: Any) -> bool:
    """Whether these are dates, periods or durations."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind != "O":
        return kind in "Mm"
    return any(map(is_date, np.asarray(values, dtype=object).flat[:1]))


def as_reading_times(value: Any, name: str, size: int | None = None) -> tuple[Array, Any]:
    """The sorted times of point readings, and an index of their dates if they are dates."""
    if np.isscalar(value) or is_date(value) or getattr(value, "ndim", 1) == 0:
        raise EstlibError(
            f'with readings="points", {name} must be the vector of all the reading times, '
            f"got the single value {value!s}"
        )
    if not are_dates(value):
        require_sorted(times := as_list(value, name, size), name)
        return times, None
    stamps = _stamps(value, name)
    if np.isnat(stamps).any():
        k = np.isnat(stamps).argmax()
        raise EstlibError(f"every reading needs its date, but {name}[{k}] is NaT")
    as_list(np.zeros(stamps.shape), name, size)
    require_sorted(stamps := stamps.ravel(), name)
    index: Any = stamps
    if pandas := sys.modules.get("pandas"):  # it keeps time zones, periods and names
        index = pandas.Index(value if np.ndim(value) == 1 else stamps)
        index = pandas.Index(stamps, name=index.name) if index.dtype == object else index
    return _days(stamps, stamps[0]), index


def time_of(value: Any, first: Any, name: str = "time") -> float:
    """One reading's time, as ``as_reading_times`` gives it if the first reading is at ``first``."""
    if not is_date(value) and not is_date(first):
        return as_number(value, name)
    if _kind(value) != _kind(first):
        raise EstlibError(f"{name} is {_kind(value)}, but the first time is {_kind(first)}")
    if np.isnat(stamp := _stamp(value)):
        raise EstlibError(f"every reading needs its date, but {name} is NaT")
    return float(_days(stamp, _stamp(first)))


def _days(stamps: Any, first: Any) -> Any:
    """Whole days are counted apart, since 64 bits of nanoseconds span only 292 years."""
    if first.dtype.kind == "m":
        return (stamps - first) / DAY
    days, day = stamps.astype("M8[D]"), first.astype("M8[D]")
    whole, rest = (days - day) / DAY, (stamps - days) - (first - day)
    return whole + rest / DAY


def _kind(value: Any) -> str:
    if not is_date(value):
        return "no date"
    if isinstance(value, timedelta | np.timedelta64):
        return "a duration"
    return "a date" + " with a time zone" * (getattr(value, "tzinfo", None) is not None)


def _stamp(value: Any) -> Any:
    """One date or duration as numpy holds it: in UTC if it has a zone; a period by its start."""
    value = getattr(value, "start_time", value)
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    if isinstance(value, timedelta):
        return np.timedelta64(value)
    return np.datetime64(value) if isinstance(value, date) else value


def _stamps(values: Any, name: str) -> NDArray[Any]:
    """``_stamp`` of each value."""
    values = getattr(values, "array", values)
    if hasattr(values, "start_time"):
        values = values.start_time
    if getattr(values, "tz", None) is not None:
        values = values.tz_convert(None)
    if getattr(getattr(values, "dtype", None), "kind", "O") in "Mm":
        return np.asarray(values)
    array = np.asarray(values, dtype=object)
    first = _kind(array.flat[0])
    for k, value in enumerate(array.flat):
        if is_date(value) and np.isnat(_stamp(value)):
            raise EstlibError(f"every reading needs its date, but {name}[{k}] is NaT")
        if _kind(value) != first:
            raise EstlibError(f"{name}[{k}] is {_kind(value)}, but {name}[0] is {first}")
    return np.array([_stamp(value) for value in array.flat]).reshape(array.shape)
