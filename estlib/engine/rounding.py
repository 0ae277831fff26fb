"""Tests that the loop makes at each reading, for digits lost and for contradictions.

A prediction that has grown huge, as an unstable one does across a gap, carries rounding in
proportion. The reading that follows takes away the size but not the rounding. The errors noted here
are estimates of that, not bounds.
"""

import numpy as np

from estlib.core.linalg import AGREEMENT, EPS, Array
from estlib.engine.compiling import kernel
from estlib.engine.loadings import dot
from estlib.engine.work import Work


@kernel
def _accuracy(work: Work, noise: Array, p: int) -> float:
    """What an error in output ``p`` is set against: its noise, or a thousandth of its size."""
    return max(np.sqrt(dot(noise, p, noise, p, 0, noise.shape[1])), 1e-3 * work.largest[p])


@kernel
def _note_mean(work: Work, error: float, accuracy: float, k: int) -> None:
    tally = work.tally[0]
    if error > 2 * tally.mean_error * accuracy and accuracy > 0:
        tally.mean_error, tally.mean_step = error / accuracy, k


@kernel
def watch_mean(work: Work, terms: Array, noise: Array, y: Array, now: int, p: int, k: int) -> None:
    """Note the rounding in the prediction of reading ``p``, a sum whose terms add to ``terms``."""
    worst = 0.0
    for s in range(len(y)):
        work.largest[p], worst = max(work.largest[p], abs(y[s, now, p])), max(worst, terms[s, p])
    if worst > 1e4 * work.largest[p]:
        _note_mean(work, EPS * worst, _accuracy(work, noise, p), k)


@kernel
def watch_gain(
    work: Work, state: Array, noise: Array, spread: Array, p: int, std: float, k: int
) -> None:
    """Note the rounding in its loadings. If it was spent (``std`` is 0), they stay in the state."""
    tally, error = work.tally[0], 0.0
    for i in range(len(spread)):
        error += EPS * abs(state[p, i]) * spread[i]
    if std == 0:
        _note_mean(work, error, _accuracy(work, noise, p), k)
    elif error > 2 * tally.gain_error * std:
        tally.gain_error, tally.gain_step = error / std, k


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
