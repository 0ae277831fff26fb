"""Bands for smoothed values and forecasts that hold for every noise in a set."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_number, require_fits
from estlib.core.coefficients import padded
from estlib.core.errors import EstlibError, optional
from estlib.core.future import extended
from estlib.core.linalg import Array, blocks, diagonal
from estlib.core.progress import shows_progress
from estlib.core.results import abscissa
from estlib.core.sampled import sample
from estlib.core.series import Series
from estlib.engine.augmented import AugmentedFilter
from estlib.engine.error_equations import SmootherError
from estlib.engine.recursion import Recursion
from estlib.engine.start import Start
from estlib.filters.minimax.basis import basis_of
from estlib.filters.model import FilterModel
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
        times, past = abscissa(self.index, self.times), abscissa(data.index, data.times[data.rows])
        with np.errstate(invalid="ignore"):
            own = self._reach() * self.tuned_std / self.std
        for i, ax in enumerate(axes[: len(self.columns)]):
            if readings:
                ax.plot(
                    past, data.y[data.rows, i], ".", color="0.45", markersize=4, label="readings"
                )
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


def _cost(model: FilterModel) -> int:
    """About how many numbers a band needs for each step."""
    system = model.system
    stacks = 12 if system.continuous or system.time_varying else 6
    return stacks * (len(model.first_state.mean) + system.outputs) ** 2 + 50


def with_future(model: FilterModel, data: Series, ahead: Any, u_ahead: ArrayLike | None) -> Series:
    """The series with the steps of a forecast after it."""
    return extended(data, model.system, ahead, u_ahead, _cost(model))


@shows_progress("finding the worst cases")
def band(
    model: FilterModel,
    members: SizedSet,
    data: Series,
    confidence: float,
    future: Series | None = None,
) -> Band:
    """The band for the noise-free outputs at the data's rows, or for the ``future`` readings."""
    system, start, m = model.system, model.first_state, model.system.outputs
    confidence, whole = as_confidence(confidence), data if future is None else future
    require_fits(len(whole.y) * _cost(model), f"the errors of {len(whole.y):,} steps")
    unread = np.isnan(whole.y) & (np.arange(len(whole.y)) < len(data.y))[:, None]
    sampled = sample(system, model.noise, whole.times, unread)
    c, noise = sampled.steps

    # The target is `signal x + feedthrough u + direct w`. Only a forecast has the reading's noise.
    recursion = Recursion.of(c, noise)
    if future is None:
        (signal, feedthrough), direct, since = sampled.signal(), 0 * c.H[:1], 0
        target = signal, np.zeros_like(recursion.noise[:1, :m]), feedthrough
    else:
        signal, feedthrough, direct, since = c.C, c.D, c.H, len(data.y)
        target = signal, recursion.noise[:, :m], feedthrough
    value, claimed = _estimates(recursion, start, whole, target, smooth=future is None)
    if future is None and np.any(data.u_unknown):
        unsure = data.u_unknown[:, None] & feedthrough.any(axis=2)
        value[unsure], claimed[unsure] = np.nan, np.inf
    value, claimed = value[whole.rows], claimed[whole.rows]

    fixed = start.root @ start.root.T
    joint, no_input = recursion.noise @ recursion.noise.mT, np.zeros((1, m + len(fixed)))
    tuned = AugmentedFilter(
        recursion.state, joint[None], 0 * fixed[None], start, no_input, whole.y, np.ones(1)
    )
    error = SmootherError(c, tuned, signal, direct)

    def variances(noise: Array, cov0: Array) -> Array:
        return error.variances(noise, cov0, since)[whole.rows]

    # An exact reading leaves no variance, so a typical innovation's sets a floor.
    known, precision = np.isfinite(claimed), tuned.precision
    usual = np.count_nonzero(precision, axis=0) / np.maximum(precision.sum(axis=0), 1e-300)
    if not (abs(variances(noise, fixed) - claimed) <= 1e-4 * claimed + 1e-9 * usual)[known].all():
        raise EstlibError(
            "rounding has spoilt the worst case, as it can when a state grows or decays hugely "
            "across a gap. Leave out long gaps at the start, or give decaying states a finite cov0"
        )
    basis = basis_of(members, sampled)
    slopes = np.empty((np.count_nonzero(known), len(basis.parts)))
    for j, part in enumerate(basis.parts):
        slopes[:, j] = variances(sampled.step_noise(part), model.start_from(part))[known]
    worst = np.full_like(claimed, np.inf)
    worst[known] = basis.largest(slopes)
    if fixed.any() and not model.stationary:
        worst += variances(0 * noise[:1], fixed)
    return Band(
        times=whole.times[whole.rows],
        value=value,
        std=np.sqrt(np.maximum(worst, 0)),
        tuned_std=np.sqrt(claimed),
        confidence=confidence,
        index=whole.index,
        columns=data.columns,
        _data=data,
    )


def _estimates(
    recursion: Recursion, start: Start, data: Series, target: tuple[Array, ...], smooth: bool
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
    result = Recursion(*longer).run(wider, y[None], u[None], smooth=smooth)
    return result.value[0, 1:, n:].copy(), diagonal(result.cov)[1:, n:].copy()
