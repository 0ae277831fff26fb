"""Exact discrete equivalents of a continuous system. Inputs are held between the times."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from estlib.core.chunks import join_chunks
from estlib.core.coefficients import Coefficient, Coefficients, evaluate
from estlib.core.errors import EstlibError
from estlib.core.flow import Riccati, RiccatiTerms
from estlib.core.growth import warn_of_growth
from estlib.core.linalg import Array, blocks, outer, scales, symmetric
from estlib.core.noise import UNCORRELATED, PerReading

Steps = tuple[Coefficients, Array]  # a discrete system's matrices, and its noise covariances
Chunks = Iterator[tuple[slice, Steps]]  # consecutive steps, a few at a time


class Model(Protocol):
    """What sampling reads of a continuous system."""

    states: int
    outputs: int
    known_inputs: int
    uncertain_inputs: int
    time_varying: bool
    breaks: Array

    def coefficients(self, times: Array, missing: Any = False) -> Coefficients: ...


def motion_of(system: Model, noise: Coefficient, path: bool) -> Riccati:
    """The equation of ``(x, u, v)``, or with ``path`` of ``(x, z, u, v)``, as one unread state."""
    n, m = system.states, system.outputs * path
    held = system.known_inputs + system.uncertain_inputs
    size = n + m + held
    intensity = noise.between() if isinstance(noise, PerReading) else noise

    def terms(t: Array) -> RiccatiTerms:
        c, still = system.coefficients(t, missing=not path), np.zeros((held, size))
        z = [c.C[:, :m], np.zeros((m, m)), c.D[:, :m], c.F[:, :m]]
        A = blocks([[c.A, np.zeros((n, m)), c.B, c.E], z, [still]])
        G = blocks([[c.G], [c.H[:, :m]], [np.zeros((held, c.G.shape[-1]))]])
        Q = symmetric(G @ evaluate(intensity, t, "noise") @ G.mT)
        return RiccatiTerms(A, Q, np.zeros((1, size, size)))

    return Riccati(terms, system.time_varying or callable(intensity), system.breaks)


def _moves(
    system: Model, noise: Coefficient, times: Array, path: bool, warn: bool
) -> Iterator[tuple[slice, Array, Array]]:
    """The transition from each time to the next, in the moving rows, and the noise that it adds."""
    size = system.states + system.outputs * path
    for at, flow in motion_of(system, noise, path).flows(times):
        warn = warn and not warn_of_growth(flow.transition[:, :size, :size], times[at.start :])
        yield at, flow.transition[:, :size], flow.noise[:, :size, :size]


def sample_increments(system: Model, noise: Coefficient, times: Array) -> Chunks:
    """The steps from each time to the next, with ``y[k] = z(times[k+1]) - z(times[k])``."""
    n, m = system.states, system.outputs
    edges = [n, n + m, n + m + system.known_inputs]
    G, H = np.split(np.eye(n + m)[None], [n], axis=1)
    for at, transition, cov in _moves(system, noise, times, path=True, warn=True):
        A, _, B, E = np.split(transition[:, :n], edges, axis=-1)
        C, _, D, F = np.split(transition[:, n:], edges, axis=-1)
        yield at, (Coefficients(A, B, C, D, E, F, G, H), cov)


def sample_path(system: Model, noise: Coefficient, times: Array, warn: bool = True) -> Chunks:
    """One step for each time, with the state ``(x, z)``, of which ``z`` is read exactly.

    Unlike the increments, this form loses nothing when a value of ``z`` is missing.
    """
    still = path_reading(system)
    for at, transition, cov in _moves(system, noise, np.append(times, times[-1]), True, warn):
        yield at, with_move(still, transition, cov)


def sample_points(
    system: Model, noise: Coefficient, times: Array, missing: Any = False, warn: bool = True
) -> Chunks:
    """One step for each time, with ``y[k]`` read at that instant. The last step takes no time.

    A reading that is ``missing`` needs no variance.
    """
    missing = np.broadcast_to(missing, (len(times), system.outputs))
    for at, transition, cov in _moves(system, noise, np.append(times, times[-1]), False, warn):
        still = point_readings(system, noise, times[at], at.start, missing[at])
        yield at, with_move(still, transition, cov)


def sample_parts(system: Model, parts: Iterable[Array], times: Array) -> Iterator[Array]:
    """For each part of the noise, the noise of the steps of ``sample_points``: (N, n + m, n + m).

    The map is linear, so a part may be any symmetric matrix. Whatever correlates the process with
    the readings is left out.
    """
    n, count, grid = system.states, len(times), np.append(times, times[-1])
    H = system.coefficients(times, missing=True).H
    for part in parts:
        cov = np.zeros((count, n + H.shape[1], n + H.shape[1]))
        cov[:, n:, n:] = symmetric(H @ part @ H.mT)
        for at, _, added in _moves(system, part, grid, path=False, warn=False):
            cov[at, :n, :n] = added
        yield cov


def joined(chunks: Chunks, count: int) -> Steps:
    """All ``count`` steps. A stack that is constant may have the length 1."""
    *c, cov = join_chunks(((at, (*c, cov)) for at, (c, cov) in chunks), count)
    return Coefficients(*c), cov


def path_reading(system: Model) -> Steps:
    """The reading of ``z`` from the state ``(x, z)``, as a step that takes no time."""
    n, size = system.states, system.states + system.outputs
    one, inputs = np.eye(size)[None], (system.known_inputs, system.uncertain_inputs)
    B, E = (np.zeros((1, size, width)) for width in inputs)
    c = Coefficients(one, B, one[:, n:], B[:, n:], E, E[:, n:], one, 0 * one[:, n:])
    return c, 0 * one


def point_readings(
    system: Model, noise: Coefficient, times: Array, first: int, missing: Any = False
) -> Steps:
    """The readings at ``times``, numbered from ``first``, as steps that take no time."""
    n, c = system.states, system.coefficients(times, missing)
    if isinstance(noise, PerReading):
        W = noise.at_readings(c, times, first, missing)
    else:
        W = evaluate(noise, times, "noise")
    GH = blocks([[c.G], [c.H]])
    cov = symmetric(GH @ W @ GH.mT)
    if (abs(cov / outer(scales(cov)))[:, :n, n:] > 1e-12).any():
        raise EstlibError(UNCORRELATED)
    cov[:, :n] = cov[:, :, :n] = 0
    G, H = np.split(np.eye(cov.shape[-1])[None], [n], axis=1)
    return c._replace(A=G[..., :n], B=0 * c.B[:1], E=0 * c.E[:1], G=G, H=H), cov


def with_move(still: Steps, transition: Array, added: Array) -> Steps:
    """Readings that take no time, each followed by a move that ``motion_of`` has given."""
    (c, reading), size = still, added.shape[-1]
    cov, known = np.empty((len(added), *reading.shape[1:])), size + c.B.shape[-1]
    cov[:] = reading
    cov[:, :size, :size] = added
    A, B, E = transition[..., :size], transition[..., size:known], transition[..., known:]
    return Coefficients(A, B, c.C, c.D, E, c.F, c.G, c.H), cov
