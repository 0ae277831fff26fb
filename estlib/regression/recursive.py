"""The Gauss–Markov estimate, brought up to date as the observations arrive."""

import warnings
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_array, as_count, pandas_index, require_fits
from estlib.core.errors import EstlibError, EstlibWarning
from estlib.core.linalg import Array, diagonal
from estlib.core.results import Estimate, Track
from estlib.regression.batch import as_regression
from estlib.regression.unbiased import AGREEMENT, CANCELLED, independent_columns
from estlib.regression.whitening import Whitener, as_noise


def recursive_gauss_markov(X: ArrayLike, y: ArrayLike, noise: ArrayLike) -> Track:
    """The Gauss–Markov estimate from the first row, the first two rows, and so on.

    These are Fiske and Root's (4.23)–(4.25), and with ``noise=1`` their (3.17)–(3.19): see
    :doc:`/book/parameters/recursion`. All of ``h`` is NaN until the rows fix all of it. A row with
    a missing entry leaves the estimate as it was.

    Parameters
    ----------
    X, y, noise
        As for :func:`gauss_markov`.

    Examples
    --------
    >>> import estlib as el
    >>> el.recursive_gauss_markov([[1, 0], [1, 1], [1, 2]], [1, 2, 6], noise=1).value
    array([[nan, nan],
           [1. , 1. ],
           [0.5, 2.5]])
    """
    index = pandas_index(y) if pandas_index(y) is not None else pandas_index(X)
    X, y = as_regression(X, y)
    N, p = X.shape
    require_fits(X.size * (p + 1), f"a track of {N:,} rows and {p:,} parameters")
    stream = RecursiveGaussMarkov(p)
    h, P = stream._absorb(X, y, noise, keep=N)
    if np.isnan(h[-1]).any():
        message = f"X has rank {stream._rank()} but {p} columns, so the estimate ends as NaN"
        warnings.warn(f"{message}; gauss_markov gives the shortest", EstlibWarning, stacklevel=2)
    h.flags.writeable = P.flags.writeable = False  # the predictions share their memory
    times = np.arange(N, dtype=float)
    return Track(
        times=times, value=h[1:], cov=P[1:], predicted=h[:-1], predicted_cov=P[:-1], index=index
    )


class RecursiveGaussMarkov:
    """The Gauss–Markov estimate from a stream of blocks, in memory that does not grow.

    With :meth:`advance`, the blocks read a state that moves without noise, as in Fiske and Root's
    (3.7), and ``h`` is its *initial* value. See :doc:`/book/parameters/recursion`.

    Parameters
    ----------
    size
        The number of parameters, p.

    Examples
    --------
    >>> import estlib as el
    >>> stream = el.RecursiveGaussMarkov(2)  # position and speed
    >>> for position in [1, 3, 5]:
    ...     estimate = stream.update([1, 0], position, noise=1)
    ...     stream.advance([[1, 1], [0, 1]])
    >>> estimate.value
    array([1., 2.])
    """

    def __init__(self, size: int) -> None:
        p = as_count(size, "size")
        require_fits(p * p, f"the covariance of {p:,} parameters")
        self._state = np.zeros((p, p + 1)), np.ones(p), np.zeros(p + 1)
        self._flow: Array = np.eye(p)
        self._used = self._dropped = 0

    def update(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike) -> Estimate:
        """Take in a block, and return the estimate of ``h`` so far: NaN until it is identifiable.

        The arguments are those of :func:`gauss_markov`. The noise of different blocks must be
        uncorrelated. A block that is refused changes nothing.
        """
        labels, p = getattr(X, "columns", None), len(self._flow)
        X, y = as_regression(X, y)
        if X.shape[1] != p:
            raise EstlibError(f"X must have shape ({len(y)}, {p}), got {X.shape}")
        (_, h), (_, P) = self._absorb(X @ self._flow, y, noise, keep=1)
        mse, rank = float(np.trace(P).real), self._rank() if np.isnan(h).any() else p
        return Estimate(
            value=h, cov=P, mse=mse, rank=rank, dropped=self._dropped, index=labels, _gain=_no_gain
        )

    def advance(self, transition: ArrayLike) -> None:
        """Multiply the state that later blocks read by ``transition``, of shape (p, p)."""
        A = np.atleast_2d(as_array(transition, "transition", real=False))
        if A.shape != self._flow.shape:
            raise EstlibError(f"transition must have shape {self._flow.shape}, got {A.shape}")
        self._flow = A @ self._flow

    def _rank(self) -> int:
        U = self._state[0][:, :-1]
        return min(len(independent_columns(U, self._used)[0]), len(U) - 1)

    def _absorb(self, X: Array, y: Array, noise: ArrayLike, keep: int) -> tuple[Array, Array]:
        """The estimates and covariances after the last ``keep`` rows, behind one that is NaN."""
        from estlib.core.givens import rotate

        rows, std = _innovations(np.column_stack([X, y]), as_noise(noise, len(y), "noise"))
        p, kind = X.shape[1], np.result_type(rows, self._state[0])
        state = self._state[0].astype(kind), self._state[1].copy(), self._state[2].copy()
        h, P = np.empty((keep + 1, p), kind), np.empty((keep + 1, p, p), kind)
        h[0], P[0] = np.nan, np.where(np.eye(p), np.inf, np.nan)
        if (n := rotate(*state, self._used, np.asarray(rows, kind, "C"), std, h[1:], P[1:])) >= 0:
            raise EstlibError(
                f"readings without noise must agree, but y[{n}] = {y[n]:.10g} contradicts those "
                "before it"
            )
        missing = int(np.isnan(y).sum())
        self._state, self._used = state, self._used + len(y) - missing
        self._dropped += missing
        return h, P


def _no_gain() -> NoReturn:
    raise EstlibError("a stream keeps no past observations, so it has no gain: use gauss_markov")


def _innovations(rows: Array, noise: Array) -> tuple[Array, Array]:
    """Take from each row what the *earlier* ones say of its noise; return the deviations too."""
    present = ~np.isnan(rows[:, -1])
    if noise.ndim == 1 or not present.any():
        return rows, np.sqrt(noise) if noise.ndim == 1 else np.ones(len(rows))
    whiten = Whitener(noise, present, "noise")
    F, size = whiten.loadings(), np.sqrt(diagonal(whiten.cov).real)
    rows, std, r = rows.astype(np.result_type(rows, F)), np.zeros(len(rows)), 0
    sources, white = np.zeros_like(F), np.zeros_like(rows)
    for n, f in zip(np.flatnonzero(present), F, strict=True):
        terms = abs(rows[n])
        for _ in range(2):  # Gram-Schmidt is orthogonal to rounding after a second pass
            shares = (sources[:r] @ f.conj()).conj()
            f = f - shares @ sources[:r]
            rows[n], terms = rows[n] - shares @ white[:r], terms + abs(shares) @ abs(white[:r])
        if (length := np.linalg.norm(f)) > AGREEMENT * size[n]:
            sources[r], white[r], std[n], r = f / length, rows[n] / length, length, r + 1
        else:
            rows[n, abs(rows[n]) <= CANCELLED * terms] = 0
    return rows, std
