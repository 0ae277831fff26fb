"""Maximise a smooth concave function over a convex set that can only maximise linear ones.

Like the conditional-gradient method, each step asks the set for its best member along the
gradient. It keeps the earlier answers too, and takes a Newton step over their convex hull.
A box gets a head start: Newton steps in its entries, for as long as they stay well inside the cone.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from estlib.core.linalg import Array, outer, scales
from estlib.optimise.sets import SizedBox, SizedSet

MAX_STEPS = 1000
MAX_ENTRIES = 30  # with more free entries, a box's whole Hessian costs more than it saves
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
    function: Callable[[Array], Local], members: SizedSet, point: Array
) -> Iterator[Iterate]:
    """Yield ever better members, from ``point`` on, for as long as there is progress."""
    atoms, weights, here = point[None], np.ones(1), function(point)
    least, highest, idle = np.inf, -np.inf, 0
    box = members if isinstance(members, SizedBox) else None
    for _ in range(MAX_STEPS):
        member, bound = members.maximise(here.gradient)
        gap = max(float(bound - np.vdot(here.gradient, point)), 0.0)
        yield Iterate(point, here.value, gap)
        rounding = 1e-13 * abs(here.value)
        idle = 0 if gap < least or here.value > highest + rounding else idle + 1
        least, highest = min(least, gap), max(highest, here.value)
        if idle > PATIENCE or gap <= rounding / 100:
            return

        if box and not idle and (leap := _box_step(box, point, here, gap)) is not None:
            there = function(leap)
            if there.value >= here.value - rounding:
                point, atoms, here = leap, leap[None], there
                continue
        box = None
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


def _box_step(box: SizedBox, point: Array, here: Local, gap: float) -> Array | None:
    """Where the quadratic model is largest in the box, unless that is near the edge of the cone."""
    i, j = np.nonzero(np.triu(box.lower < box.upper))
    if not 0 < len(i) <= MAX_ENTRIES:
        return None
    low, width, each = box.lower[i, j], (box.upper - box.lower)[i, j], np.arange(len(i))
    changes = np.zeros((len(i), *point.shape))
    changes[each, i, j] = changes[each, j, i] = width
    slopes, now = 2 * width * here.gradient[i, j] / gap, (point[i, j] - low) / width
    Q = here.curvature(changes) / gap + 1e-6 * np.eye(len(i))  # damped, as below
    wanted = now + slopes / Q.diagonal()
    for _ in range(len(i)):  # pin the entries that want to leave the box, and solve for the rest
        move, free = wanted.clip(0, 1) - now, (wanted > 0) & (wanted < 1)
        move[free] += np.linalg.solve(Q[free][:, free], (slopes - Q @ move)[free])
        before, wanted = wanted, now + move + (slopes - Q @ move) / Q.diagonal()
        if (np.floor(before).clip(-1, 1) == np.floor(wanted).clip(-1, 1)).all():
            break
    leap = point.copy()
    leap[i, j] = leap[j, i] = np.clip(point[i, j] + move * width, low, box.upper[i, j])
    return leap if np.linalg.eigvalsh((leap - point / 10) / box.scale)[0] > 0 else None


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
