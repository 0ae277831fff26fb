"""The example of Anan'ev's section II.B: a point on a line, whose position is read at each step."""

import numpy as np

from estlib.core.linalg import Array, inverse
from estlib.core.noise import Noise
from estlib.core.systems import DiscreteSystem
from estlib.filters.multiestimate.filter import MultiestimateFilter
from estlib.published.figure import Figure

SPACING = 0.1  # the paper's h
WEIGHT = 1 / 3  # its p0, q and r
ALPHA = 0.1  # the intensity of the random acceleration
GAMMA = 0.02  # the variance of the random error in a reading
KAPPA = 1.3
STEPS = 100
SETTLED = 30  # the step at which the probability is quoted
PROBABILITY = "0.9111"
SIGNAL = 0.1924  # Figure 2 has the innovations (-1)^t times this

# What a white acceleration of unit intensity adds to the covariance of (position, speed) in a step.
_STEP = np.array([[SPACING**3 / 3, SPACING**2 / 2], [SPACING**2 / 2, SPACING]])


def system() -> DiscreteSystem:
    """The state is (position, speed). ``v`` is a push on each, then an error in the reading."""
    return DiscreteSystem([[1.0, SPACING], [0.0, 1.0]], [[1, 0]], E=np.eye(2, 3), F=[[0, 0, 1]])


def noise(alpha: float = ALPHA, gamma: float = GAMMA) -> Noise:
    """The random noise of one step."""
    return Noise(alpha * _STEP, gamma)


def input_weight() -> Array:
    """The paper's ``Q`` and ``r``: a push costs as much as the cheapest such acceleration."""
    weight = np.eye(3)
    weight[:2, :2] = inverse(_STEP)
    return WEIGHT * weight


def example(alpha: float = ALPHA, gamma: float = GAMMA) -> MultiestimateFilter:
    """The example's filter, by default with the printed noise levels."""
    return MultiestimateFilter(
        system(), noise(alpha, gamma), initial_weight=WEIGHT, input_weight=input_weight()
    )


def figures() -> list[Figure]:
    """The printed probability, beside the undisturbed one and the minimum."""
    bracket = example().inclusion_probability(SETTLED, KAPPA, tol=1e-6)
    return [
        Figure(
            paper="Anan'ev",
            quantity=f"Probability of inclusion at step {SETTLED}",
            printed=PROBABILITY,
            recomputed=bracket.undisturbed,
            exact=bracket.upper,
            method="The integral (II.11) with no disturbance. That the printed figure was "
            "obtained in this way is inferred from the agreement; the paper does not say so.",
            meaning="The minimum over all admissible disturbances, which (II.8) and Theorem 2.3 "
            "define, bracketed to within 1e-6.",
        )
    ]
