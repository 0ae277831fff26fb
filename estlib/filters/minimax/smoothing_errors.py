"""How the error variance of a fixed smoother or forecast depends on the true noise.

Let ``p[k]`` be the error of the prediction if the diffuse start were known, and ``w[k]`` the noise
of ``(y[k], x[k+1])``. With the gains fixed, the smoother's error at step k is

    past[k] (p[k], s[k]) + future[k] ρ[k],

where ``s[k]`` is what the earlier noises add to the regression on the diffuse start, and ``ρ[k]``
is what the noises from k on add to the later innovations. Each obeys a linear recursion, so its
covariance does too, and the two terms are uncorrelated. A forecast is a step with no reading.
"""

import numpy as np

from estlib.core.checks import require_fits
from estlib.core.linalg import Array, blocks
from estlib.engine.augmented import AugmentedFilter
from estlib.filters.minimax.discrete_criterion import _scan


class SmoothingErrors:
    """The errors in ``signal x[k]`` of the smoother that is tuned to a model with one part."""

    def __init__(self, tuned: AugmentedFilter, signal: Array) -> None:
        (N, m), M, V = tuned.y.shape, tuned.state, tuned.first[:, 1:]
        n, d = V.shape
        require_fits(12 * N * (m + n + d) ** 2, f"the errors of {N:,} steps")
        # Conditioning on each reading in turn leaves its innovation, and at last p[k+1].
        T, gains = np.tile(np.eye(m + n), (N, 1, 1)), tuned.gains * (tuned.precision > 0)[..., None]
        for p in range(m):
            T -= gains[:, p, :, None] * T[:, None, p]
        white, onward = T[:, :m] * np.sqrt(tuned.precision)[..., None], T[:, m:]
        seen, self.loop = white @ M, onward @ M

        P = _scan(self.loop, onward @ tuned.noises[0] @ onward.mT, tuned.starts.sum(axis=0))
        later = _scan(self.loop[::-1].mT, (seen.mT @ seen)[::-1])[::-1]  # information on p[k+1]
        information = seen.mT @ seen + self.loop.mT @ later @ self.loop
        V = _scan(self.loop, np.zeros((N, n, d)), V, np.matmul)
        self.backward = seen.mT @ white + self.loop.mT @ later @ onward
        self.forward = blocks([[onward], [V.mT @ self.backward]])
        self.first = np.vstack([np.eye(n), V[0].T @ information[0]])
        self.carry = blocks([[self.loop, np.zeros((n, d))], [np.eye(d, n + d, n)]])

        kept = signal - signal @ P @ information
        start = kept @ V @ np.linalg.inv(self.first[n:] @ V[0])
        self.past, self.future = blocks([[kept, -start]]), signal @ P + start @ V.mT

    def variances(self, noise: Array, start: Array, later: bool = True) -> Array:
        """Those of shape (N, m) under a stack of joint noises and a covariance of the start.

        Without ``later``, they hold only from the last reading on.
        """
        first = self.first @ start @ self.first.T
        cov = _scan(self.carry, self.forward @ noise @ self.forward.mT, first)
        total = (self.past @ cov * self.past).sum(axis=-1)
        if later:
            added = self.backward @ noise @ self.backward.mT
            cov = added + self.loop.mT @ _scan(self.loop[::-1].mT, added[::-1])[::-1] @ self.loop
            total += (self.future @ cov * self.future).sum(axis=-1)
        return total
