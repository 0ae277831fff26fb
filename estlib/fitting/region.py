"""The variances that the data do not rule out, as a set of noises."""

from functools import lru_cache
from typing import Any

import numpy as np

from estlib.core.errors import EstlibError
from estlib.core.linalg import Array
from estlib.core.noise import Split
from estlib.filters.minimax.noise_sets import _Described
from estlib.filters.minimax.spans import Span
from estlib.fitting.likelihood import WIDEST, Likelihood
from estlib.fitting.peaks import Peak
from estlib.optimise.sets import SizedSet

SCAN = 64  # points in the first look, for each variance
LOBES = 3  # searched for one worst case, at most
RIVAL = 0.85  # another lobe of the region is searched too, if it reaches this share of the best
ALIKE = 0.04  # directions this close share a search, which costs about the square of it
SLACK = 1e-6  # of log-likelihood, by which a member may lie outside


class Region(_Described):
    """The noises whose log-likelihood is within ``drop`` of the peak: see ``Fit.region``.

    It goes wherever a set of noises does. The region need not be convex, but an error variance is
    linear in the noise, so its largest value is the same over the region's convex hull.

    That largest value is searched for, not proved: by a scan of the region, and then by a local
    search from each lobe that comes close. So the number that ``maximise`` gives as its bound is
    attained by a member, and a lobe that the search misses could exceed it.

    Attributes
    ----------
    drop : float
    largest : shape (parts,)
        The greatest value of each variance in the region.
    """

    drop: float
    largest: Array
    _search: "_Search"

    def __init__(
        self, likelihood: Likelihood, peaks: list[Peak], parts: Array, drop: float
    ) -> None:
        search = _Search(likelihood, peaks, parts, peaks[0].loglik - drop)
        self._set(drop=drop, largest=search.members.max(axis=0), _search=search)

    def _sized(self, split: Split) -> SizedSet:
        if split[0] != (size := self._search.parts.shape[1]):
            raise EstlibError(
                f"the region was fitted to a system with {size} noises, but this one has "
                f"{split[0]}. Use the fit's own, fit.filter.system"
            )
        return self._search

    def __repr__(self) -> str:
        return (
            f"<Region: drop={self.drop:.4g}, largest={np.array2string(self.largest, precision=4)}>"
        )


