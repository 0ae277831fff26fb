"""The parts of one step of the Kalman filter.

With ``cov x[k] = L L'``, one step lays out its variables as rows of loadings,

    y[k]      C L   H √noise
    x[k]        L   0
    x[k+1]    A L   G √noise

To condition on a reading, it turns the sources until that reading loads on one alone. The reading
then fixes that source, which moves every mean and leaves the problem. Turning the other sources
until ``x[k+1]`` loads on only n of them gives the next ``L``.

Once the covariance of a constant model has *settled*, the loadings stay as they are and only the
means move.
"""

from typing import Any

import numpy as np

from estlib.core.linalg import CANCELLED, EPS, Array
from estlib.engine import diffuse, rounding, tape
from estlib.engine.compiling import inlined, kernel, summing, unsigned
from estlib.engine.loadings import clear, copy, dot, gram, multiply, triangle
from estlib.engine.work import Moments, Run, Step, Work

LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


@inlined
def lay_out(work: Work, units: Array | None, step: Step, run: Run) -> None:
    """Write ``y[k]``, ``x[k]`` and ``x[k+1]`` in terms of the sources."""
    tally = work.tally[0]
    _begin(work, step.noise.shape[1], run.smoothing, tally.settled, run.gains)
    if run.smoothing:
        tape.write_state(run.record, work)
    if units is not None and tally.diffuse:
        diffuse.renew(work, units)
    if not tally.settled:
        _load(work.finite, step.state, step.noise, work.root, tally.width, run.product, run.exact)
    _predict(work, step.state, step.known, run.u, step.k, run.terms)
    if units is not None and (run.inputs or tally.diffuse):
        diffuse.add_inputs(work, step.state, step.unknown, units)


@inlined
def condition(work: Work, units: Array | None, step: Step, run: Run, p: int) -> bool:
    """Condition on output ``p``. False if the past fixes that reading, and it disagrees."""
    finite, mean, tally, std = work.finite, work.mean, work.tally[0], run.std
    for c in range(len(run.y) + tally.diffuse):
        mean[c, p] = (run.y[c, step.now, p] if c < len(run.y) else 0.0) - mean[c, p]

    if (
        units is not None
        and tally.diffuse
        and diffuse.spend_reading(work, p, run.exact, run.inputs)
    ):
        std[p] = np.inf
    elif not tally.settled:
        first, old = tally.used, std[p]
        tally.used += triangle(
            finite, p, 1, tally.rows, first, tally.sources, work.gain[p], run.exact
        )
        std[p] = finite[p, first] if tally.used > first else 0.0
        tally.changed |= abs(std[p] - old) > 4 * EPS * old

    if std[p] > 0:
        _update(work, p, std[p])
        if units is not None and tally.diffuse and std[p] < np.inf:
            diffuse.add_equation(work, p, std[p])
        rounding.watch(work, step, run, p)
    return (
        std[p] != 0 or run.lenient or not rounding.contradicts(work, run.terms, run.y, step.now, p)
    )


@inlined
def gather(work: Work, run: Run) -> bool:
    """Put ``x[k+1]`` on n sources, unless it has only a few more. False if it has overflowed."""
    root, finite, tally, (n, most) = work.root, work.finite, work.tally[0], work.root.shape
    m, first, stop, width = len(work.largest), tally.used, tally.sources, tally.width
    total = 0.0
    if not tally.settled:
        tally.width = stop - first
        if tally.width > most or most == n:
            tally.width = triangle(
                finite, m + n, n, tally.rows, first, stop, work.gain[m], run.exact
            )
        copy(root, 0, 0, finite, m + n, first, n, tally.width)
        clear(root, 0, n, tally.width, most)
        for i in range(n):
            work.spread[i] = np.sqrt(dot(root, i, root, i, 0, tally.width))
            total += work.spread[i]
    if run.smoothing:
        tape.write_link(run.record, work, width)
    return total < np.inf


@inlined
def known(work: Work, units: Array | None, last: bool) -> Work:
    """The step, with all that the readings so far say of the diffuse sources."""
    return diffuse.solved(work, last) if units is not None and work.tally[0].pending else work


@inlined
def report(work: Work, units: Array | None, top: int, out: Moments, k: int, run: Run) -> None:
    """Write the moments of the variables from ``top`` on."""
    _moments(work.mean, work.finite, work.tally, top, out, k)
    if units is not None and work.tally[0].diffuse:
        diffuse.hide_unknown(work, top, out, k, run.gains)


@inlined
def settles(work: Work, step: Step, run: Run, cov: Array) -> bool:
    """Whether the next step of a constant model has this one's loadings, up to rounding."""
    k, spread, tally = step.k, work.spread, work.tally[0]
    same = not tally.changed
    for p in range(0 if run.gains else len(run.std)):
        same = same and np.isnan(run.y[0, k, p]) == np.isnan(run.y[0, k + 1, p])
    for i in range(len(spread) if same and not tally.settled else 0):
        for j in range(i + 1 if same else 0):
            same = same and abs(cov[k + 1, i, j] - cov[k, i, j]) <= 8 * EPS * spread[i] * spread[j]
    return same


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
    tally.changed = tally.diffuse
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
def _load(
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
    for j in range(unsigned(state.shape[1])):
        term = state[unsigned(i), j] * mean[unsigned(c), unsigned(m) + j]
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
        for i in range(unsigned(p + 1), unsigned(tally.rows)):
            mean[unsigned(c), i] += gain[unsigned(p), i] * innovation
        if not tally.diffuse:  # or else it is not yet a residual, but an equation for those sources
            work.loglik[c] -= (innovation / std) ** 2 / 2


@kernel
def _moments(mean: Array, finite: Array, tally: Any, top: int, out: Moments, k: int) -> None:
    value, cov = out
    series, _, count = value.shape
    for s in range(series):
        for i in range(count):
            value[s, k, i] = mean[s, top + i]
    if len(cov) and tally[0].settled:
        copy(cov[k], 0, 0, cov[k - 1], 0, 0, count, count)
    elif len(cov):
        gram(cov[k], finite, top, tally[0].used, tally[0].sources)
