"""A discrete system has steps of its own. These warnings say when the times given are others."""

from typing import Any

import numpy as np

from estlib.core.coefficients import Coefficient
from estlib.core.dates import SLACK, are_dates, as_reading_times, is_even, warn_if_uneven
from estlib.core.errors import warn
from estlib.core.linalg import EPS
from estlib.core.systems import DiscreteSystem, Sampled, System


def check_steps(system: System, noise: Coefficient, times: Any, name: str, first: int = 0) -> bool:
    """Warn, and return True, if these times of the steps from ``first`` on do not fit the model."""
    if not isinstance(system, DiscreteSystem):
        return False
    if system._sampled is not None:
        return _differ(system._sampled, times, name, first)
    return not is_even(times) and _steps_alike(system, noise) and warn_if_uneven(times, name, first)


def _steps_alike(system: DiscreteSystem, noise: Any) -> bool:
    """Whether every step moves the state in the same way, and does move it."""
    A, B, E, G = (np.asarray(getattr(system, name)) for name in "ABEG")
    moves = np.flatnonzero(G.reshape(-1, system.noises).any(axis=0))
    Q = noise[..., moves[:, None], moves]
    if any(M.ndim == 3 and (M != M[0]).any() for M in (A, B, E, G, Q)):
        return False
    return bool((A != np.eye(system.states)).any() or B.any() or E.any() or Q.any())


def _differ(sampled: Sampled, times: Any, name: str, first: int) -> bool:
    given, dated = as_reading_times(times, name)[0], are_dates(times)
    rounding = 8 * EPS * max(abs(given).max(), abs(sampled.times).max())
    for start in range(first, first + 1 + sampled.increments):  # a span goes by either of its ends
        own = sampled.times[start : start + len(given)]
        if len(own) < len(given):  # that is an error of its own
            return False
        theirs, steps, slack = np.diff(given), np.diff(own), 1e-6
        if dated != sampled.dated:  # the unit of the numbers is not known
            if is_even(times) and is_even(own):
                return False
            theirs, slack = theirs * (steps.sum() / (theirs.sum() or 1)), SLACK
        elif sampled.varies and not dated:  # then the origin matters too
            theirs, steps = np.append(given[0] - own[0], theirs), np.append(0, steps)
        if (abs(theirs - steps) <= slack * steps + rounding).all():
            return False
    own = sampled.times[first : first + len(given)]
    shown = (np.array2string(t, threshold=6, precision=6, separator=", ") for t in (own, given))
    warn(
        "the system was sampled at the times {}, and keeps those steps, but {name} holds {}{unit}. "
        'Sample it at these times, or filter the ContinuousSystem with readings="points"'.format(
            *shown, name=name, unit=" in days" * dated
        )
    )
    return True
