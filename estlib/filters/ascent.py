"""Maximise a smooth concave function over a convex set that can only maximise linear ones.

Like the conditional-gradient method, each step asks the set for its best member along the
gradient. It keeps the earlier answers too, and takes a Newton step over their convex hull.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from estlib.core.linalg import Array, outer, scales
from estlib.filters.noise_sets import FittedSet

MAX_STEPS = 1000
PATIENCE = 30  # steps that improve neither the value nor the gap


class Local(Protocol):
    """The function near one point."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    def curvature(self, changes: Array) -> Array:
        """Minus the matrix of second derivatives along a stack of changes."""


class Iterate(NamedTuple):
    """A member of the set. By concavity, no member has a value above ``value + gap``."""

    point: Array
    value: float
    gap: float


def ascend(
    function: Callable[[Array], Local], members: FittedSet, point: Array
) -> Iterator[Iterate]:
    """Yield ever better members, from ``point`` on, for as long as there is progress."""
    atoms, weights, here = point[None], np.ones(1), function(point)
    least, highest, idle = np.inf, -np.inf, 0
    for _ in range(MAX_STEPS):
        member, bound = members.maximise(here.gradient)
        gap = max(float(bound - np.vdot(here.gradient, point)), 0.0)
        yield Iterate(point, here.value, gap)
        rounding = 1e-13 * abs(here.value)
        idle = 0 if gap < least or here.value > highest + rounding else idle + 1
        least, highest = min(least, gap), max(highest, here.value)
        if idle > PATIENCE or gap <= rounding / 100:
            return

        atoms, weights = atoms[weights > 0], weights[weights > 0]
        if not (atoms == member).all(axis=(1, 2)).any():
            atoms, weights = np.concatenate([atoms, member[None]]), np.append(weights, 0)
        slopes = np.tensordot(atoms - point, here.gradient, 2)
        move = _newton_move(slopes / gap, here.curvature(atoms - point) / gap, weights)
        change = np.tensordot(move, atoms - point, 1)
        # No variance may fall by more than a factor of 10 in one step, so none ever vanishes.
        kept = (0.9 * point + change) / outer(scales(point))
        length = 1.0 if np.linalg.eigvalsh(kept)[0] > -1e-14 else 0.9
        for _ in range(30):
            trial = np.maximum(weights + length * move, 0)
            candidate = np.tensordot(trial / trial.sum(), atoms, 1)
            there = function(candidate)
            if (
                there.value >= here.value + 0.1 * length * (slopes @ move) - rounding
                or np.vdot(there.gradient, change) >= 0
            ):
                break
            length /= 2
        else:
            return
        point, weights, here = candidate, trial / trial.sum(), there


def _newton_move(slopes: Array, curvature: Array, weights: Array) -> Array:
    """The change of convex weights that maximises the quadratic model, by an active-set method."""
    # Damping makes the move unique. It shortens steps slightly, but does not shift the maximiser.
    Q = curvature + np.diag(1e-12 * abs(curvature.diagonal()) + 1e-6)
    move, free = np.zeros_like(weights), np.ones(len(weights), dtype=bool)
    for _ in range(10 * len(weights)):
        rise = slopes - Q @ move
        # The heaviest free atom gives up whatever weight the others gain.
        pivot = np.where(free, weights + move, -1).argmax()
        others = np.flatnonzero(free & (np.arange(len(free)) != pivot))
        trades = np.eye(len(free))[others]
        trades[:, pivot] = -1
        step = np.linalg.solve(trades @ Q @ trades.T, trades @ rise) @ trades
        room = np.divide(weights + move, -step, out=np.full_like(step, np.inf), where=step < 0)
        if room.min() < 1:
            blocked = room.argmin()
            move += room[blocked] * step
            move[blocked], free[blocked] = -weights[blocked], False
            continue
        move += step
        rise = slopes - Q @ move
        wanted = np.where(free, 0, rise - rise[pivot])
        if wanted.max() <= 1e-6:
            break
        free[wanted.argmax()] = True
    return move
