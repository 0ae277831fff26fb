"""Small matrix operations that work on stacks, and whose answers do not depend on units."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]

EPS = float(np.finfo(float).eps)
CANCELLED = 1e-11  # a sum this small beside its own terms is zero, whatever the units
AGREEMENT = 1e-8  # what must be equal may differ by this fraction


def symmetric(M: Array) -> Array:
    """The symmetric part of ``M``."""
    return (M + M.mT) / 2


def diagonal(M: Array) -> Array:
    """The diagonal of each matrix."""
    return M.diagonal(0, -2, -1)


def outer(a: NDArray[Any]) -> NDArray[Any]:
    """``a a'`` for each vector."""
    return a[..., :, None] * a[..., None, :]


def scales(cov: Array) -> Array:
    """Standard deviations to divide by: 1 stands in where there is no variance."""
    variances = diagonal(cov)
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def factor(cov: Array, tol: float | None = None) -> Array:
    """A square ``L`` with ``L L' = cov``, by Cholesky with pivoting.

    The columns past the rank are exactly zero. A variable adds nothing to the rank once the
    others explain all but a fraction ``tol`` of its own variance.
    """
    size = cov.shape[-1]
    tol = 8 * size * EPS if tol is None else tol
    scale = scales(cov)
    rest = (cov / outer(scale)).reshape(-1, size, size)
    L, each = np.zeros_like(rest), np.arange(len(rest))
    for j in range(size):
        # Near ties go to the first, so that rounding cannot reorder a seeded simulation's draws.
        left = diagonal(rest)
        pivot = (left >= (1 - 1e-6) * left.max(axis=-1, keepdims=True)).argmax(axis=-1)
        variance = rest[each, pivot, pivot]
        L[..., j] = rest[each, pivot] / np.sqrt(np.where(variance > tol, variance, np.inf))[:, None]
        rest -= outer(L[..., j])
        rest[each, pivot, :] = rest[each, :, pivot] = 0
    return scale[..., None] * L.reshape(cov.shape)


def root(cov: Array) -> Array:
    """Like ``factor``, but quicker if ``cov`` is far from singular. Which ``L`` comes may vary."""
    if np.count_nonzero(cov) == np.count_nonzero(diagonal(cov) > 0):
        return np.sqrt(cov)
    with suppress(np.linalg.LinAlgError):
        L = np.linalg.cholesky(cov)
        # The correlations' least eigenvalue is at least this determinant over e.
        if ((diagonal(L) ** 2 / diagonal(cov)).prod(axis=-1) > 1e-10).all():
            return L
    return factor(cov)


def is_definite(cov: Array) -> NDArray[np.bool_]:
    """Whether each covariance has full rank."""
    return np.asarray(root(cov).any(axis=-2).all(axis=-1))


def inverse(cov: Array) -> Array:
    """The inverse of a positive definite matrix."""
    scale = outer(scales(cov))
    return symmetric(np.linalg.inv(cov / scale)) / scale


def whiten(cov: Array, columns: Array) -> Array:
    """``columns`` in the coordinates in which the positive definite ``cov`` is the identity."""
    scale = scales(cov)[..., None]
    return np.linalg.solve(factor(cov) / scale, columns / scale)


def product(left: Array, right: Array, tol: float = CANCELLED) -> Array:
    """``left @ right``, with exact zeros where a sum is below ``tol`` times its terms."""
    result = left @ right
    return np.where(abs(result) <= tol * (abs(left) @ abs(right)), 0.0, result)


def minus_product(M: Array, left: Array, right: Array) -> Array:
    """``M - left @ right``, with exact zeros where the two cancel up to rounding."""
    result = M - left @ right
    return np.where(abs(result) > 64 * EPS * (abs(left) @ abs(right)), result, 0.0)


def blocks(rows: list[list[Array]]) -> Array:
    """``np.block``, where a single matrix stands for every member of a stack."""
    if len(leads := {M.shape[:-2] for row in rows for M in row}) > 1:
        lead = np.broadcast_shapes(*leads)
        rows = [[np.broadcast_to(M, lead + M.shape[-2:]) for M in row] for row in rows]
    return np.concatenate([np.concatenate(row, -1) if row[1:] else row[0] for row in rows], -2)
