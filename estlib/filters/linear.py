"""What every filter shares: its covariance before any data, and a run over data."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import (
    as_array,
    as_series,
    as_times,
    pandas_index,
    require_fits,
    require_sorted,
)
from estlib.core.chunks import chunk_length, join_chunks, slices
from estlib.core.coefficients import Coefficient, Coefficients
from estlib.core.dates import are_dates, as_reading_times
from estlib.core.errors import EstlibError
from estlib.core.flow import Riccati
from estlib.core.frozen import Frozen
from estlib.core.gaps import blank, known_input, may_have_gaps, undescribed
from estlib.core.labels import Named, labels_of, same_order
from estlib.core.linalg import Array
from estlib.core.noise import NoiseLike
from estlib.core.progress import shows_progress
from estlib.core.results import Track
from estlib.core.simulation import as_input, chunks_of, model_labels
from estlib.core.spacing import check_steps
from estlib.core.systems import ContinuousSystem, System, as_system, reads_path, reads_points
from estlib.engine.recursion import Design, Recursion
from estlib.engine.riccati import Gain, kalman_gain, riccati_of, solve
from estlib.engine.start import Start
from estlib.engine.stationary import stationary_cov
from estlib.filters.stream import Lane, Stream

MAX_SOLVES = 12  # the covariance of a path at many times is solved for in so many chunks at most


class LinearFilter(Frozen):
    """A Kalman filter for the ``noise`` that a subclass has chosen."""

    system: System
    noise: Coefficient
    _start: Start
    _labels: dict[str, Named]
    _stationary: bool = False
    _unknown_inputs: ClassVar[bool] = False
    _has_likelihood: ClassVar[bool] = False

    def __init__(
        self, system: System, noise: NoiseLike, *, cov0: ArrayLike, mean0: ArrayLike = 0
    ) -> None:
        system = as_system(system)
        checked, stationary = (
            system.noise_matrix(noise),
            isinstance(cov0, str) and cov0 == "stationary",
        )
        start = Start.of(
            mean0, stationary_cov(system, checked) if stationary else cov0, system.states
        )
        self._set(system=system, noise=checked, _start=start, _stationary=stationary)
        self._set(_labels=model_labels(system, noise, mean0, cov0))
        if reads_points(system) and not system.time_varying and not callable(self.noise):
            self._recursion(np.zeros(1))  # refuses correlated noise now
        if reads_path(system):
            self._riccati().terms(np.zeros(1))  # refuses singular measurement noise now

    @shows_progress("solving for the covariance")
    def covariance(self, t: ArrayLike) -> Array:
        """The error covariance, which is known before any data if none goes missing.

        Parameters
        ----------
        t : number or array
            In discrete time, steps: the result is for ``x[t]`` given ``y[0..t]``. In continuous
            time it is for ``x(t)`` given the whole path of ``z`` up to ``t``. With
            ``readings="points"``, ``t`` is the sorted vector of all the reading times or dates,
            and the result is the covariance after each reading.

        Returns
        -------
        shape (n, n), after the shape of ``t``
        """
        if reads_points(self.system):
            times = as_reading_times(t, "t")[0]
            return self._recursion(times).covariances(self._start, len(times)).cov
        times, n = self._as_instants(t), self.system.states
        if self.system.continuous:
            flat, covs = times.ravel(), np.empty((times.size, n, n))
            order, length = flat.argsort(), max(chunk_length(n * n), -(-len(flat) // MAX_SOLVES))
            for at in slices(len(flat), length):
                covs[order[at]] = solve(self._riccati(), self._start, flat[order[at]])
            return covs.reshape(*times.shape, n, n)
        return self._design(int(times.max(initial=0)) + 1).cov[times.astype(int)]

    def run(
        self, y: ArrayLike, *, times: ArrayLike | None = None, u: ArrayLike | None = None
    ) -> Track:
        """Estimate the state at each time from the readings up to that time.

        Parameters
        ----------
        y : shape (N, m), or (series, N, m) for many series at once
            The readings. For a continuous system they are the path ``z`` at ``times``, unless it
            has ``readings="points"``. NaN marks a missing component. With one output, shape (N,)
            will do.
        times : shape (N,)
            For point readings, sorted numbers or dates, which may be tied; by default the pandas
            index of ``y``, if that holds dates or floats. ``mean0`` and ``cov0`` describe the
            state at the first. Dates count in days, and become the track's ``index``.

            A path needs times from 0, at any spacing. The estimate is the best one from those
            samples, so its covariance lies above :meth:`covariance` and meets it as the spacing
            shrinks. In discrete time they only label the result. There is a warning if they, or the
            index, are uneven while the steps are alike, or are not those that were sampled.
        u : shape (N, inputs) or (series, N, inputs)
            The known input, if the system has one. In continuous time each row holds until the
            next time. NaN will do where it reaches only readings that are missing.

        Returns
        -------
        Track
        """
        return self._track(y, times, u, smooth=False)

    def stream(self) -> Stream:
        """Start a :class:`Stream`, which takes the readings one at a time."""
        return Stream(self)

    def _as_instants(self, t: ArrayLike) -> Array:
        times = as_array(t, "t")
        if (times < 0).any():
            raise EstlibError(f"t must not be negative, got {times.min():g}")
        if not self.system.continuous and (fractions := times[times % 1 != 0]).size:
            raise EstlibError(f"t counts the steps of a discrete system, got {fractions[0]:g}")
        return times

    def _gain(self, c: Coefficients, noise: Array) -> Gain:
        """The gain in continuous time."""
        return kalman_gain(c, noise)

    def _riccati(self) -> Riccati:
        """The equation of the error covariance in continuous time."""
        assert isinstance(self.system, ContinuousSystem)
        return riccati_of(self.system, self.noise, self._gain)

    def _recursion(self, times: Array, missing: Any = False) -> Recursion:
        """The steps at ``times``. Readings that are ``missing`` need no ``C`` and no variance."""
        self._check_times(times)
        chunks = (
            (at, Recursion.of(c, noise, unknown_inputs=self._unknown_inputs))
            for at, (c, noise) in chunks_of(self.system, self.noise, times, missing)
        )
        return Recursion(*join_chunks(chunks, len(times)))

    def _design(self, steps: int) -> Design:
        """The covariances and gains in discrete time."""
        require_fits(2 * steps * self.system.states**2, f"the covariances of {steps:,} steps")
        return self._recursion(np.arange(max(steps, 1.0))).covariances(self._start, steps)

    def _check_times(self, times: Array) -> None:
        """Refuse times at which this filter does not exist."""

    def _first_state(self) -> Start:
        """The recursion's start. A path has the state ``(x, z)``, and only changes of z count."""
        if not reads_path(self.system):
            return self._start
        m = self.system.outputs
        start = Start(*(np.pad(part, (0, m)) for part in self._start))
        start.diffuse[-m:, -m:] = np.eye(m)
        return start

    def _lanes(self, times: Array, missing: Any = False) -> list[Lane]:
        """The recursions that readings go through. The last gives the estimate."""
        return [(self._recursion(times, missing), self._first_state(), False)]

    @shows_progress("filtering")
    def _track(
        self, y: ArrayLike, times: ArrayLike | None, u: ArrayLike | None, *, smooth: bool
    ) -> Track:
        system = self.system
        n, m = system.states, system.outputs
        readings = as_series(y, m, "y", missing=True)
        many, N = readings.ndim == 3, readings.shape[-2]
        readings = readings.reshape(-1, N, m)
        if times is None and reads_path(system):
            raise EstlibError("a continuous system needs times, one for each row of y")
        if u is None and system.known_inputs:
            raise EstlibError(
                f"the system has a known input: give u, shape ({N}, {system.known_inputs})"
            )
        grid, index = _times_and_index(system, N, y, times, u)
        self._check_labels(y, times, u, grid, index)
        inputs = as_input(u, "u", system.known_inputs, len(readings), N, missing=True)
        inputs, gaps = (
            known_input(system, inputs, readings, grid),
            may_have_gaps(system, self.noise),
        )
        missing: Any = gaps and np.isnan(readings).all(axis=0)
        for recursion, start, lenient in self._lanes(grid, missing):
            result = recursion.run(start, readings, inputs, smooth, lenient)
        if (k := np.flatnonzero(gaps and missing.any(axis=1))).size and result.innovation_cov.size:
            cov, unknown = result.innovation_cov, undescribed(system, self.noise, k, grid[k])
            cov[..., k, :, :] = blank(cov[..., k, :, :], unknown)

        def shaped(array: Any, rank: int, size: int = n) -> Array:
            array = array[(..., slice(N), *[slice(size)] * rank)]
            if many and array.ndim == rank + 1:  # one covariance serves every series
                return np.broadcast_to(array, (len(readings), *array.shape))
            return array if many else array.reshape(array.shape[-rank - 1 :])

        loglik = result.loglik
        if reads_path(system):  # the reading that fixes z(0) is no observation
            loglik += np.log(2 * np.pi) / 2 * (~np.isnan(readings)).any(axis=1).sum(axis=-1)
        return Track(
            times=grid,
            value=shaped(result.value, 1),
            cov=shaped(result.cov, 2),
            predicted=shaped(result.predicted, 1),
            predicted_cov=shaped(result.predicted_cov, 2),
            innovation=shaped(result.innovation, 1, m),
            innovation_cov=shaped(result.innovation_cov, 2, m)
            if result.innovation_cov.size
            else None,
            loglik=(loglik if many else float(loglik[0])) if self._has_likelihood else None,
            dropped=int(np.count_nonzero(np.isnan(readings))),
            index=index,
            _names=getattr(system, "names", None),
        )

    def _check_labels(self, y: Any, times: Any, u: Any, grid: Array, index: Any) -> None:
        """Refuse labels that are not in the model's order, and warn of times that do not fit it."""
        for name, value in (("y", y), ("u", u)):
            columns = labels_of(value, 1) if len(grid) == 1 else getattr(value, "columns", None)
            same_order(self._labels[name] | {f"the columns of {name}": columns})
        rows = {"y": labels_of(y), "times": labels_of(times)}
        same_order(rows | (self._labels["rows"] if self.system.outputs == 1 else {}))
        if times is not None:
            check_steps(self.system, self.noise, grid, "times")
        elif not self.system.continuous and index is not None:
            timed = index.dtype.kind == "f" or are_dates(index)
            if timed and index.is_monotonic_increasing:
                check_steps(self.system, self.noise, index, "y.index")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.system!r}>"


def _times_and_index(system: System, N: int, y: Any, times: Any, u: Any) -> tuple[Array, Any]:
    """The times of N readings, and the labels of the track."""
    points = reads_points(system)
    index = pandas_index(y=y, u=u)
    index = index if np.shape(index) == (N,) else None  # one row's labels are not times
    if not points:
        if times is None and (hasattr(index, "freq") or np.asarray(index).dtype.kind == "f"):
            require_sorted(index, "y.index")
        return np.arange(N, dtype=float) if times is None else as_times(times, N), index
    if times is not None:
        pandas_index(y=y, times=times)
        grid, dates = as_reading_times(
            [times] if N == 1 and not np.ndim(times) else times, "times", N
        )
    elif index is not None and (index.dtype.kind == "f" or are_dates(index)):
        grid, dates = as_reading_times(index, "y.index")
    else:
        raise EstlibError(
            "point readings need times, one for each row of y, or a pandas index of dates or floats"
        )
    return grid, index if dates is None else dates
