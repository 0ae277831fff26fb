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

from estlib.core.linalg import CANCELLED, EPS, Array
from estlib.engine.compiling import inlined, kernel, unsigned
from estlib.engine.loadings import clear, dot, subtract
from estlib.engine.work import Moments, Work

STRONG = 1e-2  # an equation this strong spends its source, at a cost of two digits at most
USABLE = 1e-10  # one that is weaker than this fixes too few digits to be used at all
ROUNDING = 32 * EPS  # and one that is weaker than this is dropped


@inlined
def usable(age: int) -> float:
    """The weakest loading that counts. It allows for the rounding that gathers over the steps."""
    return USABLE + 4 * EPS * age * np.sqrt(age)


@kernel
def _exchange(work: Work, i: int, j: int) -> None:
    """Let the diffuse sources ``i`` and ``j`` change places."""
    series = len(work.loglik)
    for M, top in ((work.mean, series), (work.equations, series), (work.origin, 0)):
        for s in range(M.shape[1] if i != j else 0):
            M[top + i, s], M[top + j, s] = M[top + j, s], M[top + i, s]


@kernel
def _strength(work: Work, j: int) -> float:
    """The largest part that source ``j`` has in a pending equation, beside that equation's size."""
    largest = 0.0
    for i in range(work.tally[0].pending):
        entry = work.equations[len(work.loglik) + j, i]
        largest = max(largest, abs(entry) / work.size[len(work.finite) + i])
    return largest


@kernel
def _subtract(work: Work, c: int, j: int, share: float) -> None:
    """Take ``share`` times source ``j`` from ``c``, which counts the series, then the sources."""
    mean, equations, origin, tally = work.mean, work.equations, work.origin, work.tally[0]
    series, n = len(work.loglik), len(work.root)
    if share == 0:
        return
    k = c - series
    # The source ends if all its loadings in x[k+1] cancel. To clear only some would turn it.
    ahead, ends = len(work.largest) + n, k >= 0
    for i in range(ahead, ahead + n if ends else 0):
        entry, other = mean[c, i], mean[series + j, i]
        ends = ends and abs(entry - share * other) <= CANCELLED * (abs(entry) + abs(other) / 10)
    for i in range(unsigned(tally.rows)):
        entry = mean[unsigned(c), i]
        rest = entry - share * mean[unsigned(series + j), i]
        mean[unsigned(c), i] = 0.0 if k >= 0 and abs(rest) < ROUNDING * abs(entry) else rest
    clear(mean, c, c + ends, ahead, ahead + n)
    subtract(equations, c, 0, tally.pending, share, equations[series + j], False)
    if k >= 0:
        longer = max(origin[k, n], origin[j, n])
        own, other = np.exp(origin[k, n] - longer), share * np.exp(origin[j, n] - longer)
        for i in range(n):
            origin[k, i] = own * origin[k, i] - other * origin[j, i]
        origin[k, n] = longer


@inlined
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
def _log_length(origin: Array, j: int, start: int, stop: int, n: int) -> float:
    """The logarithm of source ``j``'s length in ``x[0]``. Its direction leaves some others."""
    square = dot(origin, j, origin, j, 0, n)
    if square == 0:
        return 0.0
    for k in range(start, stop):
        share = dot(origin, k, origin, j, 0, n) / square
        for i in range(n):
            origin[k, i] -= share * origin[j, i]
    return origin[j, n] + np.log(square) / 2


@kernel
def spend_reading(work: Work, p: int, exact: bool, inputs: bool) -> bool:
    """Spend a source on reading ``p`` at once, if that is safe or the reading has no noise.

    Entry ``p`` of the means must hold the innovation. Says whether a source was spent. Unknown
    ``inputs`` never stop coming, so they cannot wait for a more precise reading.
    """
    finite, mean, tally, series = work.finite, work.mean, work.tally[0], len(work.loglik)
    std = np.sqrt(dot(finite, p, finite, p, tally.used, tally.sources))
    least = (
        STRONG * max(0.0 if inputs else std, work.size[p])
        if std > 0
        else usable(tally.age) * work.size[p]
    )
    j = -1
    for k in range(tally.diffuse):
        if abs(mean[series + k, p]) > least and (std == 0 or _strength(work, k) == 0):
            j, least = k, abs(mean[series + k, p])
    if j < 0:
        return False
    for i in range(p + 1, tally.rows):
        work.gain[p, i] = -mean[series + j, i] / mean[series + j, p]
        subtract(finite, i, tally.used, tally.sources, work.gain[p, i], finite[p], exact)
    _solve_for(work, j, mean, p)
    return True


