"""What the ascent asks of a set of covariances, and the box, which it treats specially."""

from typing import Any, Protocol

import numpy as np

from estlib.core.checks import position
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array, diagonal, outer, scales
from estlib.optimise.semidefinite import ROUNDING, Correlations


class SizedSet(Protocol):
    """A set of known size. It also takes a stack of directions, and then returns stacks."""

    def maximise(self, direction: Array, /) -> tuple[Array, Any]: ...


class SizedBox:
    """A box of known size, in units in which the largest variances are 1.

    A larger variance keeps a matrix semidefinite and never lowers the objective, so only the
    entries off the diagonal are in question. Groups of noises that are uncorrelated with the
    rest are solved apart.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        variances = diagonal(upper)
        reach = outer(np.sqrt(abs(variances)))  # no covariance is larger
        impossible = np.maximum(lower, -upper) > reach * (1 + ROUNDING)
        if (impossible := impossible | np.diag(variances < 0)).any():
            raise EstlibError(
                f"the box holds no positive semidefinite matrix: see entry {position(impossible)}"
            )
        self.lower, self.upper = np.clip([lower, upper], -reach, reach)
        for bound in (self.lower, self.upper):
            np.fill_diagonal(bound, variances)
        self.scale = outer(scales(upper))
        linked = (self.lower != 0) | (self.upper != 0)
        for _ in range(len(linked).bit_length()):
            linked = linked @ linked
        groups = (
            np.ix_(row, row) for row in linked[~np.tril(linked, -1).any(axis=1)] if row.sum() > 1
        )
        low, high = self.lower / self.scale, self.upper / self.scale
        self.groups = [(at, Correlations(low[at], high[at])) for at in groups]

    def maximise(self, direction: Array) -> tuple[Array, Any]:
        D = direction.reshape(-1, *self.scale.shape)
        member = np.where(D > 0, self.upper, self.lower)
        member = np.where(D == 0, np.clip(0, self.lower, self.upper), member)
        slack = np.zeros(len(D))
        for (i, j), group in self.groups:
            scale = self.scale[i, j]
            bad = np.flatnonzero(np.linalg.eigvalsh(member[:, i, j] / scale)[:, 0] < -ROUNDING)
            if bad.size:
                at = bad[:, None, None], i, j
                best, short = group.maximise(D[at] * scale)
                member[at], slack[bad] = best * scale, slack[bad] + short
        bound = (D * member).sum(axis=(1, 2)) + slack
        return member.reshape(direction.shape), bound.reshape(direction.shape[:-2])
