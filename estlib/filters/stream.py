"""A filter that takes its readings one at a time."""

from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_array
from estlib.core.coefficients import Coefficient, evaluate
from estlib.core.dates import time_of
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array, diagonal
from estlib.core.noise import PerReading
from estlib.core.sampling import joined
from estlib.core.stepper import Stepper
from estlib.core.systems import ContinuousSystem, System, reads_path
from estlib.engine.recursion import Loop, Recursion
from estlib.engine.start import Start
from estlib.engine.work import Output, read_only

Lane = tuple[Recursion, Start, bool]  # a recursion to run, its start, and whether it is lax


class Filter(Protocol):
    """What a stream reads of a filter."""

    system: System
    noise: Coefficient

    @property
    def _has_likelihood(self) -> bool: ...

    @property
    def _unknown_inputs(self) -> bool: ...

    def _first_state(self) -> Start: ...

    def _lanes(self, times: Array, missing: Any = False) -> list[Lane]: ...

    def _check_times(self, times: Array) -> None: ...


class Stream:
    """A filter that takes one reading at a time, in memory that does not grow.

    Any filter's ``stream()`` makes one. After each update its attributes are the last row of what
    ``run`` gives for the readings so far; before the first they describe the start. It can be
    pickled or copied with ``copy.deepcopy``, and then goes on from where it was.

    Attributes
    ----------
    value, cov, std : shapes (n,), (n, n) and (n,)
        The estimate and its error. A state that the data do not yet fix is NaN.
    innovation, innovation_cov : shapes (m,) and (m, m)
        The last reading minus its prediction, and the covariance of that.
    loglik : float or None
        The log-likelihood of the readings so far, from a :class:`KalmanFilter`.
    count : int
        How many readings it has taken.

    Examples
    --------
    >>> import estlib as el
    >>> stream = el.KalmanFilter(el.DiscreteSystem(1, 1), el.Noise(0, 1), cov0="diffuse").stream()
    >>> for y in (1, 2, 6):
    ...     print(stream.update(y).value)
    [1.]
    [1.5]
    [3.]
    """

    def __init__(self, filter: Filter) -> None:
        system, start = filter.system, filter._first_state()
        self._filter, self._n, self._m, self.count = filter, system.states, system.outputs, 0
        self._steps = (
            _Timed(filter, system) if isinstance(system, ContinuousSystem) else _Counted(filter)
        )
        self._y, self._no_input = np.full((1, 1, self._m), np.nan), read_only(np.zeros((1, 1, 0)))
        self._out, self._spare = (Output.empty(1, 1, self._m, len(start.mean), True) for _ in "ab")
        self._out.filtered.value[:], self._out.filtered.cov[:] = start.moments()
        self._out.expected.value[:] = self._out.expected.cov[:] = np.nan

    def update(self, y: ArrayLike, time: Any = None, u: ArrayLike | None = None) -> Self:
        """Take the next reading, and return the stream. A reading that is refused changes nothing.

        Parameters
        ----------
        y : shape (m,)
            NaN marks a missing component. With none present, the filter only predicts.
        time : number or date
            Required for a continuous system, as in ``run``. A discrete one takes a step for each
            update, whatever the time.
        u : shape (inputs,)
            The known input, if the system has one.
        """
        reading, size = _as_row(y, "y", self._m), self._filter.system.known_inputs
        if u is None and size:
            raise EstlibError(f"the system has a known input: give u, shape ({size},)")
        if u is not None and not size:
            raise EstlibError("u was given, but the system has no B or D for it to act through")
        known = self._no_input if u is None else _as_row(u, "u", size)
        self._steps.take(reading, known, time, self.count, self._spare)
        self._out, self._spare = self._spare, self._out
        self._y, self.count = reading, self.count + 1
        return self

    @property
    def value(self) -> Array:
        return self._out.filtered.value[0, 0, : self._n].copy()

    @property
    def cov(self) -> Array:
        return self._out.filtered.cov[0, : self._n, : self._n].copy()

    @property
    def std(self) -> Array:
        return np.sqrt(diagonal(self.cov))

    @property
    def innovation(self) -> Array:
        return self._y[0, 0] - self._out.expected.value[0, 0]

    @property
    def innovation_cov(self) -> Array:
        return self._out.expected.cov[0].copy()

    @property
    def loglik(self) -> float | None:
        return float(self._out.loglik[0]) if self._filter._has_likelihood else None

    def __repr__(self) -> str:
        return f"<Stream: {self.count} readings, {np.array2string(self.value, precision=4)}>"


