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

numba's cache watches only the file of the function that it stores, so the kernels stay in this one.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from estlib.core.linalg import AGREEMENT, CANCELLED, EPS, Array
from estlib.engine.unroll import Unrolled, call, unroll

Flags = NDArray[np.bool_]
Model = tuple[Array, Array, Array, Array]  # the four stacks of a Recursion

TINY = 1e-300  # keeps the reciprocal of a zero variance finite, and is lost beside any other
LOG_2PI = float(np.log(2 * np.pi))

inlined = njit(inline="always")
compiled = njit(cache=True, error_model="numpy")
# Kernels allocate nothing, so they can skip reference counts, which cost more than their sums.
# They stay plain Python functions too, which lets `shortcuts` run them on symbols.
kernel = register_jitable(error_model="numpy", fastmath={"contract"}, _nrt=False)
summing = register_jitable(error_model="numpy", fastmath={"contract", "reassoc"}, _nrt=False)


class Work(NamedTuple):
    """The arrays of one step."""

    finite: Array  # (rows, n + r) loadings on the sources of unit variance
    diffuse: Array  # (rows, n + p) loadings on the diffuse sources
    share: Array  # (m + 1, rows) how much of each reading was taken out of each row; a spare
    variance: Array  # (m,) of each innovation; inf if it was spent on a diffuse source
    mean: Array  # (rows,)


@register_jitable
def _work(rows: int, n: int, m: int, r: int, p: int) -> Work:
    finite, diffuse = np.zeros((rows, n + r)), np.zeros((rows, n + p))
    return Work(finite, diffuse, np.zeros((m + 1, rows)), np.zeros(m), np.zeros(rows))


@inlined
def _at(stack: Array, k: int) -> Array:
    return stack[min(k, len(stack) - 1)]


@summing
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for s in range(len(a)):
        total += a[s] * b[s]
    return total


@kernel
def _terms(a: Array, b: Array) -> float:
    total = 0.0
    for s in range(len(a)):
        total += abs(a[s] * b[s])
    return total


@kernel
def _multiply(out: Array, left: Array, right: Array, exact: bool) -> None:
    """Write ``left @ right`` into the top left corner of ``out``."""
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            out[i, j] = _dot(left[i], right[:, j])
            if exact and abs(out[i, j]) < CANCELLED * _terms(left[i], right[:, j]):
                out[i, j] = 0.0


@kernel
def _place(out: Array, row: int, column: int, block: Array) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            out[row + i, column + j] = block[i, j]


@kernel
def _subtract(W: Array, p: int, share: Array, exact: bool) -> None:
    """Take ``share[i]`` times row ``p`` out of each row ``i`` below it."""
    for i in range(p + 1, len(W)):
        row, pivot, part = W[i], W[p], share[i]
        for s in range(len(row)):
            rest = row[s] - part * pivot[s]
            row[s] = 0.0 if exact and abs(rest) < CANCELLED * abs(row[s]) else rest


@kernel
def _project(W: Array, p: int, share: Array, exact: bool) -> float:
    """Make the rows below ``p`` uncorrelated with it, and return its variance."""
    variance = _dot(W[p], W[p])
    precision = 1 / (variance + TINY)
    for i in range(p + 1, len(W)):
        share[i] = _dot(W[i], W[p]) * precision
    _subtract(W, p, share, exact)
    return variance


@kernel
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


@kernel
def _triangle(W: Array, L: Array, share: Array, diffuse: bool, exact: bool) -> None:
    """Make new sources of the first rows of ``W``, and write every row's loadings on them."""
    for p in range(L.shape[1]):
        size = _eliminate(W, p, share) if diffuse else np.sqrt(_project(W, p, share, exact))
        for i in range(len(L)):
            L[i, p] = 0.0 if i < p else size if i == p else share[i] * size


@kernel
def _gram(cov: Array, W: Array) -> None:
    for i in range(len(W)):
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = _dot(W[i], W[j])


@kernel
def _mark(unseen: Flags, V: Array) -> bool:
    """Flag the rows that load on a diffuse source, and say whether there is one."""
    found = False
    for i in range(len(V)):
        for s in range(V.shape[1]):
            if V[i, s] != 0:
                unseen[i] = found = True
    return found


@kernel
def _lay_out(W: Array, state: Array, L: Array, fresh: Array, last: Array, exact: bool) -> None:
    _multiply(W, state, L, exact)
    _place(W, 0, len(L), fresh)
    for i in range(len(last)):
        for s in range(W.shape[1]):
            W[len(state) + i, s] = last[i, s] if s < len(L) else 0.0


