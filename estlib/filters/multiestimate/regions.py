"""Convex sets of states, for :meth:`estlib.MultiestimateFilter.region_probability`."""

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_definite, as_list, as_matrix, as_vector
from estlib.core.errors import EstlibError
from estlib.core.frozen import Frozen
from estlib.core.linalg import Array, factor, whiten


class Polytope(Frozen):
    """The states with ``normals @ x <= limits``. It need not be bounded. ``.states`` is n.

    Parameters
    ----------
    normals, limits : shapes (faces, n) and (faces,)

    Examples
    --------
    >>> import estlib as el
    >>> el.Polytope([[1, 0], [-1, 0]], 3).states  # the first of two states is within 3 of zero
    2
    """

    normals: Array
    limits: Array
    states: int

    def __init__(self, normals: ArrayLike, limits: ArrayLike) -> None:
        rows = as_matrix(normals, (None, None), "normals")
        if not (nonzero := rows.any(axis=1)).all():
            raise EstlibError(f"normals must have no zero row, but row {nonzero.argmin()} is zero")
        self._set(normals=rows, limits=as_vector(limits, len(rows), "limits"), states=rows.shape[1])

    def _room(self, points: Array, shape: Array) -> Array:
        """How far the ellipsoid of ``shape`` about each point can grow; negative outside."""
        support = np.linalg.norm(self.normals @ factor(shape), axis=1)
        return ((self.limits - points @ self.normals.T) / support).min(axis=1)


class Ellipsoid(Frozen):
    """The states with ``(x - centre)' shape⁻¹ (x - centre) <= 1``. ``.states`` is n.

    Parameters
    ----------
    centre, shape : shapes (n,) and (n, n)
        ``shape`` is positive definite. A vector gives the squared semi-axes.

    Examples
    --------
    >>> import estlib as el
    >>> el.Ellipsoid([0, 0], [4, 1]).states
    2
    """

    centre: Array
    shape: Array
    states: int

    def __init__(self, centre: ArrayLike, shape: ArrayLike) -> None:
        n = len(middle := as_list(centre, "centre"))
        self._set(centre=middle, shape=as_definite(shape, n, "shape"), states=n)

    def _room(self, points: Array, shape: Array) -> Array:
        """How far the ellipsoid of ``shape`` about each point can grow; negative outside."""
        axes, lengths, _ = np.linalg.svd(whiten(shape, factor(self.shape)))
        p, a = (axes.T @ whiten(shape, (points - self.centre).T)) ** 2, lengths[:, None] ** 2
        # By the S-lemma the squared distance to the boundary is the greatest value of the
        # concave function t (1 - Σ p / (a - t)) for t below every a. Any t errs on the safe side.
        t = np.zeros(len(points))
        for step in a[-1] / 2.0 ** np.arange(1, 31):
            t += step * ((p * a / (a - t - step) ** 2).sum(axis=0) < 1)
        inside = 1 - (p / (a - t)).sum(axis=0)
        return np.where(inside >= 0, np.sqrt(t * abs(inside)), inside)
