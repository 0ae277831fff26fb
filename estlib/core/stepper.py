"""The steps of a continuous system one at a time, for readings that arrive one at a time."""

import math
from typing import Any

import numpy as np

from estlib.core import panels
from estlib.core.coefficients import Coefficient
from estlib.core.errors import EstlibError
from estlib.core.growth import MAX_RATIO, warn_of_growth
from estlib.core.linalg import Array
from estlib.core.noise import PerReading
from estlib.core.sampling import Steps, motion_of, path_reading, point_readings, with_move
from estlib.core.systems import ContinuousSystem


class Stepper:
    """Gives single rows of what ``steps_of`` gives. It prepares what a constant system allows."""

    def __init__(self, system: ContinuousSystem, noise: Coefficient) -> None:
        self.system, self.noise, self.path = system, noise, system.readings == "path"
        self.size = system.states + system.outputs * self.path
        self.still = path_reading(system) if self.path else None
        self.series: dict[int, Array] = {}  # Taylor's terms, by the exponent of the unit of time
        motion, start = motion_of(system, noise, self.path), np.zeros(1)
        self.hamiltonian = None if motion.time_varying else motion.terms(start).hamiltonian()[0]
        if self.hamiltonian is None:
            return
        self.rate = float(panels.rate(self.hamiltonian))
        if not self.path:
            self.still = point_readings(system, noise, start, 0, missing=True)
        if isinstance(noise, PerReading):
            self.sensor = system.coefficients(start).H[0, :, -noise.measurement.shape[-1] :]

    def __call__(self, t0: float, t1: float, k: int = 0, missing: Any = False) -> Steps:
        """Reading number ``k`` at ``t0``, then the move to ``t1``, as stacks of length 1.

        The components of the reading that are ``missing`` need no variance.
        """
        if not t0 <= t1:
            raise EstlibError(f"times must be sorted, but {t1:.12g} follows {t0:.12g}")
        noise, still, size = self.noise, self.still, self.size
        own = noise.known(k) if isinstance(noise, PerReading) else None
        if still is None or (isinstance(noise, PerReading) and own is None):
            still, own = point_readings(self.system, noise, np.array([t0]), k, missing), None
        transition, added = self._move(t0, t1)
        c, cov = with_move(still, transition[None, :size], added[None, :size, :size])
        if own is not None:
            cov[0, size:, size:] = self.sensor.dot(own).dot(self.sensor.T)
        return c, cov

    def _move(self, t0: float, t1: float) -> tuple[Array, Array]:
        if self.hamiltonian is not None:
            halvings = max(math.frexp(self.rate * (t1 - t0) / panels.REACH)[1], 0)
            transition, added = self._short(math.ldexp(t1 - t0, -halvings))
            if halvings:
                with np.errstate(over="ignore", invalid="ignore"):
                    for _ in range(halvings):
                        added = added + transition.dot(added).dot(transition.T)
                        transition = transition.dot(transition)
            # This sum is large if a mode has grown much, whatever the units.
            if not halvings or np.vdot(abs(transition), abs(transition.T)) <= MAX_RATIO:
                return transition, (added + added.T) / 2
        return self._checked(t0, t1)

    def _short(self, width: float) -> tuple[Array, Array]:
        """The move over one panel, by Van Loan's formula."""
        assert self.hamiltonian is not None
        fraction, exponent = math.frexp(width) if width else (0.0, -1000)
        if (series := self.series.get(exponent)) is None:
            series = panels.taylor_terms(self.hamiltonian * 2.0**exponent)
            series = self.series[exponent] = series[:, series.shape[1] // 2 :].copy()
        count, size, _ = series.shape
        rows = (fraction ** np.arange(count)).dot(series.reshape(count, -1)).reshape(size, -1)
        return rows[:, size:], rows[:, :size].dot(rows[:, size:].T)

    def _checked(self, t0: float, t1: float) -> tuple[Array, Array]:
        """The move by the route of a whole run, which notices overflow and lost modes."""
        times = np.array([t0, t1])
        ((_, flow),) = motion_of(self.system, self.noise, self.path).flows(times)
        warn_of_growth(flow.transition[:, : self.size, : self.size], times)
        return flow.transition[0], flow.noise[0]
