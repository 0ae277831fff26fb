"""How badly a Kalman filter can do when the noise is not the one it was tuned to."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estlib.core.checks import as_count, as_list, as_number
from estlib.core.coefficients import CoefficientLike
from estlib.core.errors import EstlibError
from estlib.core.frozen import Frozen
from estlib.core.labels import labels_of, same_order
from estlib.core.linalg import Array, outer
from estlib.core.progress import shows_progress
from estlib.core.systems import System, reads_path
from estlib.core.times.axis import TimeAxis
from estlib.engine.start import Start
from estlib.filters.linear import LinearFilter
from estlib.filters.minimax.bands import Band, band, with_future
from estlib.filters.minimax.basis import BATCH
from estlib.filters.minimax.criterion import Criterion
from estlib.filters.minimax.discrete_criterion import DiscreteCriterion, TunedFilter, require_room
from estlib.filters.minimax.noise_sets import NoiseSet, admitted, as_noise_set
from estlib.filters.model import FilterModel, model_of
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

    _model: FilterModel
    _members: SizedSet
    _missing: NDArray[np.bool_] | None

    def __init__(
        self, filter: LinearFilter, noise_set: NoiseSet, *, missing: ArrayLike | None = None
    ) -> None:
        if not isinstance(filter, LinearFilter) or model_of(filter).unknown_inputs:
            raise EstlibError(
                f"filter must be a KalmanFilter or a MinimaxFilter, got {type(filter).__name__}"
            )
        self._set(_model=model_of(filter), _members=as_noise_set(noise_set, filter.system))
        self._set(_missing=None if missing is None else _as_missing(missing, filter.system))

    @shows_progress("finding the worst case")
    def criterion(self, horizon: ArrayLike, *, weight: CoefficientLike | None = None) -> Worst:
        """The largest integral, or sum, of ``tr(weight @ cov)`` up to ``horizon``.

        The arguments are those of :class:`MinimaxFilter`. The result has ``.value`` and ``.noise``.
        """
        model = self._with_fixed_start()
        criterion = criterion_of(model.system, model.start, weight, horizon, self._missing)
        tuned = criterion(model.noise)
        member, bound = admitted(self._members, criterion.model).maximise(tuned.gradient)
        return Worst(float(bound + tuned.offset), member)

    @shows_progress("finding the worst variances")
    def variance(self, direction: ArrayLike, t: ArrayLike) -> Worst:
        """The largest variance of ``direction @ error`` at each time.

        ``direction`` has shape (n,). In the result, ``.value`` has the shape of ``t``, and
        ``.noise`` holds a matrix for each time. The value is ``inf`` until the readings have
        made up for a diffuse start. For point readings, ``t`` is the sorted vector of all the
        reading times or dates.
        """
        model, noises = self._with_fixed_start(), self._members
        along = as_list(direction, "direction", model.system.states)
        same_order(model.labels["x"] | {"direction": labels_of(direction)})
        if reads_path(model.system):
            slopes, values, which = _along_a_path(model, along, model.instants(t))
        else:
            times, asked = model.steps_up_to(t)
            steps, which = np.unique(asked, return_inverse=True)
            summed = DiscreteCriterion(
                model.system, model.start, outer(along), times, self._missing
            )
            noises = admitted(noises, summed.model)
            slopes, values = TunedFilter(summed, model.noise).variances(along, steps)
        members = np.empty_like(slopes)
        for i in range(0, len(slopes), BATCH):
            members[i : i + BATCH], bounds = noises.maximise(slopes[i : i + BATCH])
            values[i : i + BATCH] += bounds
        return Worst(values[which] if which.ndim else float(values[which]), members[which])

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
        return band(self._model, self._members, self._model.series(y, times, u), confidence)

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
            A count continues the data's times by their calendar rule, or else, with a warning, by
            their median step. The times of a discrete system must be among those steps.
        u_ahead : shape (later steps, inputs)
            The known input at each later step, if the system has one. Stacks of matrices must
            cover those steps too.
        """
        data = self._model.series(y, times, u)
        future = with_future(self._model, data, ahead, u_ahead)
        return band(self._model, self._members, data, confidence, future)

    def _with_fixed_start(self) -> FilterModel:
        if self._model.stationary:
            raise EstlibError(
                'with cov0="stationary" the start would change with the true noise, but this worst '
                "case holds it fixed. Give the filter a cov0 that covers every noise in the set"
            )
        return self._model


def _along_a_path(model: FilterModel, along: Array, asked: Array) -> tuple[Array, Array, Any]:
    """``Criterion.variances`` at the times that matter, and which of them each asked one is."""
    system, start = model.system, model.start
    # Once the filter has settled and forgotten its start, later times bring nothing new.
    criterion = Criterion(system, start, outer(along), np.array([asked.max(initial=0) or 1.0]))
    end = (tuned := criterion(model.noise)).edges[-1]
    times, which = np.unique(np.minimum(asked, end), return_inverse=True)
    if not np.isin(times, tuned.edges).all():
        tuned = Criterion(system, start, 0, np.append(times, end), shortcut=False)(model.noise)
    return *criterion.variances(tuned, along, times), which


def criterion_of(
    system: System,
    start: Start,
    weight: CoefficientLike | None,
    horizon: ArrayLike,
    missing: NDArray[np.bool_] | None = None,
) -> Criterion | DiscreteCriterion:
    """The criterion for the system's kind of time."""
    if reads_path(system):
        end = np.array([as_number(horizon, "horizon", positive=True)])
        return Criterion(system, start, weight, end)
    if system.continuous:
        times = TimeAxis(horizon, "horizon").times
    else:
        require_room(system, count := as_count(horizon, "horizon"))
        times = np.arange(float(count))
    return DiscreteCriterion(system, start, weight, times, missing)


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
