"""The least probability that a Gaussian error, pushed by a bounded offset, stays in a ball.

The probability ``P(|e + L u| ≤ κ - s)`` falls along rays from the origin (Anderson), so its least
value on the unit ball of ``(u, s)`` is on the sphere. Branch and bound halves the patches of the
sphere whose lower bound is still too low; any point of the sphere bounds the minimum from above.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from estlib.core.errors import ConvergenceWarning, warn
from estlib.core.linalg import Array
from estlib.core.progress import report_progress, shows_progress
from estlib.filters.multiestimate.gaussian_ball import ball_probability
from estlib.filters.multiestimate.sphere_bounds import patch_bounds

MAX_DIRECTIONS = 5  # weaker directions of the offset are bounded together, by their length
MAX_VERTICES = 4_000_000  # in one search with up to three states; a tenth of it with more
BATCH = 4096  # patches split at a time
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

    @shows_progress("bracketing the probability")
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
        largest = self.deviations.max()
        round_offsets = len(lengths) == len(self.deviations) and np.ptp(lengths) <= tol * largest
        if len(lengths) > 1 and (
            round_offsets or np.ptp(self.deviations) <= FINEST / 100 * largest
        ):
            best = self._by_symmetry(best, kappa, tol)
        return self._polish(self._search(best, kappa, tol), kappa)

    @shows_progress("seeking kappa")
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
                found = self.minimum(kappa, _width(probability, tol))
                if found.lower >= probability:
                    return kappa
                if found.upper - found.lower > _width(probability, tol):
                    break
            point = found.point
        trials = kappa + (safe - kappa) * np.array([1 / 16, 1 / 4])
        enough = next((k for k in trials if self.minimum(k, tol).lower >= probability), safe)
        warn(
            f"kappa = {enough:.6g} guarantees the probability, but the search stopped short: "
            f"it may be up to about {enough - kappa:.2g} larger than it need be",
            ConvergenceWarning,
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

    def _by_symmetry(self, best: Minimum, kappa: float, tol: float) -> Minimum:
        """Tighten the bracket by a ball of offsets, in which equal deviations need one axis."""
        # Rounding the deviations moves any probability by less than their relative changes
        # (Pinsker's inequality).
        near = np.isclose(self.deviations[:, None], self.deviations, FINEST / 100, 0)
        rounded = (near * self.deviations).max(axis=1)
        slack = float(((rounded - self.deviations) / np.where(rounded > 0, rounded, 1)).sum())
        axes = np.eye(len(rounded))[:, np.unique(rounded, return_index=True)[1]]
        if axes.shape[1] == 1:  # a round error feels only the offset's length
            axes = self.offsets[:, :1] / self.lengths[0]
        ball = OffsetProblem(rounded, self.lengths[0] * axes, self.shrinks)
        start = Minimum(best.lower, 1.0, ball.farthest()[1])
        lower, _, point = ball._search(start, kappa, 0.9 * tol)
        u, s = np.split(point, [axes.shape[1]])
        point = _unit(np.append(self.offsets.T @ axes @ u / self.lengths[0], s))
        found = Minimum(best.lower, float(self.at(point[None], kappa)[1][0]), point)
        return min(best, found, key=lambda b: b.upper)._replace(
            lower=max(best.lower, lower - slack)
        )

    def _relaxed(self) -> tuple["OffsetProblem", float]:
        """A problem with few directions whose minimum is no greater, and its factor on ``s``."""
        if self.offsets.shape[1] <= MAX_DIRECTIONS:
            return self, 1.0
        # The rest of the offset, and s, together move the boundary by at most this much.
        rest = float(np.hypot(self.lengths[MAX_DIRECTIONS], self.shrinks))
        return OffsetProblem(self.deviations, self.offsets[:, :MAX_DIRECTIONS], True), rest

    def _search(self, best: Minimum, kappa: float, tol: float) -> Minimum:
        """Raise ``lower`` by branch and bound."""
        relaxed, rest = self._relaxed()
        size, kept = len(relaxed.lengths), relaxed.offsets.shape[1]
        lift = np.eye(len(best.point))[[*range(kept), -1][:size]]
        if size == 1:
            return best._replace(lower=float(relaxed.at(np.ones((1, 1)), kappa)[0][0]))
        # One patch an orthant, but for the symmetries u -> -u, s -> -s and those of aligned axes.
        mixed = np.count_nonzero(relaxed.offsets, axis=1).max() > 1
        signs = product(*[(1, -1) if i < kept and mixed else (1,) for i in range(1, size)])
        patches = np.array([[[0] * (size - 1), [np.pi / 2] * (size - 1), sign] for sign in signs])
        bounds, axes = np.full(len(patches), best.lower), np.full(len(patches), size - 2)
        model, settled = (relaxed.deviations, relaxed.offsets, rest * relaxed.shrinks, kappa), 1.0
        effort = MAX_VERTICES if len(self.deviations) <= 3 else MAX_VERTICES // 10
        spare = 0.98 * effort  # once within tol, a narrower bracket is worth only a little effort
        while len(patches) and effort > (spare if best.upper - bounds.min() <= tol else 0):
            if best.upper - best.lower <= _width(best.upper, tol):
                return best
            report_progress(f"from {bounds.min():.5f} to {best.upper:.5f} at kappa {kappa:.5g}")
            now, later = np.split(np.argsort(bounds, kind="stable"), [BATCH])
            halves, each, axis = np.stack([patches[now]] * 2), np.arange(len(now)), axes[now]
            halves[0, each, 1, axis] = halves[1, each, 0, axis] = patches[now, :2, axis].mean(1)
            new = halves.reshape(-1, 3, size - 1)
            lower, axis, points = patch_bounds(*model, new, _width(best.upper, tol))
            effort -= len(new) * 2 ** (size - 1)

            candidates = points[np.argsort(lower, kind="stable")[: 16 + len(new) // 16]] @ lift
            upper = self.at(candidates, kappa)[1]
            if upper.min() < best.upper:
                found = Minimum(best.lower, float(upper.min()), candidates[upper.argmin()])
                best = self._polish(found, kappa) if best.upper - found.upper > tol else found

            patches, axes = np.concatenate([patches[later], new]), np.append(axes[later], axis)
            bounds = np.append(bounds[later], np.maximum(np.tile(bounds[now], 2), lower))
            done = best.upper - bounds <= _width(best.upper, tol)
            settled = bounds[done].min(initial=settled)
            patches, bounds, axes = patches[~done], bounds[~done], axes[~done]
        return best._replace(lower=float(bounds.min(initial=settled)))
