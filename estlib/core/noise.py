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
from estlib.core.errors import EstlibError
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
    noise: NoiseLike, size: int, measured: int | None, continuous: bool, name: str = "noise"
) -> Coefficient:
    """The checked matrix of a noise with ``size`` components.

    The last ``measured`` are measurement noise. If that is None, a ``Noise`` must tell by itself.
    """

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
    m = measured or _size(noise.measurement, measurement)
    if m is None and (own := _size(noise.process, process)) is not None:
        m = size - own
    if m is None and size != 2:
        raise EstlibError(
            f"{name} does not say where the {size} columns of G and H divide into process and "
            "measurement noise: give one of its parts as a vector or a matrix"
        )
    m = 1 if m is None else m
    p = size - m
    if min(p, m) < 1:
        raise EstlibError(f"the two parts of {name} must have {size} components between them")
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
