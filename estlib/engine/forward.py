"""The Kalman filter's loop, compiled by numba. Its parts are in ``step``."""

from typing import Any

import numpy as np

from estlib.core.linalg import Array
from estlib.engine import diffuse, tape
from estlib.engine.compiling import borrowed, compiled, inlined
from estlib.engine.step import condition, gather, known, lay_out, report, settles
from estlib.engine.work import (
    CONTRADICTION,
    DONE,
    DOUBT,
    FEW_DIGITS,
    OVERFLOW,
    TAPE_FULL,
    Moments,
    Output,
    Run,
    Step,
    Work,
)

Model = tuple[Array, Array, Array, Array]  # the four stacks of a Recursion


def _operations(
    model: Model, units: Any, work: Work, y: Array, u: Array, out: Output, *_: Any
) -> int:
    rows, sources = work.finite.shape
    return len(out.filtered.cov) * (600 + rows * model[0].shape[1] * (sources // 3 + 2 * len(y)))


@compiled(operations=_operations)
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
    lenient: bool,
    gains: bool,
) -> tuple[int, int, int]:
    """Filter, from step ``start``, series that miss the same readings. See ``Run`` for the flags.

    ``units`` is None if nothing is diffuse, and numba then leaves out all that concerns it.
    Returns how the loop ended, the step that it reached, and how much of the tape it wrote.
    """
    model, work, out = _borrow(model, work, out)
    m, n, steps, tally = y.shape[2], len(work.root), len(out.filtered.cov), work.tally[0]
    std, product, terms = np.zeros(m), np.empty((m + n, work.root.shape[1])), np.empty((len(y), m))
    smoothing, inputs = len(record) > 0, model[3].shape[2] > 0
    run = Run(
        borrowed(y),
        borrowed(u),
        borrowed(record),
        exact,
        lenient,
        gains,
        smoothing,
        inputs,
        std,
        product,
        terms,
    )
    constant = len(model[0]) == len(model[1]) == 1 and not (smoothing or inputs)
    tally.settled = tally.written = 0

    for k in range(start, steps):
        if smoothing and tally.written + tape.longest(work) > len(record):
            return TAPE_FULL, k, tally.written
        now = 0 if gains else k
        step = Step(_at(model[0], k), _at(model[1], k), _at(model[2], k), _at(model[3], k), k, now)

        lay_out(work, units, step, run)
        before = known(work, units, k < 0)
        report(before, units, 0, out.expected, k, run)

        for p in range(m):
            if not np.isnan(y[0, now, p]) and not condition(work, units, step, run, p):
                return CONTRADICTION, k, tally.written
        after = known(work, units, smoothing and k == steps - 1)
        if not smoothing:
            report(after, units, m, out.filtered, k, run)

        if not gather(work, run):
            return OVERFLOW, k, tally.written
        report(after, units, m + n, out.predicted, k + 1, run)

        tally.settled = constant and k + 1 < steps and settles(work, step, run, out.predicted.cov)
        for s in range(len(y) if k == steps - 1 else 0):
            out.loglik[s] = after.loglik[s]
        if units is not None and k == steps - 1:
            diffuse.leave_out(after, out.loglik)

    doubt = max(tally.mean_error, tally.gain_error, float(tally.faint))
    return DOUBT if doubt > FEW_DIGITS else DONE, steps, tally.written


@inlined
def _at(stack: Array, k: int) -> Array:
    return stack[min(k, len(stack) - 1)]


@inlined
def _borrow(model: Model, w: Work, out: Output) -> tuple[Model, Work, Output]:
    b, (y, x, ahead, loglik) = borrowed, out
    return (
        (b(model[0]), b(model[1]), b(model[2]), b(model[3])),
        Work(b(w[0]), b(w[1]), b(w[2]), b(w[3]), b(w[4]), b(w[5]),
             b(w[6]), b(w[7]), b(w[8]), b(w[9]), b(w[10])),
        Output(Moments(b(y[0]), b(y[1])), Moments(b(x[0]), b(x[1])),
               Moments(b(ahead[0]), b(ahead[1])), b(loglik)),
    )  # fmt: skip
