"""Seeded sample paths of a system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_count, as_covariance, as_series, as_times, as_vector, require_fits
from estlib.core.coefficients import Coefficient, Coefficients, evaluate
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array, blocks, factor
from estlib.core.noise import NoiseLike
from estlib.core.sampling import sample_path
from estlib.core.systems import ContinuousSystem, System, as_system

Seed = int | np.random.Generator | None


class Simulation(NamedTuple):
    """The ``times``, the true state ``x`` and the readings ``y`` (in continuous time, ``z``)."""

    times: Array
    x: Array
    y: Array


def steps_of(system: System, noise: Coefficient, times: Array) -> tuple[Coefficients, Array]:
    """One discrete step for each time. A continuous system gets the state ``(x, z)``."""
    if not isinstance(system, ContinuousSystem):
        steps = np.arange(len(times))
        return system.coefficients(steps), evaluate(noise, steps, "noise")
    if times[0] != 0:
        raise EstlibError(
            f"times must start at 0, the time that mean0 and cov0 describe, but start at {times[0]}"
        )
    return sample_path(system, noise, times)


def as_input(value: ArrayLike | None, name: str, size: int, series: int, steps: int) -> Array:
    """An input of ``size`` components, with shape (1 or series, steps, size). None is zero."""
    if value is None:
        return np.zeros((1, steps, size))
    if not size:
        matrices = "B or D" if name == "u" else "E or F"
        raise EstlibError(
            f"{name} was given, but the system has no {matrices} for it to act through"
        )
    array = as_series(value, size, name, steps).reshape(-1, steps, size)
    if len(array) not in (1, series):
        raise EstlibError(f"{name} must have 1 or {series} series, got {len(array)}")
    return array


def simulate(
    system: System,
    noise: NoiseLike,
    times: ArrayLike,
    *,
    cov0: ArrayLike = 0,
    mean0: ArrayLike = 0,
    u: ArrayLike | None = None,
    v: ArrayLike | None = None,
    series: int | None = None,
    seed: Seed = None,
    draw: Callable[[np.random.Generator, tuple[int, ...]], Array] | None = None,
) -> Simulation:
    """Draw a path of a system. A continuous one is sampled exactly, with no discretisation error.

    Parameters
    ----------
    system : ContinuousSystem or DiscreteSystem
    noise : matrix or Noise
        The intensity or covariance of ``w``.
    times : int or shape (N,)
        The number of steps of a discrete system, or the times of a continuous one, from 0.
    cov0, mean0 : shapes (n, n) and (n,)
        The distribution of the initial state.
    u, v : shape (N, inputs) or (series, N, inputs), optional
        The known and the uncertain input, zero if left out. In continuous time each row holds
        until the next time.
    series : int, optional
        Draw this many independent paths, along a new first axis.
    seed : int or numpy.random.Generator, optional
    draw : function, optional
        ``draw(rng, shape)`` gives uncorrelated numbers of mean 0 and variance 1, which are
        scaled to the noise of each step. The default is Gaussian.

    Returns
    -------
    Simulation
        With ``.times``, ``.x`` of shape (N, n) and ``.y`` of shape (N, m).

    Examples
    --------
    >>> import estlib as el
    >>> el.simulate(el.DiscreteSystem(0.5, 2), el.Noise(0, 0), 3, mean0=4).y.ravel()
    array([8., 4., 2.])
    """
    system = as_system(system)
    n, m, paths = system.states, system.outputs, 1 if series is None else as_count(series, "series")
    if system.continuous and np.ndim(times) == 0:
        raise EstlibError(f"a continuous system needs a vector of times, got {times!s}")
    N = np.size(times) if np.ndim(times) else as_count(times, "times")
    require_fits(2 * paths * N * (n + m + system.noises), f"{paths:,} paths of {N:,} steps")
    grid = as_times(times) if np.ndim(times) else np.arange(N, dtype=float)
    c, cov = steps_of(system, system.noise_matrix(noise), grid)
    mean, root = as_vector(mean0, n, "mean0"), factor(as_covariance(cov0, n, "cov0"))
    rng, draw = np.random.default_rng(seed), draw or np.random.Generator.standard_normal

    # Time comes first while stepping. Row k of `path` is y[k], then x[k+1].
    x = np.zeros((paths, c.A.shape[-1]))
    x[:, :n] = first = mean + draw(rng, (paths, n)) @ root.T
    path = draw(rng, (N, paths, cov.shape[-1])) @ (blocks([[c.H], [c.G]]) @ factor(cov)).mT
    for name, value, effect in (("u", u, blocks([[c.D], [c.B]])), ("v", v, blocks([[c.F], [c.E]]))):
        path += as_input(value, name, effect.shape[-1], paths, N).swapaxes(0, 1) @ effect.mT
    state = blocks([[c.C], [c.A]]).mT
    for k in range(N):
        path[k] += x @ state[min(k, len(state) - 1)]
        x = path[k, :, m:]
    states = np.concatenate([first[None], path[:-1, :, m : m + n]]).swapaxes(0, 1)
    which = 0 if series is None else slice(None)
    return Simulation(grid, states[which], path[..., :m].swapaxes(0, 1)[which])
