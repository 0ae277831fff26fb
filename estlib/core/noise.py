"""The covariance or intensity of the random noise ``w``."""

from dataclasses import dataclass

import numpy as np

from estlib.core.checks import as_array, as_covariance, as_matrix
from estlib.core.coefficients import (
    Coefficient,
    CoefficientLike,
    as_coefficient,
    combine,
    common_steps,
)
from estlib.core.linalg import Array, blocks


@dataclass(frozen=True, eq=False)
class Noise:
    """Process noise stacked on measurement noise: ``[[process, cross], [cross', measurement]]``.

    Parameters
    ----------
    process, measurement : number, vector of variances, or matrix
        Covariances for a discrete system, intensities for a continuous one. To vary in time,
        give a stack with time first (discrete) or a function of ``t`` (continuous).
    cross : matrix, optional
        The covariance of the process noise (rows) with the measurement noise (columns).

    Examples
    --------
    >>> import estlib as el
    >>> el.DiscreteSystem(1, 1).noise_matrix(el.Noise(2, 3, cross=1))
    array([[2., 1.],
           [1., 3.]])
    """

    process: CoefficientLike
    measurement: CoefficientLike
    cross: CoefficientLike | None = None


NoiseLike = Noise | CoefficientLike


def as_noise(
    noise: NoiseLike, size: int, outputs: int, continuous: bool, name: str = "noise"
) -> Coefficient:
    """The checked matrix of a noise with ``size`` components, for a system with ``outputs``."""

    def covariance(value: CoefficientLike, size: int, name: str) -> Coefficient:
        return as_coefficient(
            value,
            name,
            lambda M, name: as_covariance(M, size, name, stack=not continuous),
            continuous,
        )

    if not isinstance(noise, Noise):
        return covariance(noise, size, name)

    process, measurement = f"{name}.process", f"{name}.measurement"
    m = _size(noise.measurement, measurement)
    p = _size(noise.process, process)
    # The parts split w where their own sizes say, if those add up; else after the outputs.
    if m is None or p is None or p + m != size:
        m = min(outputs, size - 1)
    p = size - m
    parts = {
        process: covariance(noise.process, p, process),
        measurement: covariance(noise.measurement, m, measurement),
        f"{name}.cross": as_coefficient(
            np.zeros((p, m)) if noise.cross is None else noise.cross,
            f"{name}.cross",
            lambda M, name: as_matrix(M, name, p, m, stack=not continuous),
            continuous,
        ),
    }
    common_steps(parts)

    def joint(Q: Array, R: Array, S: Array) -> Array:
        whole = blocks([[Q, S], [S.mT, R]])
        return (
            as_covariance(whole, size, f"{name} with its cross term", stack=True)
            if S.any()
            else whole
        )

    return combine(joint, *parts.values())


def _size(value: CoefficientLike, name: str) -> int | None:
    """The number of components that a covariance implies: None for a scalar."""
    shape = as_array(value(0.0) if callable(value) else value, name).shape
    return shape[-1] if shape else None
