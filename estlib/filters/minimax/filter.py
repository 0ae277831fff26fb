"""The minimax filter, for a noise that is only known to lie in a set."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_number
from estlib.core.coefficients import CoefficientLike
from estlib.core.errors import ConvergenceWarning
from estlib.core.labels import labels_of, same_order
from estlib.core.linalg import Array, outer, scales
from estlib.core.progress import report_progress, shows_progress
from estlib.core.simulation import model_labels
from estlib.core.systems import System, as_system
from estlib.engine.start import Start
from estlib.filters.linear import LinearFilter
from estlib.filters.minimax.criterion import Criterion
from estlib.filters.minimax.discrete_criterion import DiscreteCriterion
from estlib.filters.minimax.noise_sets import NoiseSet, admitted, as_noise_set
from estlib.filters.minimax.worst_case import WorstCase, criterion_of
from estlib.filters.model import FilterModel
from estlib.optimise.ascent import Iterate, ascend
from estlib.optimise.sets import SizedSet

MAX_HALVINGS = 3


class History(NamedTuple):
    """The ``criterion`` and the ``gap`` at each of the solver's steps."""

    criterion: Array
    gap: Array


class MinimaxFilter(LinearFilter):
    """The filter whose worst mean-square error over a set of noises is least.

    It is the Kalman filter for the least favourable noise, the one that maximises the integral of
    ``tr(weight @ cov)`` over ``[0, horizon]``: (12) and (13) in Pankov and Miller. In discrete time
    the criterion is the sum over ``k < horizon``, and for point readings the sum over them all.
    See :doc:`/book/unknown-noise/saddle-point`,
    :doc:`/book/unknown-noise/dual` and :doc:`/book/unknown-noise/sampled-data`.

    The guarantees are for a filter that gets every reading, or the whole path of ``z``. ``run``
    on samples of ``z`` only approaches them; point readings or a discrete system make them exact.
    For missing readings, see :meth:`guaranteed_variance`.

    Parameters
    ----------
    system : ContinuousSystem or DiscreteSystem
    noise_set : Box, Hull, WassersteinBall, or any object with their method ``maximise``
        A convex set that holds the true intensity or covariance of ``w``, which is constant in
        time. Put known changes of scale in ``G`` and ``H``. For point readings, a member holds the
        intensity of the process noise and the covariance of a reading, and must not correlate them.
    horizon : number, or shape (N,)
        With ``readings="points"``, the sorted vector of all the reading times or dates.
    cov0, mean0 : shapes (n, n) and (n,)
        The covariance and the mean of the initial state, which are known. Except for a path,
        ``cov0`` may be wholly or partly diffuse, if the weight is zero on what the readings have
        yet to fix.
    weight : shape (n, n), optional
        Positive semidefinite; the identity by default. It may be a stack with time first
        (discrete, or point readings), or a function of ``t`` whose jumps are among the system's
        ``breaks``.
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
        The least favourable noise, shape (r, r). ``covariance`` is for it; under another
        member of the set, the variance at a given time can be larger.
    ``.criterion``
        The criterion at ``noise``. No filter can guarantee less.
    ``.gap``
        No member of the set takes this filter above ``criterion + gap``, so the minimax value
        lies between the two. The bound follows from concavity. In continuous time the error of
        integration is estimated on a mesh of half the step, and added; that part is not a proof.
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
    _noise_set: NoiseSet

    def __init__(
        self,
        system: System,
        noise_set: NoiseSet,
        horizon: ArrayLike,
        *,
        cov0: ArrayLike,
        mean0: ArrayLike = 0,
        weight: CoefficientLike | None = None,
        tol: float = 1e-9,
    ) -> None:
        system = as_system(system)
        tol = as_number(tol, "tol", positive=True)
        start = Start.of(mean0, cov0, system.states)
        labels = model_labels(system, None, mean0, cov0)
        same_order(labels["x"] | {"weight": labels_of(weight)})
        criterion = criterion_of(system, start, weight, horizon)
        members = admitted(as_noise_set(noise_set, system), criterion.model)
        best, steps = _solve(criterion, members, _first_member(members, system.noises), tol)
        if best.gap > tol * best.value:
            warnings.warn(
                f"the search for the least favourable noise stopped at a gap of {best.gap:.3g}, "
                f"more than tol = {tol:g} times the criterion {best.value:.6g}",
                ConvergenceWarning,
                stacklevel=2,
            )
        self._assume(FilterModel(system, system.noise_matrix(best.point), start, labels))
        record = np.array([(step.value, step.gap) for step in steps])
        record.flags.writeable = False
        self._set(criterion=best.value, gap=best.gap, history=History(*record.T))
        self._set(_noise_set=noise_set)

    def guaranteed_variance(
        self, direction: ArrayLike, t: ArrayLike, *, missing: ArrayLike | None = None
    ) -> Any:
        """The largest variance of ``direction @ error`` at time ``t`` over the set of noises.

        This is (18) in Pankov and Miller. :class:`WorstCase` also gives the noise that attains it.

        Parameters
        ----------
        direction : shape (n,)
        t : number or array
            The result has its shape. Times past the horizon are allowed. For point readings it
            is the sorted vector of all the reading times or dates, which need not be ``horizon``.
        missing : booleans, shape (N,) or (N, m), optional
            The gaps in discrete or point readings, such as ``np.isnan(y)``. The bound is then
            for what ``run`` does with those gaps; without it, it does not cover them.
        """
        return WorstCase(self, self._noise_set, missing=missing).variance(direction, t).value


def _first_member(members: SizedSet, size: int) -> Array:
    """A member that puts noise on every combination of components that any member does."""
    point = members.maximise(np.eye(size))[0]
    for count in range(2, size + 2):
        scale = scales(point)
        values, vectors = np.linalg.eigh(point / outer(scale))
        if not (silent := vectors[:, values < 1e-6] / scale[:, None]).size:
            break
        point = point + (members.maximise(silent @ silent.T)[0] - point) / count
    return point


@shows_progress("seeking the least favourable noise")
def _solve(
    criterion: Criterion | DiscreteCriterion, members: SizedSet, point: Array, tol: float
) -> tuple[Iterate, list[Iterate]]:
    """Ascend, then check an integral on a finer mesh; go on from there if the check fails."""
    steps: list[Iterate] = []
    for _ in range(MAX_HALVINGS):
        first = len(steps)
        for step in ascend(criterion, members, point):
            steps.append(step)
            report_progress(f"step {len(steps)}, gap {step.gap:.1e} of {tol * step.value:.1e}")
            if step.gap <= tol * step.value / 2:
                break
        point, value, gap = min(steps[first:], key=lambda step: step.gap)
        if isinstance(criterion, DiscreteCriterion):
            return Iterate(point, value, gap), steps
        criterion.halve()
        finer = criterion(point)
        finer_gap = max(float(members.maximise(finer.gradient)[1]) + finer.offset - finer.value, 0)
        error = abs(finer.value - value) + abs(finer_gap - gap)
        steps.append(Iterate(point, finer.value, finer_gap + error))
        if steps[-1].gap <= tol * finer.value or error < gap / 10:  # done, or no fault of the mesh
            break
    return steps[-1], steps
