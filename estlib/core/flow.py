"""What the equation ``P' = A P + P A' + Q - P S P`` does over an interval, from its Hamiltonian.

It acts as one step of a discrete Kalman filter,
``P -> noise + transition (P⁻¹ + information)⁻¹ transition'``. With ``S = 0`` that step is the
exact discrete form of a continuous system.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estlib.core import panels
from estlib.core.checks import require_fits
from estlib.core.chunks import chunk_length, slices
from estlib.core.errors import EstlibError
from estlib.core.linalg import EPS, Array, blocks, diagonal, outer, scales, symmetric


class RiccatiTerms(NamedTuple):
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
        if fundamental[..., :n, n:].any():
            back = panels.near_identity_inverse(fundamental[..., :n, :n])
        else:  # with S = 0 this is Van Loan's formula
            back = fundamental[..., n:, n:].mT.copy()
        noise, information = fundamental[..., n:, :n] @ back, back @ fundamental[..., :n, n:]
        return cls(back.mT, symmetric(noise), symmetric(information))

    def take(self, which: NDArray) -> "Flow":
        """Some of the intervals."""
        return Flow(*(M[which] for M in self))

    def merged(self, ends: NDArray[np.intp]) -> "Flow":
        """The flows over the runs of consecutive intervals that lie between these ``ends``."""
        counts = np.diff(ends)
        whole = self.take(np.minimum(ends[:-1], len(self.noise) - 1))
        whole.transition[counts == 0] = np.eye(self.noise.shape[-1])
        whole.noise[counts == 0] = whole.information[counts == 0] = 0
        for j in range(1, counts.max()):
            longer = np.flatnonzero(counts > j)
            whole.extend(longer, self.take(ends[longer] + j))
        return whole

    def extend(self, which: NDArray, later: "Flow") -> None:
        """Lengthen some of the intervals, in place, by those that follow them."""
        A, Q, J = self.take(which)
        onward = later.transition
        if later.information.any():
            scale = scales(Q)[..., None]
            coupling = (np.eye(Q.shape[-1]) + Q @ later.information) * (scale.mT / scale)
            damping = np.linalg.inv(coupling) * (scale / scale.mT)
            onward = onward @ damping
            self.information[which] = symmetric(J + A.mT @ later.information @ damping @ A)
        self.transition[which] = onward @ A
        self.noise[which] = symmetric(later.noise + onward @ Q @ later.transition.mT)


def _concatenate(flows: list[Flow]) -> Flow:
    return Flow(*map(np.concatenate, zip(*flows, strict=True)))


def _entry_sizes(largest: Array) -> Array:
    """Judge an entry of ``Q`` or ``S`` by its diagonal neighbours, and one of ``A`` by itself."""
    n = len(largest) // 2
    S, Q = (outer(np.sqrt(diagonal(M))) for M in (largest[:n, n:], largest[n:, :n]))
    return np.maximum(largest, blocks([[largest[:n, :n], S], [Q, largest[n:, n:]]]))


@dataclass(frozen=True, eq=False)
class Riccati:
    """The equation whose coefficients at a vector of times are ``terms(times)``."""

    terms: Callable[[Array], RiccatiTerms]
    time_varying: bool
    breaks: Array

    @cached_property
    def _exponential(self) -> panels.Exponential:
        """That of a constant equation's Hamiltonian."""
        return panels.Exponential(self.terms(np.zeros(1)).hamiltonian()[0])

    def refined(self, times: Array) -> tuple[Array, Array]:
        """Panel edges that include ``times`` and the breaks, and the Hamiltonian at the nodes."""
        return panels.mesh(self._hamiltonian, self._edges(times), _entry_sizes)

    def _hamiltonian(self, times: Array) -> Array:
        M = self.terms(times).hamiltonian()
        return np.broadcast_to(M, (len(times), *M.shape[1:]))

    def _edges(self, times: Array) -> Array:
        return np.union1d(times, self.breaks[(self.breaks > times[0]) & (self.breaks < times[-1])])

    def _panels(self, times: Array) -> Iterator[tuple[Array, Flow]]:
        """The edges of the mesh and the flows across its panels, in consecutive chunks."""
        edges = self._edges(times)
        length = chunk_length(panels.ORDER * self._hamiltonian(panels.nodes(edges[:2])[0, :1]).size)
        for chunk, M in panels.meshes(self._hamiltonian, edges, _entry_sizes, length):
            yield chunk, Flow.of(panels.propagate(M, np.diff(chunk))[1])

    def flows(self, times: Array) -> Iterator[tuple[slice, Flow]]:
        """The flow from each of the sorted ``times`` to the next, in consecutive chunks."""
        chunks = self._varying_flows(times) if self.time_varying else self._constant_flows(times)
        while True:
            with np.errstate(over="ignore", invalid="ignore"):
                if (chunk := next(chunks, None)) is None:
                    return
            at, flow = chunk
            if not (finite := np.isfinite(flow).all(axis=(0, 2, 3))).all():
                t0, t1 = times[at.start + finite.argmin() :][:2]
                raise EstlibError(f"the state overflows between t = {t0:.12g} and {t1:.12g}")
            yield chunk

    def _constant_flows(self, times: Array) -> Iterator[tuple[slice, Flow]]:
        for at in slices(len(times) - 1, chunk_length(self._exponential.M.size // 4)):
            flows, kinds, _ = self._doubled(times[at.start : at.stop + 1], np.inf)
            yield at, flows.take(kinds)

    def _varying_flows(self, times: Array) -> Iterator[tuple[slice, Flow]]:
        if times[-1] == times[0]:  # no time passes, so the coefficients may as well be constant
            terms = self.terms(times[:1])
            yield from Riccati(lambda _: terms, False, self.breaks).flows(times)
            return
        first, begun = 0, None  # `begun` is the flow from times[first] to the present chunk
        for edges, steps in self._panels(times):
            if begun is not None:
                edges, steps = np.append(times[first], edges), _concatenate([begun, steps])
            last = int(np.searchsorted(times, edges[-1], "right")) - 1
            ends = np.searchsorted(edges, times[first : last + 1])
            whole = steps.merged(np.append(ends, len(edges) - 1))
            if last > first:
                yield slice(first, last), Flow(*(M[:-1] for M in whole))
            first, begun = last, whole.take(np.array([-1]))

    def steps(self, times: Array, max_growth: float) -> tuple[Flow, NDArray[np.intp]]:
        """Consecutive flows, and how many of them lead up to each time."""
        if self.time_varying and times[-1] > times[0]:
            chunks, flows = zip(*self._panels(times), strict=True)
            starts = np.concatenate([edges[:-1] for edges in chunks])
            return _concatenate([*flows]), np.searchsorted(starts, times)

        flows, kinds, repeats = self._doubled(times, max_growth)
        size = 4 * repeats.sum() * self._exponential.M.size
        require_fits(size, f"following this system up to t = {times[-1]:g}")
        counts = repeats.astype(int)
        return flows.take(np.repeat(kinds, counts)), np.append(0, np.cumsum(counts))

    def _doubled(self, times: Array, max_growth: float) -> tuple[Flow, NDArray[np.intp], Array]:
        """A constant equation's flows, by a short step that is doubled again and again.

        Returns a flow for each distinct width, which of them each interval has, and how often the
        interval repeats it. That is once, unless the transition would grow past ``max_growth``.
        """
        exponential = self._exponential
        widths, kinds = np.unique(np.diff(times), return_inverse=True)
        halvings = np.ceil(np.log2(np.maximum(exponential.rate * widths / panels.REACH, 1)))
        flows, doubled = Flow.of(exponential(widths / 2**halvings)), halvings > 0
        while (short := np.flatnonzero(halvings)).size:
            if np.isfinite(max_growth):
                short = short[panels.rate(flows.transition[short]) <= max_growth]
                if not short.size:
                    break
            flows.extend(short, flows.take(short))
            halvings[short] -= 1
        if doubled.any() and not flows.information.any():
            # An entry that passes through zero within the rounding of the times is zero. The sine
            # of half a turn is one, and what rounding leaves of it would pass for information.
            n = flows.transition.shape[-1]
            speed = abs(exponential.M[n:, n:] @ flows.transition) * doubled[:, None, None]
            flows.transition[abs(flows.transition) < 16 * EPS * abs(times).max() * speed] = 0
        return flows, kinds, 2 ** halvings[kinds]
