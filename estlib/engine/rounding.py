"""Tests that the loop makes at each reading, for digits lost and for contradictions.

A prediction that has grown huge, as an unstable one does across a gap, carries rounding in
proportion. The reading that follows takes away the size but not the rounding. The errors noted here
are estimates of that, not bounds. They are set against the reading's noise, or if that is less, a
thousandth of the readings' size or of what one step's process noise adds to them.
"""

import numpy as np

from estlib.core.linalg import AGREEMENT, EPS, Array
from estlib.engine.compiling import inlined, kernel
from estlib.engine.work import Run, Step, Work


@inlined
def watch(work: Work, step: Step, run: Run, p: int) -> None:
    """Note the rounding in the prediction of reading ``p``, and in its loadings.

    Rounding in the loadings stays in the state if the reading is spent, or if unknown inputs go on
    taking what the readings say.
    """
    state, noise, k, std = step.state, step.noise, step.k, run.std[p]
    tally, mean, loadings = work.tally[0], 0.0, 0.0
    for s in range(0 if run.gains else len(run.y)):
        work.largest[p] = max(work.largest[p], abs(run.y[s, k, p]))
        mean = max(mean, run.terms[s, p])
    for i in range(len(work.spread)):
        loadings += abs(state[p, i]) * work.spread[i]
    if EPS * loadings / std > 2 * tally.gain_error:
        tally.gain_error, tally.gain_step = EPS * loadings / std, k
    worst = max(mean, loadings) if std == np.inf or run.inputs else mean
    if worst > 1e4 * work.largest[p]:
        m, own, reach = len(work.largest), 0.0, 0.0
        for s in range(noise.shape[1]):
            own += noise[p, s] ** 2
            for i in range(len(work.spread)):
                reach += (state[p, i] * noise[m + i, s]) ** 2
        accuracy = max(np.sqrt(own), 1e-3 * max(work.largest[p], np.sqrt(reach)))
        if EPS * worst > 2 * tally.mean_error * accuracy and accuracy > 0:
            tally.mean_error, tally.mean_step = EPS * worst / accuracy, k


@kernel
def contradicts(work: Work, terms: Array, y: Array, now: int, p: int) -> bool:
    """Whether reading ``p``, which the past fixes exactly, is not what it must be."""
    tally = work.tally[0]
    for s in range(len(y)):
        size = abs(y[s, now, p]) + terms[s, p] + 1e-4 * work.largest[p]
        for q in range(p):
            if not np.isnan(y[s, now, q]):
                size += abs(work.gain[q, p] * y[s, now, q])
        if abs(work.mean[s, p]) > AGREEMENT * size:
            tally.series, tally.output, tally.implied = s, p, y[s, now, p] - work.mean[s, p]
            return True
    return False
