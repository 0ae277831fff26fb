"""What the equation ``P' = A P + P A' + Q - P S P`` does over an interval, from its Hamiltonian.

It acts as one step of a discrete Kalman filter,
``P -> noise + transition (P⁻¹ + information)⁻¹ transition'``. With ``S = 0`` that step is the
exact discrete form of a continuous system.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estlib.core import panels
from estlib.core.checks import require_fits
from estlib.core.errors import EstlibError
from estlib.core.linalg import (
    Array,
    blocks,
    diagonal,
    outer,
    scales,
    symmetric,
)


class Terms(NamedTuple):
    """The coefficients of the equation, as stacks."""

    A: Array
    Q: Array
    S: Array

    def hamiltonian(self) -> Array:
        """``M`` such that ``P = μ π⁻¹`` solves the equation when ``(π, μ)' = M (π, μ)``."""
        return blocks([[-self.A.mT, self.S], [self.Q, self.A]])


class Flow(NamedTuple):
    """What the equation does over each of a stack of intervals."""

    transition: Array
    noise: Array
    information: Array

    @classmethod
    def of(cls, fundamental: Array) -> "Flow":
        """The flow over short panels, from the Hamiltonian system's fundamental matrices."""
        n = fundamental.shape[-1] // 2
        back = panels.near_identity_inverse(fundamental[..., :n, :n])
        noise, information = fundamental[..., n:, :n] @ back, back @ fundamental[..., :n, n:]
        return cls(back.mT, symmetric(noise), symmetric(information))

    def take(self, which: NDArray) -> "Flow":
        """Some of the intervals."""
        return Flow(*(M[which] for M in self))

    def extend(self, which: NDArray, later: "Flow") -> None:
        """Lengthen some of the intervals, in place, by those that follow them."""
        A, Q, J = self.take(which)
        scale = scales(Q)[..., None]
        coupling = (np.eye(Q.shape[-1]) + Q @ later.information) * (scale.mT / scale)
        damping = np.linalg.inv(coupling) * (scale / scale.mT)
        onward = later.transition @ damping
        self.transition[which] = onward @ A
        self.noise[which] = symmetric(later.noise + onward @ Q @ later.transition.mT)
        self.information[which] = symmetric(J + A.mT @ later.information @ damping @ A)


def _entry_sizes(largest: Array) -> Array:
    """Judge an entry of ``Q`` or ``S`` by its diagonal neighbours, and one of ``A`` by itself."""
    n = len(largest) // 2
    S, Q = (outer(np.sqrt(diagonal(M))) for M in (largest[:n, n:], largest[n:, :n]))
    return blocks([[largest[:n, :n], S], [Q, largest[n:, n:]]])


class Riccati(NamedTuple):
    """The equation whose coefficients at a vector of times are ``terms(times)``."""

    terms: Callable[[Array], Terms]
    time_varying: bool
    breaks: Array

    def mesh(self, times: Array) -> tuple[Array, Array]:
        """Panel edges that include ``times`` and the breaks, and the Hamiltonian at the nodes."""

        def hamiltonian(t: Array) -> Array:
            M = self.terms(t).hamiltonian()
            return np.broadcast_to(M, (len(t), *M.shape[1:]))

        inside = self.breaks[(self.breaks > times[0]) & (self.breaks < times[-1])]
        return panels.mesh(hamiltonian, np.union1d(times, inside), _entry_sizes)

    def flow(self, times: Array) -> Flow:
        """The flow from each of the sorted ``times`` to the next."""
        with np.errstate(over="ignore", invalid="ignore"):
            steps, ends = self.steps(times, np.inf)
            counts, M = np.diff(ends), steps.transition
            identity = np.tile(np.eye(M.shape[-1]), (len(counts), 1, 1))
            whole = Flow(identity, np.zeros_like(identity), np.zeros_like(identity))
            for j in range(counts.max()):
                longer = np.flatnonzero(counts > j)
                whole.extend(longer, steps.take(ends[longer] + j))
        if not (finite := np.isfinite(whole).all(axis=(0, 2, 3))).all():
            k = finite.argmin()
            raise EstlibError(f"the state overflows between t = {times[k]:g} and {times[k + 1]:g}")
        return whole

    def steps(self, times: Array, max_growth: float) -> tuple[Flow, NDArray[np.intp]]:
        """Consecutive flows, and how many of them lead up to each time."""
        if self.time_varying and times[-1] > times[0]:
            edges, M = self.mesh(times)
            return Flow.of(panels.propagate(M, np.diff(edges))[1]), np.searchsorted(edges, times)

        M = self.terms(times[:1]).hamiltonian()[0]
        widths, kind = np.unique(np.diff(times), return_inverse=True)
        halvings = np.ceil(np.log2(np.maximum(panels.rate(M) * widths / panels.REACH, 1)))
        steps = Flow.of(panels.exponential(M, widths / 2**halvings))
        while (short := np.flatnonzero(halvings)).size:
            if np.isfinite(max_growth):
                short = short[panels.rate(steps.transition[short]) <= max_growth]
                if not short.size:
                    break
            steps.extend(short, steps.take(short))
            halvings[short] -= 1
        repeats = 2 ** halvings[kind]
        require_fits(4 * repeats.sum() * M.size, f"following this system up to t = {times[-1]:g}")
        counts = repeats.astype(int)
        return steps.take(np.repeat(kind, counts)), np.append(0, np.cumsum(counts))