def _as_row(value: ArrayLike, name: str, size: int) -> Array:
    row = as_array(value, name, missing=name == "y")
    if row.size != size or row.shape not in [(), (size,), (size, 1), (1, size)]:
        raise EstlibError(f"{name} must be one row, of shape ({size},), got {row.shape}")
    return row.reshape(1, 1, size)


class _Counted:
    """The steps of a discrete system."""

    def __init__(self, filter: Filter) -> None:
        self.filter, system = filter, filter.system
        stacks: list[Any] = [filter.noise, *(getattr(system, name) for name in "ABCDEFGH")]
        self.length = min((len(M) for M in stacks if M.ndim == 3), default=0)
        lanes = filter._lanes(np.arange(max(self.length, 1.0)))
        self.loops = [(recursion.loop(start.is_diffuse), lax) for recursion, start, lax in lanes]
        self.works = [
            loop.work(lane[1], 1) for (loop, _), lane in zip(self.loops, lanes, strict=True)
        ]

    def take(self, y: Array, u: Array, time: Any, k: int, out: Output) -> None:
        if 0 < self.length <= k:  # one of these says which stack has run out
            self.filter.system.coefficients([k])
            evaluate(self.filter.noise, k, "noise")
        works = [work.copy() for work in self.works]
        for (loop, lax), work in zip(self.loops, works, strict=True):
            (loop.at(k) if self.length else loop).run(work, y, u, out, lax=lax, first=k)
        self.works = works


class _Timed:
    """The steps of a continuous system.

    A step holds a reading and the move that follows it, whose length only the next reading tells.
    So each reading is taken twice: at once, with no move, and again when the next one comes.
    """

    def __init__(self, filter: Filter, system: ContinuousSystem) -> None:
        self.filter, self.stepper = filter, Stepper(system, filter.noise)
        self.constant = not (system.time_varying or callable(filter.noise))
        self.work: Any = None  # before the last reading
        self.last: tuple[Array, Array, float] | None = None
        self.first_time, self.seen = None, np.zeros(system.outputs, bool)
        self.kept: tuple[float, Loop, Loop] | None = None  # for the last length of step
        self.units: Array = np.ones(self.stepper.size)

    def take(self, y: Array, u: Array, time: Any, k: int, out: Output) -> None:
        if time is None:
            raise EstlibError("a continuous system needs the time of each reading")
        first_time = self.first_time if k else time
        t, path = time_of(time, first_time), reads_path(self.filter.system)
        if path and (t != time or not (k or t == 0)):
            raise EstlibError(
                f"the times of a path are numbers from 0, got {time}. "
                'For values of C x in place of its integral z, give the system readings="points"'
            )
        old_y, old_u, before = self.last or (y, u, t)
        move, read = self._loops(before, t, k, old_y, y)
        work = self.work.copy()
        if k:
            move.run(work, old_y, old_u, out, first=k - 1)
        read.run(work.copy(), y, u, out, first=k)
        self.work, self.last, self.first_time = work, (y, u, t), first_time
        if path:  # the reading that fixes z(0) is no observation
            self.seen |= ~np.isnan(y[0, 0])
            out.loglik[0] += np.log(2 * np.pi) / 2 * self.seen.sum()

    def _loops(self, t0: float, t1: float, k: int, old_y: Array, y: Array) -> tuple[Loop, Loop]:
        """The last reading with the move to ``t1``, and the new one with no move."""
        if self.constant and self.kept and self.kept[0] == t1 - t0:
            return self.kept[1:]
        self.filter._check_times(np.array([t1]))
        own = isinstance(self.filter.noise, PerReading)
        pieces = (
            (slice(0, 1), self.stepper(t0, t1, max(k - 1, 0), own and np.isnan(old_y[0]))),
            (slice(1, 2), self.stepper(t1, t1, k, own and np.isnan(y[0]))),
        )
        recursion = Recursion.of(
            *joined(iter(pieces), 2), unknown_inputs=self.filter._unknown_inputs
        )
        start = self.filter._first_state()
        # Units need a move. Once a filter has had some it keeps them, or numba would compile anew.
        loop = recursion.loop(t1 > t0 and self.work.tally[0]["diffuse"] if k else start.is_diffuse)
        if not k:
            self.work = loop.work(start, 1)
        if loop.units is not None:
            self.units = loop.units
        elif start.is_diffuse:
            loop = loop._replace(units=self.units)
        self.kept = t1 - t0, loop.at(0), loop.at(1)
        return self.kept[1:]
