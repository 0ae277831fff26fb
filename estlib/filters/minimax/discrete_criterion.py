"""The criterion ``Σ tr(weight cov)`` of a discrete Kalman filter, and how it depends on the noise.

Given the gains, the error ``p`` of the prediction and the error ``e`` of the estimate are linear:

    p[k+1] = loop p[k] + drive w[k]        e[k] = keep p[k] + leak w[k]

The covariance of each ``w[k]`` is a linear function of the one unknown noise ``W``.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estlib.core.checks import require_fits
from estlib.core.coefficients import Coefficient, CoefficientLike, as_coefficient, evaluate
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array, diagonal, outer, product, scales, symmetric
from estlib.core.systems import ContinuousSystem, System
from estlib.engine.recursion import Recursion
from estlib.engine.start import Start
from estlib.filters.minimax.step_noise import PointNoise, StepNoise


class DiscreteCriterion:
    """The criterion over the first ``steps`` steps, without the readings that are ``missing``.

    For a continuous system, ``steps`` holds the times of its point readings.
    """

    def __init__(
        self,
        system: System,
        start: Start,
        weight: CoefficientLike | None,
        steps: Any,
        missing: NDArray[np.bool_] | None = None,
    ) -> None:
        n, m, points = system.states, system.outputs, system.continuous
        count, r = (len(steps), max(n + m, system.noises)) if points else (steps, system.noises)
        require_fits(12 * count * (n + m) * (n + r), f"the errors of {count:,} steps")
        self.start, self.steps = start, np.arange(count)
        self.missing: Any = False
        if missing is not None:
            self.missing = evaluate(missing[..., None], self.steps, "missing")[..., 0]  # type: ignore[arg-type]
        if isinstance(system, ContinuousSystem):
            self.spread: StepNoise = PointNoise(system, steps, self.missing)
        else:
            self.spread = StepNoise(system, steps, self.missing)
        self.c = c = self.spread.c
        if missing is not None:  # a reading that is always zero says nothing
            present = ~self.missing[..., None]
            self.c = c._replace(C=c.C * present, H=c.H * present)
        timed = points and callable(weight)
        at: Any = steps if timed else self.steps
        weight = as_coefficient(1 if weight is None else weight, n, "weight", timed, probes=at[:1])
        self.weight = np.broadcast_to(evaluate(weight, at, "weight"), (count, n, n))

    def __call__(self, noise: Coefficient) -> "DiscreteEvaluation":
        """Evaluate the filter that is tuned to ``noise``."""
        return DiscreteEvaluation(self, noise)


class Errors:
    """The error equations of the filter that is tuned to one noise."""

    def __init__(self, criterion: DiscreteCriterion, noise: Coefficient) -> None:
        self.start, self.weight = criterion.start, criterion.weight
        self.c = c = criterion.c
        self.spread, self.noise = criterion.spread, criterion.spread.tuned(noise, criterion.missing)
        self.design = Recursion.of(c, self.noise).covariances(self.start, len(criterion.steps))
        K, L = self.design.gain, self.design.predictor_gain
        self.loop, self.drive = c.A - L @ c.C, c.G - L @ c.H
        self.keep, self.leak = np.eye(K.shape[1]) - K @ c.C, -K @ c.H

    def carried(self, first: Array) -> Array:
        """The loadings of each ``p[k]`` on the sources that load ``first`` on ``p[0]``."""
        return _scan(self.loop, np.zeros_like(self.loop), first, np.matmul)

    def unbounded(self) -> NDArray[np.bool_]:
        """The steps at which a diffuse start leaves an infinite weighted error."""
        unseen = np.isinf(diagonal(self.design.cov))
        if not unseen.any():
            return unseen[:, 0]
        left = unseen[..., None] * (self.keep @ self.carried(self.start.diffuse))
        total, terms = left * (self.weight @ left), abs(left) * (abs(self.weight) @ abs(left))
        return total.sum(axis=(1, 2)) > 1e-14 * terms.sum(axis=(1, 2))  # or else it cancels

    def claimed(self, weight: Array) -> Array:
        """``tr(weight cov)`` at each step as the recursion gives it, then a size to judge it by."""
        cov, ahead = (
            np.where(weight != 0, M, 0) for M in (self.design.cov, self.design.predicted_cov[-1])
        )
        with np.errstate(invalid="ignore"):
            sizes = abs(cov) + 1e-3 * np.nan_to_num(abs(ahead), posinf=0)  # cov may be exactly 0
            return np.array([cov * weight, sizes * abs(weight)]).sum(axis=(2, 3))

    def variances(self, direction: Array, steps: NDArray[np.intp]) -> tuple[Array, Array]:
        """``g`` and ``c`` such that the variance along ``direction`` is ``tr(g W) + c``."""
        r, entry = self.spread.size, self.spread.entry
        require_fits(3 * len(steps) * r * r, f"the variances at {len(steps):,} steps")
        along, leak = (direction @ self.keep[steps])[:, None], (direction @ self.leak)[:, None]
        g = np.empty((len(steps), r, r))
        if len(steps) < r * (r + 1) // 2:  # a pass for each step, or one for each entry of W
            for i, k in enumerate(steps):
                g[i] = self._by_adjoint(along[i], leak[k], k)
        else:
            for i, j in combinations_with_replacement(range(r), 2):
                response = _scan(self.loop, entry(self.drive, i, j))
                slope = entry(leak, i, j)[steps] + along @ response[steps] @ along.mT
                g[:, i, j] = g[:, j, i] = slope.ravel()
        c = ((along @ self.carried(self.start.root)[steps]) ** 2).sum(axis=(1, 2))
        tuned = _scan(self.loop, self.drive @ self.noise @ self.drive.mT)[steps]
        tuned = along @ tuned @ along.mT + (leak @ self.noise @ leak.mT)[steps]
        _confirm(tuned.ravel() + c, *self.claimed(outer(direction))[:, steps])
        return g, np.where(self.unbounded()[steps], np.inf, c)

    def _by_adjoint(self, along: Array, leak: Array, k: int) -> Array:
        """The slope in ``W`` of the variance of ``along p[k] + leak w[k]``."""
        loadings = np.zeros((len(self.loop), leak.size))
        loadings[k] = leak
        if k:
            back = _scan(self.loop[:k][::-1].mT, np.zeros((k, along.size, 1)), along.T, np.matmul)
            loadings[:k] = (back[::-1].mT @ self.drive[:k])[:, 0]
        return self.spread.adjoint(outer(loadings))


class DiscreteEvaluation(Errors):
    """Under the noise ``W``, this filter scores ``tr(gradient W) + offset``."""

    def __init__(self, criterion: DiscreteCriterion, noise: Coefficient) -> None:
        super().__init__(criterion, noise)
        if (unbounded := self.unbounded()).any():
            raise EstlibError(
                'with cov0="diffuse" the criterion is infinite: the readings up to step '
                f"{np.flatnonzero(unbounded)[-1]} do not fix the weighted states. "
                "Set the weight to zero until they do, or give a finite cov0"
            )
        cost = self.keep.mT @ self.weight @ self.keep
        self.adjoint = _scan(self.loop[::-1].mT, cost[::-1])[::-1]  # of p[k+1]
        density = self.drive.mT @ self.adjoint @ self.drive + self.leak.mT @ self.weight @ self.leak
        self.gradient = self.spread.adjoint(density)
        left = self.keep @ self.carried(self.start.root) if self.start.root.any() else self.keep * 0
        self.offset = float((left * (self.weight @ left)).sum())
        self.value = float((density * self.noise).sum()) + self.offset
        _confirm(self.value, *self.claimed(self.weight).sum(axis=1))

    def _precision(self) -> Array:
        """The inverse covariance of the innovations, leaving out the exact and the diffuse ones."""
        C, H, P = self.c.C, self.c.H, self.design.predicted_cov[:-1]
        if (unseen := np.isinf(diagonal(P))).any():
            cov0 = self.start.root @ self.start.root.T
            P = _scan(self.loop, self.drive @ self.noise @ self.drive.mT, cov0)
        S = C @ P @ C.mT + H @ self.noise @ H.mT
        kept = np.eye(S.shape[-1]) / scales(S)[:, None]
        if unseen.any():
            left = unseen[..., None] * self.carried(self.start.diffuse)
            spent = kept @ product(C, left, 1e-9)
            spent = kept - spent @ np.linalg.pinv(spent, 1e-9) @ kept
            kept = np.where(abs(spent) > 1e-9 * diagonal(kept)[:, None], spent, 0)
        return kept.mT @ np.linalg.pinv(kept @ S @ kept.mT, 1e-14, hermitian=True) @ kept

    def curvature(self, changes: Array) -> Array:
        """Minus the second derivatives of ``value`` along a stack of changes of the noise."""
        require_fits(8 * len(changes) * self.drive.size, "the criterion's second derivatives")
        precision, moves, costs = self._precision(), [], []
        for change in map(self.spread, changes):
            seen = _scan(self.loop, self.drive @ change @ self.drive.mT) @ self.c.C.mT
            heard = change @ self.c.H.mT
            # Each gain changes by the new covariance of its error with the innovation.
            ahead, now = self.loop @ seen + self.drive @ heard, self.keep @ seen + self.leak @ heard
            moves.append(np.ravel([ahead, now]))
            costs.append(np.ravel([self.adjoint @ ahead, self.weight @ now] @ precision))
        return 2 * symmetric(np.inner(costs, moves))


def _confirm(found: Any, claimed: Array, size: Array) -> None:
    """The error equations square the gains, so they can lose digits that the recursion keeps."""
    with np.errstate(invalid="ignore"):
        spoilt = (abs(found - claimed) > 1e-6 * size) & (size > 0)
    if spoilt.any():
        raise EstlibError(
            "rounding has spoilt the worst case: some gains are huge, as when the first readings "
            "barely tell the states of a diffuse start apart. Give a finite cov0"
        )


def _scan(
    steps: Array,
    added: Array,
    first: Array | float = 0.0,
    act: Callable[[Array, Array], Array] = lambda step, X: step @ X @ step.mT,
) -> Array:
    """``X[0] = first`` and ``X[k+1] = act(steps[k], X[k]) + added[k]``, for ``k < len(steps)``.

    Merging the steps in pairs halves the problem, so the work is linear and no loop is over time.
    """
    X = np.empty_like(added)
    X[0] = first
    if (N := len(X)) > 1:
        if N % 2:  # the last step leads past the end, so it can stand in for one more
            steps, added = (np.concatenate([M, M[-1:]]) for M in (steps, added))
        with np.errstate(over="ignore", invalid="ignore"):
            merged = act(steps[1::2], added[::2]) + added[1::2]
            X[::2] = _scan(steps[1::2] @ steps[::2], merged, first, act)
            X[1::2] = act(steps[: N - 1 : 2], X[: N - 1 : 2]) + added[: N - 1 : 2]
    if not np.isfinite(X).all():
        raise EstlibError(
            "the error overflows under some noise: the filter has an unstable mode, "
            "or a diffuse start gives it huge gains at first"
        )
    return X
