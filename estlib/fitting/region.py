"""The variances that the data do not rule out, as a set of noises."""

from functools import partial
from typing import Any

import numpy as np

from estlib.core.errors import EstlibError
from estlib.core.linalg import Array
from estlib.core.noise import Split
from estlib.core.systems import System, reads_points
from estlib.filters.minimax.basis import NoiseBasis
from estlib.filters.minimax.noise_sets import _Described
from estlib.fitting.likelihood import WIDEST, Likelihood, Point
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

    def __init__(self, likelihood: Likelihood, peaks: list[Peak], drop: float) -> None:
        search = _Search(likelihood, peaks, peaks[0].loglik - drop)
        self._set(drop=drop, largest=search.members.max(axis=0), _search=search)

    def _sized(self, split: Split) -> SizedSet:
        if split[0] != (size := self._search.parts.shape[1]):
            raise EstlibError(
                f"the region was fitted to a system with {size} noises, but this one has "
                f"{split[0]}. Use the fit's own, fit.filter.system"
            )
        return self._search

    def _for_system(self, system: System) -> SizedSet:
        fitted, times = self._search.likelihood.system, self._search.likelihood.times
        # At times that are 1 apart, a variance for a unit of time is one for a step.
        in_steps = reads_points(fitted) and not system.continuous and (np.diff(times) == 1).all()
        if _kind(system) != _kind(fitted) and not in_steps:
            raise EstlibError(
                f"the region's variances are for {_kind(fitted)}, but this system's are for "
                f"{_kind(system)}. Use the fit's own, fit.filter.system"
            )
        return super()._for_system(system)

    def __repr__(self) -> str:
        return (
            f"<Region: drop={self.drop:.4g}, largest={np.array2string(self.largest, precision=4)}>"
        )


def _kind(system: System) -> str:
    if not system.continuous:
        return "a step"
    return "a unit of time, read at points" if reads_points(system) else "a unit of time on a path"


class _Search:
    """Maximises linear functions of the variances where the log-likelihood is above ``level``."""

    def __init__(self, likelihood: Likelihood, peaks: list[Peak], level: float) -> None:
        self.likelihood, self.parts, self.level = likelihood, likelihood.parts, level
        self.fitted, size = peaks[0].variances, len(self.parts)
        tops = np.array([peak.variances for peak in peaks if peak.loglik > level])
        scanned = self._stretch(*likelihood.scan(SCAN * size))
        self.members = np.vstack([tops, self._edge(tops), scanned])
        ends = [
            self._local_maximum(axis, self.members[self.members[:, j].argmax()])
            for j, axis in enumerate(np.eye(size))
        ]
        self.members = np.vstack([self.members, ends])
        self.reach = np.maximum(self.members.max(axis=0), likelihood.least)
        if size > 1:  # look again, now between the members that are known
            rng, known = np.random.default_rng(0), np.vstack([tops, ends])
            mixed = rng.dirichlet(np.full(len(known), 0.5), SCAN // 4 * size) @ known
            self.members = np.vstack([self.members, self._edge(mixed)])

    @property
    def basis(self) -> NoiseBasis:
        """Its parts have the size of the members, so that no error's variance overflows."""

        def largest(values: Array) -> Array:
            slopes = values / self.reach
            return (slopes * self.worst(slopes)).sum(axis=1)

        return NoiseBasis(self.parts * self.reach[:, None, None], largest)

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
        tops = [self._local_maximum(slopes, members[starts[0]])]
        for i in starts[1:]:
            if values[i] >= RIVAL * values.max() and not self._rises(slopes, members[i], tops[0]):
                tops.append(self._local_maximum(slopes, members[i]))
        return tops

    def _rises(self, slopes: Array, start: Array, top: Array) -> bool:
        """Whether the region's edge rises all the way from a member to a local maximum.

        If so, they are in one lobe, and that member needs no search.
        """
        between = start + np.array([[0.1], [0.4], [0.7]]) * (top - start)
        edge = self._edge(between)
        path = np.vstack([start, edge, top]) @ slopes
        return len(edge) == len(between) and bool((np.diff(path) >= 0).all())

    def _edge(self, variances: Array) -> Array:
        """The largest multiple of each row that is in the region, for those that have one."""
        return self._stretch(*self.likelihood.best_multiples(variances))

    def _stretch(self, best: Array, heights: Array) -> Array:
        """The same, from the rows' best multiples and the log-likelihoods there."""
        terms, inside = self.likelihood.terms, heights > self.level
        best, room = best[inside], 2 * (heights[inside] - self.level) / terms.count
        # The multiple exp(t) is lower by count (t - 1 + exp(-t)) / 2. Newton's method finds t.
        t = room + np.sqrt(2 * room)
        for _ in range(8):
            t -= (t + np.expm1(-t) - room) / -np.expm1(-t)
        far = best * np.exp(t)[:, None]
        return far if terms.scales else np.where(terms(far).loglik[:, None] > self.level, far, best)

    def _local_maximum(self, slopes: Array, start: Array) -> Array:
        """A member, near this one, at which ``slopes @ variances`` has a local maximum."""
        from scipy.optimize import Bounds, minimize

        likelihood, weights = self.likelihood, slopes * self.likelihood.least
        best, reached = start, slopes @ start
        floor = 1e-3 * (reached or weights.sum())
        first = likelihood.at(u := likelihood.coordinates(start))
        scale = np.sqrt(np.maximum(first.curvature, 0.5))
        gain = np.sqrt(scale**2 @ (slopes * start + weights) / (reached + weights.sum()))
        met = {(u * scale).tobytes(): first}

        def at(v: Array) -> Point:
            nonlocal best, reached
            if (key := v.tobytes()) not in met:
                met[key] = point = likelihood.at(v / scale)
                if point.loglik >= self.level - SLACK and slopes @ point.variances > reached:
                    best, reached = point.variances, slopes @ point.variances
            return met[key]

        def loss(v: Array) -> float:
            return -gain * np.log(slopes @ at(v).variances + floor)

        def gradient(v: Array) -> Array:
            variances = at(v).variances
            return -gain / (slopes @ variances + floor) * (slopes * variances + weights) / scale

        inside = {
            "type": "ineq",
            "fun": lambda v: max(at(v).loglik - self.level, -1e6),
            "jac": lambda v: at(v).gradient / scale,
        }
        search = partial(minimize, loss, jac=gradient, method="SLSQP", constraints=inside)
        bounds, options = Bounds(0, WIDEST * scale), {"ftol": 1e-7, "maxiter": 60}
        for _ in range(3):  # a search that fails starts again from the best member that it met
            before, v = reached, likelihood.coordinates(best) * scale
            with np.errstate(all="ignore"):
                if search(v, bounds=bounds, options=options).success or reached == before:
                    break
        return best