@inlined
def add_equation(work: Work, p: int, std: float) -> None:
    """Keep the innovation of reading ``p``, which has moved the means, as an equation."""
    mean, tally, series = work.mean, work.tally[0], len(work.loglik)
    n, ahead = len(work.root), len(work.largest) + len(work.root)
    for c in range(series + tally.diffuse):
        work.equations[c, tally.pending] = mean[c, p] / std
        # Rounding in the innovation must not bring back a source that the transition has ended.
        ended = c >= series
        for i in range(ahead, ahead + n if ended else 0):
            ended = ended and abs(mean[c, i]) <= 1e-12 * work.size[p] * abs(work.gain[p, i])
        clear(mean, c, c + ended, ahead, ahead + n)
    work.size[len(work.finite) + tally.pending] = work.size[p] / std
    tally.pending += 1


@inlined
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


@inlined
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


@inlined
def _spend(work: Work, j: int, strength: float) -> None:
    """Solve the first equation for source ``j``. That equation's noise is a new finite source."""
    tally, c = work.tally[0], len(work.loglik) + j
    if strength * np.exp(-work.origin[j, -1]) < USABLE / 100:
        tally.faint = 1
    tally.inflation = max(tally.inflation, 1 / strength)
    for i in range(tally.rows):
        work.finite[i, tally.sources] = work.mean[c, i] / work.equations[c, 0]
    tally.sources += 1
    _solve_for(work, j, work.equations, 0)
    for s in range(len(work.loglik)):
        work.equations[s, 0] = 0.0
    _remove(work, 0)


@kernel
def _resolve(work: Work, at_any_cost: bool) -> None:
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
                tally.weak |= at_any_cost and strength > usable(tally.age) - 0.999 * USABLE
                top += 1


@kernel
def _project_out(work: Work, c: int, count: int, units: Array) -> float:
    """Rid ``x[k]``'s entries in ``c`` of the first ``count`` sources, and return their length."""
    mean, terms, series, m = work.mean, work.gain[-1], len(work.loglik), len(work.largest)
    for i in range(len(units)):
        terms[i] = abs(mean[c, m + i])
    for j in range(series, series + count):
        share = bound = 0.0
        for i in range(len(units)):
            term = mean[c, m + i] / units[i] * (mean[j, m + i] / units[i])
            share, bound = share + term, bound + abs(term)
        _subtract(work, c, j - series, share)
        for i in range(len(units) if bound else 0):
            terms[i] += bound * abs(mean[j, m + i])
    square, left = 0.0, False
    for i in range(len(units)):
        if c >= series and abs(mean[c, m + i]) < ROUNDING * terms[i]:
            mean[c, m + i] = 0.0
        square += (mean[c, m + i] / units[i]) ** 2
        left |= abs(mean[c, m + i]) > CANCELLED * terms[i]
    return np.sqrt(square) if left else 0.0


@kernel
def renew(work: Work, units: Array) -> None:
    """Before a step, choose diffuse sources whose loadings in ``x[k]`` are orthonormal.

    Otherwise a gap would line them all up with the slowest mode. Those that no equation holds come
    first. They absorb whatever else lies in their directions, which keeps the mean and the finite
    loadings from growing there.
    """
    mean, root, origin, tally = work.mean, work.root, work.origin, work.tally[0]
    series, m, n, spare = len(work.loglik), len(work.largest), len(root), work.gain[-1]
    j = free = moving = 0
    while j < tally.diffuse:
        for k in range(j, tally.diffuse if free == j else 0):
            if _strength(work, k) == 0:
                _exchange(work, j, k)
                break
        c = series + j
        length = _project_out(work, c, j, units) * (moving < n)
        strength, moving = _strength(work, j), moving + (length > 0)
        if length == 0:  # it no longer moves the state: drop it, or have its equation spend it
            clear(mean, c, c + 1, m, m + n)
            if strength <= usable(tally.age):
                tally.diffuse -= 1
                _exchange(work, j, tally.diffuse)
                _add_to_loglik(work, -_log_length(origin, tally.diffuse, 0, tally.diffuse, n))
                continue
            length = 1e-50
        for i in range(tally.rows):
            mean[c, i] /= length
            if m <= i < m + n and abs(mean[c, i]) < ROUNDING * units[i - m]:
                mean[c, i] = 0.0
        for i in range(tally.pending):
            work.equations[c, i] /= length
        shrunk = -np.log(length)
        origin[j, n] += shrunk
        origin[j, n + 1] = origin[j, n + 1] + shrunk if strength else 0.0
        _add_to_loglik(work, shrunk)
        j, free = j + 1, free + (free == j and strength == 0)

    for s in range(series):
        _project_out(work, s, free, units)
    for c in range(series, series + free):
        clear(work.gain, m, m + 1, 0, tally.width)
        for i in range(n):
            weight = mean[c, m + i] / units[i] / units[i]
            subtract(work.gain, m, 0, tally.width, -weight, root[i], False)
        for i in range(n):
            subtract(root, i, 0, tally.width, mean[c, m + i], spare, True)
        for i in range(m + 2 * n, tally.rows):
            subtract(work.finite, i, 0, tally.width, mean[c, i], spare, True)
    tally.age += 1


