"""Matrices that may depend on time: one matrix, a stack of them, or a function of ``t``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_covariance
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array

Coefficient = Array | Callable[[float], Array]
CoefficientLike = ArrayLike | Callable[[float], ArrayLike]
Reader = Callable[..., Array]


class Coefficients(NamedTuple):
    """A system's matrices at some times. Each is a stack, of length 1 if it is constant."""

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    F: Array
    G: Array
    H: Array


def as_coefficient(
    value: CoefficientLike, size: Any, name: str, continuous: bool, read: Reader = as_covariance
) -> Coefficient:
    """Apply ``read(value, size, name)`` now to an array, and at every call to a function."""
    if not callable(value):
        return read(value, size, name, stack=not continuous)
    if not continuous:
        raise EstlibError(f"{name} is a function; a discrete system takes a stack, time first")
    shape = read(value(0.0), size, f"{name}(0)").shape

    def checked(t: float) -> Array:
        matrix = read(value(t), size, f"{name}({t:g})")
        if matrix.shape != shape:
            raise EstlibError(f"{name}({t:g}) has shape {matrix.shape}, but {name}(0) has {shape}")
        return matrix

    return checked


def shape_of(coefficient: Coefficient) -> tuple[int, ...]:
    """The rows and columns of a coefficient."""
    return (coefficient(0.0) if callable(coefficient) else coefficient).shape[-2:]


def combine(operation: Callable[..., Array], *parts: Coefficient) -> Coefficient:
    """The coefficient that is ``operation(*parts)`` at every time."""
    if any(map(callable, parts)):
        return lambda t: operation(*(part(t) if callable(part) else part for part in parts))
    return operation(*parts)


def evaluate(coefficient: Coefficient, times: Any, name: str) -> Array:
    """A stack with the coefficient at each time or step, of length 1 if it is constant."""
    if callable(coefficient):
        return np.stack([coefficient(float(t)) for t in np.ravel(times)])
    if coefficient.ndim == 2:
        return coefficient[None]
    if (steps := np.ravel(times)).dtype.kind not in "iu" or steps.min() < 0:
        raise EstlibError(f"times must be integer steps, from 0, got {steps}")
    if (last := int(steps.max())) >= len(coefficient):
        raise EstlibError(f"{name} covers {len(coefficient)} steps, but {last + 1} are needed")
    return coefficient[steps]


def common_steps(named: dict[str, Coefficient]) -> int | None:
    """The length that the stacks among these coefficients share, or None if there is none."""
    lengths = {name: len(M) for name, M in named.items() if not callable(M) and M.ndim == 3}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise EstlibError(f"stacks must have one length, but {found}")
    return next(iter(lengths.values()), None)
