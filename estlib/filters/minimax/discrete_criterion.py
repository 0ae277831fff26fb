"""The criterion ``Σ tr(weight cov)`` of a discrete Kalman filter, and how it depends on the noise.

Given the gains, the error ``p`` of the prediction and the error ``e`` of the estimate are linear:

    p[k+1] = loop p[k] + drive w[k]        e[k] = keep p[k] + leak w[k]
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from estlib.core.checks import require_fits
from estlib.core.coefficients import Coefficient, CoefficientLike, as_coefficient, evaluate
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array, diagonal, outer, product, scales, symmetric
from estlib.core.systems import System
from estlib.engine.recursion import Recursion, Start


class DiscreteCriterion:
    """The criterion over the first ``steps`` steps, without the readings that are ``missing``."""

    def __init__(
        self,
        system: System,
        start: Start,
        weight: CoefficientLike | None,
        steps: int,
        missing: NDArray[np.bool_] | None = None,
    ) -> None:
        n, r = system.states, system.noises
        require_fits(12 * steps * (n + system.outputs) * (n + r), f"the errors of {steps:,} steps")
        self.start, self.steps = start, np.arange(steps)
        self.c = c = system.coefficients(self.steps)
        if missing is not None:  # a reading that is always zero says nothing
            present = evaluate(~missing[..., None], self.steps, "missing")  # type: ignore[arg-type]
            self.c = c._replace(C=c.C * present, H=c.H * present)
        weight = as_coefficient(1 if weight is None else weight, n, "weight", continuous=False)
        self.weight = np.broadcast_to(evaluate(weight, self.steps, "weight"), (steps, n, n))

    def __call__(self, noise: Coefficient) -> "DiscreteEvaluation":
        """Evaluate the filter that is tuned to ``noise``."""
        return DiscreteEvaluation(self, noise)


class Errors:
    """The error equations of the filter that is tuned to one noise."""

    def __init__(self, criterion: DiscreteCriterion, noise: Coefficient) -> None:
        self.start, self.weight = criterion.start, criterion.weight
        self.c = c = criterion.c
        self.noise = evaluate(noise, criterion.steps, "noise")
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

    def variances(self, direction: Array, steps: NDArray[np.intp]) -> tuple[Array, Array]:
        """``g`` and ``c`` such that the variance along ``direction`` is ``tr(g W) + c``."""
        r = self.drive.shape[-1]
        require_fits(3 * len(steps) * r * r, f"the variances at {len(steps):,} steps")
        along, g = (direction @ self.keep[steps])[:, None], outer(direction @ self.leak[steps])
        for i, j in zip(*np.triu_indices(r), strict=True):
            response = _scan(self.loop, self.drive[..., i, None] * self.drive[:, None, :, j])
            g[:, i, j] = g[:, j, i] = g[:, i, j] + (along @ response[steps] @ along.mT).ravel()
        c = ((along @ self.carried(self.start.root)[steps]) ** 2).sum(axis=(1, 2))
        return g, np.where(self.unbounded()[steps], np.inf, c)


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
        self.gradient = symmetric(density.sum(axis=0))
        left = self.keep @ self.carried(self.start.root) if self.start.root.any() else self.keep * 0
        self.offset = float((left * (self.weight @ left)).sum())
        self.value = float((density * self.noise).sum()) + self.offset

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
        for change in changes:
            seen = _scan(self.loop, self.drive @ change @ self.drive.mT) @ self.c.C.mT
            heard = change @ self.c.H.mT
            # Each gain changes by the new covariance of its error with the innovation.
            ahead, now = self.loop @ seen + self.drive @ heard, self.keep @ seen + self.leak @ heard
            moves.append(np.ravel([ahead, now]))
            costs.append(np.ravel([self.adjoint @ ahead, self.weight @ now] @ precision))
        return 2 * symmetric(np.inner(costs, moves))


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
        raise EstlibError("the error overflows under some noise: the filter has an unstable mode")
    return X
