"""The search for the peaks of a likelihood."""

from typing import Any, NamedTuple

import numpy as np

from estlib.core.linalg import Array
from estlib.fitting.likelihood import WIDEST, Likelihood

SCAN = 24  # points in the first look, for each variance
CLIMBS = 6  # at most
NEAR = 6.0  # a point is not climbed if it is this far below the best peak, and one has been


class Peak(NamedTuple):
    """A local maximum. ``slope`` is the largest gradient in the coordinates that is left."""

    loglik: float
    variances: Array
    slope: float


def find_peaks(likelihood: Likelihood) -> list[Peak]:
    """The distinct peaks that a search finds, the highest first.

    It scans all proportions of the variances, and climbs from the best points. A point is passed
    over if the likelihood rises all the way from it to a peak that is known.

    If an output is constant, the likelihood may rise without bound as its noise vanishes. A climb
    that goes that way finds no peak.
    """
    points, heights = likelihood.scan(SCAN * len(likelihood.usual))
    order = np.argsort(-heights)
    order = order[np.isfinite(heights[order])]
    peaks: list[Peak] = []
    for _ in range(CLIMBS):
        top, order = climb(likelihood, points[order[0]]), order[1:]
        if not likelihood.constant or _is_level(likelihood, top):
            peaks = sorted([*peaks, top], key=lambda peak: -peak.loglik)
        if peaks:
            order = order[heights[order] > peaks[0].loglik - NEAR][: 6 * len(likelihood.usual)]
        if not (order := order[~_rises(likelihood, points[order], heights[order], top)]).size:
            break
    if not peaks:
        raise likelihood.no_noise()
    return [p for i, p in enumerate(peaks) if not i or peaks[i - 1].loglik - p.loglik > 1e-6]


def _is_level(likelihood: Likelihood, top: Peak) -> bool:
    """Whether a climb has ended on level ground, and not on a spike that only rounding limits."""
    beside = likelihood.terms((top.variances + 1e-3 * likelihood.least)[None]).loglik[0]
    return bool(top.slope < 1e-2 and abs(top.loglik - beside) < 0.1)


def _rises(likelihood: Likelihood, points: Array, heights: Array, peak: Peak) -> Any:
    """Whether the likelihood rises at each of some steps from each point to the peak."""
    start, end = likelihood.coordinates(points), likelihood.coordinates(peak.variances)
    shares = np.array([0.03, 0.12, 0.25, 0.4, 0.55, 0.7, 0.85])[:, None, None]
    between = likelihood.variances(start + shares * (end - start)).reshape(-1, len(end))
    path = likelihood.best_multiples(between)[1].reshape(len(shares), -1)
    path = np.vstack([heights, path, np.full(len(points), peak.loglik)])
    with np.errstate(invalid="ignore"):
        return (np.diff(path, axis=0) > -1e-7).all(axis=0)


def climb(likelihood: Likelihood, variances: Array) -> Peak:
    """The peak above a point, by a quasi-Newton method with bounds."""
    from scipy.optimize import fmin_l_bfgs_b

    start = likelihood.at(u := likelihood.coordinates(variances))
    scale = np.sqrt(np.maximum(start.curvature, 0.25))

    def loss(v: Array) -> tuple[float, Array]:
        point = likelihood.at(v / scale)
        if point.loglik == -np.inf:
            return 1e3, -1 / scale
        return start.loglik - point.loglik, -point.gradient / scale

    v, bounds = u * scale, [(0, WIDEST * s) for s in scale]
    for _ in range(3):  # a step onto an impossible point can end a search early
        v, depth, _ = fmin_l_bfgs_b(loss, v, bounds=bounds, factr=1e3, pgtol=1e-5)
        gradient = loss(v)[1]
        if (slope := abs(np.where(v > 0, gradient, np.minimum(gradient, 0))).max()) < 1e-3:
            break
    return Peak(start.loglik - depth, likelihood.variances(v / scale), float(slope))
