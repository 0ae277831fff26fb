"""Two routes to a filter's answers that condition on all the readings at once.

Both start from the joint moments of the readings and of the states at a few steps.

`LeastSquares` regresses the readings on the diffuse components, in float64. It decides the rank
with a tolerance, so it sees the dependences that rounded sines and cosines only nearly keep. It
loses digits if a state's variance grows far beyond what the readings leave of it, or if a mode
decays before it is read.

`ManyDigits` gives the diffuse components a variance of 1e300 and works to 500 digits. It takes the
model's floats as exact, needs no tolerance, and is slow beyond a hundred readings.
"""

from dataclasses import replace
from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

EPS = np.finfo(float).eps
DIGITS, KAPPA, INFINITE = 500, Decimal("1e300"), Decimal("1e150")
RANK_TOLERANCE = 1e-12


class Answer(NamedTuple):
    """Rounding may leave a state neither `fixed` nor `free`. Only the fixed have valid numbers."""

    value: np.ndarray
    cov: np.ndarray
    fixed: np.ndarray
    free: np.ndarray
    condition: float  # of the whitened design of the diffuse components, with unit columns


def decimals(array):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(array, float))


def times(A, X):
    """`A @ X`. Decimals are slow enough that skipping the zeros of A pays."""
    if X.dtype != object:
        return A @ X
    return np.array([row[row != 0] @ X[row != 0] if row.any() else 0 * X[0] for row in A])


def moments(model, y, steps, variances, number=np.asarray):
    """Prior moments, if the components of x[0] have these variances.

    Returns the readings less their means, the lower triangle of their covariance, and for each
    of `steps` the state's mean, its covariance, and the covariance of the readings with it.
    """
    A, W, n, seen = number(model.A), number(model.root), len(model.A), ~np.isnan(y)
    noise, mean, P = W @ W.T, number(model.mean0), np.diag(variances)
    M = seen.sum()
    # `past` is the covariance of the present state with each reading and chosen state so far.
    joint, past = np.zeros((M, M + n * len(steps)), A.dtype), np.zeros((n, 0), A.dtype)
    columns, residual, states = [], [], {}
    for k, present in enumerate(seen):
        done, own = len(residual), n + np.flatnonzero(present)
        if k in steps:
            place = M + n * len(states) + np.arange(n)
            joint[:done, place] = past[:, np.less(columns, M)].T
            states[k] = mean, P, place
            past, columns = np.hstack([past, P]), [*columns, *place]
        ahead = times(A, past)
        if own.size:
            C, rows = number(model.C[k, present]), np.arange(done, done + own.size)
            CP = times(C, P)
            joint[np.ix_(rows, np.array(columns, int))] = times(C, past)
            joint[np.ix_(rows, rows)] = times(C, CP.T) + noise[np.ix_(own, own)]
            residual.extend(number(y[k, present]) - C @ mean)
            ahead, columns = np.hstack([ahead, times(A, CP.T) + noise[:n, own]]), [*columns, *rows]
        past, mean, P = ahead, A @ mean, times(A, times(A, P).T) + noise[:n, :n]
    states = {k: (mean, P, joint[:, place]) for k, (mean, P, place) in states.items()}
    return np.array(residual), joint[:, :M], states


def counts(y):
    """How many numbers the first 0, 1, 2, ... rows hold."""
    return np.append(0, np.cumsum((~np.isnan(y)).sum(axis=1)))


