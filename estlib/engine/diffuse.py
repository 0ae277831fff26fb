"""Diffuse sources, of which nothing is known: a diffuse start, and unknown inputs.

This is de Jong's augmented filter. The recursion runs as if the diffuse sources ``δ`` were known,
and carries the loadings on them beside the means. Each innovation is then an equation for ``δ``
with standard noise. Those equations are a regression, which rotations keep as a triangle: Fiske and
Root's recursion. A source is *spent*, and becomes a finite one, only once the equations fix it
well. Until then they are solved afresh for each estimate, so that no rounding builds up.

Loadings are compared in the units of ``work.size``, which come from the model: see ``units``.

The likelihood is defined for sources that are the components of ``x[0]``. Row ``j`` of
``work.origin`` holds the direction of source ``j`` in those components, then the logarithm of its
length, then the logarithm of how far its pending equations have been magnified.
"""

import numpy as np
from numpy import uint64

from estlib.core.linalg import CANCELLED, EPS, Array
from estlib.engine.compiling import kernel
from estlib.engine.loadings import dot, rest_of
from estlib.engine.work import Work

STRONG = 1e-2  # an equation this strong spends its source, at a cost of two digits at most
USABLE = 1e-10  # one that is weaker than this fixes too few digits to be used at all
ROUNDING = 32 * EPS  # and one that is weaker than this is dropped


@kernel
def usable(age: int) -> float:
    """The weakest loading that counts. It allows for the rounding that gathers over the steps."""
    return USABLE + 4 * EPS * age * np.sqrt(age)


@kernel
def _swap(M: Array, i: int, j: int) -> None:
    for s in range(M.shape[1]):
        M[i, s], M[j, s] = M[j, s], M[i, s]


@kernel
def _exchange(work: Work, i: int, j: int) -> None:
    """Let the diffuse sources ``i`` and ``j`` change places."""
    series = len(work.loglik)
    _swap(work.mean, series + i, series + j)
    _swap(work.equations, series + i, series + j)
    _swap(work.origin, i, j)


@kernel
def _is_pending(work: Work, j: int) -> bool:
    c, count = len(work.loglik) + j, work.tally[0].pending
    return dot(work.equations, c, work.equations, c, 0, count) > 0


@kernel
def _subtract(work: Work, c: int, j: int, share: float) -> None:
    """Take ``share`` times source ``j`` from ``c``, which counts the series and then the sources."""
    mean, equations, origin, tally = work.mean, work.equations, work.origin, work.tally[0]
    series, n = len(work.loglik), len(work.root)
    if share == 0:
        return
    to, source, k = uint64(c), uint64(series + j), c - series
    for i in range(uint64(tally.rows)):
        part = share * mean[source, i]
        mean[to, i] = mean[to, i] - part if k < 0 else rest_of(mean[to, i], part)
    for i in range(uint64(tally.pending)):
        equations[to, i] -= share * equations[source, i]
    if k >= 0:
        longer = max(origin[k, n], origin[j, n])
        own, other = np.exp(origin[k, n] - longer), share * np.exp(origin[j, n] - longer)
        for i in range(uint64(n)):
            origin[uint64(k), i] = own * origin[uint64(k), i] - other * origin[uint64(j), i]
        origin[k, n] = longer


@kernel
def _add_to_loglik(work: Work, term: float) -> None:
    for s in range(len(work.loglik)):
        work.loglik[s] += term


@kernel
def _solve_for(work: Work, j: int, M: Array, i: int) -> None:
    """Solve "column ``i`` of ``M`` is zero" for source ``j``, and put the result in its place."""
    series, tally = len(work.loglik), work.tally[0]
    pivot = M[series + j, i]
    for c in range(series + tally.diffuse):
        if c != series + j:
            _subtract(work, c, j, M[c, i] / pivot)
    _add_to_loglik(work, -np.log(abs(pivot)))
    for row in range(tally.rows):
        work.mean[series + j, row] = 0.0
    tally.diffuse -= 1
    _exchange(work, j, tally.diffuse)


@kernel
def _forget(work: Work, j: int) -> None:
    """Drop a source that no reading will see. The likelihood leaves out its direction."""
    origin, tally, n = work.origin, work.tally[0], len(work.root)
    tally.diffuse -= 1
    _exchange(work, j, tally.diffuse)
    j = tally.diffuse
    square = dot(origin, j, origin, j, 0, n)
    if square > 0:
        _add_to_loglik(work, -origin[j, n] - np.log(square) / 2)
        for k in range(j):
            share = dot(origin, k, origin, j, 0, n) / square
            for i in range(n):
                origin[k, i] -= share * origin[j, i]


