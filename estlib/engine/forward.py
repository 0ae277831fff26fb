"""The Kalman filter's loop, compiled by numba.

With ``cov x[k] = L L'``, one step lays out its variables as rows of loadings,

    y[k]      C L   H √noise
    x[k]        L   0
    x[k+1]    A L   G √noise

To condition on a reading, it turns the sources until that reading loads on one alone. The reading
then fixes that source, which moves every mean and leaves the problem. Turning the other sources
until ``x[k+1]`` loads on only n of them gives the next ``L``.
"""

from typing import Any

import numpy as np
from numpy import uint64

from estlib.core.linalg import CANCELLED, EPS, Array
from estlib.engine import diffuse, rounding, tape
from estlib.engine.compiling import borrowed, compiled, inlined, kernel, summing
from estlib.engine.loadings import clear, copy, dot, gram, multiply, triangle
from estlib.engine.work import (
    CONTRADICTION,
    DONE,
    DOUBT,
    FEW_DIGITS,
    OVERFLOW,
    TAPE_FULL,
    Moments,
    Output,
    Work,
)

Model = tuple[Array, Array, Array, Array]  # the four stacks of a Recursion

LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


@compiled
def forward(
    model: Model,
    units: Array | None,
    work: Work,
    y: Array,
    u: Array,
    out: Output,
    record: Array,
    start: int,
    exact: bool,
    lax: bool,
    gains: bool,
) -> tuple[int, int, int]:
    """Filter, from step ``start``, series that miss the same readings.

    ``units`` is None if nothing is diffuse, and numba then leaves out all that concerns it.
    ``record`` is room for the smoother's tape, or is empty. ``exact`` says that a reading may have
    no noise, and ``lax`` that it need not agree with the past. With ``gains``, every step starts
    from a mean of zero, so that unit readings give its gains.

    Returns why the loop ended, the step that it reached, and how much of the tape it wrote.
    """
    work, out, y, u, record = (
        _borrow(work),
        _borrow_output(out),
        borrowed(y),
        borrowed(u),
        borrowed(record),
    )
    model = borrowed(model[0]), borrowed(model[1]), borrowed(model[2]), borrowed(model[3])
    root, finite, gain, tally = work.root, work.finite, work.gain, work.tally[0]
    m, n, steps, smoothing = y.shape[2], len(root), len(out.filtered.cov), len(record) > 0
    inputs = model[3].shape[2] > 0
    constant = len(model[0]) == len(model[1]) == 1 and not (smoothing or inputs)
    std, spread = np.zeros(m), work.spread
    product, terms = np.empty((m + n, root.shape[1])), np.empty((len(y), m))
    settled, written = False, 0  # a settled covariance repeats, so only the means move
    for k in range(start, steps):
        state, noise, now = _at(model[0], k), _at(model[1], k), 0 if gains else k
        for p in range(m):
            settled = settled and np.isnan(y[0, now, p]) == np.isnan(y[0, now - 1, p])
        if smoothing and written + tape.longest(work) > len(record):
            return TAPE_FULL, k, written

        # Write y[k], x[k] and x[k+1] in terms of the sources.
        before, width, same = tally.diffuse, tally.width, constant and k > start
        _begin(work, noise.shape[1], smoothing, settled, gains)
        if smoothing:
            written = tape.write_state(record, written, work)
        if units is not None and tally.diffuse:
            diffuse.renew(work, units)
        if not settled:
            _lay_out(finite, state, noise, root, width, product, exact)
        _predict(work, state, _at(model[2], k), u, k, terms)
        if units is not None and (inputs or tally.diffuse):
            diffuse.add_inputs(work, state, _at(model[3], k), units)
        known = diffuse.solved(work, k < 0) if units is not None and tally.pending else work
        _report(known.mean, finite, known.tally, 0, out.expected, k, settled)
        if units is not None and tally.diffuse:
            diffuse.hide_unknown(known, 0, out.expected, k, gains)

        # Condition on each reading that is present.
        for p in range(m):
            if np.isnan(y[0, now, p]):
                continue
            for c in range(len(y) + tally.diffuse):
                work.mean[c, p] = (y[c, now, p] if c < len(y) else 0.0) - work.mean[c, p]
            if (
                units is not None
                and tally.diffuse
                and diffuse.spend_reading(work, p, exact, inputs)
            ):
                std[p] = np.inf
            elif not settled:
                first = tally.used
                tally.used += triangle(
                    finite, p, 1, tally.rows, first, tally.sources, gain[p], exact
                )
                new = finite[p, first] if tally.used > first else 0.0
                std[p], same = new, same and abs(new - std[p]) <= 4 * EPS * new
            if std[p] > 0:
                _update(work, p, std[p])
                if units is not None and tally.diffuse and std[p] < np.inf:
                    diffuse.add_equation(work, p, std[p])
                rounding.watch(work, state, noise, terms, y, now, p, std[p], k, gains, inputs)
            elif not lax and rounding.contradicts(work, terms, y, now, p):
                return CONTRADICTION, k, written
        last = smoothing and k == steps - 1
        known = diffuse.solved(work, last) if units is not None and tally.pending else work

        # Gather x[k+1] on n sources, unless it has only a few more.
        first, stop = tally.used, tally.sources
        if not settled:
            tally.width = stop - first
            if tally.width > root.shape[1] or root.shape[1] == n:
                tally.width = triangle(finite, m + n, n, tally.rows, first, stop, gain[m], exact)
            copy(root, 0, 0, finite, m + n, first, n, tally.width)
            clear(root, 0, n, tally.width, root.shape[1])
        if smoothing:
            written = tape.write_link(record, written, work, width, before)
        else:
            _report(known.mean, finite, known.tally, m, out.filtered, k, settled)
        _report(known.mean, finite, known.tally, m + n, out.predicted, k + 1, settled)
        if units is not None and tally.diffuse:
            diffuse.hide_unknown(known, m, out.filtered, k, gains)
            diffuse.hide_unknown(known, m + n, out.predicted, k + 1, gains)
        if not settled:
            for i in range(n):
                spread[i] = np.sqrt(dot(root, i, root, i, 0, tally.width))
                if not spread[i] < np.inf:
                    return OVERFLOW, k, written
            settled = same and before == 0 and _repeats(out.predicted.cov, k, spread)
        for s in range(len(y)):
            out.loglik[s] = known.loglik[s]
        if units is not None and k == steps - 1:
            diffuse.leave_out(known, out.loglik)
    doubt = max(tally.mean_error, tally.gain_error, float(tally.faint))
    return DOUBT if doubt > FEW_DIGITS else DONE, steps, written