class LeastSquares:
    """Generalised least squares for the diffuse components, and kriging for the rest."""

    def __init__(self, model, y, steps):
        diffuse, n = np.isinf(model.cov0), len(model.A)
        # A finite variance on top of an infinite one changes nothing, but lets exact readings be
        # whitened.
        extra = float(not model.root[n:].any(axis=1).all())
        residual, cov, states = moments(model, y, steps, np.where(diffuse, extra, model.cov0))
        # A product of many transitions gathers rounding, so it gets the widest float there is.
        flow, design, self.flows = np.eye(n, dtype=np.longdouble)[:, diffuse], [], {}
        for k, present in enumerate(~np.isnan(y)):
            design.append((model.C[k, present] @ flow).astype(float))
            self.flows[k], flow = flow.astype(float), model.A @ flow
        self.L, self.counts = np.linalg.cholesky(cov), counts(y)
        self.design, self.residual = self._whiten(np.vstack(design)), self._whiten(residual)
        self.states = {k: (x, P, self._whiten(cross)) for k, (x, P, cross) in states.items()}

    def _whiten(self, array):
        """L is triangular, so the first rows of the result are those of the first readings."""
        return solve_triangular(self.L, array, lower=True, check_finite=False)

    def spectrum(self, count):
        """The columns that are read, their lengths, and the SVD of them at unit length."""
        lengths = np.linalg.norm(self.design[:count], axis=0)
        read = lengths > 0
        scaled = self.design[:count, read] / lengths[read]
        return read, lengths[read], *np.linalg.svd(scaled, full_matrices=False)

    def _regression(self, count):
        read, lengths, U, s, Vt = self.spectrum(count)
        kept = s > RANK_TOLERANCE * s.max(initial=0)
        return read, lengths, U[:, kept], s[kept], Vt[kept].T

    def estimate(self, k, rows):
        """x[k] from the first `rows` rows of y."""
        count, (mean, P, cross), flow = self.counts[rows], self.states[k], self.flows[k]
        read, lengths, U, s, V = self._regression(count)
        cross, residual = cross[:count], self.residual[:count]
        spread = (flow - cross.T @ self.design[:count])[:, read] / lengths @ V / s
        value = mean + cross.T @ residual + spread @ (U.T @ residual)
        cov = P - cross.T @ cross + spread @ spread.T
        # A state is fixed if its row of the flow lies in the row space of the design.
        condition, scaled = s[0] / s[-1] if s.size else 1.0, flow[:, read] / lengths
        outside = np.linalg.norm(scaled - scaled @ V @ V.T, axis=1)
        rounding = max(1e-11, 100 * EPS * condition) * np.linalg.norm(scaled, axis=1)
        unread = flow[:, ~read].any(axis=1)
        fixed, free = ~unread & (outside <= rounding), unread | (outside > 100 * rounding)
        if len(s) < min(count, len(V)) and condition > 1e9:  # the rank was cut where it has no gap
            fixed[:] = free[:] = False
        return Answer(value, cov, fixed, free, condition)

    def loglik(self):
        _, lengths, U, s, V = self._regression(len(self.L))
        left = self.residual - U @ (U.T @ self.residual)
        # The product of the nonzero singular values of the design, back in the model's units.
        units = lengths if len(s) == len(V) else np.linalg.svdvals(lengths[:, None] * V)
        volume = np.log(np.concatenate([self.L.diagonal(), s, units])).sum()
        return -volume - (len(left) * np.log(2 * np.pi) + left @ left) / 2


class ManyDigits:
    """Gaussian elimination on the joint covariance, with `KAPPA` for an infinite variance."""

    def __init__(self, model, y, steps):
        with localcontext(prec=DIGITS):
            variances = np.where(np.isinf(model.cov0), KAPPA, decimals(model.cov0))
            residual, cov, states = moments(model, y, steps, variances, decimals)
            right = np.column_stack([residual, *(cross for _, _, cross in states.values())])
            L, self.pivots = np.zeros_like(cov), np.zeros_like(residual)
            for j in range(len(cov)):  # cov = L diag(pivots) L', and right becomes L⁻¹ right
                column = cov[j:, j] - L[j:, :j] @ (L[j, :j] * self.pivots[:j])
                self.pivots[j], L[j:, j] = column[0], column * (1 / column[0])
                right[j] -= L[j, :j] @ right[:j]
            crosses = np.split(right[:, 1:], len(states), axis=1)
            weights = 1 / self.pivots[:, None]
            self.states = {
                k: (mean, P, cross, cross * weights)
                for (k, (mean, P, _)), cross in zip(states.items(), crosses, strict=True)
            }
        self.residual, self.counts = right[:, 0], counts(y)
        # Missing rows before the first reading are no excuse, so the condition leaves them out.
        first = np.flatnonzero(self.counts)[0] - 1
        self.spectrum = LeastSquares(replace(model, C=model.C[first:]), y[first:], []).spectrum

    def _rank(self, count):
        return int((self.pivots[:count] > INFINITE).sum())

    def estimate(self, k, rows):
        """x[k] from the first `rows` rows of y."""
        count, (mean, P, cross, gain) = self.counts[rows], self.states[k]
        with localcontext(prec=DIGITS):
            value = mean + gain[:count].T @ self.residual[:count]
            cov = P - gain[:count].T @ cross[:count]
        free, s = cov.diagonal() > INFINITE, self.spectrum(count)[3][: self._rank(count)]
        condition = s[0] / max(s[-1], 1e-30) if s.size else 1.0
        return Answer(value.astype(float), cov.astype(float), ~free, free, condition)

    def loglik(self):
        count = len(self.pivots)
        with localcontext(prec=40):
            total = sum(d.ln() + e * e / d for d, e in zip(self.pivots, self.residual, strict=True))
            total -= self._rank(count) * KAPPA.ln()
        return -(float(total) + count * np.log(2 * np.pi)) / 2
