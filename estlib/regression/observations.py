"""The ways to observe a process: at points, through window averages, or through a kernel."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from estlib.core.checks import as_array, as_list, position
from estlib.core.errors import EstlibError
from estlib.core.frozen import Frozen
from estlib.core.linalg import Array
from estlib.regression import quadrature
from estlib.regression.quadrature import Function, Moments, Rule, corners, mesh, node_limit


def as_function(f: Function, name: str) -> Function:
    """``f``, made to return finite floats in the shape that its arguments broadcast to."""
    if not callable(f):
        raise EstlibError(f"{name} must be a function, got {type(f).__name__}")

    def checked(*times: Array) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, times))
        try:
            values = np.asarray(f(*times)).astype(float, casting="same_kind", copy=False)
            values = np.broadcast_to(values, shape)
        except (TypeError, ValueError) as error:
            raise EstlibError(
                f"{name} must take {len(times)} broadcast array(s) of times and return a real "
                f"number for each entry, as np.minimum and np.exp do: {error}"
            ) from error
        if not (finite := np.isfinite(values)).all():
            where = ", ".join(f"{np.broadcast_to(t, shape)[~finite][0]:g}" for t in times)
            raise EstlibError(f"{name} must be finite, but {name}({where}) is {values[~finite][0]}")
        return values

    return checked


def pairwise(covariance: Function, s: Array, t: Array) -> Array:
    """The matrix of ``covariance(s[i], t[j])``."""
    return quadrature.in_blocks(lambda rows: covariance(rows[:, None], t).T, len(t), s).T


def gram_matrix(covariance: Function, t: Array) -> Array:
    """``pairwise(covariance, t, t)`` for a symmetric function, from half the evaluations."""
    result, step = np.empty((len(t), len(t))), max(1, 2**16 // len(t))
    for k in range(0, len(t), step):
        strip = covariance(t[k : k + step, None], t[k:])
        result[k:, k : k + step], result[k : k + step, k:] = strip.T, strip
    return result


class Averages(Frozen):
    """Readings that are the mean of a process over windows of time, for :func:`blue`.

    Parameters
    ----------
    starts, ends : shape (N,)
        The windows, in any order. They may overlap, repeat or leave gaps. ``.times``, which only a
        noise covariance function uses, holds their middles.

    Examples
    --------
    >>> import estlib as el
    >>> el.Averages([0, 1], [1, 3]).times
    array([0.5, 2. ])
    """

    starts: Array
    ends: Array
    times: Array

    def __init__(self, starts: ArrayLike, ends: ArrayLike) -> None:
        a = as_list(starts, "starts")
        b = as_list(ends, "ends", len(a))
        if (bad := b <= a).any():
            raise EstlibError(
                f"ends{position(bad)} must be after its start {a[bad][0]}, got {b[bad][0]}"
            )
        self._set(starts=a, ends=b, times=(a + b) / 2)

    def _moments(self, covariance: Function, trend: Function, at: Array) -> Moments:
        a, b = self.starts[:, None], self.ends[:, None]
        edges = mesh(np.append(a, b), _trend_corners(trend, a.min(), b.max()))
        opened, closed = (np.searchsorted(np.sort(e[:, 0]), edges[:-1], "right") for e in (a, b))
        left, right = edges[:-1][opened > closed], edges[1:][opened > closed]
        limit = node_limit(len(a), len(left))
        share = ((a <= left) & (right <= b)) / (b - a)
        share = csr_array(share) if np.count_nonzero(share) < share.size / 20 else share

        def reader(rule: Rule) -> Function:
            return lambda values, f=None: share @ (rule.weights[:, None] @ values)[:, 0]

        return quadrature.integrate(left, right, limit, reader, (covariance, trend, at))


class Integrals(Frozen):
    """Readings ``∫ kernel(t, s) x(s) ds`` of a process, for :func:`blue`: Štulajter's (4.1).

    Parameters
    ----------
    kernel : function
        ``kernel(t, s)`` is finite and broadcasts over arrays. It may jump or bend at ``s = t``.
        Other jumps and kinks are found if they lie more than 1/1000 of the interval apart.
    times : shape (N,)
        The ``t`` of each reading, in any order.
    interval : shape (2,)
        The limits of ``s``.

    Examples
    --------
    >>> import estlib as el
    >>> running_total = el.Integrals(lambda t, s: s <= t, [0.5, 1], (0, 1))
    >>> running_total.interval
    array([0., 1.])
    """

    kernel: Callable[..., ArrayLike]
    times: Array
    interval: Array

    def __init__(self, kernel: Function, times: ArrayLike, interval: ArrayLike) -> None:
        as_function(kernel, "kernel")
        limits = as_array(interval, "interval")
        if limits.shape != (2,) or limits[0] >= limits[1]:
            raise EstlibError(f"interval must be (start, end) with start < end, got {interval!s}")
        self._set(kernel=kernel, times=as_list(times, "times"), interval=limits)

    def _moments(self, covariance: Function, trend: Function, at: Array) -> Moments:
        kernel, (start, end) = as_function(self.kernel, "kernel"), self.interval  # type: ignore[arg-type]
        edges = np.unique(np.append(np.clip(self.times, start, end), self.interval))
        node_limit(len(self.times), len(edges) - 1)
        found = [corners(kernel, self.times, start, end), *_trend_corners(trend, start, end)]
        edges = mesh(edges, found)
        limit = node_limit(len(self.times), len(edges) - 1)

        def reader(rule: Rule) -> Function:
            W = pairwise(kernel, self.times, rule.nodes.ravel()) * rule.weights.ravel()
            return lambda values, f=np.asarray: f(W) @ values.reshape(W.shape[1], values.shape[-1])

        return quadrature.integrate(edges[:-1], edges[1:], limit, reader, (covariance, trend, at))


def _trend_corners(trend: Function, start: float, end: float) -> list[Array]:
    first = np.array([start])
    return [
        corners(lambda t, s, j=j: trend(s + 0 * t)[..., j], first, start, end)
        for j in range(trend(first).shape[-1])
    ]
