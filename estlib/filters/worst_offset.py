"""The least probability that a Gaussian error, pushed by a bounded offset, stays in a ball.

The probability ``P(|e + L u| ≤ κ - s)`` is log-concave in ``(u, s)`` (Prékopa) and falls along
rays from the origin (Anderson). So over a cone's part of the unit ball it is no less than at the
outer vertices of a simplex that holds that part. Branch and bound splits the cones whose bound is
still too low; any point of the sphere bounds the minimum from above.
"""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np

from estlib.core.errors import ConvergenceWarning
from estlib.core.linalg import Array
from estlib.filters.gaussian_ball import ball_probability

MAX_DIRECTIONS = 5  # weaker directions of the offset are bounded together, by their length
MAX_VERTICES = 1_000_000  # in one search with up to three states; a twentieth of it with more
BATCH = 4096  # cones split at a time
FINEST = 1e-8  # the narrowest bracket that is sought


class Minimum(NamedTuple):
    """A bracket on the minimum, and the point of the sphere that gives ``upper``."""

    lower: float
    upper: float
    point: Array


def _width(probability: float, tol: float) -> float:
    """The width to aim for: near certainty, a tenth of the risk."""
    return max(min(tol, (1 - probability) / 10), FINEST)


def _unit(points: Array) -> Array:
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


