"""Convex sets in which an unknown noise covariance or intensity is known to lie."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_array, as_covariance, as_matrix, as_number, position
from estlib.core.errors import EstlibError
from estlib.core.frozen import Frozen
from estlib.core.linalg import Array, diagonal, outer, scales, symmetric
from estlib.core.noise import Noise
from estlib.core.systems import System
from estlib.filters.semidefinite import interior_path

ROUNDING = 1e-13  # a correlation matrix with no eigenvalue below minus this is semidefinite


class NoiseSet(Protocol):
    """A convex, compact set of positive semidefinite matrices. One method describes it."""

    def maximise(self, direction: Array, /) -> tuple[ArrayLike, float]:
        """Maximise ``tr(direction @ W)`` over the members ``W``.

        ``direction`` is symmetric positive semidefinite, of shape (r, r). Return a member that
        attains the maximum, or nearly, and a number that no member exceeds. Every guarantee is
        built on that number, so a set that solves its problem inexactly is still safe.
        """


class Box(Frozen):
    """The positive semidefinite matrices that lie between two bounds, entry by entry.

    See :doc:`/book/unknown-noise/example`, and (18) in Pankov and Miller.

    Parameters
    ----------
    lower, upper : number, shape (r,), shape (r, r), or Noise
        Symmetric, but not necessarily semidefinite. A number or a vector gives a diagonal
        matrix, so bounds of that kind say that the components are uncorrelated.

    Examples
    --------
    >>> import estlib as el
    >>> box = el.Box(el.Noise(1, 1, cross=-5), el.Noise(4, 9, cross=7))
    >>> member, bound = box.maximise([[1, 1], [1, 1]])
    >>> member.round(6)  # a cross term of 7 would be no covariance
    array([[4., 6.],
           [6., 9.]])
    >>> round(bound, 6)
    25.0
    """

    lower: Array | Noise
    upper: Array | Noise

    def __init__(self, lower: ArrayLike | Noise, upper: ArrayLike | Noise) -> None:
        self._set(lower=_copy(lower, "lower"), upper=_copy(upper, "upper"))

    def maximise(self, direction: ArrayLike) -> tuple[Array, float]:
        """A member ``W`` that maximises ``tr(direction @ W)``, and an upper bound on that maximum.

        ``direction`` is positive semidefinite, of shape (r, r). Any object with this method can
        stand for a set of noises, if the set is convex and no member exceeds the bound.
        """
        size = len(np.atleast_1d(as_array(direction, "direction")))
        return self._sized(size, None).maximise(as_covariance(direction, size, "direction"))

    def _sized(self, size: int, measured: int | None) -> "_Entries":
        lower = _matrix(self.lower, size, measured, "lower")
        upper = _matrix(self.upper, size, measured, "upper")
        if (crossed := lower > upper).any():
            raise EstlibError(
                f"lower must not exceed upper, but at {position(crossed)} they are "
                f"{lower[crossed][0]:g} and {upper[crossed][0]:g}"
            )
        return _Entries(lower, upper)

    def __repr__(self) -> str:
        return f"Box({self.lower!r}, {self.upper!r})"


def _copy(bound: ArrayLike | Noise, name: str) -> Array | Noise:
    if not isinstance(bound, Noise):
        return as_array(bound, name)
    parts = {key: part for key, part in vars(bound).items() if part is not None}
    return Noise(**{key: as_array(part, f"{name}.{key}") for key, part in parts.items()})


def _matrix(bound: Array | Noise, size: int, measured: int | None, name: str) -> Array:
    """A bound as a symmetric matrix. It is read like a noise, but may be indefinite."""
    if isinstance(bound, Noise):
        Q, R = np.asarray(bound.process), np.asarray(bound.measurement)
        if measured is None and size != 2 and not Q.ndim and not R.ndim:
            raise EstlibError(
                f"{name} does not say which of {size} noises are measurement noise: "
                "give one of its parts as a vector or a matrix"
            )
        m = measured or (len(R) if R.ndim else size - len(Q) if Q.ndim else 1)
        if not 0 < (p := size - m) < size:
            raise EstlibError(f"the two parts of {name} must have {size} components between them")
        cross = np.zeros((p, m)) if bound.cross is None else np.asarray(bound.cross)
        cross = as_matrix(cross, f"{name}.cross", p, m)
        Q, R = _matrix(Q, p, None, f"{name}.process"), _matrix(R, m, None, f"{name}.measurement")
        return np.block([[Q, cross], [cross.T, R]])
    M = as_matrix(bound * np.eye(size) if bound.shape in [(), (size,)] else bound, name, size, size)
    spread = np.maximum(outer(np.sqrt(abs(diagonal(M)))), abs(M))
    if (lopsided := abs(M - M.T) > 1e-6 * spread + 1e-15 * abs(M).max()).any():
        raise EstlibError(f"{name} must be symmetric, but is not at {position(lopsided)}")
    return symmetric(M)


class _Entries:
    """A box of known size, in units in which the largest variances are 1.

    A larger variance keeps a matrix semidefinite and never lowers the objective, so only the
    entries off the diagonal are in question. Groups of noises that are uncorrelated with the
    rest are solved apart.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        variances = diagonal(upper)
        reach = outer(np.sqrt(abs(variances)))  # no covariance is larger
        impossible = np.maximum(lower, -upper) > reach * (1 + ROUNDING)
        if (impossible := impossible | np.diag(variances < 0)).any():
            raise EstlibError(
                f"the box holds no positive semidefinite matrix: see entry {position(impossible)}"
            )
        self.lower, self.upper = np.clip([lower, upper], -reach, reach)
        for bound in (self.lower, self.upper):
            np.fill_diagonal(bound, variances)
        self.scale = outer(scales(upper))
        linked = (self.lower != 0) | (self.upper != 0)
        for _ in range(len(linked).bit_length()):
            linked = linked @ linked
        groups = (np.ix_(row, row) for row in np.unique(linked, axis=0) if row.sum() > 1)
        low, high = self.lower / self.scale, self.upper / self.scale
        self.groups = [(at, _Correlations(low[at], high[at])) for at in groups]

    def maximise(self, direction: Array) -> tuple[Array, float]:
        member = np.where(direction > 0, self.upper, self.lower)
        member = np.where(direction == 0, np.clip(0, self.lower, self.upper), member)
        slack = 0.0
        for at, group in self.groups:
            if np.linalg.eigvalsh(member[at] / self.scale[at])[0] < -ROUNDING:
                best, short = group.maximise(direction[at] * self.scale[at])
                member[at], slack = best * self.scale[at], slack + short
        return member, float(np.vdot(direction, member) + slack)