@inlined
def _borrow(w: Work) -> Work:
    b = borrowed
    return Work(
        b(w[0]),
        b(w[1]),
        b(w[2]),
        b(w[3]),
        b(w[4]),
        b(w[5]),
        b(w[6]),
        b(w[7]),
        b(w[8]),
        b(w[9]),
        b(w[10]),
    )


@inlined
def _borrow_output(o: Output) -> Output:
    b = borrowed
    return Output(
        Moments(b(o[0][0]), b(o[0][1])),
        Moments(b(o[1][0]), b(o[1][1])),
        Moments(b(o[2][0]), b(o[2][1])),
        b(o[3]),
    )


@inlined
def _at(stack: Array, k: int) -> Array:
    return stack[min(k, len(stack) - 1)]


@inlined
def _begin(work: Work, noises: int, smoothing: bool, settled: bool, gains: bool) -> None:
    """Make the last step's ``x[k+1]`` this one's ``x[k]``. The smoother's rows are its sources."""
    finite, mean, tally = work.finite, work.mean, work.tally[0]
    series, m, n = len(work.loglik), len(work.largest), len(work.root)
    columns, links = series + tally.diffuse, m + 2 * n
    tally.rows = links + (tally.width + tally.diffuse if smoothing else 0)
    copy(mean, 0, m, mean, 0, m + n, columns, n)
    clear(mean, 0, columns, 0, m)
    clear(mean, 0, columns, m + n, tally.rows)
    if gains:
        clear(mean, 0, series, m, m + n)
        clear(work.equations, 0, series, 0, tally.pending)
    if not settled:
        tally.used, tally.sources = 0, tally.width + noises
        clear(finite, links, tally.rows, 0, tally.sources)
        for i in range(tally.width if smoothing else 0):
            finite[links + i, i] = 1.0
        for j in range(tally.diffuse if smoothing else 0):
            mean[series + j, links + tally.width + j] = 1.0


