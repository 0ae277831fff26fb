"""The likelihood of a system's variances, in coordinates that suit a search."""

from collections.abc import Sequence

import numpy as np

from estlib.core.errors import EstlibError, NotIdentifiableError, warn
from estlib.core.linalg import Array, blocks, diagonal, outer
from estlib.core.simulation import steps_of
from estlib.core.systems import System
from estlib.engine.augmented import AugmentedFilter, LikelihoodTerms, joint_noise, start_of
from estlib.engine.start import Start
from estlib.engine.units import natural_units, usual_size
from estlib.filters.series import Series

WIDEST = 50.0  # the largest coordinate of a search


class Likelihood:
    """The log-likelihood of the variances, apart from a constant.

    A variance is ``least * (exp(u) - 1)``, where ``least`` is about the smallest that the data
    could notice. So the coordinate ``u ≥ 0`` is logarithmic where the variance matters, reaches
    zero exactly, and has no unit.
    """

    def __init__(
        self,
        system: System,
        parts: Array,
        names: Sequence[str],
        data: Series,
        start: Start,
        stationary: bool,
    ) -> None:
        count, n = len(parts), len(start.mean)
        c, _ = steps_of(system, 0 * parts[0], data.times, np.isnan(data.y))
        state = blocks([[c.C], [c.A]])
        drive = (blocks([[c.D], [c.B]]) @ data.u[..., None])[..., 0]
        noises = np.stack(
            np.broadcast_arrays(*(joint_noise(system, c, W, data.times) for W in parts))
        )
        starts = np.array([start_of(system, part, n, stationary) for part in parts])
        if (read := int(np.count_nonzero(~np.isnan(data.y)))) <= count:
            raise _too_few(read, 0, count)
        usual = _guess(state, noises, data, names)
        self.terms = AugmentedFilter(state, noises, starts, start, drive, data.y, usual)
        if self.terms.count <= count:
            raise _too_few(read, read - self.terms.count, count)
        squares = self.terms(usual[None]).squares[0]
        # Rounding alone leaves residuals of about EPS times the readings.
        floor = np.nansum(1e-26 * data.y**2 * self.terms.precision)
        if not squares > floor:
            raise EstlibError(
                "the model follows y exactly with no noise at all, as it does a constant series or "
                "a straight line, so there is no variance to fit"
            )
        self.usual = usual * squares / self.terms.count if self.terms.scales else usual
        self.least = self._examine(names)

    def _examine(self, names: Sequence[str]) -> Array:
        """Say if the data cannot tell the variances apart, and find the least that matters."""
        usual, eye = self.usual, np.eye(len(self.usual))
        points = usual * np.vstack([1 + 1e-4 * eye, 1 - 1e-4 * eye, 1 - (1 - 1e-12) * eye])
        up, down, without = np.split(self.terms(points, True).trace * usual, 3)
        information = (down - up + (down - up).T) / 8e-4  # Fisher's, for the log variances
        if (idle := up.diagonal() < 1e-10).any():
            raise NotIdentifiableError(
                f"the readings say nothing of the variance of {names[int(idle.argmax())]}: it "
                "moves only what is never read or what the start absorbs. Leave it out of parts",
                1.0 * idle,
            )
        values, vectors = np.linalg.eigh(information / outer(np.sqrt(abs(information.diagonal()))))
        if (flat := values < 1e-6).any():
            mixed = np.array(names)[np.linalg.norm(vectors[:, flat], axis=1) > 0.01]
            warn(
                f"the data cannot tell the variances of {' and '.join(mixed)} apart, so other "
                "values fit as well as these. The region holds them all"
            )
        # One that is alone, or whose absence makes a reading exact, has no natural floor.
        noticed = without.diagonal().clip(up.diagonal(), 1e10)
        return usual / np.where(without.diagonal() > 0, noticed, 1e10)

    def variances(self, u: Array) -> Array:
        """The variances at some coordinates."""
        return self.least * np.expm1(u)

    def coordinates(self, variances: Array) -> Array:
        """The coordinates of some variances."""
        return np.log1p(variances / self.least).clip(0, WIDEST)

    def with_slope(self, u: Array) -> tuple[float, Array]:
        """The log-likelihood at one point, and its gradient in the coordinates."""
        variances = self.variances(u)
        logdet, squares, fit, trace = self.terms(variances[None], True)
        return -(logdet[0] + squares[0]) / 2, (fit[0] - trace[0]) / 2 * (variances + self.least)

    def best_multiples(self, variances: Array) -> tuple[Array, Array]:
        """The best multiple of each row, and the log-likelihood there.

        That is exact if all covariances scale with the noise, and otherwise a guess.
        """
        found: LikelihoodTerms = self.terms(variances)
        factor, count = found.squares / self.terms.count, self.terms.count
        best = variances * factor[:, None]
        if not self.terms.scales:
            return best, self.terms(best).loglik
        return best, -(found.logdet + count * np.log(factor) + count) / 2

    def scattered(self, count: int) -> Array:
        """Variances in all proportions, evenly spread, a fifth of them zero. Always the same."""
        size = len(self.usual)
        root = 2.0
        for _ in range(30):  # the steps of this additive sequence are powers of one number
            root = (1 + root) ** (1 / (size + 1))
        spread = (0.5 + np.arange(count)[:, None] / root ** np.arange(1, size + 1)) % 1
        # Below a millionth of the usual size a variance is as good as zero for a first look.
        low = np.maximum(self.least, 1e-6 * self.usual)
        points = low * np.expm1(
            np.log1p(3 * self.usual / low) * np.maximum(1.25 * spread - 0.25, 0)
        )
        return np.vstack([self.usual, np.diag(self.usual), points[points.any(axis=1)]])


def _too_few(read: int, spent: int, count: int) -> EstlibError:
    start = f", of which {spent} only fix the diffuse start" * bool(spent)
    return EstlibError(
        f"there are too few readings: y has {read}{start}, and fitting {count} "
        f"variance{'s' * (count > 1)} needs at least {count + 1}{' more' * bool(spent)}"
    )


def _guess(state: Array, noises: Array, data: Series, names: Sequence[str]) -> Array:
    """Variances at which each part alone would change the readings about as much as they change."""
    change = np.ones(data.y.shape[1])
    for i, column in enumerate(data.y.T):
        steps = np.diff(column[~np.isnan(column)])
        if len(steps) > 1 and not steps.any():
            raise EstlibError(
                f"{data.columns[i]} is a constant series, so there is no noise in it to fit"
            )
        change[i] = abs(steps).mean() if steps.any() else np.abs(np.nan_to_num(column)).max() or 1
    noise = np.append(change, np.zeros(state.shape[2]))[None, :, None]
    units = np.append(change, natural_units(state, noise, np.zeros((1, state.shape[1], 0)))[0])
    reach = np.array([(usual_size(diagonal(stack)) / units**2).sum() for stack in noises])
    if not reach.all():
        raise NotIdentifiableError(
            f"the variance of {names[int(reach.argmin())]} moves nothing. Leave it out of parts",
            1.0 * (reach == 0),
        )
    return 1 / reach
