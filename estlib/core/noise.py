"""The covariance or intensity of the random noise ``w``."""

from dataclasses import dataclass

import numpy as np

from estlib.core.checks import as_array, as_covariance, as_matrix, precision
from estlib.core.coefficients import (
    Coefficient,
    CoefficientLike,
    Reader,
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
Split = tuple[int, int | None]  # the components of w, and how many are measurement noise, if known


def as_noise(
    noise: NoiseLike, split: Split, name: str, continuous: bool, read: Reader = as_covariance
) -> Coefficient:
    """The matrix of a noise, which ``read`` has checked."""
    size = split[0]
    if not isinstance(noise, Noise):
        return as_coefficient(noise, size, name, continuous, read)
    p = size - (m := measured_in(noise, split, name))
    cross = np.zeros((p, m)) if noise.cross is None else noise.cross
    parts = {
        f"{name}.{key}": as_coefficient(part, shape, f"{name}.{key}", continuous, reader)
        for key, part, shape, reader in [
            ("process", noise.process, p, read),
            ("measurement", noise.measurement, m, read),
            ("cross", cross, (p, m), as_matrix),
        ]
    }
    common_steps(parts)
    kind = np.result_type(*map(precision, (noise.process, noise.measurement, cross)))

    def joint(Q: Array, R: Array, S: Array) -> Array:
        whole, label = blocks([[Q, S], [S.mT, R]]), f"{name} with its cross term"
        return read(whole.astype(kind), size, label, stack=True) if S.any() else whole

    return combine(joint, *parts.values())


def measured_in(noise: Noise, split: Split, name: str) -> int:
    """How many components are measurement noise. If ``split`` does not say, the parts must."""
    size, m = split[0], split[1] or _size(noise.measurement, f"{name}.measurement")
    if m is None and (own := _size(noise.process, f"{name}.process")) is not None:
        m = size - own
    if m is None and size != 2:
        raise EstlibError(
            f"{name} does not say which of {size} noises are measurement noise: "
            "give one of its parts as a vector or a matrix"
        )
    if not 0 < (m := 1 if m is None else m) < size:
        raise EstlibError(f"the two parts of {name} must have {size} components between them")
    return m


def _size(value: CoefficientLike, name: str) -> int | None:
    """The number of components that a covariance implies: None for a scalar."""
    shape = as_array(value(0.0) if callable(value) else value, name).shape
    return shape[-1] if shape else None
