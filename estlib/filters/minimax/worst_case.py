"""How badly a Kalman filter can do when the noise is not the one it was tuned to."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estlib.core.checks import as_count, as_list, as_number
from estlib.core.coefficients import CoefficientLike
from estlib.core.dates import as_reading_times
from estlib.core.errors import EstlibError
from estlib.core.frozen import Frozen
from estlib.core.labels import labels_of, same_order
from estlib.core.linalg import Array, outer
from estlib.core.progress import shows_progress
from estlib.core.systems import System, reads_path, reads_points
from estlib.engine.start import Start
from estlib.filters.linear import LinearFilter
from estlib.filters.minimax.bands import Band, band
from estlib.filters.minimax.criterion import Criterion
from estlib.filters.minimax.discrete_criterion import DiscreteCriterion, Errors
from estlib.filters.minimax.noise_sets import NoiseSet, Uncorrelated, as_noise_set
from estlib.filters.minimax.spans import BATCH
from estlib.filters.minimax.step_noise import PointNoise
from estlib.filters.series import Series
from estlib.optimise.sets import SizedSet


class Worst(NamedTuple):
    """A ``value`` that no noise in the set exceeds, and a ``noise`` that attains it."""

    value: Any
    noise: Array


class WorstCase(Frozen):
    """The largest errors of a given filter while the true noise ranges over a set.

    The filter keeps its gain, so its error covariance is affine in the true noise: Lemma 1 and
    (18) in Pankov and Miller. See :doc:`/book/unknown-noise/example` and
    :doc:`/book/unknown-noise/sampled-data`. Unless it has ``readings="points"``, a continuous
    system's filter is taken to see the whole path of ``z``, and the values are upper bounds up to
    the error of integration.

    Parameters
    ----------
    filter : KalmanFilter or MinimaxFilter
        For a path, with a finite ``cov0``.
    noise_set : Box, Hull, WassersteinBall, or any object with their method ``maximise``
        The true noise is one member, constant in time. ``Hull([W])`` holds only ``W``.
    missing : booleans, shape (N,) or (N, m), optional
        The readings that the filter goes without, such as ``np.isnan(y)``; not for a path.
        Whether a reading is missing must not depend on the state or the noise.

    Examples
    --------
    >>> import estlib as el
    >>> f = el.KalmanFilter(el.ContinuousSystem(0, 1), el.Noise(1, 1), cov0=1)
    >>> worst = el.WorstCase(f, el.Box(el.Noise(1, 1), el.Noise(3, 1)))
    >>> round(worst.variance([1], t=50).value, 6)  # the filter itself claims 1
    2.0
    """

    _filter: LinearFilter
    _members: SizedSet
    _missing: NDArray[np.bool_] | None

    def __init__(
        self, filter: LinearFilter, noise_set: NoiseSet, *, missing: ArrayLike | None = None
    ) -> None:
        if not isinstance(filter, LinearFilter) or filter._unknown_inputs:
            raise EstlibError(
                f"filter must be a KalmanFilter or a MinimaxFilter, got {type(filter).__name__}"
            )
        self._set(_filter=filter, _members=as_noise_set(noise_set, filter.system))
        self._set(_missing=None if missing is None else _as_missing(missing, filter.system))

    @shows_progress("finding the worst case")
    def criterion(self, horizon: ArrayLike, *, weight: CoefficientLike | None = None) -> Worst:
        """The largest integral, or sum, of ``tr(weight @ cov)`` up to ``horizon``.

        The arguments are those of :class:`MinimaxFilter`. The result has ``.value`` and ``.noise``.
        """
        f = self._with_fixed_start()
        criterion = criterion_of(f.system, f._start, weight, horizon, self._missing)
        tuned = criterion(f.noise)
        member, bound = admitted(self._members, criterion).maximise(tuned.gradient)
        return Worst(float(bound + tuned.offset), member)

    @shows_progress("finding the worst variances")
    def variance(self, direction: ArrayLike, t: ArrayLike) -> Worst:
        """The largest variance of ``direction @ error`` at each time.

        ``direction`` has shape (n,). In the result, ``.value`` has the shape of ``t``, and
        ``.noise`` holds a matrix for each time. The value is ``inf`` until the readings have
        made up for a diffuse start. For point readings, ``t`` is the sorted vector of all the
        reading times or dates.
        """
        f, noises, points = (
            self._with_fixed_start(),
            self._members,
            reads_points(self._filter.system),
        )
        asked = as_reading_times(t, "t")[0] if points else f._as_instants(t)
        along = as_list(direction, "direction", f.system.states)
        same_order(f._labels["x"] | {"direction": labels_of(direction)})
        if points:
            which: Any = np.arange(len(asked))
            summed = DiscreteCriterion(f.system, f._start, outer(along), asked, self._missing)
            noises = admitted(noises, summed)
            slopes, values = Errors(summed, f.noise).variances(along, which)
        elif f.system.continuous:
            # Once the filter has settled and forgotten its start, later times bring nothing new.
            end = np.array([asked.max(initial=0) or 1.0])
            criterion = Criterion(f.system, f._start, outer(along), end)
            end = (tuned := criterion(f.noise)).edges[-1:]
            times, which = np.unique(np.minimum(asked, end[0]).ravel(), return_inverse=True)
            if not np.isin(times, tuned.edges).all():
                edges = np.append(times, end)
                tuned = Criterion(f.system, f._start, 0, edges, shortcut=False)(f.noise)
            slopes, values = tuned.variances(along, criterion.cov0, times)
        else:
            times, which = np.unique(asked.ravel(), return_inverse=True)
            steps = int(asked.max(initial=0)) + 1
            summed = DiscreteCriterion(f.system, f._start, outer(along), steps, self._missing)
            slopes, values = Errors(summed, f.noise).variances(along, times.astype(int))
        members = np.empty_like(slopes)
        for i in range(0, len(slopes), BATCH):
            members[i : i + BATCH], bounds = noises.maximise(slopes[i : i + BATCH])
            values[i : i + BATCH] += bounds
        which = which.reshape(asked.shape)
        return Worst(values[which] if asked.ndim else float(values[which]), members[which])

    def smooth(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        u: ArrayLike | None = None,
        confidence: float = 0.95,
    ) -> Band:
        """A band for the noise-free outputs ``C x + D u`` at each time, from all the readings.

        The estimate is that of the smoother for the filter's noise, and the band comes from its
        largest variance over the set. The gaps are those of ``y``, whatever ``missing`` is. See
        :doc:`/book/from-data/bands`.

        Parameters
        ----------
        y, times, u
            One series, as for :meth:`KalmanFilter.run`.
        confidence : number
            The least probability that each interval holds its value, if the noise is Gaussian.
        """
        data = Series.of(self._filter, y, times, u)
        return band(self._filter, self._members, data, confidence)

    def forecast(
        self,
        y: ArrayLike,
        ahead: ArrayLike,
        *,
        times: ArrayLike | None = None,
        u: ArrayLike | None = None,
        u_ahead: ArrayLike | None = None,
        confidence: float = 0.95,
    ) -> Band:
        """A band for later readings, their own noise included. The rest is as for :meth:`smooth`.

        Parameters
        ----------
        ahead : count, or vector of times or dates
            A count continues the data's dates by their calendar rule, or else by their median
            step. The times of a discrete system must be among those steps.
        u_ahead : shape (later steps, inputs)
            The known input at each later step, if the system has one. Stacks of matrices must
            cover those steps too.
        """
        data = Series.of(self._filter, y, times, u)
        return band(self._filter, self._members, data, confidence, (ahead, u_ahead))

    def _with_fixed_start(self) -> LinearFilter:
        if self._filter._stationary:
            raise EstlibError(
                'with cov0="stationary" the start would change with the true noise, but this worst '
                "case holds it fixed. Give the filter a cov0 that covers every noise in the set"
            )
        return self._filter


def criterion_of(
    system: System,
    start: Start,
    weight: CoefficientLike | None,
    horizon: ArrayLike,
    missing: NDArray[np.bool_] | None = None,
) -> Criterion | DiscreteCriterion:
    """The criterion for the system's kind of time."""
    if reads_points(system):
        times = as_reading_times(horizon, "horizon")[0]
        return DiscreteCriterion(system, start, weight, times, missing)
    if not system.continuous:
        return DiscreteCriterion(system, start, weight, as_count(horizon, "horizon"), missing)
    end = np.array([as_number(horizon, "horizon", positive=True)])
    return Criterion(system, start, weight, end)


def admitted(members: SizedSet, criterion: Criterion | DiscreteCriterion) -> SizedSet:
    """The set, with the check that point readings need."""
    if isinstance(criterion, DiscreteCriterion) and isinstance(criterion.spread, PointNoise):
        return Uncorrelated(members, criterion.spread.size, *criterion.spread.sides())
    return members


def _as_missing(missing: ArrayLike, system: System) -> NDArray[np.bool_]:
    if reads_path(system):
        raise EstlibError('missing needs a DiscreteSystem or readings="points", got a path')
    flags, m = np.array(missing), system.outputs
    if flags.dtype != bool or not flags.ndim or flags.shape[1:] not in [(), (m,)]:
        raise EstlibError(
            f"missing must be booleans of shape (N,) or (N, {m}), "
            f"got {flags.dtype} of shape {flags.shape}"
        )
    return flags if flags.ndim == 2 else flags[:, None]
