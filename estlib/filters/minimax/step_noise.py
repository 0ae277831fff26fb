"""How one constant noise ``W`` becomes the noise of each discrete step. The map is linear."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from estlib.core.checks import require_fits
from estlib.core.coefficients import Coefficient
from estlib.core.linalg import Array, symmetric
from estlib.core.noise import noise_at
from estlib.core.sampling import joined, sample_parts, sample_points
from estlib.core.systems import ContinuousSystem, System


class StepNoise:
    """The first ``steps`` steps of a discrete system, whose matrices ``c`` act on ``W`` itself."""

    def __init__(self, system: System, steps: int, missing: Any = False) -> None:
        self.steps, self.size = np.arange(steps), system.noises
        self.c = system.coefficients(self.steps, missing)

    def __call__(self, W: Array) -> Array:
        """The noise of each step, for any symmetric ``W``."""
        return W[None]

    def tuned(self, noise: Coefficient, missing: Any) -> Array:
        """The same for the noise of a filter, which need not be constant."""
        return noise_at(noise, self.c, self.steps, missing)

    def adjoint(self, densities: Array) -> Array:
        """``g`` such that ``tr(g W)`` is the sum of ``tr(densities[k] self(W)[k])``."""
        return symmetric(densities.sum(axis=0))

    def entry(self, loading: Array, i: int, j: int) -> Array:
        """Matrices whose symmetric part is the slope of ``loading self(W) loading'`` in W[i, j]."""
        return loading[..., i, None] * loading[:, None, :, j]


class PointNoise(StepNoise):
    """The steps between point readings. The noise of each is that of ``(x, y)``."""

    def __init__(self, system: ContinuousSystem, times: Array, missing: Any = False) -> None:
        self.system, self.times = system, times
        self.steps, self.size = np.arange(len(times)), system.noises
        n, r = system.states, system.noises
        self.c = joined(sample_points(system, np.zeros((r, r)), times, missing), len(times))[0]
        *_, self.G, self.H = system.coefficients(times, missing)
        # A function G may be zero at the readings only, so any process noise may reach the state.
        drives: Any = np.arange(r) < r - (system._split[1] or 0)
        drives = drives if callable(system.G) else system.G.any(axis=0)
        self.pairs = np.nonzero(np.triu(np.outer(drives, drives)))
        count = len(self.pairs[0])
        require_fits(count * len(times) * n * n, f"the noises of {len(times):,} steps")
        units = (symmetric(np.outer(*np.eye(r)[[i, j]])) for i, j in zip(*self.pairs, strict=True))
        self.parts = np.empty((count, len(times), n, n))
        for part, cov in zip(self.parts, sample_parts(system, units, times), strict=True):
            part[:] = cov[:, :n, :n]

    def __call__(self, W: Array) -> Array:
        (i, j), n, size = self.pairs, self.system.states, self.c.G.shape[-1]
        cov = np.zeros((len(self.steps), size, size))
        cov[:, :n, :n] = np.tensordot(np.where(i == j, 1, 2) * W[i, j], self.parts, 1)
        cov[:, n:, n:] = symmetric(self.H @ W @ self.H.mT)
        return cov

    def tuned(self, noise: Coefficient, missing: Any) -> Array:
        if callable(noise) or noise[np.ix_(*self.sides())].any():  # sampling checks such a noise
            chunks = sample_points(self.system, noise, self.times, missing, warn=False)
            return joined(chunks, len(self.times))[1]
        return self(noise)

    def adjoint(self, densities: Array) -> Array:
        (i, j), n = self.pairs, self.system.states
        g = np.zeros((self.size, self.size))
        g[i, j] = g[j, i] = np.tensordot(self.parts, densities[:, :n, :n], 3)
        return g + symmetric((self.H.mT @ densities[:, n:, n:] @ self.H).sum(axis=0))

    def entry(self, loading: Array, i: int, j: int) -> Array:
        moved, read = np.split(loading, [self.system.states], axis=-1)
        slope = super().entry(read @ self.H, i, j)
        for part in self.parts[(self.pairs[0] == i) & (self.pairs[1] == j)]:
            slope = slope + moved @ part @ moved.mT
        return slope

    def sides(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The components of ``w`` that move the state at a reading, and those that enter one."""
        return np.flatnonzero(self.G.any(axis=(0, 1))), np.flatnonzero(self.H.any(axis=(0, 1)))
