"""Least squares and the Gauss–Markov estimate, from all the observations at once."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from estlib.core.checks import as_array, pandas_index, require_fits, surely_finite
from estlib.core.errors import ConvergenceWarning, EstlibError, EstlibWarning
from estlib.core.labels import noise_labels
from estlib.core.linalg import AGREEMENT, EPS, Array
from estlib.core.results import Estimate
from estlib.regression.compensated import sum_and_error, sum_of_products
from estlib.regression.unbiased import Fit, lengths, present_rows, row_blocks
from estlib.regression.whitening import Whitener, as_regression_noise

MAX_REFINEMENTS = 8


def as_regression(X: ArrayLike, y: ArrayLike, copy: bool = True) -> tuple[Array, Array]:
    """``X`` (N, p) and ``y`` (N,). A row with anything missing has NaN in ``y`` and 0 in ``X``."""
    M = as_array(X, "X", missing=True, real=False, copy=copy)
    v = as_array(y, "y", missing=True, real=False, copy=copy)
    given = M.shape
    if M.ndim < 2:
        M = M.reshape((1, -1) if v.size == 1 else (-1, 1))
    if M.ndim > 2 or not M.size or v.size != len(M) or v.shape[1:] not in [(), (1,)]:
        raise EstlibError(f"X and y must have shapes (N, p) and (N,), got {given} and {v.shape}")
    pandas_index(X=X, y=y)
    require_fits(M.shape[1] ** 2, f"the covariance of {M.shape[1]:,} parameters")
    v = v.ravel()
    if not (surely_finite(M) and surely_finite(v)):
        missing = np.isnan(M).any(axis=1) | np.isnan(v)
        return np.where(missing[:, None], 0, M), np.where(missing, np.nan, v)
    return M, v


def least_squares(X: ArrayLike, y: ArrayLike) -> Estimate:
    """The ``h`` that brings ``X h`` nearest to ``y``; the shortest one, if there are several.

    This is Fiske and Root's (3.6): see :doc:`/book/parameters/least-squares`.

    Parameters
    ----------
    X, y : shapes (N, p) and (N,)
        Real or complex. A row with a missing entry is dropped.

    Returns
    -------
    Estimate
        ``cov`` assumes uncorrelated errors of one variance, and estimates that variance from the
        residuals. It is NaN if there is no row to spare.

    Examples
    --------
    >>> import estlib as el
    >>> el.least_squares([[1, 0], [1, 1], [1, 2]], [1, 2, 6]).value
    array([0.5, 2.5])
    """
    estimate, _, _, misfit = estimate_parameters(X, y, 1.0)
    return replace(estimate, cov=misfit * estimate.cov, mse=misfit * estimate.mse)


def gauss_markov(X: ArrayLike, y: ArrayLike, noise: ArrayLike) -> Estimate:
    """The linear unbiased estimate of ``h`` in ``y = X h + w`` with the least covariance.

    This is Fiske and Root's (4.11): see :doc:`/book/parameters/gauss-markov`. If ``X`` has a
    kernel, it estimates the part of ``h`` orthogonal to that kernel, with a warning.

    Parameters
    ----------
    X, y : shapes (N, p) and (N,)
        Real or complex. A row with a missing entry is dropped.
    noise : a number, shape (N,) or shape (N, N)
        The covariance of ``w``. It may be singular, and NaN where it concerns only a dropped row.
        A matrix may have up to 10,000 rows. pandas labels must be those of ``y``, in its order.

    Examples
    --------
    >>> import estlib as el
    >>> el.gauss_markov([1, 1], [10, 20], noise=[1, 4])
    <Estimate: [12.], mse=0.8, rank=1>
    """
    return estimate_parameters(X, y, noise)[0]


def estimate_parameters(
    X: ArrayLike, y: ArrayLike, noise: ArrayLike
) -> tuple[Estimate, Array, Array, float]:
    """The estimate, the projector on what ``X`` sees, a root of ``cov``, and the misfit.

    The misfit is the mean square of the whitened residual.
    """
    labels = getattr(X, "columns", None)
    noise_labels(noise, "noise", X=X, y=y)
    X, y = as_regression(X, y, copy=False)
    R = as_regression_noise(noise, len(y), "noise", y=y)
    if R.ndim == 2 and np.count_nonzero(R) == np.count_nonzero(R.diagonal().real > 0):
        R = R.diagonal().real
    whiten = Whitener(R, present_rows(y), "noise")
    fit, p, used = Fit(X, whiten), X.shape[1], len(whiten.rows)
    h, residual = _refine(fit, X, y if used == len(y) else np.nan_to_num(y))
    seen = np.eye(p)
    if fit.rank < p:
        message = (
            f"X has rank {fit.rank} but {p} columns, so the estimate is the shortest that fits"
        )
        warnings.warn(message, EstlibWarning, stacklevel=3)
        large = np.argsort(-abs(fit.kernel).max(axis=1))  # first, to keep the small rows accurate
        Q = qr(fit.kernel[large], pivoting=True)[0][np.argsort(large), p - fit.rank :]
        seen = Q @ Q.conj().T
        for at in row_blocks(fit.gain.T):
            fit.gain[:, at] = seen @ fit.gain[:, at]
    root = seen @ fit.root
    estimate = Estimate(
        value=seen @ h,
        cov=root @ root.conj().T,
        mse=float(np.linalg.norm(root) ** 2),
        rank=fit.rank,
        dropped=len(y) - used,
        index=labels,
        _gain=partial(whiten.weights, fit.gain),
    )
    misfit = float(np.linalg.norm(residual) ** 2) / (used - fit.rank or np.nan)
    return estimate, seen, root, misfit


def _refine(fit: Fit, X: Array, y: Array) -> tuple[Array, Array]:
    """Solve ``X h + R m = y``, ``X' m = 0``, correcting both ``h`` and ``m`` from exact residuals.

    Returns ``h`` and the whitened residual. Correcting ``h`` alone fails if that is large.
    """
    whiten, R = fit.whiten, fit.whiten.cov
    noisy, unit = np.arange(len(fit.X)) < whiten.rank, lengths(fit.X)
    h, w = fit.solve(y)
    residual, size = noisy * (w - fit.X @ h), np.linalg.norm(w)
    m = whiten.weights(residual.conj()[None])[0].conj()
    for _ in range(MAX_REFINEMENTS):
        w, slope = _defects(X, y, R, h, m)
        w = whiten(w[:, None])[:, 0]
        step = fit.gain @ w + fit.root @ (fit.root.conj().T @ slope)
        w -= fit.X @ step
        w *= noisy
        h = h + step
        residual += w
        m += whiten.weights(w.conj()[None])[0].conj()
        moved, length = np.linalg.norm(unit * step), np.linalg.norm(unit * h)
        if moved <= 4 * EPS * length:
            break
    if moved > AGREEMENT * (length + size):
        message = f"X or noise is nearly singular: the estimate still moves by {moved / length:.1e}"
        warnings.warn(f"{message} of its size when refined", ConvergenceWarning, stacklevel=4)
    return h, residual


def _defects(X: Array, y: Array, R: Array, h: Array, m: Array) -> tuple[Array, Array]:
    """``y - X h - R m`` and ``X' m``, as if in twice the working precision."""
    a, b = (R, m) if R.ndim == 1 else (R @ m, np.ones(len(y)))
    left, slopes = np.empty(len(y), np.result_type(X, y, a, b, h)), []
    for at in row_blocks(X):
        ones = np.ones(at.stop - at.start)
        factors = np.vstack([ones, -b[at], np.outer(-h, ones)])
        left[at] = sum_of_products(np.vstack([y[at], a[at], X[at].T]), factors)
        slopes.append(sum_and_error(X[at].conj(), m[at, None]))
    return left, sum_of_products(np.vstack(slopes), np.ones((2 * len(slopes), 1)))
