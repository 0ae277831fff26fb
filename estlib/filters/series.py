"""One checked series of readings with its times and inputs, and how those go on into the future."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_count, as_list, as_series, require_fits, require_sorted
from estlib.core.dates import are_dates, as_reading_times, is_date
from estlib.core.errors import EstlibError, optional, warn
from estlib.core.gaps import known_input
from estlib.core.linalg import Array
from estlib.core.simulation import as_input
from estlib.core.systems import System, reads_path
from estlib.filters.linear import LinearFilter, _times_and_index


class Series(NamedTuple):
    """Readings of shape (N, m), with their times, inputs and labels."""

    y: Array
    times: Array
    u: Array
    index: Any
    columns: tuple[str, ...]
    unsure: Any  # the rows whose input was NaN, which only a missing reading needed

    @classmethod
    def of(cls, f: LinearFilter, y: ArrayLike, times: Any, u: ArrayLike | None) -> "Series":
        """The series that a user gives, with the arguments of a filter's ``run``."""
        system, m = f.system, f.system.outputs
        readings = as_series(y, m, "y", missing=True, many=False)
        if times is None and reads_path(system):
            raise EstlibError("a continuous system needs times, one for each row of y")
        grid, index = _times_and_index(system, len(readings), y, times, u)
        names = [*getattr(y, "columns", [getattr(y, "name", None)])]
        if len(names) != m or None in names:
            names = ["y"] if m == 1 else [f"y{i}" for i in range(m)]
        f._check_labels(y, times, u, grid, index)
        given = _inputs(system, u, "u", len(grid))
        inputs, unsure = known_input(system, given[None], readings[None], grid)[0], np.isnan(given)
        return cls(readings, grid, inputs, index, (*map(str, names),), unsure.any(axis=1))

    def extended(self, system: System, ahead: Any, u: ArrayLike | None) -> tuple["Series", Any]:
        """The series with unread rows after it, and which of them are ``ahead``: a count or times.

        ``u`` has a row for each unread one.
        """
        if np.ndim(ahead) or is_date(ahead):
            ahead = [ahead] if is_date(ahead) else ahead
            times, index, picked = (self._until if system.continuous else self._steps_to)(ahead)
        else:
            require_fits(
                100 * (count := as_count(ahead, "ahead")), f"a forecast of {count:,} steps"
            )
            index, picked = self._later_index(count), np.arange(count)
            dated = system.continuous and self._dated
            times = self._until(index)[0] if dated else _continued(self.times, count)
        y = np.vstack([self.y, np.full((len(times), self.y.shape[1]), np.nan)])
        u = np.vstack([self.u, _inputs(system, u, "u_ahead", len(times))])
        index = None if index is None else _joined(self.index, index)
        whole = self._replace(y=y, times=np.append(self.times, times), u=u, index=index)
        return whole, len(self.y) + picked

    @property
    def _dated(self) -> bool:
        return self.index is not None and are_dates(self.index)

    def _later_index(self, count: int) -> Any:
        """The next labels: by the calendar's rule if the dates have one, or by the usual step."""
        index = self.index
        if not self._dated:
            if index is None or index.dtype.kind not in "iuf":
                return None
            return optional("pandas").Index(_continued(index.to_numpy(), count), name=index.name)
        if hasattr(index, "to_timestamp"):
            step = _usual_step(index.asi8)
            return optional("pandas").Index([index[-1] + step * k for k in range(1, count + 1)])
        if isinstance(index, np.ndarray):
            return _continued(index, count)
        pd, name = optional("pandas"), index.name
        if index.dtype.kind == "M" and len(index) > 1:
            with warnings.catch_warnings(action="ignore"):  # pandas is changing the rule's type
                rule = index.freq or index.inferred_freq
            if rule:
                return pd.date_range(index[-1], periods=count + 1, freq=rule, name=name)[1:]
            months = np.array(12 * index.year + index.month)
            if index.is_month_end.all() or (index.day == index.day[0]).all():
                unit = pd.offsets.MonthEnd if index.is_month_end.all() else _months
                if (step := _usual_step(months)) and months[-1] > months[0]:
                    return pd.Index([index[-1] + unit(step * k) for k in range(1, count + 1)])
        step = _usual_step(np.asarray(index - index[0]))
        return pd.Index(index[-1] + pd.Index(step * np.arange(1, count + 1)), name=name)

    def _until(self, ahead: Any) -> tuple[Array, Any, Any]:
        """The later times of a continuous system, their labels, and all their places."""
        if are_dates(ahead) != self._dated and (are_dates(ahead) or self.times[0] == 0):
            if are_dates(ahead):
                raise EstlibError("ahead holds dates, but the readings' times are numbers")
            warn("ahead holds numbers, which count days from the first reading's date")
        index = None
        if are_dates(ahead):
            times, index = as_reading_times([self.index[0], *ahead], "ahead")
            times, index = times[1:], index[1:]
        else:
            require_sorted(times := as_list(ahead, "ahead"), "ahead")
        if times[0] < self.times[-1]:
            raise EstlibError(
                "ahead must not come before the last reading. For an earlier time, smooth with a "
                "missing reading there"
            )
        return times, index, np.arange(len(times))

    def _steps_to(self, ahead: Any) -> tuple[Array, Any, Any]:
        """The later steps of a discrete system up to some labels, and the places of those."""
        if are_dates(ahead) != self._dated:
            raise EstlibError("ahead must be a count, or times of the same kind as those of y")
        count = 16
        while count < 2**22:
            times, index = _continued(self.times, count), self._later_index(count)
            labels = times if index is None else index
            if labels[-1] >= max(ahead):
                break
            count *= 4
        if self._dated:
            picked = optional("pandas").Index(labels).get_indexer(optional("pandas").Index(ahead))
        else:
            wanted, labels = as_list(ahead, "ahead"), np.asarray(labels, float)
            picked = np.rint((wanted - labels[0]) / (labels[1] - labels[0])).astype(int)
            apart = abs(labels[picked.clip(0, count - 1)] - wanted)
            picked[apart > 1e-6 * (labels[1] - labels[0])] = -1
        if (picked < 0).any():
            raise EstlibError(
                f"ahead must hold later steps of this system, which go on {labels[0]}, "
                f"{labels[1]}, ..., but it has {list(ahead)[(picked < 0).argmax()]}"
            )
        end = picked.max() + 1
        return times[:end], None if index is None else index[:end], picked


