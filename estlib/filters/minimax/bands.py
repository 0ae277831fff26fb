"""Bands for smoothed values and forecasts that hold for every noise in a set."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_number
from estlib.core.coefficients import padded
from estlib.core.errors import EstlibError, optional
from estlib.core.linalg import Array, blocks, diagonal
from estlib.core.progress import shows_progress
from estlib.core.results import abscissa
from estlib.core.simulation import steps_of
from estlib.engine.augmented import AugmentedFilter, joint_noise, start_of
from estlib.engine.recursion import Recursion
from estlib.engine.start import Start
from estlib.filters.linear import LinearFilter
from estlib.filters.minimax.smoothing_errors import SmoothingErrors
from estlib.filters.minimax.spans import span_of
from estlib.filters.series import Series
from estlib.optimise.sets import SizedSet


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Band:
    """Estimates of the outputs over time, with a band from their worst case over a set of noises.

    Each interval is for its own time, not for the whole path at once. An output that the data do
    not fix is NaN, with an infinite ``std``.

    Attributes
    ----------
    times : shape (N,)
    value : shape (N, m)
    std, tuned_std : shape (N, m)
        The largest standard deviation of the error over the set, and the one that the filter
        claims for its own noise.
    lower, upper : shape (N, m)
        ``value`` ∓ the two-sided normal point of ``confidence`` times ``std``.
    confidence : float
    index : pandas.Index or None
        The data's index, or its continuation for a forecast.
    columns : tuple of str
        The names of the outputs.
    """

    times: Array
    value: Array
    std: Array
    tuned_std: Array
    confidence: float
    index: Any = None
    columns: tuple[str, ...]
    _data: Series

    @property
    def lower(self) -> Array:
        return self.value - self._reach()

    @property
    def upper(self) -> Array:
        return self.value + self._reach()

    def _reach(self) -> Array:
        return NormalDist().inv_cdf((1 + self.confidence) / 2) * self.std

    def to_frame(self) -> Any:
        """A pandas DataFrame with ``value``, ``std``, ``tuned_std``, ``lower`` and ``upper``.

        With several outputs the columns have two levels, of which the output's name is the first.
        """
        pd, names = optional("pandas"), ("value", "std", "tuned_std", "lower", "upper")
        index = pd.Index(self.times, name="time") if self.index is None else self.index
        tables = np.stack([getattr(self, name) for name in names]).T
        frames = [pd.DataFrame(table, index, names) for table in tables]
        return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=self.columns)

    def plot(self, axes: Any = None, *, readings: bool = True) -> Any:
        """Draw each output with its band and the ``readings``, and return the matplotlib axes.

        Dotted lines show the band that the filter claims. ``axes`` holds one for each output.
        """
        if axes is None:
            subplots = optional("matplotlib.pyplot").subplots
            _, axes = subplots(len(self.columns), sharex=True, layout="constrained")
        axes, data = np.ravel(axes), self._data
        times, past = abscissa(self.index, self.times), abscissa(data.index, data.times)
        with np.errstate(invalid="ignore"):
            own = self._reach() * self.tuned_std / self.std
        for i, ax in enumerate(axes[: len(self.columns)]):
            if readings:
                ax.plot(past, data.y[:, i], ".", color="0.45", markersize=4, label="readings")
            value, lower, upper = self.value[:, i], self.lower[:, i], self.upper[:, i]
            (line,) = ax.plot(times, value, marker="o" * (len(value) == 1), label="estimate")
            colour, label = line.get_color(), f"{self.confidence * 100:g}% band"
            ax.fill_between(times, lower, upper, color=colour, alpha=0.25, linewidth=0, label=label)
            for sign, name in ((-1, "the filter's own claim"), (1, None)):
                ax.plot(times, value + sign * own[:, i], ":", color=colour, linewidth=1, label=name)
            # A dollar sign in a name is money. Elsewhere a later label may still hold maths.
            ax.set_ylabel(self.columns[i], parse_math="$" not in str(self.columns[i]))
        name = getattr(self.index, "name", None) or "time"
        axes[-1].set_xlabel(name, parse_math="$" not in str(name))
        if readings:
            axes[0].legend(ncols=2)
        return axes

    def __repr__(self) -> str:
        steps, outputs = self.value.shape
        return f"<Band: steps={steps}, outputs={outputs}, confidence={self.confidence:g}>"


def as_confidence(value: ArrayLike) -> float:
    """A probability that is more than a half."""
    if not 0.5 < (confidence := as_number(value, "confidence")) < 1:
        raise EstlibError(f"confidence must lie between 0.5 and 1, as 0.95 does; got {value!s}")
    return confidence


@shows_progress("finding the worst cases")
def band(
    f: LinearFilter,
    members: SizedSet,
    data: Series,
    confidence: float,
    ahead: tuple[Any, ArrayLike | None] | None = None,
) -> Band:
    """The band for the noise-free outputs at the data's times, or for the readings ``ahead``.

    That is the pair of arguments of ``Series.extended``.
    """
    system, start, forecast = f.system, f._first_state(), ahead is not None
    confidence, m = as_confidence(confidence), system.outputs
    whole, rows = data.extended(system, *ahead) if ahead else (data, slice(None))
    unread = np.isnan(whole.y) & (np.arange(len(whole.y)) < len(data.y))[:, None]
    c, noise = steps_of(system, f.noise, whole.times, unread)
    recursion = Recursion.of(c, noise)
    if forecast:
        target = recursion.state[:, :m], recursion.noise[:, :m], c.D
    else:
        read = system.coefficients(data.times if system.continuous else np.arange(len(data.y)))
        signal = padded(read.C, (0, 0), (0, len(start.mean) - system.states))
        target = signal, np.zeros((1, m, recursion.noise.shape[2])), read.D
    value, claimed = (M[rows] for M in _estimates(recursion, start, whole, target, forecast))
    if not forecast:
        unsure = data.unsure[:, None] & target[2].any(axis=2)
        value[unsure], claimed[unsure] = np.nan, np.inf

    def variances(joint: Array, first: Array) -> Array:
        total = errors.variances(joint, first, later=not forecast)
        return (total + forecast * diagonal(joint)[:, :m])[rows]

    own, fixed = recursion.noise @ recursion.noise.mT, start.root @ start.root.T
    zero, drive = np.zeros_like(fixed), np.zeros((1, len(own[0])))
    tuned = AugmentedFilter(
        recursion.state, own[None], zero[None], start, drive, whole.y, np.ones(1)
    )
    errors, span = SmoothingErrors(tuned, target[0]), span_of(members, system)
    known = np.isfinite(claimed)
    # An exact reading leaves no variance, so a typical innovation's sets a floor.
    usual = np.count_nonzero(tuned.precision, axis=0) / np.maximum(
        tuned.precision.sum(axis=0), 1e-300
    )
    if not (abs(variances(own, fixed) - claimed) <= 1e-4 * claimed + 1e-9 * usual)[known].all():
        raise EstlibError(
            "rounding has spoilt the worst case, as it can when a state grows or decays hugely "
            "across a gap. Leave out long gaps at the start, or give decaying states a finite cov0"
        )
    slopes = np.empty((np.count_nonzero(known), len(span.parts)))
    for j, part in enumerate(span.parts):
        first = start_of(system, part, len(zero), f._stationary)
        slopes[:, j] = variances(joint_noise(system, c, part, whole.times), first)[known]
    worst = np.full_like(claimed, np.inf)
    worst[known] = span.largest(slopes)
    if fixed.any() and not f._stationary:
        worst += variances(0 * own[:1], fixed)
    return Band(
        times=whole.times[rows],
        value=value,
        std=np.sqrt(np.maximum(worst, 0)),
        tuned_std=np.sqrt(claimed),
        confidence=confidence,
        index=None if whole.index is None else whole.index[rows],
        columns=data.columns,
        _data=data,
    )


def _estimates(
    recursion: Recursion, start: Start, data: Series, target: tuple[Array, ...], forecast: bool
) -> tuple[Array, Array]:
    """The target's estimates and variances, by the square-root recursion.

    The data may fix an output and yet none of the states, so the target joins the next state.
    """
    m, n = data.y.shape[1], len(start.mean)
    state, noise, known = (blocks([[M], [T]]) for M, T in zip(recursion, target, strict=False))
    stacks = padded(state, (0, 0), (0, m)), noise, known, np.zeros((1, n + 2 * m, 0))
    y, u = np.vstack([data.y, np.full(m, np.nan)]), np.vstack([data.u, data.u[-1]])
    wider = Start(
        np.append(start.mean, np.zeros(m)), *(padded(M, (0, m), (0, m)) for M in start[1:])
    )
    longer = (np.concatenate([M, M[-1:]]) if len(M) > 1 else M for M in stacks)
    result = Recursion(*longer).run(wider, y[None], u[None], smooth=not forecast)
    return result.value[0, 1:, n:].copy(), diagonal(result.cov)[1:, n:].copy()