@kernel
def spend_reading(work: Work, p: int, exact: bool) -> bool:
    """Spend a source on reading ``p`` at once, if that is safe or the reading has no noise.

    Entry ``p`` of the means must hold the innovation. Says whether a source was spent.
    """
    finite, mean, tally, series = work.finite, work.mean, work.tally[0], len(work.loglik)
    std = np.sqrt(dot(finite, p, finite, p, tally.used, tally.sources))
    least = STRONG * max(std, work.size[p]) if std > 0 else usable(tally.age) * work.size[p]
    j = -1
    for k in range(tally.diffuse):
        if abs(mean[series + k, p]) > least and (std == 0 or not _is_pending(work, k)):
            j, least = k, abs(mean[series + k, p])
    if j < 0:
        return False
    for i in range(p + 1, tally.rows):
        work.gain[p, i] = share = -mean[series + j, i] / mean[series + j, p]
        for s in range(tally.used, tally.sources if share != 0 else 0):
            part = share * finite[p, s]
            finite[i, s] = rest_of(finite[i, s], part) if exact else finite[i, s] - part
    _solve_for(work, j, mean, p)
    return True


@kernel
def _rotate(work: Work, top: int, i: int, c: int) -> None:
    """Mix the equations ``top`` and ``i``, so that the second no longer holds entry ``c``."""
    equations, size, at = work.equations, work.size, len(work.finite)
    length = np.hypot(equations[c, top], equations[c, i])
    cos, sin = equations[c, top] / length, equations[c, i] / length
    for k in range(len(work.loglik) + work.tally[0].diffuse):
        a, b = equations[k, top], equations[k, i]
        equations[k, top], equations[k, i] = cos * a + sin * b, cos * b - sin * a
    equations[c, i], a, b = 0.0, size[at + top], size[at + i]
    size[at + top], size[at + i] = np.hypot(cos * a, sin * b), np.hypot(cos * b, sin * a)


@kernel
def _isolate(work: Work, top: int, j: int) -> float:
    """Leave source ``j`` in equation ``top`` and in no later one; return its relative strength."""
    c = len(work.loglik) + j
    for i in range(top + 1, work.tally[0].pending):
        if work.equations[c, i] != 0:
            _rotate(work, top, i, c)
    return abs(work.equations[c, top]) / work.size[len(work.finite) + top]


@kernel
def _remove(work: Work, i: int) -> None:
    """Be done with equation ``i``. What is left of it is a residual."""
    tally, at = work.tally[0], len(work.finite)
    tally.pending -= 1
    for s in range(len(work.loglik)):
        work.loglik[s] -= work.equations[s, i] ** 2 / 2
    for c in range(len(work.equations)):
        work.equations[c, i] = work.equations[c, tally.pending]
    work.size[at + i] = work.size[at + tally.pending]


@kernel
def _spend(work: Work, j: int, strength: float) -> None:
    """Solve the first equation for source ``j``. That equation's noise is a new finite source."""
    tally, c = work.tally[0], len(work.loglik) + j
    if strength * np.exp(-work.origin[j, -1]) < USABLE / 100:
        tally.faint = 1
    for i in range(tally.rows):
        work.finite[i, tally.sources] = work.mean[c, i] / work.equations[c, 0]
    tally.sources += 1
    _solve_for(work, j, work.equations, 0)
    for s in range(len(work.loglik)):
        work.equations[s, 0] = 0.0
    _remove(work, 0)


@kernel
def resolve(work: Work, at_any_cost: bool) -> None:
    """Rotate the equations into a triangle, the strongest first, and spend the sources they fix.

    A source is spent if it is fixed well, or ``at_any_cost`` if it is fixed at all.
    """
    equations, tally, series = work.equations, work.tally[0], len(work.loglik)
    top = 0
    while top < tally.pending:
        j, largest = -1, 0.0
        for i in range(tally.pending - 1, top - 1, -1):
            rounding, empty = ROUNDING * work.size[len(work.finite) + i], True
            for k in range(tally.diffuse):
                entry = abs(equations[series + k, i])
                empty = empty and not entry > rounding
                if entry > max(largest, rounding):
                    j, largest = k, entry
            if empty:
                _remove(work, i)
        if j >= 0:
            strength = _isolate(work, top, j)
            well = min(strength, abs(equations[series + j, top])) > STRONG
            if top == 0 and (well or (at_any_cost and strength > usable(tally.age))):
                _spend(work, j, strength)
            else:
                tally.weak |= at_any_cost and strength > usable(tally.age) - 0.99 * USABLE
                top += 1


@kernel
def _project_out(work: Work, c: int, count: int, terms: Array) -> float:
    """Rid ``x[k]``'s entries in ``c`` of the first ``count`` sources, and return their length."""
    mean, size, series = work.mean, work.size, len(work.loglik)
    first = uint64(len(work.largest))
    last = first + uint64(len(work.root))
    for i in range(first, last):
        terms[i] = abs(mean[c, i])
    for j in range(count):
        share = bound = 0.0
        for i in range(first, last):
            term = mean[c, i] / size[i] * (mean[series + j, i] / size[i])
            share, bound = share + term, bound + abs(term)
        _subtract(work, c, j, share)
        for i in range(first, last):
            terms[i] += bound * abs(mean[series + j, i])
    square = 0.0
    for i in range(first, last):
        if c >= series and abs(mean[c, i]) < CANCELLED * terms[i]:
            mean[c, i] = 0.0
        square += (mean[c, i] / size[i]) ** 2
    return np.sqrt(square)


