"""How badly a Kalman-Bucy filter can do when the noise is not the one it was tuned to."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_array, as_number
from estlib.core.coefficients import CoefficientLike
from estlib.core.errors import EstlibError
from estlib.core.frozen import Frozen
from estlib.core.linalg import Array, outer
from estlib.filters.criterion import Criterion
from estlib.filters.linear import LinearFilter
from estlib.filters.noise_sets import FittedSet, NoiseSet, as_noise_set


class Worst(NamedTuple):
    """A ``value`` that no noise in the set exceeds, and a ``noise`` that attains it."""

    value: Any
    noise: Array


class WorstCase(Frozen):
    """The largest errors of a given filter while the true intensity ranges over a set.

    The filter keeps its gain, so its error covariance is affine in the true intensity: Lemma 1
    and (18) in Pankov and Miller. See :doc:`/book/unknown-noise/example`. The filter is taken to
    see the whole path of ``z``. The values are upper bounds, up to the error of integration.

    Parameters
    ----------
    filter : KalmanFilter or MinimaxFilter
        For a continuous system, with a finite ``cov0``.
    noise_set : Box, or any object with its method ``maximise``
        The true intensity is one member, constant in time. ``Box(W, W)`` holds only ``W``.

    Examples
    --------
    >>> import estlib as el
    >>> f = el.KalmanFilter(el.ContinuousSystem(0, 1), el.Noise(1, 1), cov0=1)
    >>> worst = el.WorstCase(f, el.Box(el.Noise(1, 1), el.Noise(3, 1)))
    >>> round(worst.variance([1], t=50).value, 6)  # the filter itself claims 1
    2.0
    """

    _filter: LinearFilter
    _members: FittedSet

    def __init__(self, filter: LinearFilter, noise_set: NoiseSet) -> None:
        if not isinstance(filter, LinearFilter) or filter._unknown_inputs:
            raise EstlibError(
                f"filter must be a KalmanFilter or a MinimaxFilter, got {type(filter).__name__}"
            )
        self._set(_filter=filter, _members=as_noise_set(noise_set, filter.system))

    def criterion(self, horizon: float, *, weight: CoefficientLike | None = None) -> Worst:
        """The largest integral of ``tr(weight @ cov)`` over ``[0, horizon]``.

        The arguments are those of :class:`MinimaxFilter`. The result has ``.value`` and ``.noise``.
        """
        f, end = self._filter, np.array([as_number(horizon, "horizon", positive=True)])
        tuned = Criterion(f.system, f._start, weight, end)(f.noise)
        member, bound = self._members.maximise(tuned.gradient)
        return Worst(bound + tuned.offset, member)

    def variance(self, direction: ArrayLike, t: ArrayLike) -> Worst:
        """The largest variance of ``direction @ error`` at each time.

        ``direction`` has shape (n,). In the result, ``.value`` has the shape of ``t``, and
        ``.noise`` holds a matrix for each time.
        """
        f, asked = self._filter, self._filter._as_instants(t)
        along = np.atleast_1d(as_array(direction, "direction"))
        if along.shape != (f.system.states,):
            raise EstlibError(f"direction must have shape ({f.system.states},), got {along.shape}")
        # Once the filter has settled and forgotten its start, later times bring nothing new.
        end = np.array([asked.max(initial=0) or 1.0])
        end = Criterion(f.system, f._start, outer(along), end)(f.noise).edges[-1:]
        times, which = np.unique(np.minimum(asked, end[0]).ravel(), return_inverse=True)
        criterion = Criterion(f.system, f._start, 0, np.append(times, end), shortcut=False)
        slopes, values = criterion(f.noise).variances(along, criterion.cov0, times)
        members = np.empty_like(slopes)
        for i, slope in enumerate(slopes):
            members[i], bound = self._members.maximise(slope)
            values[i] += bound
        which = which.reshape(asked.shape)
        return Worst(values[which] if asked.ndim else float(values[which]), members[which])
