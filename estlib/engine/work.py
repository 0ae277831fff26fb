"""The arrays that the compiled recursion reads, works on and fills in."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from estlib.core.linalg import Array
from estlib.engine.start import Start

DONE, DOUBT, TAPE_FULL, CONTRADICTION, OVERFLOW = range(5)  # how the loop ended
FEW_DIGITS = 1e-6  # an error of this size, beside the estimate's accuracy, is a doubt

_COUNTS = [
    "width",  # finite sources of the state
    "rows",  # variables in this step
    "used",  # finite sources that its readings have fixed
    "sources",  # finite sources in all
    "diffuse",  # diffuse sources that are left
    "pending",  # equations for them
    "age",  # steps for which there have been diffuse sources
    "changed",  # 0 if the innovations have the variances of the step before
    "settled",  # 1 if all the loadings are those of the step before
    "written",  # entries of the smoother's tape
    "faint",  # 1 if a diffuse source was fixed by what may be magnified rounding
    "weak",  # 1 if the readings say something of a diffuse source, but too little to use
    "series",  # where a reading is contradicted
    "output",
    "mean_step",  # where the errors below are first large
    "gain_step",
]
_SIZES = [
    "inflation",  # 1 over the weakest equation that has been spent
    "implied",  # what the contradicted reading should be
    "mean_error",  # the worst that rounding may have cost: see `rounding`
    "gain_error",
]
TALLY = np.dtype((np.record, [(n, np.int64) for n in _COUNTS] + [(n, float) for n in _SIZES]))


class Work(NamedTuple):
    """One step's variables, each a mean plus loadings on finite and on diffuse sources.

    The variables are ``y[k]``, ``x[k]`` and ``x[k+1]``, in that order; for the smoother, the
    sources of ``x[k]`` follow. A diffuse source moves the variables just as a series of readings
    moves their means, so the two share their arrays: first the series, then the diffuse sources.
    Between steps, the state is in ``root`` and in the entries of ``mean`` for ``x[k+1]``.
    """

    root: Array  # (n, n or a few more), with cov x = root root' if the diffuse sources were known
    finite: Array  # (variables, sources)
    gain: Array  # (m + 1, variables): how each innovation moves each variable; a spare row
    mean: Array  # (series + diffuse, variables)
    equations: Array  # (series + diffuse, pending): each is standard noise, written as a variable
    size: Array  # (variables + pending): how large a loading on a diffuse source is expected to be
    origin: Array  # (diffuse, n + 2): each diffuse source in terms of x[0]; see `diffuse`
    largest: Array  # (m,) the largest reading so far
    spread: Array  # (n,) the lengths of the rows of root
    loglik: Array  # (series,)
    tally: Any  # one TALLY, which numpy copies much faster as bytes

    @classmethod
    def of(
        cls,
        start: Start,
        units: Array | None,
        series: int,
        m: int,
        noises: int,
        inputs: int,
        smooth: bool,
    ) -> "Work":
        """Room for a model with these sizes, before its first step."""
        n, loadings = len(start.mean), start.diffuse.T[start.diffuse.any(axis=0)]
        d = len(loadings)
        most = n + 2 * inputs if inputs else d  # diffuse sources at one time
        # A step that adds few sources leaves them as they are, until there are too many.
        width = n + min(n // 3, 4 * noises) * (n >= 8 and 3 * (noises - m) <= n // 2)
        rows, pending = m + 2 * n + (width + d) * smooth, most + m
        root = np.zeros((n, width))
        root[:, :n] = start.root
        mean, origin = np.zeros((series + most, rows)), np.zeros((most, n + 2))
        mean[:series, m + n : m + 2 * n] = start.mean
        if d and units is not None:  # the diffuse sources start with a length of one unit
            lengths = np.linalg.norm(loadings / units, axis=1)
            mean[series : series + d, m + n : m + 2 * n] = loadings / lengths[:, None]
            origin[:d, :d], origin[:d, n] = np.eye(d), -np.log(lengths)
        tally = np.zeros(1, TALLY)
        tally[0]["diffuse"], tally[0]["width"] = d, n
        return cls(
            root=root,
            finite=np.zeros((rows, width + max(noises, m + n) + most + inputs)),
            gain=np.zeros((m + 1, rows)),
            mean=mean,
            equations=np.zeros((series + most, pending)),
            size=np.ones(rows + pending),
            origin=origin,
            largest=np.zeros(m),
            spread=np.sqrt((root * root).sum(axis=1)),
            loglik=np.full(series, origin[:, n].sum()),
            tally=tally,
        )

    @property
    def is_diffuse(self) -> bool:
        """Whether the readings have yet to fix some diffuse source."""
        return bool(self.tally[0]["diffuse"])

    def copy(self) -> "Work":
        """A copy that shares nothing."""
        return Work._make(
            [array.copy() for array in self[:-1]]
            + [np.frombuffer(bytearray(self.tally.view(np.uint8)), TALLY)]
        )


class Run(NamedTuple):
    """What stays the same throughout a pass."""

    y: Array  # (series, N, m)
    u: Array  # (1 or series, N, known inputs)
    record: Array  # room for the smoother's tape
    exact: bool  # a reading may have no noise
    lenient: bool  # such a reading need not agree with the past
    gains: bool  # every step starts from a mean of zero, so that unit readings give its gains
    smoothing: bool
    inputs: bool  # there are unknown inputs
    std: Array  # (m,) of each innovation; inf if it was spent on a diffuse source
    product: Array  # room for [C; A] root
    terms: Array  # (series, m) the size of the terms in each prediction of a reading


class Step(NamedTuple):
    """One matrix from each stack of a ``Recursion``, for step ``k`` and the readings ``now``."""

    state: Array
    noise: Array
    known: Array
    unknown: Array
    k: int
    now: int


class Moments(NamedTuple):
    """Means, shape (series, N, size), and covariances, shape (N, size, size), or none of them."""

    value: Array
    cov: Array

    @classmethod
    def empty(cls, series: int, steps: int, size: int, covs: bool = True) -> "Moments":
        """Room for them."""
        return cls(np.empty((series, steps, size)), np.empty((steps * covs, size, size)))


class Output(NamedTuple):
    """What a pass fills in. A variable that the data do not fix is NaN, with variance inf."""

    expected: Moments  # y[k] given the earlier readings
    filtered: Moments  # x[k] given y[k] too
    predicted: Moments  # x[k] given the earlier readings, for N + 1 steps
    loglik: Array  # (series,)

    @classmethod
    def empty(cls, series: int, steps: int, m: int, n: int, innovation_covs: bool) -> "Output":
        """Room for it."""
        return cls(
            Moments.empty(series, steps, m, innovation_covs),
            Moments.empty(series, steps, n),
            Moments.empty(series, steps + 1, n),
            np.zeros(series),
        )


def read_only(array: NDArray[Any], kind: DTypeLike | None = None) -> NDArray[Any]:
    """One layout for every call, so that numba compiles once."""
    array = np.ascontiguousarray(array, kind)
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array