@kernel
def renew(work: Work) -> None:
    """Before a step, choose diffuse sources whose loadings in ``x[k]`` are orthonormal.

    Otherwise a gap would line them all up with the slowest mode. A source that no longer moves the
    state is dropped. One that no equation holds absorbs whatever else lies in its direction, which
    keeps the mean and the finite loadings from growing there.
    """
    mean, root, size, tally = work.mean, work.root, work.size, work.tally[0]
    series, m, n, spare = len(work.loglik), len(work.largest), len(root), work.gain[-1]
    j = free = 0
    while j < tally.diffuse:
        for k in range(j, tally.diffuse if free == j else 0):
            if not _is_pending(work, k):
                _exchange(work, j, k)
                break
        c = series + j
        length, pending = _project_out(work, c, j, spare), _is_pending(work, j)
        if length == 0 or j == n:
            strength = _isolate(work, 0, j) if pending else 0.0
            if strength > usable(tally.age):
                _spend(work, j, strength)
            else:
                _forget(work, j)
            continue
        for i in range(tally.rows):
            mean[c, i] /= length
            if m <= i < m + n and abs(mean[c, i]) < ROUNDING * size[i]:
                mean[c, i] = 0.0
        for i in range(tally.pending):
            work.equations[c, i] /= length
        shrunk = -np.log(length)
        work.origin[j, n] += shrunk
        work.origin[j, n + 1] = work.origin[j, n + 1] + shrunk if pending else 0.0
        _add_to_loglik(work, shrunk)
        j, free = j + 1, free + (free == j and not pending)

    for s in range(series):
        _project_out(work, s, free, spare)
    for c in range(series, series + free):
        for s in range(n):
            spare[s] = 0.0
        for i in range(n):
            weight = mean[c, m + i] / size[m + i] / size[m + i]
            for s in range(uint64(n if weight != 0 else 0)):
                spare[s] += weight * root[i, s]
        for i in range(m, tally.rows):
            M, row, loading = (
                (root, i - m, mean[c, i]) if i < m + n else (work.finite, i, mean[c, i])
            )
            for s in range(uint64(n if loading != 0 else 0)):
                M[row, s] = rest_of(M[row, s], loading * spare[s])
    tally.age += 1


@kernel
def solved(work: Work) -> Work:
    """A copy in which every usable equation is spent. It shares the unused finite sources."""
    copy = Work(
        work.root,
        work.finite,
        work.gain,
        work.mean.copy(),
        work.equations.copy(),
        work.size.copy(),
        work.origin.copy(),
        work.largest,
        work.loglik.copy(),
        work.tally.copy(),
    )
    resolve(copy, True)
    work.tally[0].faint = copy.tally[0].faint
    return copy


@kernel
def likelihood(work: Work, loglik: Array) -> None:
    """Write the log-likelihood of the readings so far."""
    work.tally[0].weak = 0
    end = solved(work)
    tally = end.tally[0]
    work.tally[0].weak = tally.weak
    while tally.pending:
        _remove(end, 0)
    for j in range(tally.diffuse // 2):  # so that they are forgotten in their order
        _exchange(end, j, tally.diffuse - 1 - j)
    while tally.diffuse:
        _forget(end, tally.diffuse - 1)
    for s in range(len(loglik)):
        loglik[s] = end.loglik[s]


@kernel
def mark(unknown: Array, loadings: Array, size: Array, top: int, least: float, own: bool) -> None:
    """Set ``unknown[i]`` if variable ``top + i`` loads on a source: a row of ``loadings``.

    A loading is judged beside its source's ``own`` largest one, or else beside the variable's size.
    """
    for j in range(len(loadings)):
        largest = 0.0 if own else 1.0
        for i in range(top, top + len(unknown) if own else 0):
            largest = max(largest, abs(loadings[j, i]) / size[i])
        for i in range(len(unknown)):
            if abs(loadings[j, top + i]) > least * largest * size[top + i]:
                unknown[i] = 1.0


@kernel
def hide(value: Array, cov: Array, k: int, unknown: Array) -> None:
    """Make the ``unknown`` variables of step ``k`` NaN, with an infinite variance."""
    for i in range(len(unknown)):
        for s in range(len(value) if unknown[i] else 0):
            value[s, k, i] = np.nan
        for j in range(len(unknown) if unknown[i] and len(cov) else 0):
            cov[k, i, j] = cov[k, j, i] = np.inf if i == j else np.nan
