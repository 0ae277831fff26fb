"""The best linear unbiased estimate: the one solver behind every regression."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular

from estlib.core.errors import EstlibError, NotIdentifiableError
from estlib.core.linalg import AGREEMENT, CANCELLED, EPS, Array, diagonal, product
from estlib.core.results import Estimate
from estlib.regression.whitening import Whitener


def lengths(M: Array) -> Array:
    """The length of each column, to divide by: 1 stands in for 0."""
    length = np.linalg.norm(M, axis=0)
    return np.where(length > 0, length, 1.0)


def independent_columns(X: Array, rows: int = 0) -> tuple[NDArray[np.intp], Array]:
    """A largest independent set of columns, and a basis of the kernel, whatever their units.

    Rounding grows with the number of rows; ``rows`` says how many a triangular ``X`` stands for.
    """
    if not X.size:
        return np.arange(0), np.eye(X.shape[1])
    scale, tol = lengths(X), 32 * EPS * max(rows, len(X)) ** 0.5
    _, R, order = qr(X / scale, mode="raw", pivoting=True)
    rank = int(np.count_nonzero(abs(diagonal(R)) > tol))
    inverse = solve_triangular(R[:rank, :rank], np.eye(rank))
    shares = inverse @ R[:rank, rank:]
    shares[abs(shares) <= np.minimum(tol * lengths(inverse.T), AGREEMENT)[:, None]] = 0
    kernel = np.vstack([-shares, np.eye(len(order) - rank)])[np.argsort(order)]
    return order[:rank], kernel / scale[:, None]


def _minus(M: Array, N: Array) -> Array:
    return np.where(abs(M - N) > CANCELLED * abs(N), M - N, 0)


def _eliminate(Z: Array, X: Array) -> tuple[Array, Array, Array]:
    """Write the solutions of ``Z h = z`` as ``h = G z + N g``. Returns ``G``, ``N`` and ``X N``."""
    k, p = Z.shape
    G, T = np.zeros((p, k), Z.dtype), np.vstack([Z, np.eye(p), X])
    unit = np.where(X.any(axis=0), lengths(X), lengths(Z))
    size = lengths((Z / unit).T)[:, None]
    while T[:k].any():
        i, j = np.unravel_index(np.argmax(abs(T[:k]) / unit / size), T[:k].shape)
        step = T[:, j] / T[i, j]
        G = _minus(G, np.outer(step[k : k + p], product(Z[i], G) - (np.arange(k) == i)))
        T, unit = np.delete(_minus(T, np.outer(step, T[i])), j, axis=1), np.delete(unit, j)
    return G, T[k : k + p], T[k + p :]


class Fit:
    """Generalised least squares for ``y = X h + noise``, ready for any ``y``.

    ``gain @ whiten(y)`` is a best estimate of ``h``, and ``root @ root'`` its covariance. Both
    have a meaning only in the directions that are orthogonal to the columns of ``kernel``.
    """

    def __init__(self, X: Array, whiten: Whitener) -> None:
        self.whiten, self.X, r = whiten, whiten(X), whiten.rank
        scaled, (W, Z) = X[whiten.rows] / whiten.scale, np.vsplit(self.X, [r])
        Z[abs(Z) <= CANCELLED * abs(scaled[r:]) + whiten.hidden * np.linalg.norm(W, axis=0)] = 0
        G, N, free = _eliminate(Z, scaled[:r])
        # The rank is decided before correlations are removed, which would magnify rounding.
        kept, kernel = independent_columns(free)
        self.kernel, self.rank = N @ kernel, X.shape[1] - kernel.shape[1]
        seen = W @ N[:, kept]
        # Householder's method keeps the light rows accurate only if the heavy ones come first.
        heavy = np.argsort(-abs(seen / lengths(seen)).max(axis=1, initial=0))
        Q, R = qr(seen[heavy], mode="economic")
        self.root = N[:, kept] @ solve_triangular(R, np.eye(len(R)))
        white = self.root @ Q[np.argsort(heavy)].conj().T
        self.gain = np.hstack([white, G - white @ W @ G])

    def solve(self, y: Array) -> tuple[Array, Array]:
        """The estimate and the whitened readings. Those without noise must agree."""
        whiten, r = self.whiten, self.whiten.rank
        w = whiten(y[:, None])[:, 0]
        h = self.gain @ w
        gap, scale = w[r:] - self.X[r:] @ h, whiten.scale[r:, 0]
        size = abs(w) + abs(y[whiten.rows]) / whiten.scale[:, 0]
        size[r:] += (whiten.hidden[:, 0] > 0) * np.linalg.norm(w[:r])  # what was taken out of them
        terms = size[r:] + abs(self.X[r:]) @ (abs(self.gain) @ size)
        if (bad := np.flatnonzero(abs(gap) > AGREEMENT * terms + 10 * whiten.hidden[:, 0])).size:
            row, excess = whiten.rows[r + bad[0]], (gap * scale)[bad[0]]
            raise EstlibError(
                f"readings without noise must agree, but y[{row}] is {y[row]:.10g} "
                f"where the others fix it at {y[row] - excess:.10g}"
            )
        return h, w

    def require_seen(self, A: Array, unknowns: str) -> None:
        """Raise unless the readings identify ``A h``."""
        if (moved := product(A, self.kernel, AGREEMENT)).any():
            entry, column = np.argwhere(moved)[0]
            direction = self.kernel[:, column]
            direction = direction / direction[np.argmax(abs(direction).astype(np.float32))] + 0.0
            raise NotIdentifiableError(
                f"no unbiased estimate exists: a change of {unknowns} along "
                f"[{', '.join(f'{d:.4g}' for d in direction)}] moves entry {entry} of the target "
                "but none of the observations",
                direction,
            )


def present_rows(y: Array) -> NDArray[np.bool_]:
    """Which readings are not missing. There must be one."""
    if np.isnan(y).all():
        raise EstlibError(f"y must hold a reading, but all {len(y)} are missing")
    return ~np.isnan(y)


def best_unbiased(
    y: Array, X: Array | None, A: Array | None, cov_y: Array, cov_xy: Array, cov_x: Array
) -> Estimate:
    """Estimate ``x = A h + (random)`` from ``y = X h + (random)``, whatever ``h`` may be.

    This is Borisov's (11) and Štulajter's (4.19). The shapes are ``y`` (N,), with NaN for a missing
    reading; ``X`` (N, p) and ``A`` (t, p), or both None; ``cov_y`` (N, N), or (N,) variances;
    ``cov_xy`` (t, N); ``cov_x`` (t, t). The caller checks them, and calls ``require_dense`` before
    it builds a matrix.
    """
    if X is None or A is None:
        X, A = np.zeros((len(y), 0)), np.zeros((len(cov_x), 0))
    whiten = Whitener(cov_y, present_rows(y), "the covariance of y")
    fit, r = Fit(X, whiten), whiten.rank
    fit.require_seen(A, "the trend's coefficients")
    h, w = fit.solve(y)
    K = whiten(cov_xy.conj().T)[:r].conj().T  # the gain if h were known
    D = A - K @ fit.X[:r]  # how an error in h would then reach the estimate
    cov = (K @ K.conj().T).astype(np.result_type(K, cov_x), copy=False)
    np.subtract(cov_x, cov, out=cov)
    known = diagonal(cov).real <= 8 * EPS * diagonal(cov_x).real  # nothing is left but rounding
    cov[known] = cov[:, known] = 0
    if (spread := D @ fit.root).size:
        cov = cov + spread @ spread.conj().T
    return Estimate(
        value=K @ w[:r] + D @ h,
        cov=cov,
        mse=float(np.trace(cov).real),
        rank=fit.rank,
        dropped=len(y) - len(w),
        _gain=partial(_gain, fit, K, D),
    )


def _gain(fit: Fit, K: Array, D: Array) -> Array:
    return fit.whiten.weights(D @ fit.gain + np.pad(K, [(0, 0), (0, len(fit.X) - K.shape[1])]))