def _inputs(system: System, u: ArrayLike | None, name: str, steps: int) -> Array:
    if u is None and (size := system.known_inputs):
        raise EstlibError(f"the system has a known input: give {name}, shape ({steps}, {size})")
    if u is not None and system.known_inputs:
        return as_series(u, system.known_inputs, name, steps, missing=name == "u", many=False)
    return as_input(u, "u", system.known_inputs, 1, steps)[0]


def _usual_step(times: Any) -> Any:
    """The median of the steps that take any time."""
    steps = np.sort(np.diff(times))
    steps = steps[steps > 0 * steps]
    if not len(steps) and times.dtype.kind in "Mm":
        raise EstlibError("one date does not say how long a step is: give ahead as dates")
    return steps[(len(steps) - 1) // 2] if len(steps) else 1


def _continued(times: Any, count: int) -> Any:
    if times.dtype.kind == "f" and len(times) > 1:  # the mean of even steps has less rounding
        step = (times[-1] - times[0]) / (len(times) - 1)
        if step and np.allclose(np.diff(times), step, rtol=1e-3, atol=0):
            return times[-1] + step * np.arange(1, count + 1)
    return times[-1] + _usual_step(times) * np.arange(1, count + 1)


def _months(count: int) -> Any:
    return optional("pandas").DateOffset(months=int(count))


def _joined(index: Any, later: Any) -> Any:
    if not hasattr(index, "append"):
        return np.append(index, later)
    return index.append(optional("pandas").Index(later)).rename(index.name)
