"""Exact discrete equivalents of a continuous system. Inputs are held between the times."""

from typing import Protocol

import numpy as np

from estlib.core.coefficients import Coefficient, Coefficients, evaluate
from estlib.core.errors import EstlibError
from estlib.core.flow import Riccati, Terms
from estlib.core.linalg import Array, blocks, outer, scales, symmetric

Steps = tuple[Coefficients, Array]  # a discrete system's matrices, and its noise covariances


class Model(Protocol):
    """What sampling reads of a continuous system."""

    states: int
    outputs: int
    known_inputs: int
    uncertain_inputs: int
    time_varying: bool
    breaks: Array

    def coefficients(self, times: Array) -> Coefficients: ...


def sample_increments(system: Model, noise: Coefficient, times: Array) -> Steps:
    """The steps from each time to the next, with ``y[k] = z(times[k+1]) - z(times[k])``."""
    n, m, known = system.states, system.outputs, system.known_inputs
    held = known + system.uncertain_inputs
    size = n + m + held

    def terms(t: Array) -> Terms:
        # (x, z, u, v) is one unobserved state, in which u and v stand still.
        c, still = system.coefficients(t), np.zeros((held, size))
        A = blocks([[c.A, np.zeros((n, m)), c.B, c.E], [c.C, np.zeros((m, m)), c.D, c.F], [still]])
        G = blocks([[c.G], [c.H], [np.zeros((held, c.G.shape[-1]))]])
        return Terms(
            A, symmetric(G @ evaluate(noise, t, "noise") @ G.mT), np.zeros((1, size, size))
        )

    flow = Riccati(terms, system.time_varying or callable(noise), system.breaks).flow(times)
    edges = [n, n + m, n + m + known]
    A, _, B, E = np.split(flow.transition[:, :n], edges, axis=-1)
    C, _, D, F = np.split(flow.transition[:, n : n + m], edges, axis=-1)
    G, H = np.split(np.eye(n + m)[None], [n], axis=1)
    return Coefficients(A, B, C, D, E, F, G, H), flow.noise[:, : n + m, : n + m]


def sample_points(system: Model, noise: Coefficient, times: Array) -> Steps:
    """One step for each time, with ``y[k]`` read at that instant. The last step takes no time."""
    n, c, W = system.states, system.coefficients(times), evaluate(noise, times, "noise")
    GH = blocks([[c.G], [c.H]])
    joint = symmetric(GH @ W @ GH.mT)
    if (abs(joint / outer(scales(joint)))[:, :n, n:] > 1e-12).any():
        raise EstlibError(
            "point readings need measurement noise that is uncorrelated with the process noise"
        )
    step, cov = sample_increments(system, noise, np.append(times, times[-1]))
    cov[:, :n, n:], cov[:, n:, :n], cov[:, n:, n:] = 0, 0, joint[:, n:, n:]
    C, D, F = (np.broadcast_to(M, (len(times), *M.shape[1:])) for M in (c.C, c.D, c.F))
    return step._replace(C=C, D=D, F=F), cov


def sample_path(system: Model, noise: Coefficient, times: Array) -> Steps:
    """One step for each time, with the state ``(x, z)``, of which ``z`` is read exactly.

    Unlike the increments, this form loses nothing when a value of ``z`` is missing.
    """
    n, m = system.states, system.outputs
    c, cov = sample_increments(system, noise, np.append(times, times[-1]))
    A = blocks([[c.A, np.zeros((n, m))], [c.C, np.eye(m)]])
    B, E, G = blocks([[c.B], [c.D]]), blocks([[c.E], [c.F]]), blocks([[c.G], [c.H]])
    D, F, H = (np.zeros((1, m, M.shape[-1])) for M in (B, E, G))
    return Coefficients(A, B, c.H, D, E, F, G, H), cov