class OffsetProblem(NamedTuple):
    """The minimum of ``P(|deviations * ξ + offsets @ u| ≤ κ - |s|)`` over unit vectors.

    With ``shrinks`` the vector is ``(u, s)``. Without, it is ``u``, and ``s`` is 0.
    """

    deviations: Array  # (n,)
    offsets: Array  # (n, rank), with orthogonal columns, the longest first
    shrinks: bool

    @property
    def lengths(self) -> Array:
        """How far each coordinate of the vector moves the error or the boundary."""
        return np.append(np.linalg.norm(self.offsets, axis=0), [1.0] * self.shrinks)

    def at(self, points: Array, kappa: float, accuracy: float = 1e-10) -> tuple[Array, Array]:
        """Bounds on the probability at each of some vectors."""
        u, s = np.split(points, [self.offsets.shape[1]], axis=1)
        radii = kappa - abs(s).sum(axis=1)
        return ball_probability(self.deviations, u @ self.offsets.T, radii, accuracy)

    def centred(self, radius: float) -> tuple[float, float]:
        """Bounds on the probability that the error alone is within ``radius``."""
        origin = np.zeros((1, len(self.deviations)))
        lower, upper = ball_probability(self.deviations, origin, np.array([radius]))
        return float(lower[0]), float(upper[0])

    def farthest(self) -> tuple[float, Array]:
        """The greatest ``|offsets @ u| + s``, and the vector that gives it."""
        point = self.lengths
        point[1 : self.offsets.shape[1]] = 0
        return float(np.linalg.norm(point)), _unit(point)

    def minimum(self, kappa: float, tol: float) -> Minimum:
        """A bracket on the minimum, at most ``tol`` wide unless the effort runs out."""
        reach, point = self.farthest()
        floor = self.centred(kappa - reach)[0]  # by the triangle inequality
        if not self.deviations.any():
            return Minimum(floor, floor, point)
        best = Minimum(floor, float(self.at(point[None], kappa)[1][0]), point)
        if best.upper - floor <= _width(best.upper, tol):
            return best
        best, lengths = self._polish(best, kappa), np.linalg.norm(self.offsets, axis=0)
        if len(lengths) > 1 and lengths[1] > 0.9 * lengths[0]:
            # Many directions are about as bad, which is slow to search. By Ehrhard's inequality,
            # more noise cannot raise a convex set's probability to a value above one half.
            even = np.full_like(self.deviations, self.deviations.max())
            rounded = OffsetProblem(even, self.offsets[:, :1], self.shrinks)
            if (lower := rounded.minimum(kappa, tol / 10).lower) > 0.5:
                best = best._replace(lower=max(floor, lower))
        return self._polish(self._search(best, kappa, tol), kappa)

    def kappa_for(self, probability: float, tol: float) -> float:
        """A ``κ`` at which the bracket's lower end is at least ``probability``."""
        from scipy.optimize import brentq

        reach, point = self.farthest()
        if not self.deviations.any():
            return reach
        target = probability + 1.02 * _width(probability, tol)
        # By Markov's inequality the error is within this radius often enough.
        spread = 2 * float(np.linalg.norm(self.deviations)) / np.sqrt(1 - target)
        radius = brentq(lambda r: self.centred(r)[0] - target, 0, spread, xtol=1e-12 * spread)
        safe = (reach + radius) * (1 + 1e-14)

        def needed(point: Array) -> float:
            def excess(kappa: float) -> float:
                return float(self.at(point[None], kappa)[1][0]) - target

            return brentq(excess, 0, safe, xtol=1e-14 * safe) if excess(safe) > 0 else safe

        # Each pass takes the κ that the worst offset so far needs, and looks for a worse one.
        for _ in range(30):
            kappa = needed(point)
            if safe - kappa <= 1e-10 * safe:
                return safe
            found = self._polish(Minimum(0.0, target, point), kappa)
            if found.upper > target - _width(probability, tol) / 100:
                found = self.minimum(kappa, tol)
                if found.lower >= probability:
                    return kappa
                if found.upper - found.lower > _width(probability, tol):
                    break
            point = found.point
        trials = kappa + (safe - kappa) * np.array([1 / 16, 1 / 4])
        enough = next((k for k in trials if self.minimum(k, tol).lower >= probability), safe)
        warnings.warn(
            f"kappa = {enough:.6g} guarantees the probability, but the search stopped short: "
            f"it may be up to about {enough - kappa:.2g} larger than it need be",
            ConvergenceWarning,
            stacklevel=3,
        )
        return float(enough)

    def _polish(self, best: Minimum, kappa: float) -> Minimum:
        """Lower ``upper`` by a local descent."""
        from scipy.optimize import minimize

        size, h = len(best.point), 1e-6
        stencil = h * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

        def objective(point: Array) -> tuple[float, Array]:
            p = self.at(_unit(point + stencil), kappa)[1]
            return p[0], (p[1 : size + 1] - p[size + 1 :]) / (2 * h)

        options = {"maxfun": 40, "gtol": 1e-6, "ftol": 1e-12}
        result = minimize(objective, best.point, jac=True, method="L-BFGS-B", options=options)
        point = _unit(result.x)
        upper = float(self.at(point[None], kappa)[1][0])
        return Minimum(best.lower, upper, point) if upper < best.upper else best

    def _relaxed(self) -> tuple["OffsetProblem", float, float]:
        """A problem with few directions whose minimum is no greater.

        Also returns the factor on its ``s``, and what to take off its probabilities.
        """
        rank, largest = self.offsets.shape[1], self.deviations.max()
        unevenness = float((1 - self.deviations / largest).sum())
        if unevenness < FINEST / 10:
            # A round error feels only the offset's length. Rounding it off moves any
            # probability by less than the unevenness (Pinsker's inequality).
            even = np.full_like(self.deviations, largest)
            return OffsetProblem(even, self.offsets[:, :1], self.shrinks), 1.0, unevenness
        if rank <= MAX_DIRECTIONS:
            return self, 1.0, 0.0
        # The rest of the offset, and s, together move the boundary by at most this much.
        rest = float(np.hypot(self.lengths[MAX_DIRECTIONS], self.shrinks))
        return OffsetProblem(self.deviations, self.offsets[:, :MAX_DIRECTIONS], True), rest, 0.0

    def _search(self, best: Minimum, kappa: float, tol: float) -> Minimum:
        """Raise ``lower`` by branch and bound."""
        relaxed, rest, slack = self._relaxed()
        size, kept = len(relaxed.lengths), relaxed.offsets.shape[1]
        stretch = np.where(np.arange(size) < kept, 1.0, rest)
        lift = np.eye(len(best.point))[[*range(kept), -1][:size]]
        # One cone an orthant, but for the symmetries u -> -u and s -> -s.
        signs = product(*[(1, -1) if 0 < i < kept else (1,) for i in range(size)])
        cones = np.array([np.diag(sign) for sign in signs], dtype=float)
        bounds, settled = np.full(len(cones), best.lower), 1.0
        effort = MAX_VERTICES if len(self.deviations) <= 3 else MAX_VERTICES // 20
        while len(cones) and effort > 0:
            order = np.argsort(bounds, kind="stable")
            now, later = order[:BATCH], order[BATCH:]
            new, inherited = cones[now], bounds[now]
            for _ in range(min(size - 1, 3)):
                new, inherited = _bisect(new), np.tile(inherited, 2)
            vertices, which, scale = _outer_vertices(new)
            accuracy = _width(best.upper, tol) / 50
            outer = relaxed.at(vertices * scale[:, None] * stretch, kappa, accuracy)[0] - slack
            effort -= max(len(vertices), len(new) // 8)

            candidates = vertices[np.argsort(outer, kind="stable")[: 8 + len(outer) // 16]] @ lift
            upper = self.at(candidates, kappa)[1]
            if upper.min() < best.upper:
                best = Minimum(best.lower, float(upper.min()), candidates[upper.argmin()])

            cones = np.concatenate([cones[later], new])
            bounds = np.append(bounds[later], np.maximum(inherited, outer[which].min(axis=1)))
            done = best.upper - bounds <= _width(best.upper, tol)
            settled = bounds[done].min(initial=settled)
            cones, bounds = cones[~done], bounds[~done]
        return best._replace(lower=float(bounds.min(initial=settled)))


def _edges(cones: Array) -> tuple[Array, Array, Array]:
    """The two ends of each cone's longest edge, and its squared length."""
    i, j = np.triu_indices(cones.shape[1], 1 if cones.shape[1] > 1 else 0)
    edges = cones[:, i] - cones[:, j]
    squares = np.einsum("cek,cek->ce", edges, edges)
    longest = squares.argmax(axis=1)
    return i[longest], j[longest], squares.max(axis=1)


def _bisect(cones: Array) -> Array:
    """Halve each cone, whose rows are unit vectors, across its longest edge."""
    i, j, _ = _edges(cones)
    each, halves = np.arange(len(cones)), np.stack([cones, cones])
    halves[0, each, i] = halves[1, each, j] = _unit(cones[each, i] + cones[each, j])
    return halves.reshape(-1, *cones.shape[1:])


def _outer_vertices(cones: Array) -> tuple[Array, Array, Array]:
    """The distinct unit vectors, each cone's indices into them, and how far out each must go.

    A mixture of ``d`` unit vectors, no two more than ``D`` apart, has a squared length of at least
    ``1 - D² (d - 1) / 2d``. Pushed out by the inverse of that length, they clear the sphere.
    """
    size = cones.shape[1]
    rows = cones.reshape(-1, size)
    _, first, which = np.unique(rows.view(f"V{8 * size}").ravel(), True, True)
    which, scale = which.reshape(-1, size), np.ones(len(first))
    needed = (1 - _edges(cones)[2] * (size - 1) / (2 * size)) ** -0.5
    np.maximum.at(scale, which.ravel(), np.repeat(needed, size))
    return rows[first], which, scale
