"""The step-by-step recursions, compiled by numba. Import this module only when it is needed.

A random variable is a row of loadings on independent sources of unit variance, so a covariance is
a matrix of inner products and cannot become indefinite. One step lays out the rows

    y[k]      C L   H √noise
    x[k+1]    A L   G √noise           where cov x[k] = L L'
    x[k]        L   0

and conditions on each present component of ``y[k]`` by subtracting its projection from the rows
below (modified Gram-Schmidt). Carrying on through the rows of ``x[k+1]`` gives the next ``L``.

A second array holds the loadings on *diffuse* sources, of which nothing is known: a diffuse start
and unknown inputs. A reading that loads on one of them is spent on eliminating it.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from estlib.core.linalg import EPS, Array

Flags = NDArray[np.bool_]

# Where zero matters (diffuse sources, noise-free readings), a sum is taken to be zero when it is
# this small beside its own terms. The test does not depend on units.
CANCELLED = 1e-11
# A reading that the past fixes exactly may differ from its prediction by this fraction.
AGREEMENT = 1e-8
LOG_2PI = float(np.log(2 * np.pi))

compiled = njit(cache=True, error_model="numpy", fastmath={"contract"})
inlined = njit(inline="always", error_model="numpy", fastmath={"contract"})


class Work(NamedTuple):
    """The arrays of one step."""

    finite: Array  # (rows, n + r) loadings on the sources of unit variance
    diffuse: Array  # (rows, n + p) loadings on the diffuse sources
    share: Array  # (m + n, rows) how much of row p was taken out of each row below it
    variance: Array  # (m,) of each innovation; inf if it was spent on a diffuse source
    mean: Array  # (rows,)


@inlined
def _work(rows: int, n: int, m: int, r: int, p: int) -> Work:
    share = np.zeros((m + n, rows))
    return Work(
        np.zeros((rows, n + r)), np.zeros((rows, n + p)), share, np.zeros(m), np.zeros(rows)
    )


@inlined
def _at(stack: Array, k: int) -> Array:
    return stack[min(k, len(stack) - 1)]


@compiled
def _multiply(out: Array, left: Array, right: Array, exact: bool) -> None:
    """Write ``left @ right`` into the top left corner of ``out``."""
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total, size = 0.0, 0.0
            for s in range(left.shape[1]):
                total += left[i, s] * right[s, j]
                size += abs(left[i, s] * right[s, j])
            out[i, j] = 0.0 if exact and abs(total) < CANCELLED * size else total


@compiled
def _place(out: Array, row: int, column: int, block: Array) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            out[row + i, column + j] = block[i, j]


@compiled
def _subtract(W: Array, p: int, share: Array, exact: bool) -> None:
    """Take ``share[i]`` times row ``p`` out of each row ``i`` below it."""
    for i in range(p + 1, len(W)):
        for s in range(W.shape[1]):
            rest = W[i, s] - share[i] * W[p, s]
            W[i, s] = 0.0 if exact and abs(rest) < CANCELLED * abs(W[i, s]) else rest


@compiled
def _project(W: Array, p: int, share: Array, exact: bool) -> float:
    """Make the rows below ``p`` uncorrelated with it, and return its variance."""
    variance = 0.0
    for s in range(W.shape[1]):
        variance += W[p, s] * W[p, s]
    for i in range(p + 1, len(W)):
        total = 0.0
        for s in range(W.shape[1]):
            total += W[i, s] * W[p, s]
        share[i] = total / variance if variance > 0 else 0.0
    _subtract(W, p, share, exact)
    return variance


@compiled
def _eliminate(V: Array, p: int, share: Array) -> float:
    """Rid the rows below ``p`` of its strongest diffuse source, and return that loading."""
    j = 0
    for s in range(V.shape[1]):
        if abs(V[p, s]) > abs(V[p, j]):
            j = s
    for i in range(p + 1, len(V)):
        share[i] = V[i, j] / V[p, j] if V[p, j] != 0 else 0.0
    _subtract(V, p, share, True)
    return V[p, j]


@compiled
def _triangle(W: Array, L: Array, share: Array, diffuse: bool, exact: bool) -> None:
    """Make new sources of the first rows of ``W``, and write every row's loadings on them."""
    for p in range(L.shape[1]):
        size = _eliminate(W, p, share) if diffuse else np.sqrt(_project(W, p, share, exact))
        for i in range(len(L)):
            L[i, p] = 0.0 if i < p else size if i == p else share[i] * size


@compiled
def _gram(cov: Array, W: Array) -> None:
    for i in range(len(W)):
        for j in range(i + 1):
            total = 0.0
            for s in range(W.shape[1]):
                total += W[i, s] * W[j, s]
            cov[i, j] = cov[j, i] = total