@kernel
def _observe(work: Work, present: Flags, diffuse: bool, exact: bool) -> float:
    """Condition on the present readings; return ``log F∞`` summed over the diffuse ones."""
    total = 0.0
    for p in range(len(present)):
        if not present[p]:
            continue
        pivot = _eliminate(work.diffuse, p, work.share[p]) if diffuse else 0.0
        if pivot != 0:
            _subtract(work.finite, p, work.share[p], exact)
            work.variance[p] = np.inf
            total += 2 * np.log(abs(pivot))
        else:
            work.variance[p] = _project(work.finite, p, work.share[p], exact)
    return total


@kernel
def _advance(
    work: Work,
    present: Flags,
    diffuse: bool,
    exact: bool,
    state: Array,
    noise: Array,
    L: Array,
    cov: Array,
    predicted_cov: Array,
) -> float:
    """One step of the covariances: ``L`` is replaced. Returns what ``_observe`` does."""
    m, n, W = len(present), len(L), work.finite
    _lay_out(W, state, L, noise, L, exact)
    total = _observe(work, present, diffuse, exact)
    _gram(cov, W[m + n :])
    _triangle(W[m : m + n], L, work.share[m], False, exact)
    _gram(predicted_cov, L)
    return total


@kernel
def _update(
    work: Work,
    present: Flags,
    exact: bool,
    state: Array,
    known: Array,
    x: Array,
    u: Array,
    y: Array,
    last: Array,
) -> float:
    """Put one series' conditional means in ``work.mean``; ``last`` holds the last rows' priors.

    Returns the sum of squared standardised innovations.
    """
    mean, squares = work.mean, 0.0
    for i in range(len(mean)):
        mean[i] = _dot(state[i], x) + _dot(known[i], u) if i < len(state) else last[i - len(state)]
    for p in range(len(y)):
        if present[p]:
            innovation = y[p] - mean[p]
            if not exact or work.variance[p] > 0:
                squares += innovation * innovation / work.variance[p]
            for i in range(p + 1, len(mean)):
                mean[i] += work.share[p, i] * innovation
    return squares


@kernel
def _conflict(
    work: Work, present: Flags, state: Array, known: Array, x: Array, u: Array, y: Array
) -> int:
    """After ``_update``, the first reading that contradicts what is known exactly, or -1."""
    for p in range(len(y)):
        if present[p] and work.variance[p] == 0:
            terms = abs(y[p]) + _terms(state[p], x) + _terms(known[p], u)
            for s in range(p):
                terms += abs(work.share[s, p] * y[s]) if present[s] else 0.0
            if abs(y[p] - work.mean[p]) > AGREEMENT * terms:
                return p
    return -1


@inlined
def _log_scale(variance: Array, present: Flags) -> float:
    """The readings' part of -2 loglik that is free of data, apart from ``log F∞``."""
    total = 0.0
    for p in range(len(present)):
        if present[p] and variance[p] > 0:
            total += LOG_2PI + (np.log(variance[p]) if variance[p] < np.inf else 0.0)
    return total


@kernel
def _gains(K: Array, share: Array, present: Flags) -> None:
    """The gains on ``y - C x``, from those on the components' own innovations."""
    m = len(present)
    for p in range(m - 1, -1, -1):
        if present[p]:
            for i in range(len(K)):
                K[i, p] = share[p, m + i]
                for q in range(p + 1, m):
                    K[i, p] -= K[i, q] * share[p, q]


@kernel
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
    model: Model,
    exact: bool,
    L: Array,
    V: Array,
    present: Flags,
    y: Array,
    u: Array,
    out: Output,
    unrolled: tuple[int, ...],
) -> tuple[int, int, int, float]:
    """Filter series that share one pattern of missing readings. ``L`` and ``V`` are overwritten.

    ``unrolled`` holds the addresses of the model's ``shortcuts``, or zeros. Returns the series,
    step and component of a contradictory noise-free reading and the value that it should have;
    the first three are -1 if there is none.
    """
    n, m = len(L), present.shape[1]
    work = _work(m + 2 * n, n, m, model[1].shape[2], model[3].shape[2])
    return _steps(model, exact, L, V, present, y, u, out, unrolled, work, np.empty_like(L))


