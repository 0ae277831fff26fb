"""A discrete system has steps of its own. These warnings say when the times given are others."""

from typing import Any

import numpy as np

from estlib.core.coefficients import Coefficient
from estlib.core.errors import warn
from estlib.core.linalg import EPS
from estlib.core.systems import DiscreteSystem, Sampled, System
from estlib.core.times.axis import TimeAxis
from estlib.core.times.calendar import SLACK, FixedStep, lower_median

MANY = 0.1  # with more than this share of its rows absent, a series may follow some other rule


def check_steps(system: System, noise: Coefficient, axis: TimeAxis, first: int = 0) -> bool:
    """Warn, and return True, if the times of the steps from ``first`` on do not fit the model."""
    if not isinstance(system, DiscreteSystem):
        return False
    if system._sampled is not None:
        return not axis.counts and _differ(system._sampled, axis, first)
    if _is_regular(system, axis) or not steps_alike(system, noise):
        return False
    steps = np.diff(axis.times)
    usual = lower_median(steps)
    k = abs(steps - usual).argmax()
    warn(
        f"{axis.name} is unevenly spaced: the step to row {first + k + 1} is "
        f"{axis.describe(steps[k])}, and others are {axis.describe(usual)}. "
        "But the model takes the same step from each row to the next. "
        'Use a ContinuousSystem with readings="points", or give each missing time a row of NaN'
    )
    return True


def _is_regular(system: DiscreteSystem, axis: TimeAxis) -> bool:
    """Whether each row is one step on. Jitter matters only if the step is the system's own."""
    if axis.is_even or not axis.is_complete:
        return axis.is_even
    rule = axis.rule
    return system._takes_any_step or not isinstance(rule, FixedStep) or rule.misfit <= 5 * SLACK


def can_skip_rows(system: System, noise: Coefficient) -> bool:
    """Whether the model says what happens in a step for which the data have no row."""
    if not isinstance(system, DiscreteSystem) or system._sampled is not None:
        return False
    if system.time_varying or np.asarray(noise).ndim > 2 or np.asarray(system.B).any():
        return False
    return steps_alike(system, noise)


def has_many_gaps(axis: TimeAxis) -> bool:
    """Whether so many rows are absent that the rule is in doubt."""
    return axis.absent > MANY * (axis.absent + len(axis.values))


def warn_of_gaps(axis: TimeAxis) -> None:
    """Say that the absent rows count as gaps."""
    assert axis.rule is not None and axis.steps is not None
    fixed = isinstance(axis.rule, FixedStep)
    warn(
        f"{axis.name} has no row for {axis.absent} of its steps of "
        f"{axis.describe(axis.rule.length) if fixed else 'the calendar'}, first before row "
        f"{(np.diff(axis.steps) > 1).argmax() + 1} of y. They count as gaps. If each row is one "
        'step, drop the index. If the times have no step, use a system with readings="points"'
    )


def steps_alike(system: DiscreteSystem, noise: Any) -> bool:
    """Whether every step moves the state in the same way, and does move it."""
    A, B, E, G = (np.asarray(getattr(system, name)) for name in "ABEG")
    moves = np.flatnonzero(G.reshape(-1, system.noises).any(axis=0))
    Q = noise[..., moves[:, None], moves]
    if any(M.ndim == 3 and (M != M[0]).any() for M in (A, B, E, G, Q)):
        return False
    return bool((A != np.eye(system.states)).any() or B.any() or E.any() or Q.any())


def _differ(sampled: Sampled, axis: TimeAxis, first: int) -> bool:
    given = axis.times
    rounding = 8 * EPS * max(abs(given).max(), abs(sampled.times).max())
    for start in range(first, first + 1 + sampled.increments):  # a span goes by either of its ends
        own = sampled.times[start : start + len(given)]
        if len(own) < len(given):  # that is an error of its own
            return False
        theirs, steps, slack = np.diff(given), np.diff(own), 1e-6
        if axis.dated != sampled.dated:  # the unit of the numbers is not known
            if axis.is_even and TimeAxis(own, "times").is_even:
                return False
            theirs, slack = theirs * (steps.sum() / (theirs.sum() or 1)), SLACK
        elif sampled.varies and not axis.dated:  # then the origin matters too
            theirs, steps = np.append(given[0] - own[0], theirs), np.append(0, steps)
        if (abs(theirs - steps) <= slack * steps + rounding).all():
            return False
    own = sampled.times[first : first + len(given)]
    kept, held = (
        np.array2string(t, threshold=6, precision=6, separator=", ") for t in (own, given)
    )
    warn(
        f"the system was sampled at the times {kept}, and keeps those steps, but {axis.name} holds "
        f"{held}{' in days' if axis.dated else ''}. Sample it at these times, or filter the "
        'ContinuousSystem with readings="points"'
    )
    return True
