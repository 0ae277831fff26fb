"""The Riccati equation of a filter in continuous time, solved by the discrete recursion.

Each interval's flow is one step of that recursion. So ``P`` stays positive semidefinite and may
start diffuse.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estlib.core.coefficients import Coefficient, Coefficients, evaluate
from estlib.core.errors import EstlibError
from estlib.core.flow import Riccati, RiccatiTerms
from estlib.core.linalg import (
    Array,
    blocks,
    factor,
    inverse,
    is_definite,
    minus_product,
    root,
    symmetric,
)
from estlib.core.systems import ContinuousSystem
from estlib.engine.recursion import Recursion
from estlib.engine.start import Start

# A step whose transition has grown past this is repeated, not doubled: doubling it further
# would let its fastest mode drown the others.
MAX_GROWTH = 100.0


class Gain(NamedTuple):
    """A filter's gain ``offset + P @ slope``, as a function of its error covariance ``P``."""

    offset: Array
    slope: Array

    def terms(self, c: Coefficients, noise: Array) -> RiccatiTerms:
        """The Riccati equation of the filter with this gain."""
        unexplained = minus_product(c.G, self.offset, c.H) @ root(noise)
        A = minus_product(c.A, self.offset, c.C)
        return RiccatiTerms(A, unexplained @ unexplained.mT, symmetric(self.slope @ c.C))


def kalman_gain(c: Coefficients, noise: Array) -> Gain:
    """The gain of the Kalman-Bucy filter, ``(P C' + G noise H') (H noise H')⁻¹``."""
    measurement = symmetric(c.H @ noise @ c.H.mT)
    if not is_definite(measurement).all():
        raise EstlibError(
            "in continuous time the measurement noise intensity H noise H' must be positive "
            "definite, but it is singular: every combination of outputs needs some noise"
        )
    precision = inverse(measurement)
    return Gain(c.G @ noise @ c.H.mT @ precision, c.C.mT @ precision)


def riccati_of(
    system: ContinuousSystem,
    noise: Coefficient,
    gain: Callable[[Coefficients, Array], Gain] = kalman_gain,
) -> Riccati:
    """The equation of the error covariance of a filter with this ``gain``."""

    def terms(times: Array) -> RiccatiTerms:
        c, W = system.coefficients(times), evaluate(noise, times, "noise")
        return gain(c, W).terms(c, W)

    return Riccati(terms, system.time_varying or callable(noise), system.breaks)


def solve(equation: Riccati, start: Start, times: Array) -> Array:
    """``P`` at each of a vector of times, in any order, from ``start`` at time 0."""
    grid, asked = np.unique(np.append(0.0, times), return_inverse=True)
    with np.errstate(over="ignore", invalid="ignore"):
        steps, ends = equation.steps(grid, MAX_GROWTH)
    n = len(start.mean)
    # Under a diffuse start, rounding must not pass for information.
    C = factor(steps.information, 1e-12 if start.diffuse.any() else None).mT
    zero = np.zeros((n, n))
    recursion = Recursion(
        state=blocks([[C], [steps.transition]]),
        noise=blocks([[zero, np.eye(n)], [factor(steps.noise), zero]]),
        known=np.zeros((1, 2 * n, 0)),
        unknown=np.zeros((1, 2 * n, 0)),
    )
    return recursion.covariances(start, ends[-1], gains=False).predicted_cov[ends[asked[1:]]]
