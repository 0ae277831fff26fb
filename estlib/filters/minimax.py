"""The minimax filter, for a noise intensity that is only known to lie in a set."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_number
from estlib.core.coefficients import CoefficientLike
from estlib.core.errors import ConvergenceWarning
from estlib.core.linalg import Array, is_definite, outer, scales
from estlib.core.recursion import Start
from estlib.core.systems import System, as_system
from estlib.filters.ascent import Iterate, ascend
from estlib.filters.criterion import Criterion
from estlib.filters.linear import LinearFilter
from estlib.filters.noise_sets import FittedSet, NoiseSet, as_noise_set
from estlib.filters.worst_case import WorstCase

MAX_HALVINGS = 3


class History(NamedTuple):
    """The ``criterion`` and the ``gap`` at each of the solver's steps."""

    criterion: Array
    gap: Array


class MinimaxFilter(LinearFilter):
    """The filter whose worst mean-square error over a set of noise intensities is least.

    It is the Kalman-Bucy filter for the least favourable intensity, the one that maximises the
    integral of ``tr(weight @ cov)`` over ``[0, horizon]``: (12) and (13) in Pankov and Miller.
    See :doc:`/book/unknown-noise/saddle-point` and :doc:`/book/unknown-noise/dual`.
    The guarantees are for a filter that sees the whole path of ``z``. ``run`` sees samples of it,
    and approaches them as the spacing shrinks.

    Parameters
    ----------
    system : ContinuousSystem
    noise_set : Box, or any object with its method ``maximise``
        A convex set that holds the true intensity of ``w``, which is constant in time.
    horizon : number
    cov0, mean0 : shapes (n, n) and (n,)
        The covariance and the mean of the initial state, which are known.
    weight : shape (n, n), or function of ``t``, optional
        Positive semidefinite; the identity by default. List its jumps in the system's ``breaks``.
    tol : number
        The solver stops when ``gap <= tol * criterion``, a test that does not depend on units.

    Warns
    -----
    ConvergenceWarning
        If the solver stops short of ``tol``. ``gap`` then holds what it reached.

    Notes
    -----
    The filter has these attributes.

    ``.noise``
        The least favourable intensity, shape (r, r). ``covariance`` is for it; under another
        member of the set, the variance at a given time can be larger.
    ``.criterion``
        The criterion at ``noise``. No filter can guarantee less.
    ``.gap``
        No member of the set takes this filter above ``criterion + gap``, so the minimax value
        lies between the two. The bound follows from concavity, given exact integrals. Their
        error is estimated on a mesh of half the step, and added; that part is not a proof.
    ``.history``
        The arrays ``.criterion`` and ``.gap``, with an entry for each step of the solver.

    Examples
    --------
    >>> import estlib as el
    >>> box = el.Box(el.Noise(1, 1, cross=-0.5), el.Noise(1, 1, cross=0.5))
    >>> f = el.MinimaxFilter(el.ContinuousSystem(0, 1), box, horizon=10, cov0=0)
    >>> f.noise
    array([[ 1. , -0.5],
           [-0.5,  1. ]])
    >>> round(f.criterion, 4)
    13.6137
    """

    noise: Array
    criterion: float
    gap: float
    history: History
    _worst: WorstCase

    def __init__(
        self,
        system: System,
        noise_set: NoiseSet,
        horizon: float,
        *,
        cov0: ArrayLike,
        mean0: ArrayLike = 0,
        weight: CoefficientLike | None = None,
        tol: float = 1e-9,
    ) -> None:
        system = as_system(system)
        end = np.array([as_number(horizon, "horizon", positive=True)])
        tol = as_number(tol, "tol", positive=True)
        criterion = Criterion(system, Start.of(mean0, cov0, system.states), weight, end)
        members = as_noise_set(noise_set, system)
        best, steps = _solve(criterion, members, _first_member(system, members, end[0]), tol)
        if best.gap > tol * best.value:
            warnings.warn(
                f"the search for the least favourable noise stopped at a gap of {best.gap:.3g}, "
                f"more than tol = {tol:g} times the criterion {best.value:.6g}",
                ConvergenceWarning,
                stacklevel=2,
            )
        super().__init__(system, best.point, cov0=cov0, mean0=mean0)
        record = np.array([(step.value, step.gap) for step in steps])
        record.flags.writeable = False
        self._set(criterion=best.value, gap=best.gap, history=History(*record.T))
        self._set(_worst=WorstCase(self, noise_set))

    def guaranteed_variance(self, direction: ArrayLike, t: ArrayLike) -> Any:
        """The largest variance of ``direction @ error`` at time ``t`` over the set of noises.

        This is (18) in Pankov and Miller. :class:`WorstCase` also gives the noise that attains it.

        Parameters
        ----------
        direction : shape (n,)
        t : number or array
            The result has its shape. Times past the horizon are allowed.
        """
        return self._worst.variance(direction, t).value


def _first_member(system: System, members: FittedSet, horizon: float) -> Array:
    """A member that puts noise on every combination of outputs, if the set has one."""
    point = members.maximise(np.eye(system.noises))[0]
    H = system.coefficients(horizon * np.linspace(0, 1, 5)).H
    for _ in range(system.noises):
        measurement = H @ point @ H.mT
        if (definite := is_definite(measurement)).all():
            break
        k = definite.argmin()
        scale = scales(measurement[k])
        silent = np.linalg.eigh(measurement[k] / outer(scale))[1][:, 0] / scale
        point = (point + members.maximise(outer(silent @ H[k]))[0]) / 2
    return point


def _solve(
    criterion: Criterion, members: FittedSet, point: Array, tol: float
) -> tuple[Iterate, list[Iterate]]:
    """Ascend, then check the result on a finer mesh; go on from there if the check fails."""
    steps: list[Iterate] = []
    for _ in range(MAX_HALVINGS):
        first = len(steps)
        for step in ascend(criterion, members, point):
            steps.append(step)
            if step.gap <= tol * step.value / 2:
                break
        point, value, gap = min(steps[first:], key=lambda step: step.gap)
        criterion.halve()
        finer = criterion(point)
        finer_gap = max(members.maximise(finer.gradient)[1] + finer.offset - finer.value, 0.0)
        error = abs(finer.value - value) + abs(finer_gap - gap)
        steps.append(Iterate(point, finer.value, finer_gap + error))
        if steps[-1].gap <= tol * finer.value or error < gap / 10:  # done, or no fault of the mesh
            break
    return steps[-1], steps