class _Search:
    """Maximises linear functions of the variances where the log-likelihood is above ``level``."""

    def __init__(self, likelihood: Likelihood, peaks: list[Peak], parts: Array, level: float):
        self.likelihood, self.parts, self.level = likelihood, parts, level
        self.fitted, size = peaks[0].variances, len(parts)
        tops = np.array([peak.variances for peak in peaks if peak.loglik > level])
        self.members = np.vstack(
            [tops, self._farthest(np.vstack([tops, likelihood.scattered(SCAN * size)]))]
        )
        ends = [
            self._push(axis, self.members[self.members[:, j].argmax()])
            for j, axis in enumerate(np.eye(size))
        ]
        self.members = np.vstack([self.members, ends])
        self.reach = np.maximum(self.members.max(axis=0), likelihood.least)
        if size > 1:  # look again, now between the members that are known
            rng, known = np.random.default_rng(0), np.vstack([tops, ends])
            mixed = rng.dirichlet(np.full(len(known), 0.5), SCAN // 4 * size) @ known
            self.members = np.vstack([self.members, self._farthest(mixed)])

    @property
    def span(self) -> Span:
        return Span(self.parts, lambda slopes: (slopes * self.worst(slopes)).sum(axis=1))

    def maximise(self, direction: Array) -> tuple[Array, Any]:
        slopes = np.tensordot(direction, self.parts, ((-2, -1), (1, 2)))
        worst = self.worst(slopes.reshape(-1, len(self.parts))).reshape(slopes.shape)
        return np.tensordot(worst, self.parts, 1), (slopes * worst).sum(axis=-1)

    def worst(self, slopes: Array) -> Array:
        """For each row, the variances in the region at which ``slopes @ variances`` is largest."""
        slopes, members = np.maximum(slopes, 0), self.members
        shares = slopes * self.reach
        total = shares.sum(axis=1)
        shares /= np.maximum(total, 1e-300)[:, None]
        # A narrow region leaves little to gain by a search of its own.
        width = np.sqrt(1 - np.minimum(self.fitted / self.reach, 1))
        distance = np.where(total > 0, np.inf, 0)
        while len(slopes) and distance[k := distance.argmax()] > ALIKE:
            members = np.vstack([members, self._from_each_lobe(slopes[k], members)])
            distance = np.minimum(distance, abs(shares - shares[k]) @ width)
        best = [
            (some @ members.T).argmax(axis=1)
            for some in np.array_split(slopes, 1 + len(slopes) // 4096)
        ]
        return members[np.concatenate(best)]

    def _from_each_lobe(self, slopes: Array, members: Array) -> list[Array]:
        """Local maxima from the best members that differ in which two variances stand out."""
        values, leading = members @ slopes, (members * slopes).argmax(axis=1)
        others = members / self.reach * (np.arange(len(slopes)) != leading[:, None])
        order, lobes = np.argsort(-values), leading * len(slopes) + others.argmax(axis=1)
        starts = order[np.sort(np.unique(lobes[order], return_index=True)[1])[:LOBES]]
        return [self._push(slopes, members[i]) for i in starts if values[i] >= RIVAL * values.max()]

    def _farthest(self, variances: Array) -> Array:
        """The largest multiple of each row that is in the region, for those that have one."""
        terms = self.likelihood.terms
        best, heights = self.likelihood.best_multiples(variances)
        inside = heights > self.level
        best, room = best[inside], 2 * (heights[inside] - self.level) / terms.count
        # The multiple exp(t) is lower by count (t - 1 + exp(-t)) / 2. Newton's method finds t.
        t = room + np.sqrt(2 * room)
        for _ in range(8):
            t -= (t + np.expm1(-t) - room) / -np.expm1(-t)
        far = best * np.exp(t)[:, None]
        return far if terms.scales else np.where(terms(far).loglik[:, None] > self.level, far, best)

    def _push(self, slopes: Array, start: Array) -> Array:
        """A member, near this one, at which ``slopes @ variances`` has a local maximum."""
        from scipy.optimize import minimize

        likelihood, weights = self.likelihood, slopes * self.likelihood.least
        best, reached = start, slopes @ start
        floor = 1e-3 * (reached or weights.sum())
        trace = likelihood.terms(start[None], True).trace[0]
        scale = np.sqrt(np.maximum(trace * (start + likelihood.least), 1) / 2)
        gain = np.sqrt(scale**2 @ (slopes * (start + likelihood.least)) / (reached + weights.sum()))

        @lru_cache(1)
        def height(*v: float) -> tuple[float, Array]:
            nonlocal best, reached
            value, slope = likelihood.with_slope(u := np.array(v) / scale)
            variances = likelihood.variances(u)
            if value >= self.level - SLACK and slopes @ variances > reached:
                best, reached = variances, slopes @ variances
            return max(value - self.level, -1e6), slope / scale

        def loss(v: Array) -> tuple[float, Array]:
            terms = weights * np.exp(v / scale)
            total = (terms - weights).sum() + floor
            return -gain * np.log(total), -gain * terms / total / scale

        inside = {"type": "ineq", "fun": lambda v: height(*v)[0], "jac": lambda v: height(*v)[1]}
        for _ in range(3):  # a search that fails starts again from the best member that it met
            before, options = reached, {"ftol": 1e-7, "maxiter": 60}
            v, bounds = likelihood.coordinates(best) * scale, [(0, WIDEST * s) for s in scale]
            with np.errstate(all="ignore"):
                result = minimize(
                    loss,
                    v,
                    jac=True,
                    method="SLSQP",
                    bounds=bounds,
                    constraints=inside,
                    options=options,
                )
            if result.success or reached == before:
                break
        return best
