"""A model whose noise is a sum of parts, each with a variance of its own, and one series of it."""

from typing import NamedTuple

import numpy as np

from estlib.core.checks import require_fits
from estlib.core.coefficients import Coefficients
from estlib.core.linalg import Array, blocks, diagonal
from estlib.core.sampling import sample_parts
from estlib.core.simulation import steps_of
from estlib.core.systems import ContinuousSystem, System, reads_points
from estlib.engine.start import Start
from estlib.engine.stationary import stationary_cov
from estlib.engine.units import natural_units

FAINT = 1e-11  # the readings do not see a direction of the start that shows more weakly


def joint_noise(system: System, c: Coefficients, part: Array, times: Array) -> Array:
    """What a constant part adds to the covariance of ``(y[k], x[k+1])``, whose steps are ``c``."""
    if reads_points(system):
        assert isinstance(system, ContinuousSystem)
        (cov,) = sample_parts(system, [part], times)
    else:
        cov = steps_of(system, part, times)[1] if system.continuous else part[None]
    loadings = blocks([[c.H], [c.G]])
    return loadings @ cov @ loadings.mT


def start_of(system: System, part: Array, size: int, stationary: bool) -> Array:
    """What a part adds to the covariance of a start that has ``size`` components."""
    cov, n = np.zeros((size, size)), system.states
    if stationary:
        cov[:n, :n] = stationary_cov(system, part)
    return cov


class LikelihoodTerms(NamedTuple):
    """Minus twice a log-likelihood is ``logdet + squares``; its score is ``(fit - trace) / 2``."""

    logdet: Array
    squares: Array
    fit: Array
    trace: Array

    @property
    def loglik(self) -> Array:
        """The log-likelihood, apart from a constant."""
        return -(self.logdet + self.squares) / 2


class AugmentedFilter:
    """The likelihood of the variances, for the readings ``y`` of shape (N, m).

    ``noises`` has a stack for each part, as from ``joint_noise``, and ``starts`` a matrix.
    ``drive`` is what the known input adds. The ``usual`` variances, all positive, set the scales.

    Attributes
    ----------
    count : int
        The readings that are left once the diffuse start is fixed.
    first : shape (n, 1 + d)
        The start's mean, and its loadings on the diffuse directions that the readings see.
    scales : bool
        Whether multiplying every variance by a number multiplies every covariance by it.
    """

    def __init__(
        self,
        state: Array,
        noises: Array,
        starts: Array,
        start: Start,
        drive: Array,
        y: Array,
        usual: Array,
    ) -> None:
        (N, m), n = y.shape, state.shape[2]
        require_fits(N * m * (m + 2 * n + 2), f"the likelihood of {N:,} steps")
        self.state, self.noises, self.drive, self.y = (
            np.array(M, order="C") if not (M.flags.c_contiguous and M.flags.writeable) else M
            for M in (state, noises, drive, y)
        )
        self.patterns = tuple(
            np.ascontiguousarray(np.argwhere(nonzero), np.uint64)
            for nonzero in (state.any(axis=0), np.triu(noises.any(axis=(0, 1))))
        )
        # A finite variance on top of an infinite one changes nothing, but it keeps the first
        # readings from being exact, and the filter stable.
        spread = np.sqrt(np.tensordot(usual, diagonal(noises), 1))[..., None]
        units = natural_units(state, spread, np.zeros((1, m + n, 0)))[0]
        V = start.diffuse[:, start.diffuse.any(axis=0)]
        V = V / np.linalg.norm(V / units[:, None], axis=0)
        extra = V @ V.T / (len(usual) * usual[:, None, None])
        self.starts = np.concatenate([starts + extra, [start.root @ start.root.T]])
        self.scales = not start.root.any()

        # Keep the directions that the readings see, in coordinates in which they are orthonormal.
        # Their innovations are those of a series of zeros that starts there.
        seen = np.empty((N * m, V.shape[1]))
        self._use(np.zeros((n, 1)))
        for j in range(V.shape[1]):
            self.first[:, 0] = V[:, j]
            self._run(usual[None], False, 0 * self.y, 0 * self.drive)
            seen[:, j] = (self.rows[..., 0] * np.sqrt(self.precision)).ravel()
        if seen.size:
            _, values, axes = np.linalg.svd(np.linalg.qr(seen, "r"), full_matrices=False)
            V = V @ (axes.T / np.maximum(values, 1e-300))[:, values > FAINT * values[0]]
        self._use(np.column_stack([start.mean, V]))
        self.exact = self._run(usual[None], False, self.y, self.drive)[0, 2]
        self.count = int(np.count_nonzero(self.precision)) - V.shape[1]

    def __call__(self, variances: Array, score: bool = False) -> LikelihoodTerms:
        """The terms for each row of ``variances``. One that makes a reading exact is impossible."""
        out, count = self._run(variances, score, self.y, self.drive), len(self.noises)
        possible = (out[:, 2] == self.exact) & np.isfinite(out.sum(axis=1))
        if not possible.all():
            out[~possible] = [np.inf, 1] + [0] * (1 + 2 * count)
        return LikelihoodTerms(out[:, 0], out[:, 1], out[:, 3 : 3 + count], out[:, 3 + count :])

    def _use(self, first: Array) -> None:
        self.first, shape = np.ascontiguousarray(first), self.y.shape
        self.gains, self.precision = np.zeros((*shape, self.state.shape[1])), np.zeros(shape)
        self.rows = np.zeros((*shape, first.shape[1]))

    def _run(self, variances: Array, score: bool, y: Array, drive: Array) -> Array:
        from estlib.engine.score import likelihoods

        model = self.state, self.noises, self.patterns, self.starts, self.first, drive
        kept = self.gains, self.rows, self.precision
        return likelihoods(*model, y, np.array(variances, order="C"), kept, score)