@compiled
def _mark(unseen: Flags, V: Array) -> bool:
    """Flag the rows that load on a diffuse source, and say whether there is one."""
    found = False
    for i in range(len(V)):
        for s in range(V.shape[1]):
            if V[i, s] != 0:
                unseen[i] = found = True
    return found


@compiled
def _lay_out(W: Array, state: Array, L: Array, fresh: Array, last: Array, exact: bool) -> None:
    W[:] = 0.0
    _multiply(W, state, L, exact)
    _place(W, 0, len(L), fresh)
    _place(W, len(state), 0, last)


@compiled
def _observe(work: Work, present: Flags, diffuse: bool, exact: bool) -> float:
    """Condition on the present readings; return the part of -2 loglik that is free of data."""
    total = 0.0
    for p in range(len(present)):
        if not present[p]:
            continue
        pivot = _eliminate(work.diffuse, p, work.share[p]) if diffuse else 0.0
        if pivot != 0:
            _subtract(work.finite, p, work.share[p], exact)
            work.variance[p] = np.inf
            total += LOG_2PI + 2 * np.log(abs(pivot))
        else:
            work.variance[p] = _project(work.finite, p, work.share[p], exact)
            if work.variance[p] > 0:
                total += LOG_2PI + np.log(work.variance[p])
    return total


@inlined
def _update(
    work: Work, state: Array, known: Array, present: Flags, x: Array, u: Array, y: Array
) -> tuple[float, int]:
    """Condition the means of one series; the caller has set those of the last rows.

    Returns the sum of squared standardised innovations, and the first component of ``y`` that
    contradicts what is known exactly (-1 if none does).
    """
    mean = work.mean
    for i in range(len(state)):
        total = 0.0
        for s in range(len(x)):
            total += state[i, s] * x[s]
        for s in range(len(u)):
            total += known[i, s] * u[s]
        mean[i] = total
    squares, conflict = 0.0, -1
    for p in range(len(y)):
        if not present[p]:
            continue
        innovation = y[p] - mean[p]
        if work.variance[p] > 0:
            squares += innovation * innovation / work.variance[p]
            for i in range(p + 1, len(mean)):
                mean[i] += work.share[p, i] * innovation
        elif conflict < 0:
            size = abs(y[p])
            for s in range(len(x)):
                size += abs(state[p, s] * x[s])
            for s in range(len(u)):
                size += abs(known[p, s] * u[s])
            for s in range(p):
                size += abs(work.share[s, p] * y[s]) if present[s] else 0.0
            if abs(innovation) > AGREEMENT * size:
                conflict = p
    return squares, conflict


@compiled
def _gains(K: Array, share: Array, present: Flags) -> None:
    """The gains on ``y - C x``, from those on the components' own innovations."""
    m = len(present)
    for p in range(m - 1, -1, -1):
        if present[p]:
            for i in range(len(K)):
                K[i, p] = share[p, m + i]
                for q in range(p + 1, m):
                    K[i, p] -= K[i, q] * share[p, q]


@inlined
def _unchanged(L: Array, old: Array, cov: Array) -> bool:
    for i in range(len(L)):
        for j in range(len(L)):
            if not (L[i, j] - old[i, j]) ** 2 <= 4 * EPS**2 * cov[i, i]:
                return False
    return True


class Output(NamedTuple):
    """What ``forward`` fills in. The last two may be empty, and are then skipped."""

    value: Array  # (series, N, n)
    cov: Array  # (N, n, n)
    unseen: Flags  # (N, n) the states that still load on a diffuse source
    predicted: Array  # (series, N + 1, n); the first row is given
    predicted_cov: Array
    predicted_unseen: Flags
    loglik: Array  # (series,)
    gains: Array  # (N, 2 n, m) for x[k+1], then for x[k]
    factors: Array  # (N, 2, n, n) L and its diffuse companion, for the smoother