@inlined
def _lay_out(
    finite: Array, state: Array, noise: Array, root: Array, width: int, product: Array, exact: bool
) -> None:
    """Write the finite loadings: on the state's ``width`` sources, then on those of the noise."""
    n, m, r = len(root), len(state) - len(root), noise.shape[1]
    multiply(product, state, root, exact)
    copy(finite, 0, 0, product, 0, 0, m, width)
    copy(finite, 0, width, noise, 0, 0, m, r)
    copy(finite, m, 0, root, 0, 0, n, width)
    clear(finite, m, m + n, width, width + r)
    copy(finite, m + n, 0, product, m, 0, n, width)
    copy(finite, m + n, width, noise, m, 0, n, r)


@summing
def _terms(state: Array, i: int, mean: Array, c: int, m: int) -> tuple[float, float]:
    """Row ``i`` of ``state`` times ``x[k]``'s entries in ``c``, and the size of its terms."""
    total = size = 0.0
    for j in range(uint64(state.shape[1])):
        term = state[uint64(i), j] * mean[uint64(c), uint64(m) + j]
        total, size = total + term, size + abs(term)
    return total, size


@inlined
def _predict(work: Work, state: Array, known: Array, u: Array, k: int, terms: Array) -> None:
    """Write the means and diffuse loadings of ``y[k]`` and ``x[k+1]``."""
    mean, tally = work.mean, work.tally[0]
    series, m, n = len(work.loglik), len(work.largest), len(work.root)
    for c in range(series + tally.diffuse):
        for i in range(m + n):
            total, bound = _terms(state, i, mean, c, m)
            for j in range(known.shape[1] if c < series else 0):
                term = known[i, j] * u[min(c, len(u) - 1), k, j]
                total, bound = total + term, bound + abs(term)
            if c < series and i < m:
                terms[c, i] = bound
            elif c >= series and i >= m and abs(total) < CANCELLED * bound:
                total = 0.0
            mean[c, i if i < m else n + i] = total


@inlined
def _update(work: Work, p: int, std: float) -> None:
    """Move the means by the innovation of reading ``p``, whose ``std`` is inf if it was spent."""
    mean, gain, tally, series = work.mean, work.gain, work.tally[0], len(work.loglik)
    constant = LOG_ROOT_2PI + (np.log(std) if std < np.inf else 0.0)
    for s in range(series):
        work.loglik[s] -= constant
    if std == np.inf:
        return
    for c in range(series + tally.diffuse):
        innovation = mean[c, p]
        for i in range(uint64(p + 1), uint64(tally.rows)):
            mean[uint64(c), i] += gain[uint64(p), i] * innovation
        if not tally.diffuse:  # or else it is not yet a residual, but an equation for those sources
            work.loglik[c] -= (innovation / std) ** 2 / 2


@kernel
def _report(
    mean: Array, finite: Array, tally: Any, top: int, out: Moments, k: int, settled: bool
) -> None:
    """Write the moments of the variables from ``top`` on."""
    value, cov = out
    series, _, count = value.shape
    for s in range(series):
        for i in range(count):
            value[s, k, i] = mean[s, top + i]
    if len(cov) and settled:
        copy(cov[k], 0, 0, cov[k - 1], 0, 0, count, count)
    elif len(cov):
        gram(cov[k], finite, top, tally[0].used, tally[0].sources)


@inlined
def _repeats(cov: Array, k: int, spread: Array) -> bool:
    """Whether ``cov[k+1]``, which has these standard deviations, is ``cov[k]`` up to rounding."""
    for i in range(len(spread)):
        for j in range(i + 1):
            if not abs(cov[k + 1, i, j] - cov[k, i, j]) <= 8 * EPS * spread[i] * spread[j]:
                return False
    return True
