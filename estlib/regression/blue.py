"""The best linear unbiased estimate of a process with an unknown trend."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estlib.core.checks import as_covariance, as_list, pandas_index
from estlib.core.linalg import AGREEMENT, Array, diagonal, product
from estlib.core.results import Estimate
from estlib.regression.observations import Averages, Integrals, as_function, gram_matrix, pairwise
from estlib.regression.quadrature import Function, Moments, mesh
from estlib.regression.unbiased import best_unbiased, independent_columns, present_rows
from estlib.regression.whitening import Whitener, as_noise, require_dense


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProcessEstimate(Estimate):
    """An :class:`~estlib.Estimate` with ``bias`` and ``quadrature_error``: see ``blue``."""

    bias: Array
    quadrature_error: float


def blue(
    observations: ArrayLike | Averages | Integrals,
    y: ArrayLike,
    at: ArrayLike,
    *,
    covariance: Function,
    noise: ArrayLike | Function,
    trend: Function | Iterable[Function] = (),
    allow_bias: bool = False,
) -> ProcessEstimate:
    """Best linear unbiased estimate of a process, from readings of it or of its integrals.

    The process is an unknown combination of the ``trend`` functions, plus a random part with mean
    zero. This is Štulajter's (4.17)–(4.19): see :doc:`/book/indirect/integral-observations`.

    Parameters
    ----------
    observations : shape (N,), Averages or Integrals
        What was read. An array holds the times of point readings, in any order. N may be up to
        10,000 for points; integrals may cut time into about 3,500 pieces.
    y : shape (N,)
        The readings. NaN marks a missing one.
    at : shape (M,)
        Up to 10,000 times at which to estimate the process, without the noise.
    covariance : function
        ``covariance(s, t)`` of the random part. It broadcasts, and may have a kink at ``s = t``.
    noise : number, shape (N,), shape (N, N) or function
        The covariance of what is added to the readings; a function is taken at their times.
        It may be zero or singular.
    trend : q functions
        Each maps an array of times to an array, or to a constant.
    allow_bias : bool
        Where a target has no unbiased estimate, give that of Theorem 4.2, (4.20), and no error.

    Returns
    -------
    Estimate
        Its ``std`` is for the process, and is not the band of a noisy reading: for that, add the
        noise's variance to ``std**2``.

        It has two more attributes. ``bias``, shape (M, q), times the trend's true coefficients is
        the mean of the estimate less that of the process; unless it is zero, ``mse`` is infinite.
        ``quadrature_error`` estimates the relative error of the integrals; above 1e-9 there is
        a :class:`ConvergenceWarning`.

    Raises
    ------
    NotIdentifiableError
        If some trend moves a target but no reading. ``.direction`` holds its coefficients.

    Examples
    --------
    >>> import estlib as el, numpy as np
    >>> days = el.Averages(starts=[0, 1], ends=[1, 2])
    >>> el.blue(days, [1, 3], [0, 1, 2], covariance=np.minimum, noise=0, trend=[lambda t: 1]).value
    array([0.5, 2. , 3.5])
    """
    integrals = observations if isinstance(observations, Averages | Integrals) else None
    times = integrals.times if integrals else as_list(observations, "observations")  # type: ignore[arg-type]
    readings, targets = as_list(y, "y", len(times), missing=True), as_list(at, "at")
    pandas_index(observations=observations, y=y)
    require_dense(len(times), "the covariance of y")
    require_dense(len(targets), "the covariance of the estimates at `at`")
    present, phi = present_rows(readings), _as_trend(trend)
    read = mesh(integrals.interval, []) if isinstance(integrals, Integrals) else times
    R = _as_covariance_function(covariance, "covariance", np.append(read, targets))
    cov_noise = _as_noise(noise, times, present)
    if integrals:
        gram, cross, X, error = integrals._moments(R, phi, targets)
    else:
        gram, cross, X, error = Moments(
            gram_matrix(R, times), pairwise(R, times, targets), phi(times)
        )
    A, prior = phi(targets), gram_matrix(R, targets)
    bias = np.zeros_like(A)
    if allow_bias:
        kept, kernel = independent_columns(X[present])
        if (unseen := product(A, kernel, AGREEMENT).any(axis=1)).any():
            # The paper's m*: the trend as noise-free readings of it would be interpolated.
            exact = best_unbiased(0 * readings, None, None, gram, cross.T, prior)
            bias[unseen] = exact.gain[unseen] @ X - A[unseen]
            X, A = X[:, kept], (A + bias)[:, kept]
    gram[np.diag_indices_from(gram) if cov_noise.ndim == 1 else ...] += cov_noise
    estimate = best_unbiased(readings, X, A, gram, cross.T, prior)
    index: Any = at if hasattr(at, "get_loc") else pandas_index(at=at)  # at may be an index
    changes = {"index": index, "mse": np.inf if bias.any() else estimate.mse}
    return ProcessEstimate(**vars(estimate) | changes, bias=bias, quadrature_error=error)


def _as_trend(trend: Function | Iterable[Function]) -> Function:
    """One function, with a last axis for the terms."""
    given = trend if isinstance(trend, Iterable) else [trend]
    terms = [as_function(f, f"trend[{j}]") for j, f in enumerate(given)]
    return lambda t: np.stack([f(t) for f in terms], -1) if terms else np.empty((*t.shape, 0))


def _as_covariance_function(f: Function, name: str, times: Array) -> Function:
    """Test ``f`` on up to 64 of the times, with room for its own rounding."""
    f, times = as_function(f, name), np.unique(times)
    times = times[:: len(times) // 64 + 1]
    sample = pairwise(f, times, times)
    as_covariance(sample + np.diag(1e-8 * diagonal(sample)), len(times), f"{name}(times, times)")
    return f


def _as_noise(noise: ArrayLike | Function, times: Array, present: NDArray[np.bool_]) -> Array:
    if callable(noise):
        return pairwise(_as_covariance_function(noise, "noise", times), times, times)
    cov = as_noise(noise, len(times), "noise", real=True)
    return Whitener(cov, present, "noise").cov  # the signal must not hide an indefinite noise