@compiled
def forward(
    model: tuple[Array, Array, Array, Array],
    exact: bool,
    L: Array,
    V: Array,
    present: Flags,
    y: Array,
    u: Array,
    out: Output,
) -> tuple[int, int, int, float]:
    """Filter series that share one pattern of missing readings. ``L`` and ``V`` are overwritten.

    Returns the series, step and component of a contradictory noise-free reading and the value
    that it should have; the first three are -1 if there is none.
    """
    state, noise, known, unknown = model
    n, m, p = len(L), present.shape[1], unknown.shape[2]
    work = _work(m + 2 * n, n, m, noise.shape[2], p)
    W, mean, old = work.finite, work.mean, np.empty_like(L)
    may_settle = max(len(state), len(noise)) == 1 and len(out.factors) == 0
    settled, constant = False, 0.0
    _gram(out.predicted_cov[0], L)
    diffuse = _mark(out.predicted_unseen[0], V) or p > 0
    for k in range(len(present)):
        for i in range(m):
            settled = settled and present[k, i] == present[k - 1, i]
        if settled:  # the covariance is a fixed point to the last bit or two: only means move
            _place(out.cov[k], 0, 0, out.cov[k - 1])
            _place(out.predicted_cov[k + 1], 0, 0, out.predicted_cov[k])
        else:
            if len(out.factors):
                _place(out.factors[k, 0], 0, 0, L)
                _place(out.factors[k, 1], 0, 0, V)
            _place(old, 0, 0, L)
            _lay_out(W, _at(state, k), L, _at(noise, k), L, exact)
            if diffuse:
                _lay_out(work.diffuse, _at(state, k), V, _at(unknown, k), V, True)
            constant = _observe(work, present[k], diffuse, exact)
            _gram(out.cov[k], W[m + n :])
            _triangle(W[m : m + n], L, work.share[m], False, exact)
            _gram(out.predicted_cov[k + 1], L)
            if diffuse:
                _mark(out.unseen[k], work.diffuse[m + n :])
                if p:
                    _triangle(work.diffuse[m : m + n], V, work.share[m], True, True)
                else:
                    _place(V, 0, 0, work.diffuse[m : m + n])
                diffuse = _mark(out.predicted_unseen[k + 1], V) or p > 0
            else:
                settled = may_settle and _unchanged(L, old, out.predicted_cov[k + 1])
        if len(out.gains):
            _gains(out.gains[k], work.share, present[k])
        for s in range(len(y)):
            x = out.predicted[s, k]
            for i in range(n):
                mean[m + n + i] = x[i]
            squares, conflict = _update(
                work, _at(state, k), _at(known, k), present[k], x, _at(u, s)[k], y[s, k]
            )
            if conflict >= 0:
                return s, k, conflict, mean[conflict]
            out.loglik[s] -= (constant + squares) / 2
            for i in range(n):
                out.predicted[s, k + 1, i], out.value[s, k, i] = mean[m + i], mean[m + n + i]
    return -1, -1, -1, 0.0


@compiled
def backward(
    model: tuple[Array, Array, Array, Array],
    exact: bool,
    present: Flags,
    y: Array,
    u: Array,
    out: Output,
) -> None:
    """Replace the filtered estimates in ``out`` by smoothed ones. There is no unknown input.

    Each step is done again with the *sources* of ``x[k]`` as the last rows, which expresses them
    by the sources of ``x[k+1]``. That map is a contraction and no covariance is inverted, so
    singular transitions and noises do no harm.
    """
    state, noise, known, unknown = model
    n, m, r = out.cov.shape[1], present.shape[1], noise.shape[2]
    work = _work(m + 3 * n, n, m, r, 0)
    identity, link, share = np.eye(2 * n), np.zeros((3 * n, n)), np.zeros(3 * n)
    finite_rows, diffuse_rows = identity[:, :n].copy(), identity[:, n:].copy()
    back, both = np.zeros((2 * n, 2 * n)), np.zeros((n, 2 * n))
    # Given all the data, the 2 n sources have these means and finite and diffuse loadings.
    means, spread, loose = np.zeros((len(y), 2 * n)), identity.copy(), diffuse_rows.copy()
    spread[n:] = 0.0
    wide, rows = np.zeros((2 * n, 3 * n + r)), np.zeros((n, 2 * n))
    for k in range(len(present) - 1, -1, -1):
        L, V = out.factors[k, 0], out.factors[k, 1]
        _lay_out(work.finite, _at(state, k), L, _at(noise, k), finite_rows, exact)
        _lay_out(work.diffuse, _at(state, k), V, _at(unknown, k), diffuse_rows, True)
        _observe(work, present[k], True, exact)
        _triangle(work.finite[m:], link, share, False, exact)
        _place(back, 0, 0, link[n:])
        _place(back, 0, n, work.diffuse[m + n :])
        _place(both, 0, 0, L)
        _place(both, 0, n, V)
        _multiply(wide, back, spread, exact)
        _place(wide, 0, 2 * n, work.finite[m + n :])
        _triangle(wide, spread, share, False, exact)
        _multiply(rows, both, spread, exact)
        _gram(out.cov[k], rows)
        _multiply(loose, back, loose.copy(), True)
        rows[:] = 0.0
        _multiply(rows, both, loose, True)
        out.unseen[k] = False
        _mark(out.unseen[k], rows)
        for s in range(len(y)):
            x = out.predicted[s, k]
            for i in range(2 * n):
                work.mean[m + n + i] = 0.0
                for j in range(2 * n):
                    work.mean[m + n + i] += back[i, j] * means[s, j]
            _update(work, _at(state, k), _at(known, k), present[k], x, _at(u, s)[k], y[s, k])
            for j in range(2 * n):
                means[s, j] = work.mean[m + n + j]
            for i in range(n):
                out.value[s, k, i] = x[i]
                for j in range(2 * n):
                    out.value[s, k, i] += both[i, j] * means[s, j]
