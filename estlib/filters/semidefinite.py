"""The small semidefinite programs behind a box of covariances."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from estlib.core.linalg import Array, symmetric


def interior_path(
    base: Array, basis: Array, cost: Array, lower: Array, upper: Array, x: Array
) -> Iterator[tuple[Array, Array, float]]:
    """Maximise ``cost @ x`` between the bounds while ``base + Σ x[k] basis[k]`` stays definite.

    This is a primal-dual interior-point method, from a strictly feasible ``x``. It yields
    feasible points, each with its matrix and an upper bound on the maximum, until rounding stops
    it. The bound rests on weak duality alone: adding ``tr(Z X) >= 0`` to the objective, for any
    semidefinite ``Z``, leaves a linear function whose maximum over the bounds is at a corner.
    """
    flat, signs = basis.reshape(len(x), -1), np.array([[1.0], [-1.0]])
    Z, z = np.eye(len(base)), np.ones((2, len(x)))
    centring = 0.5
    with suppress(np.linalg.LinAlgError):
        for _ in range(100):
            X, slack = base + np.tensordot(x, basis, 1), signs * (x - [lower, upper])
            roots = np.linalg.inv(np.linalg.cholesky([X, Z]))
            tilted = cost + flat @ Z.ravel()
            yield x, X, np.vdot(Z, base) + np.maximum(tilted * lower, tilted * upper).sum()

            mean = (np.vdot(X, Z) + np.vdot(slack, z)) / (len(X) + z.size)
            if mean < 1e-16 or slack.min() <= 0:
                return
            target, inverse = centring * mean, roots[0].T @ roots[0]
            schur = flat @ (Z @ basis @ inverse).reshape(flat.shape).T
            pull = cost + target * (flat @ inverse.ravel() + (signs / slack).sum(axis=0))
            dx = np.linalg.solve(schur + np.diag((z / slack).sum(axis=0)), pull)
            dX = np.tensordot(dx, basis, 1)
            dZ = target * inverse - Z - symmetric(Z @ dX @ inverse)
            dz = (target - z * signs * dx) / slack - z
            shrink = -min(
                np.linalg.eigvalsh(roots @ [dX, dZ] @ roots.mT).min(),
                (signs * dx / slack).min(),
                (dz / z).min(),
            )
            step = 0.9 / max(shrink, 0.9)
            x, Z, z = x + step * dx, Z + step * dZ, z + step * dz
            centring = 0.1 if step > 0.8 else 0.5
