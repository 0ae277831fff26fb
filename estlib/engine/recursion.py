"""The discrete Kalman recursion: prepares arrays for the compiled loop and reads its results."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estlib.core.checks import (
    as_array,
    as_covariance,
    as_vector,
    precision,
    require_fits,
    require_square,
)
from estlib.core.coefficients import Coefficients
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array, blocks, factor, is_definite, outer
from estlib.engine.memory import empty, read_only

# Unrolling the loops takes a moment, so it is kept for long runs of small models.
LONG_RUN = 200_000  # steps times (8 + series): a covariance step costs as much as 8 of the means
SMALL_STEP = 3_000  # about the products in one step


class Start(NamedTuple):
    """``x[0] = mean + root ε + diffuse δ``, for standard ``ε`` and wholly unknown ``δ``."""

    mean: Array
    root: Array
    diffuse: Array

    @classmethod
    def of(cls, mean0: ArrayLike, cov0: ArrayLike, size: int) -> "Start":
        """The start that a user describes. "diffuse" says that every variance is infinite."""
        if isinstance(cov0, str) and cov0 != "diffuse":
            raise EstlibError(f'cov0 must be a covariance or "diffuse", got {cov0!r}')
        cov = as_array(np.inf if isinstance(cov0, str) else cov0, "cov0", finite=False)
        require_square(cov.shape, size, "cov0")
        cov = cov if cov.ndim == 2 else np.diag(np.broadcast_to(cov, size))
        finite = np.isfinite(cov.diagonal())
        cov = as_covariance(np.where(outer(finite), cov, 0).astype(precision(cov0)), size, "cov0")
        return cls(as_vector(mean0, size, "mean0"), factor(cov), np.diag(1.0 - finite))


class Pass(NamedTuple):
    """One pass over N steps. A state that the data do not yet fix is NaN, with variance inf."""

    value: Array  # (series, N, n): x[k] given y[0..k], or given all of y when smoothing
    cov: Array  # (N, n, n), or (series, N, n, n) if the series miss different readings
    predicted: Array  # (series, N + 1, n): x[k] given y[0..k-1]
    predicted_cov: Array
    loglik: Array  # (series,)


class Design(NamedTuple):
    """What is known before any data, if no reading goes missing. Gains act on ``y - C x - D u``."""

    cov: Array  # (N, n, n)
    predicted_cov: Array  # (N + 1, n, n)
    gain: Array  # (N, n, m), for x[k]
    predictor_gain: Array  # (N, n, m), for x[k+1]


class Plan(NamedTuple):
    """What the compiled loop is told about a model."""

    exact: bool
    shortcuts: tuple[Any, ...]  # its unrolled steps, or none


class Recursion(NamedTuple):
    """Stacks that map each cause to ``(y[k], x[k+1])``; a stack of length 1 is constant."""

    state: Array  # [C; A]
    noise: Array  # [H; G] times a square root of the noise covariance
    known: Array  # [D; B]
    unknown: Array  # [F; E], or no columns

    @classmethod
    def of(cls, c: Coefficients, noise: Array, *, unknown_inputs: bool = False) -> "Recursion":
        """The recursion of a system. The input ``v`` is zero, or with the flag wholly unknown."""
        unknown = blocks([[c.F], [c.E]])
        return cls(
            state=blocks([[c.C], [c.A]]),
            noise=blocks([[c.H], [c.G]]) @ factor(noise),
            known=blocks([[c.D], [c.B]]),
            unknown=unknown if unknown_inputs else unknown[:1, :, :0],
        )

    @property
    def exact(self) -> bool:
        """Whether some combination of the readings has no noise."""
        H = self.noise[:, : -self.state.shape[2]]
        return not is_definite(H @ H.mT).all()

    def covariances(self, start: Start, steps: int) -> Design:
        """The error covariances and gains of the first ``steps`` steps."""
        rows, n = self.state.shape[1:]
        require_fits(2 * steps * n * rows, f"the covariances of {steps:,} steps")
        present = np.ones((steps, rows - n), bool)
        y, u = np.zeros((0, *present.shape)), np.zeros((0, steps, self.known.shape[2]))
        result, gains = self._pass(self._plan(steps, 0), start, present, y, u, gains=True)
        return Design(result.cov, result.predicted_cov, gains[:, n:], gains[:, :n])

    def run(
        self, start: Start, y: Array, u: Array, smooth: bool = False, lax: bool = False
    ) -> Pass:
        """Filter or smooth ``y``, shape (series, N, m). ``u`` has one series, or as many.

        With ``lax``, a reading that the past fixes exactly need not agree with it.
        """
        series, N, _ = y.shape
        n, present = len(start.mean), ~np.isnan(y)
        shared = (present == present[0]).all()
        covariances = (1 if shared else series) * (1 + smooth)
        require_fits(2 * N * n * (series + n * covariances), f"a track of {N:,} steps")
        if shared:
            return self._pass(self._plan(N, series), start, present[0], y, u, smooth, lax)[0]

        groups: dict[bytes, list[int]] = {}
        for s in range(series):
            groups.setdefault(present[s].tobytes(), []).append(s)
        shapes = [(N, n), (N, n, n), (N + 1, n), (N + 1, n, n), ()]
        result = Pass(*(np.empty((series, *shape)) for shape in shapes))
        plan = self._plan(N * len(groups), series / len(groups))
        for group in groups.values():
            own_u = u if len(u) == 1 else u[group]
            part, _ = self._pass(
                plan, start, present[group[0]], y[group], own_u, smooth, lax, names=group
            )
            for whole, piece in zip(result, part, strict=True):
                whole[group] = piece
        return result

    def _plan(self, steps: int, series: float) -> Plan:
        """How to take this many steps of the covariance, each with this many series."""
        from estlib.engine import compiled

        exact, rows = self.exact, sum(self.state.shape[1:])
        worth_it = steps * (8 + series) >= LONG_RUN and rows * self.noise[0].size <= SMALL_STEP
        if exact or self.unknown.size or not worth_it:
            return Plan(exact, ())
        return Plan(exact, compiled.shortcuts(*map(_nonzero, self[:3])))

    def _pass(
        self,
        plan: Plan,
        start: Start,
        present: NDArray[np.bool_],
        y: Array,
        u: Array,
        smooth: bool = False,
        lax: bool = False,
        gains: bool = False,
        names: list[int] | None = None,
    ) -> tuple[Pass, Array]:
        from estlib.engine import compiled

        (series, N, m), n, exact = y.shape, len(start.mean), plan.exact
        if lax:  # such a reading has no gain, so nothing is lost by leaving it out
            _, used = self._pass(plan, start, present, y[:0], u, gains=True)
            present = present & used.any(axis=1)
        out = compiled.Output(
            value=empty((series, N, n)),
            cov=empty((N, n, n)),
            unseen=np.zeros((N, n), bool),
            predicted=empty((series, N + 1, n)),
            predicted_cov=empty((N + 1, n, n)),
            predicted_unseen=np.zeros((N + 1, n), bool),
            loglik=np.zeros(series),
            gains=np.zeros((N * gains, 2 * n, m)),
            factors=empty((N * smooth, 2, n, n)),
        )
        out.predicted[:, 0] = start.mean
        # One memory layout for every call, so that numba compiles once.
        state, noise, known, unknown, present, y, u = map(read_only, (*self, present, y, u))
        model, L, V = (state, noise, known, unknown), start.root.copy(), start.diffuse.copy()
        addresses = tuple(code.address for code in plan.shortcuts) or (0, 0, 0, 0)
        s, k, i, implied = compiled.forward(model, exact, L, V, present, y, u, out, addresses)
        if k >= 0:
            where = [names[s] if names else s, k, i] if names or series > 1 else [k, i]
            raise EstlibError(
                f"y{where} is {y[s, k, i]:.12g}, but it has no noise of its own, "
                f"and the model and the readings before it fix it at {implied:.12g}"
            )
        if not np.isfinite(out.predicted_cov[-1]).all():
            raise EstlibError(
                "the error covariance overflows: an unstable part of the state is not observed"
            )
        if smooth:
            compiled.backward(model, exact, present, y, u, out)
        _hide(out.value, out.cov, out.unseen)
        _hide(out.predicted, out.predicted_cov, out.predicted_unseen)
        return Pass(out.value, out.cov, out.predicted, out.predicted_cov, out.loglik), out.gains


def _nonzero(stack: Array) -> tuple[tuple[bool, ...], ...]:
    return tuple(map(tuple, np.atleast_2d(stack.any(axis=0))))


def _hide(value: Array, cov: Array, unseen: NDArray[np.bool_]) -> None:
    """Mark the states that the data do not fix."""
    k, i = np.divmod(np.flatnonzero(unseen), unseen.shape[1])
    value[:, k, i] = cov[k, i, :] = cov[k, :, i] = np.nan
    cov[k, i, i] = np.inf
