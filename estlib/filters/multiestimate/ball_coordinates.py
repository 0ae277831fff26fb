"""The error and the offset at one instant, where the multiestimate is a ball."""

from typing import NamedTuple

import numpy as np

from estlib.core.linalg import Array, factor, whiten
from estlib.filters.multiestimate.disturbance import Disturbance, OffsetMap
from estlib.filters.multiestimate.regions import Ellipsoid, Polytope


class BallCoordinates(NamedTuple):
    """One instant, in the coordinates that make the shape a ball and the error uncorrelated."""

    shape: Array
    basis: Array  # from those coordinates to states
    deviations: Array
    offsets: Array
    causes: Array  # row i is the disturbance of unit energy that gives column i of the offsets
    offset_map: OffsetMap

    def disturbance(self, point: Array) -> Disturbance:
        return self.offset_map.disturbance(point[: len(self.causes)] @ self.causes)

    @classmethod
    def of(cls, shape: Array, cov: Array, offset_map: OffsetMap) -> "BallCoordinates":
        axes, deviations, _ = _svd(whiten(shape, factor(cov)))
        U, lengths, causes = _svd(whiten(shape, offset_map.matrix))
        real = lengths > 1e-14 * max(lengths[0], 1)  # the other directions are rounding
        offsets = (axes.T @ U * lengths)[:, real]
        return cls(shape, factor(shape) @ axes, deviations, offsets, causes[real], offset_map)

    def worst_sample(
        self,
        region: Polytope | Ellipsoid,
        k: Array,
        inclusion: bool,
        samples: int,
        rng: np.random.Generator,
    ) -> tuple[Array, float]:
        """The worst point of a random search, and the event's frequency there in a fresh sample."""
        n, rank = self.offsets.shape

        def frequency(point: Array, errors: Array) -> float:
            centres = k + (errors + self.offsets @ point[:rank]) @ self.basis.T
            radius = abs(point[rank:]).sum()
            return float(np.mean(region._room(centres, self.shape) >= radius))

        worst, pilot = np.zeros(rank + inclusion), rng.normal(size=(4000, n)) * self.deviations
        for spread in 0.5 ** np.arange(5) if len(worst) else ():
            points = worst + spread * rng.normal(size=(24, len(worst)))
            points /= np.linalg.norm(points, axis=1, keepdims=True)
            points = np.vstack([worst, points]) if worst.any() else points
            worst = min(points, key=lambda point: frequency(point, pilot))
        return worst, frequency(worst, rng.normal(size=(samples, n)) * self.deviations)


def _svd(M: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition, with signs that are the same on every machine."""
    U, values, V = np.linalg.svd(M, full_matrices=False)
    signs = np.sign(U[abs(U).argmax(axis=0), np.arange(len(values))])
    return U * signs, values, signs[:, None] * V