@kernel
def add_inputs(work: Work, state: Array, unknown: Array, units: Array) -> None:
    """Make a source of each unknown input, and note how large the step's loadings should be."""
    mean, size, tally = work.mean, work.size, work.tally[0]
    series, m, n = len(work.loglik), len(work.largest), len(units)
    for j in range(unknown.shape[1]):
        c = series + tally.diffuse
        clear(mean, c, c + 1, m, m + n)
        clear(work.equations, c, c + 1, 0, tally.pending)
        clear(work.origin, tally.diffuse, tally.diffuse + 1, 0, n + 2)
        for i in range(m + n):
            mean[c, i if i < m else n + i] = unknown[i, j]
        tally.diffuse += 1
    for p in range(m if tally.diffuse else 0):
        square = 0.0
        for j in range(unknown.shape[1]):
            square += unknown[p, j] ** 2
        for i in range(n):
            square += (state[p, i] * units[i]) ** 2
        size[p] = np.sqrt(square)
    for i in range(n if tally.diffuse else 0):
        size[m + i] = size[m + n + i] = units[i]


@kernel
def solved(work: Work, last: bool) -> Work:
    """Spend the sources that are well fixed, or at the ``last`` step all that are fixed at all.

    Returns the step with all of those spent: a copy, which shares the unused finite sources.
    """
    work.tally[0].weak = 0
    _resolve(work, last)
    if not work.tally[0].pending:
        return work
    copy = Work(
        work.root,
        work.finite,
        work.gain,
        work.mean.copy(),
        work.equations.copy(),
        work.size.copy(),
        work.origin.copy(),
        work.largest,
        work.spread,
        work.loglik.copy(),
        work.tally.copy(),
    )
    _resolve(copy, work.tally[0].pending > 0)
    work.tally[0].faint, work.tally[0].weak = copy.tally[0].faint, copy.tally[0].weak
    return copy


@kernel
def leave_out(work: Work, loglik: Array) -> None:
    """Complete the likelihood of a solved step, without the sources that are still unseen."""
    origin, tally, n = work.origin.copy(), work.tally[0], len(work.root)
    volume = 0.0
    for j in range(tally.diffuse):
        volume += _log_length(origin, j, j + 1, tally.diffuse, n)
    for s in range(len(loglik)):
        loglik[s] -= volume + dot(work.equations, s, work.equations, s, 0, tally.pending) / 2


@inlined
def visible(work: Work) -> float:
    """The least loading on a diffuse source that leaves a variable unknown.

    Spending weak equations raises the rounding in the loadings. If some were too weak to spend,
    the rank has no clear cut, and no loading is taken for rounding.
    """
    tally = work.tally[0]
    return 0.0 if tally.weak else max(usable(tally.age), min(ROUNDING * tally.inflation, 1e-8))


@inlined
def loaded(loadings: Array, size: Array, top: int, count: int, least: float, own: bool) -> Array:
    """1 for each of the variables from ``top`` on that loads on a source: a row of ``loadings``.

    A loading is judged beside its source's ``own`` largest one, or else beside the variable's size.
    """
    unknown = np.zeros(count)
    for j in range(len(loadings)):
        largest = 0.0 if own else 1.0
        for i in range(top, top + count if own else 0):
            largest = max(largest, abs(loadings[j, i]) / size[i])
        for i in range(count):
            if abs(loadings[j, top + i]) > least * largest * size[top + i]:
                unknown[i] = 1.0
    return unknown


@inlined
def hide(value: Array, series: int, cov: Array, k: int, unknown: Array) -> None:
    """Make the ``unknown`` variables of step ``k`` NaN, with an infinite variance."""
    for i in range(len(unknown)):
        for s in range(series if unknown[i] else 0):
            value[s, k, i] = np.nan
        for j in range(len(unknown) if unknown[i] and len(cov) else 0):
            cov[k, i, j] = cov[k, j, i] = np.inf if i == j else np.nan


@kernel
def hide_unknown(work: Work, top: int, out: Moments, k: int, gains: bool) -> None:
    """Hide those of the variables from ``top`` on that load on a source. Gains stay as they are."""
    series, _, count = out.value.shape
    left = work.mean[series : series + work.tally[0].diffuse]
    unknown = loaded(left, work.size, top, count, visible(work), top > len(work.largest))
    hide(out.value, 0 if gains else series, out.cov, k, unknown)
