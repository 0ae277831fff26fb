"""Linear differential equations ``Π' = M(t) Π`` on short panels, by Gauss collocation.

No step here solves a linear system or takes a norm, so no answer depends on the states' units.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import legendre

from estlib.core.chunks import slices
from estlib.core.errors import EstlibError
from estlib.core.linalg import EPS, Array

ORDER = 8
REACH = 0.5  # the most that `rate(M)` times a panel's width may be
MAX_PANELS = 200_000

_roots, _weights = legendre.leggauss(ORDER)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_roots, ORDER - 1))
NODES = (_roots + 1) / 2  # on [0, 1]
WEIGHTS = _weights / 2
# Row i integrates from 0 to node i the polynomial through the values at the nodes.
INTEGRATE = legendre.legval(_roots, legendre.legint(_TO_LEGENDRE, lbnd=-1)).T / 2


def rate(M: Array) -> Array:
    """The norm of ``M`` in the units that make it least: the spectral radius of ``|M|``."""
    return abs(np.linalg.eigvals(abs(M))).max(axis=-1)


def nodes(edges: Array) -> Array:
    """The Gauss nodes of each panel, shape (panels, ORDER)."""
    return edges[:-1, None] + np.diff(edges)[:, None] * NODES


def mesh(
    matrices: Callable[[Array], Array], edges: Array, sizes: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Halve panels until ``M`` is slow and smooth on each; return the edges and ``M`` at the nodes.

    ``sizes`` maps the largest ``|M|`` met, entry by entry, to the scale of each entry's error.
    """
    (whole,) = meshes(matrices, edges, sizes, MAX_PANELS + len(edges))
    return whole


def meshes(
    matrices: Callable[[Array], Array], edges: Array, sizes: Callable[[Array], Array], length: int
) -> Iterator[tuple[Array, Array]]:
    """The same as ``mesh``, in consecutive chunks of at most ``length`` panels."""

    def at_nodes(starts: Array, widths: Array) -> Array:
        M = matrices((starts[:, None] + widths[:, None] * NODES).ravel())
        return M.reshape(len(starts), ORDER, *M.shape[1:])

    starts, widths = edges[:-1], np.diff(edges)
    grain = EPS * abs(edges).max()  # the rounding of a time
    largest, area = np.zeros(()), np.zeros(())  # of |M|, and about its integral so far
    if (stride := -(-len(starts) // length)) > 1:  # the first chunks need the scale of the later
        peak = abs(at_nodes(starts[::stride], widths[::stride])).max(axis=1)
        largest, area = peak.max(axis=0), np.tensordot(stride * widths[::stride], peak, 1)
    pending, count = [(starts, widths, 0)], len(starts)  # the earliest panels come last
    done: list[tuple[Array, Array]] = []
    while pending:
        starts, widths, depth = pending.pop()
        if len(starts) > length:
            pending.append((starts[length:], widths[length:], depth))
            starts, widths = starts[:length], widths[:length]
        M = at_nodes(starts, widths)
        peak, shortest = abs(M).max(axis=1), widths <= 1024 * grain
        largest = np.maximum(largest, peak.max(axis=0))
        needed, span = rate(peak) * widths / REACH, widths[:, None, None]
        # The quadrature's error is about the square of the last Legendre coefficients.
        tail = abs(np.einsum("kj,pj...->pk...", _TO_LEGENDRE[-2:], M)).max(axis=1)
        # Far from t = 0, the rounding of the nodes makes a smooth function look rough.
        smooth = (tail <= 1e-7 * sizes(largest) + 8 * grain / span * np.ptp(M, axis=1)).all((1, 2))
        # A jump matters ever less as its panel shrinks. A pole does not.
        minor = (tail * span <= 1e-5 * sizes(area + (peak * span).sum(axis=0))).all(axis=(1, 2))
        if depth > 10 and (pole := ~minor & shortest).any():
            raise EstlibError(
                f"the equation's coefficients blow up near t = {starts[pole][0]:.6g}: a matrix "
                "is unbounded there, or F or the measurement noise loses rank"
            )
        good = (smooth & minor | shortest) & (needed <= 1)
        area = area + (peak * span)[good].sum(axis=0)
        done.append((starts[good], M[good]))
        if not good.all():
            if count + (np.maximum(needed[~good], 2) - 1).sum() > MAX_PANELS + len(edges):
                raise EstlibError(
                    f"the time-varying coefficients are too stiff or too rough near "
                    f"t = {starts[~good][0]:g}: the limit is {MAX_PANELS:,} integration steps"
                )
            half, count = widths[~good] / 2, count + (~good).sum()
            starts = np.column_stack([starts[~good], starts[~good] + half]).ravel()
            pending.append((starts, np.repeat(half, 2), depth + 1))
            continue
        end = pending[-1][0][0] if pending else edges[-1]
        starts, M = (np.concatenate(part) for part in zip(*done, strict=True))
        order = np.argsort(starts, kind="stable")
        ready = int((starts < end).sum()) if pending else len(starts)
        done = [(starts[order[ready:]], M[order[ready:]])]
        starts = np.append(starts[order[:ready]], end)
        for at in slices(ready, length):
            yield starts[at.start : at.stop + 1], M[order[at]]


def propagate(M: Array, widths: Array) -> tuple[Array, Array]:
    """``Π`` from each panel's start to its nodes, and to its end. ``M`` is given at the nodes."""
    size = M.shape[-1]
    scaled = M * widths[:, None, None, None]
    slope = scaled
    for _ in range(size + 20):  # Picard's iteration gains a factor REACH / k at step k
        inside = np.eye(size) + (INTEGRATE @ slope.reshape(len(M), ORDER, -1)).reshape(M.shape)
        slope = scaled @ inside
    return inside, np.eye(size) + np.einsum("j,pj...->p...", WEIGHTS, slope)


class Exponential:
    """``exp(M h)`` for short widths ``h``, by Taylor's series.

    Each entry is accurate relative to its own size, however small the width.
    """

    def __init__(self, M: Array) -> None:
        self.M, self.rate = M, float(rate(M))
        self._terms: dict[int, Array] = {}  # (M h)ᵏ / k!, for each h that is a power of 2

    def __call__(self, widths: Array) -> Array:
        exponent = math.frexp(widths.max(initial=0) or 1e-300)[1]
        if exponent not in self._terms:
            self._terms[exponent] = _taylor_terms(np.ldexp(self.M, exponent))
        terms = self._terms[exponent]
        powers = np.vander(np.ldexp(widths, -exponent), len(terms), increasing=True)
        return (powers @ terms.reshape(len(terms), -1)).reshape(-1, *self.M.shape)


def _taylor_terms(M: Array) -> Array:
    """``Mᵏ / k!`` from ``k = 0``, as far as a panel needs them."""
    powers, count = np.eye(len(M))[None], len(M) + 18
    while len(powers) < count:
        powers, M = np.concatenate([powers, powers[: count - len(powers)] @ M]), M.dot(M)
    powers[1:] *= np.cumprod(1 / np.arange(1, count))[:, None, None]
    return powers


def near_identity_inverse(X: Array) -> Array:
    """The inverse of a leading block of a panel's ``Π``, by Newton's iteration."""
    twice, X = 2 * np.eye(X.shape[-1]), np.ascontiguousarray(X)
    result = twice - X
    for _ in range(7):
        result = result @ (twice - X @ result)
    return result