class _Correlations:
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
            for x, _, bound in interior_path(
                self.base,
                np.concatenate([self.basis, -identity[None]]),
                np.append(0 * self.inside, 1),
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

    def maximise(self, direction: Array) -> tuple[Array, float]:
        """The best member found, and the most by which it can fall short."""
        best, cost = self.base, np.tensordot(self.basis, direction, 2)
        if not cost.any():
            return best + np.tensordot(self.inside, self.basis, 1) + self.room, 0.0
        unit, value, least = abs(cost).max(), -np.inf, np.inf
        for x, X, bound in interior_path(
            self.base + self.room, self.basis, cost / unit, self.lower, self.upper, self.inside
        ):
            least = min(least, bound * unit)
            if cost @ x > value:
                best, value = X, float(cost @ x)
        return best, max(least - value, 0.0)


class CheckedSet:
    """A user's set, whose answers are checked as they come."""

    def __init__(self, noise_set: NoiseSet) -> None:
        if not callable(getattr(noise_set, "maximise", None)):
            raise EstlibError(
                "noise_set must be a Box or have a method maximise(direction), "
                f"got {type(noise_set).__name__}"
            )
        self.noise_set = noise_set

    def maximise(self, direction: Array) -> tuple[Array, float]:
        answer = self.noise_set.maximise(direction.copy())
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise EstlibError(
                f"noise_set.maximise must return (member, bound), got {type(answer).__name__}"
            )
        member = as_covariance(answer[0], len(direction), "the member from noise_set.maximise")
        bound = as_number(answer[1], "the bound from noise_set.maximise")
        value = float(np.vdot(direction, member))
        if bound < value - 1e-9 * np.vdot(abs(direction), abs(member)):
            raise EstlibError(
                f"noise_set.maximise gave the bound {bound:g}, but its own member reaches {value:g}"
            )
        return member, max(bound, value)


class FittedSet(Protocol):
    """A set whose answers are arrays of the right size."""

    def maximise(self, direction: Array, /) -> tuple[Array, float]: ...


def as_noise_set(noise_set: NoiseSet, system: System) -> FittedSet:
    """The set, fitted to the noises of ``system``."""
    if type(noise_set) is Box:
        return noise_set._sized(system.noises, system._measured)
    return CheckedSet(noise_set)
