"""The criterion ``Σ tr(weight cov)`` of a discrete Kalman filter, and how it depends on the noise.

Given the gains, the error ``p`` of the prediction and the error ``e`` of the estimate are linear:

    p[k+1] = loop p[k] + drive w[k]        e[k] = past p[k] + present w[k]

The covariance of each ``w[k]`` is a linear function of the one unknown noise ``W``.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from estlib.core.checks import require_fits
from estlib.core.coefficients import Coefficient, CoefficientLike, as_coefficient, evaluate
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array, diagonal, outer, product, scales, symmetric
from estlib.core.sampled import sample
from estlib.core.systems import System
from estlib.engine.error_equations import filter_error
from estlib.engine.propagation import LinearError, congruence, scan
from estlib.engine.recursion import Recursion
from estlib.engine.start import Start
from estlib.filters.minimax.slopes import noise_slopes


class DiscreteCriterion:
    """The criterion over the readings at ``times``, without those that are ``missing``."""

    def __init__(
        self,
        system: System,
        start: Start,
        weight: CoefficientLike | None,
        times: Array,
        missing: NDArray[np.bool_] | None = None,
    ) -> None:
        n, r, steps = system.states, system.noises, np.arange(len(times))
        require_room(system, len(times))
        gaps: Any = False
        if missing is not None:
            gaps = evaluate(missing[..., None], steps, "missing")[..., 0]  # type: ignore[arg-type]
        self.start, self.model = start, sample(system, np.zeros((r, r)), times, gaps)
        self.c = c = self.model.steps.c
        if missing is not None:  # a reading that is always zero says nothing
            self.c = c._replace(C=c.C * ~gaps[..., None], H=c.H * ~gaps[..., None])
        timed = system.continuous and callable(weight)
        at: Any = times if timed else steps
        weight = as_coefficient(1 if weight is None else weight, n, "weight", timed, probes=at[:1])
        self.weight = np.broadcast_to(evaluate(weight, at, "weight"), (len(times), n, n))

    def __call__(self, noise: Coefficient) -> "DiscreteEvaluation":
        """Evaluate the filter that is tuned to ``noise``."""
        return DiscreteEvaluation(self, noise)


def require_room(system: System, steps: int) -> None:
    """Refuse a criterion over so many steps that its error equations would not fit in memory."""
    n, m = system.states, system.outputs
    r = max(n + m, system.noises) if system.continuous else system.noises
    require_fits(12 * steps * (n + m) * (n + r), f"the errors of {steps:,} steps")


class TunedFilter:
    """The filter that is tuned to one noise, with its error equations."""

    def __init__(self, criterion: DiscreteCriterion, noise: Coefficient) -> None:
        self.start, self.weight = criterion.start, criterion.weight
        self.c, self.model = criterion.c, criterion.model
        self.noise, self.cov0 = self.model.tuned(noise), self.start.root @ self.start.root.T
        self.design = Recursion.of(self.c, self.noise).covariances(self.start, len(self.weight))
        self.error = filter_error(self.c, self.design)

    def unbounded(self) -> NDArray[np.bool_]:
        """The steps at which a diffuse start leaves an infinite weighted error."""
        unseen = np.isinf(diagonal(self.design.cov))
        if not unseen.any():
            return unseen[:, 0]
        left = unseen[..., None] * self.error.from_start(self.start.diffuse)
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
        whole, row = self.error, direction[None]
        error = LinearError(whole.loop, whole.drive, row @ whole.past, row @ whole.present)
        g, c = noise_slopes(error, self.model, self.start.root, steps)
        own = error.variances(self.noise, self.cov0)[steps, 0]
        _confirm(own, *self.claimed(outer(direction))[:, steps])
        return g, np.where(self.unbounded()[steps], np.inf, c)


class DiscreteEvaluation(TunedFilter):
    """Under the noise ``W``, this filter scores ``tr(gradient W) + offset``."""

    def __init__(self, criterion: DiscreteCriterion, noise: Coefficient) -> None:
        super().__init__(criterion, noise)
        if (unbounded := self.unbounded()).any():
            raise EstlibError(
                'with cov0="diffuse" the criterion is infinite: the readings up to step '
                f"{np.flatnonzero(unbounded)[-1]} do not fix the weighted states. "
                "Set the weight to zero until they do, or give a finite cov0"
            )
        # The adjoint equation gives the cost of each p[k] for the rest of the sum.
        error = self.error
        cost = scan(error.loop[::-1].mT, congruence(error.past.mT, self.weight)[::-1])[::-1]
        self.adjoint = cost[1:]
        density = congruence(error.drive.mT, self.adjoint)
        density += congruence(error.present.mT, self.weight)
        self.gradient = self.model.gradient(density)
        self.offset = float(np.vdot(cost[0], self.cov0))
        self.value = float((density * self.noise).sum()) + self.offset
        _confirm(self.value, *self.claimed(self.weight).sum(axis=1))

    def _predicted(self, noise: Array, cov0: Array | float = 0.0) -> Array:
        """The covariance of each ``p[k]``."""
        return scan(self.error.loop, congruence(self.error.drive, noise), cov0)[:-1]

    def _precision(self) -> Array:
        """The inverse covariance of the innovations, leaving out the exact and the diffuse ones."""
        C, H, P = self.c.C, self.c.H, self.design.predicted_cov[:-1]
        if (unseen := np.isinf(diagonal(P))).any():
            P = self._predicted(self.noise, self.cov0)
        S = C @ P @ C.mT + H @ self.noise @ H.mT
        kept = np.eye(S.shape[-1]) / scales(S)[:, None]
        if unseen.any():
            loop = self.error.loop
            left = unseen[..., None] * scan(loop, 0 * loop, self.start.diffuse, np.matmul)[:-1]
            spent = kept @ product(C, left, 1e-9)
            spent = kept - spent @ np.linalg.pinv(spent, 1e-9) @ kept
            kept = np.where(abs(spent) > 1e-9 * diagonal(kept)[:, None], spent, 0)
        return kept.mT @ np.linalg.pinv(kept @ S @ kept.mT, 1e-14, hermitian=True) @ kept

    def curvature(self, changes: Array) -> Array:
        """Minus the second derivatives of ``value`` along a stack of changes of the noise."""
        error = self.error
        require_fits(8 * len(changes) * error.drive.size, "the criterion's second derivatives")
        precision, moves, costs = self._precision(), [], []
        for change in map(self.model.step_noise, changes):
            seen = self._predicted(change) @ self.c.C.mT
            heard = change @ self.c.H.mT
            # Each gain changes by the new covariance of its error with the innovation.
            ahead = error.loop @ seen + error.drive @ heard
            now = error.past @ seen + error.present @ heard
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
