"""The small semidefinite programs behind a box of covariances."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from estlib.core.errors import EstlibError
from estlib.core.linalg import Array, symmetric

ROUNDING = 1e-13  # a correlation matrix with no eigenvalue below minus this is semidefinite


class Correlations:
    """The correlation matrices in a box, for when its best corner is not one."""

    def __init__(self, lower: Array, upper: Array) -> None:
        free = np.triu(upper - lower > ROUNDING)
        i, j = free.nonzero()
        identity = np.eye(len(lower))
        self.basis = 2 * symmetric(identity[i, :, None] * identity[j, None, :])
        self.base = np.where(free | free.T, 0, lower)
        self.lower, self.upper = lower[free], upper[free]
        self.inside: Array = (self.lower + self.upper) / 2
        margin = np.linalg.eigvalsh(self.base + np.tensordot(self.inside, self.basis, 1))[0]
        if margin < 0.01 and free.any():  # raise the least eigenvalue, as one more variable
            for _, (x,), _, (bound,) in interior_path(
                self.base,
                np.concatenate([self.basis, -identity[None]]),
                np.append(0 * self.inside, 1)[None],
                np.append(self.lower, margin - 2),
                np.append(self.upper, 2),
                np.append(self.inside, margin - 1),
            ):
                self.inside, margin = x[:-1], x[-1]
                if margin > bound / 2 > 0:
                    break
        if margin < -100 * ROUNDING:
            raise EstlibError(
                "the box holds no positive semidefinite matrix: at best, the matrix of "
                f"correlations has the eigenvalue {margin:.3g}"
            )
        # If every member is singular, the path needs room for rounding. A larger set keeps the
        # bound valid.
        self.room = max(ROUNDING - margin, 0) * identity

    def maximise(self, directions: Array) -> tuple[Array, Array]:
        """For each direction, the best member found, and the most by which it can fall short."""
        base, cost = self.base + self.room, np.tensordot(directions, self.basis, ((1, 2), (1, 2)))
        best = np.tile(base + np.tensordot(self.inside, self.basis, 1), (len(cost), 1, 1))
        unit = abs(cost).max(axis=1, initial=1e-300)
        value, least = cost @ self.inside, np.maximum(cost * self.lower, cost * self.upper).sum(1)
        if cost.any():
            for rows, x, X, bound in interior_path(
                base, self.basis, cost / unit[:, None], self.lower, self.upper, self.inside
            ):
                least[rows] = np.minimum(least[rows], bound * unit[rows])
                better = (reached := (cost[rows] * x).sum(axis=1)) > value[rows]
                best[rows[better]], value[rows[better]] = X[better], reached[better]
        return best, np.maximum(least - value, 0.0)


def interior_path(
    base: Array, basis: Array, cost: Array, lower: Array, upper: Array, x: Array
) -> Iterator[tuple[NDArray[np.intp], Array, Array, Array]]:
    """Maximise ``cost @ x`` between the bounds while ``base + Σ x[k] basis[k]`` stays definite.

    This is a primal-dual interior-point method, from a strictly feasible ``x``, for each row of
    ``cost``. It yields the rows that rounding has not yet stopped, each with a feasible point, its
    matrix and an upper bound on the maximum. The bound rests on weak duality alone: adding
    ``tr(Z X) >= 0`` to the objective, for any semidefinite ``Z``, leaves a linear function whose
    maximum over the bounds is at a corner.
    """
    flat, signs = basis.reshape(len(x), -1), np.array([[1.0], [-1.0]])
    rows, centring = np.arange(len(cost)), np.full(len(cost), 0.5)
    x, z = np.tile(x, (len(cost), 1)), np.ones((len(cost), 2, len(x)))
    Z = np.tile(np.eye(len(base)), (len(cost), 1, 1))
    for _ in range(100):
        X, slack = base + (x @ flat).reshape(Z.shape), signs * (x[:, None] - [lower, upper])
        values, vectors = np.linalg.eigh(np.stack([X, Z], axis=1))
        mean = ((X * Z).sum(axis=(1, 2)) + (slack * z).sum(axis=(1, 2))) / (len(base) + z[0].size)
        live = (values.min(axis=(1, 2)) > 0) & (slack.min(axis=(1, 2)) > 0) & (mean > 1e-16)
        if not live.any():
            return
        state = rows, x, X, Z, z, slack, values, vectors, centring * mean
        rows, x, X, Z, z, slack, values, vectors, target = (part[live] for part in state)
        tilted = cost[rows] + Z.reshape(len(Z), -1) @ flat.T
        corner = np.maximum(tilted * lower, tilted * upper).sum(axis=1)
        yield rows, x, X, (Z * base).sum(axis=(1, 2)) + corner

        roots, target = vectors / np.sqrt(values)[..., None, :], target[:, None, None]
        inverse = roots[:, 0] @ roots[:, 0].mT
        schur = (Z[:, None] @ basis @ inverse[:, None]).reshape(-1, *flat.shape) @ flat.T
        each = np.arange(len(flat))  # damping keeps one singular row from stopping them all
        schur[:, each, each] = (1 + 1e-15) * schur[:, each, each] + (z / slack).sum(axis=1)
        pull = inverse.reshape(len(Z), -1) @ flat.T + (signs / slack).sum(axis=1)
        dx = np.linalg.solve(schur, (cost[rows] + target[:, 0] * pull)[..., None]).mT
        dX = (dx @ flat).reshape(Z.shape)
        dZ = target * inverse - Z - symmetric(Z @ dX @ inverse)
        dz = (target - z * signs * dx) / slack - z
        cone = np.linalg.eigvalsh(roots.mT @ np.stack([dX, dZ], axis=1) @ roots)
        shrink = -np.concatenate([cone, signs * dx / slack, dz / z], axis=2).min(axis=(1, 2))
        step = 0.9 / np.maximum(shrink, 0.9)[:, None, None]
        x, Z, z = x + (step * dx)[:, 0], Z + step * dZ, z + step * dz
        centring = np.where(step.ravel() > 0.8, 0.1, 0.5)