@kernel
def _steps(
    model: Model,
    exact: bool,
    L: Array,
    V: Array,
    present: Flags,
    y: Array,
    u: Array,
    out: Output,
    unrolled: tuple[int, ...],
    work: Work,
    old: Array,
) -> tuple[int, int, int, float]:
    n, m, inputs = len(L), present.shape[1], model[3].shape[2] > 0
    may_settle = max(len(model[0]), len(model[1])) == 1 and len(out.factors) == 0
    settled, constant = False, 0.0
    _gram(out.predicted_cov[0], L)
    diffuse = _mark(out.predicted_unseen[0], V) or inputs
    for k in range(len(present)):
        state, noise, known = _at(model[0], k), _at(model[1], k), _at(model[2], k)
        cov, ahead, count = out.cov[k], out.predicted_cov[k + 1], 0
        for i in range(m):
            count += present[k, i]
            settled = settled and present[k, i] == present[k - 1, i]
        short = unrolled[0] != 0 and k > 0 and not diffuse and (count == 0 or count == m)
        if len(out.factors):
            _place(out.factors[k, 0], 0, 0, L)
            _place(out.factors[k, 1], 0, 0, V)
        if settled:  # the covariance is a fixed point to the last bit or two: only means move
            for i in range(n):
                for j in range(n):
                    cov[i, j], ahead[i, j] = out.cov[k - 1, i, j], out.predicted_cov[k, i, j]
        else:
            compare = may_settle and not diffuse and k % 8 == 0
            if compare:
                _place(old, 0, 0, L)
            if diffuse:
                _lay_out(work.diffuse, state, V, _at(model[3], k), V, True)
            if short:
                arrays = work.share, work.variance, state, noise, L, cov, ahead
                constant = call(unrolled[0] if count else unrolled[1], arrays)
            else:
                constant = _advance(work, present[k], diffuse, exact, state, noise, L, cov, ahead)
            constant += _log_scale(work.variance, present[k])
            settled = compare and _unchanged(L, old, ahead)
            if diffuse:
                _mark(out.unseen[k], work.diffuse[m + n :])
                if inputs:
                    _triangle(work.diffuse[m : m + n], V, work.share[m], True, True)
                else:
                    _place(V, 0, 0, work.diffuse[m : m + n])
                diffuse = _mark(out.predicted_unseen[k + 1], V) or inputs
        if len(out.gains):
            _gains(out.gains[k], work.share, present[k])
        for s in range(len(y)):
            x, own, reading = out.predicted[s, k], _at(u, s)[k], y[s, k]
            value, predicted = out.value[s, k], out.predicted[s, k + 1]
            if short:
                given = work.share, work.variance, state, known, x, own, reading, value, predicted
                squares = call(unrolled[2] if count else unrolled[3], given)
            else:
                squares = _update(work, present[k], exact, state, known, x, own, reading, x)
                _deliver(work.mean, value, predicted)
                p = _conflict(work, present[k], state, known, x, own, reading) if exact else -1
                if p >= 0:
                    return s, k, p, work.mean[p]
            out.loglik[s] -= (constant + squares) / 2
    return -1, -1, -1, 0.0


@kernel
def _deliver(mean: Array, value: Array, predicted: Array) -> None:
    n = len(value)
    for i in range(n):
        predicted[i], value[i] = mean[len(mean) - 2 * n + i], mean[len(mean) - n + i]


@lru_cache(maxsize=64)
def shortcuts(*patterns: tuple[tuple[bool, ...], ...]) -> tuple[Unrolled, ...]:
    """The kernels, unrolled for one pattern of zeros in a model's state, noise and known stacks.

    They are the covariances' step with every reading and with none, then the means' step
    likewise. All assume no diffuse source, no exact reading and a triangular ``L``.
    """
    state, noise, known = (np.array(pattern, bool) for pattern in patterns)
    n, m = state.shape[1], len(state) - state.shape[1]
    work = Work(*(array.astype(object) for array in _work(m + 2 * n, n, m, noise.shape[1], 0)))

    def covariances(present: Flags, share: Array, variance: Array, *rest: Array) -> float:
        return _advance(work._replace(share=share, variance=variance), present, False, False, *rest)

    def means(present: Flags, share: Array, variance: Array, *rest: Array) -> float:
        state, known, x, u, y, value, predicted = rest
        own = work._replace(share=share, variance=variance)
        squares = _update(own, present, False, state, known, x, u, y, x)
        _deliver(own.mean, value, predicted)
        return squares

    shapes = work.share.shape, m, (n, n), n, known.shape[1]
    share, y, cov, x, u = (np.ones(shape, bool) for shape in shapes)
    masks = {
        covariances: (~share, ~y, state, noise, np.tri(n, dtype=bool), ~cov, ~cov),
        means: (share, y, state, known, x, u, y, ~x, ~x),
    }
    return tuple(unroll(partial(step, rows), *masks[step]) for step in masks for rows in (y, ~y))


@compiled
def backward(
    model: Model,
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
    wide, rows, prior = np.zeros((2 * n, 3 * n + r)), np.zeros((n, 2 * n)), np.zeros(2 * n)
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
                prior[i] = _dot(back[i], means[s])
            own = _at(u, s)[k]
            _update(work, present[k], exact, _at(state, k), _at(known, k), x, own, y[s, k], prior)
            for j in range(2 * n):
                means[s, j] = work.mean[m + n + j]
            for i in range(n):
                out.value[s, k, i] = x[i] + _dot(both[i], means[s])
