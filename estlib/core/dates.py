"""The times of point readings: numbers as they are, and dates as days since the first."""

import sys
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estlib.core.checks import as_list, as_number, require_sorted
from estlib.core.errors import EstlibError, warn
from estlib.core.linalg import EPS, Array

DAY = np.timedelta64(1, "D")
SLACK = 0.01  # steps that differ by less than this fraction are even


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


def is_even(times: Any) -> bool:
    """Whether sorted numbers or dates are evenly spaced, by the clock or by the calendar.

    Months, business days, local days across a change of the clocks and whatever pandas has given
    a frequency are even. So are months that are written as fractions of a year.
    """
    if len(times) < 3:
        return True
    if not are_dates(times):
        steps = np.diff(times := np.asarray(times, float))
        months = np.round(12 * steps[0])
        monthly = months >= 1 and times[0] > 1000 and (abs(12 * steps - months) < 0.13).all()
        return bool(monthly) or _alike(steps, 8 * EPS * abs(times).max())
    if getattr(times, "freq", None) is not None and times.dtype.kind in "Mm":
        return True
    stamps = _stamps(times, "times")
    if _alike(np.diff(_days(stamps, stamps[0]))):
        return True
    if stamps.dtype.kind == "m":
        return False
    if getattr(times, "tz", None) is not None:
        stamps = np.asarray(times.tz_localize(None))
    elif getattr(next(iter(times)), "tzinfo", None) is not None:
        stamps = _stamps([time.replace(tzinfo=None) for time in times], "times")
    days, months = stamps.astype("M8[D]"), stamps.astype("M8[M]")
    return bool(
        _alike(np.diff(_days(stamps, stamps[0])))
        or (_alike(np.diff(months).astype(float), 0, 0) and np.ptp(days - months) < 7 * DAY)
        or (
            np.is_busday(days).all()
            and _alike(np.busday_count(days[:-1], days[1:]), 0, 0)
            and np.ptp(stamps - days) / DAY <= 1 / 24
        )
    )


def _alike(steps: Any, rounding: float = 0.0, slack: float = SLACK) -> bool:
    usual = np.median(steps)
    return bool(usual > 0 and (abs(steps - usual) <= slack * usual + rounding).all())


def warn_if_uneven(times: Any, name: str = "y.index", first: int = 0) -> bool:
    """For a model with even steps: warn, and return True, if sorted times or dates are not even.

    ``first`` is the number of the first of them, for the message.
    """
    if is_even(times):
        return False
    steps = np.diff(as_reading_times(times, name)[0])
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    k, unit = abs(steps - usual).argmax(), " days" * are_dates(times)
    warn(
        f"{name} is unevenly spaced: the step to row {first + k + 1} is {steps[k]:.6g}{unit}, and "
        f"others are {usual:.6g}. But the model takes the same step from each row to the next. "
        'Use a ContinuousSystem with readings="points", or give each missing time a row of NaN'
    )
    return True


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
