"""Turn what users pass into float64 arrays, or say what is wrong with it."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estlib.core.errors import EstlibError
from estlib.core.linalg import EPS, Array, diagonal, outer, scales, symmetric

MAX_BYTES = 4 * 2**30


def position(where: NDArray[np.bool_]) -> str:
    """The index of the first true entry, as it is written after an array's name."""
    return str(np.argwhere(where)[0].tolist()) if np.ndim(where) else ""


def pandas_index(value: object) -> Any:
    """The index of a Series or DataFrame, and None for anything else."""
    pandas = sys.modules.get("pandas")
    return value.index if pandas and isinstance(value, pandas.Series | pandas.DataFrame) else None


def require_fits(entries: float, what: str) -> None:
    """Refuse to allocate more than ``MAX_BYTES`` of float64 for one result."""
    if 8 * entries > MAX_BYTES:
        raise EstlibError(
            f"{what} would take {8 * entries / 2**30:,.1f} GiB; "
            f"the limit is {MAX_BYTES // 2**30} GiB"
        )


def _with_nan(value: Any) -> NDArray[Any]:
    """An array in which masked entries and ``pd.NA`` have become NaN."""
    masked = np.ma.isMaskedArray
    if masked(value) or (isinstance(value, list | tuple) and any(map(masked, value))):
        value = np.ma.stack(value) if not masked(value) else value
        return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))
    array = np.asarray(value)
    if array.dtype == object and (pandas := sys.modules.get("pandas")):
        return np.where(pandas.isna(array), np.nan, array)
    return array


def as_array(value: ArrayLike, name: str, *, missing: bool = False, real: bool = True) -> Array:
    """A read-only float64 copy of ``value``. NaN is allowed only if ``missing`` is set.

    Unless ``real`` is set, complex input is allowed too, and becomes complex128.
    """
    try:
        raw = _with_nan(value)
        if raw.dtype.kind not in "biufO" + "c" * (not real):
            raise TypeError(f"got {'text' if raw.dtype.kind in 'US' else raw.dtype}")
        array = np.array(raw, dtype=complex if raw.dtype.kind == "c" else float, order="C")
    except (TypeError, ValueError) as error:
        raise EstlibError(f"{name} must be an array of {'real ' * real}numbers: {error}") from None
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        hint = "; mark a missing value with NaN" if missing else ""
        raise EstlibError(
            f"{name} must be finite, but {name}{position(bad)} is {array[bad][0]}{hint}"
        )
    array.flags.writeable = False
    return array


def as_number(value: ArrayLike, name: str, *, positive: bool = False) -> float:
    """One finite number."""
    array = as_array(value, name)
    if array.ndim or (positive and array <= 0):
        raise EstlibError(f"{name} must be one {'positive ' * positive}number, got {value!s}")
    return float(array)


def as_count(value: ArrayLike, name: str) -> int:
    """One positive whole number."""
    number = as_number(value, name, positive=True)
    if not number.is_integer():
        raise EstlibError(f"{name} must be a whole number, got {value!s}")
    return int(number)


def as_vector(value: ArrayLike, size: int, name: str) -> Array:
    """A vector of ``size`` entries. A scalar stands for all of them."""
    array = as_array(value, name)
    if array.shape not in [(), (size,)]:
        raise EstlibError(f"{name} must have shape ({size},), got {array.shape}")
    return np.broadcast_to(array, size)


def as_matrix(
    value: ArrayLike, name: str, rows: int | None, columns: int | None, *, stack: bool = False
) -> Array:
    """A matrix, or with ``stack`` also a stack of them. A size of None is free.

    A vector is a column if the number of rows is fixed and it fits, and otherwise a row.
    """
    given = array = as_array(value, name)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if array.size == rows else (1, -1))
    if (
        array.ndim > 2 + stack
        or array.size == 0
        or rows not in (None, array.shape[-2])
        or columns not in (None, array.shape[-1])
    ):
        shape = f"({rows or 'any'}, {columns or 'any'})"
        also = ", or be a stack of such matrices with time first" if stack else ""
        raise EstlibError(f"{name} must have shape {shape}{also}, got {given.shape}")
    return array


def as_covariance(value: ArrayLike, size: int, name: str, *, stack: bool = False) -> Array:
    """A symmetric positive semidefinite matrix. A scalar or a vector gives its diagonal.

    Faults no larger than rounding are mended; anything larger is an error.
    """
    array = as_array(value, name)
    if array.shape in [(), (size,)]:
        array = array * np.eye(size)
        if (array >= 0).all():
            array.flags.writeable = False
            return array
    if array.ndim not in (2, 2 + stack) or array.shape[-2:] != (size, size) or not array.size:
        raise EstlibError(
            f"{name} must be a number, {size} variances or a matrix of shape ({size}, {size}), "
            f"got shape {array.shape}"
        )
    eps = float(np.finfo(np.float32).eps) if getattr(value, "dtype", None) == np.float32 else EPS
    rounding = 16 * size * eps * abs(array).max(axis=(-2, -1), keepdims=True)
    spread = outer(np.sqrt(abs(diagonal(array))))
    lopsided = abs(array - array.mT) > np.maximum(rounding, 1e-10 * spread)
    if lopsided.any():
        raise EstlibError(
            f"{name} must be symmetric, but {name}{position(lopsided)} is "
            f"{array[lopsided][0]:.6g} and its mirror image is {array.mT[lopsided][0]:.6g}"
        )
    cov = _semidefinite(symmetric(array), rounding, name)
    cov.flags.writeable = False
    return cov


def _semidefinite(M: Array, rounding: Array, name: str) -> Array:
    """``M`` without the negative part that rounding can explain."""
    M = np.where(~outer(diagonal(M) > 0) & (abs(M) <= rounding), 0.0, M)
    # Correlations come first, so that small variances beside large ones stay untouched.
    suspect = np.linalg.eigvalsh(M / outer(scales(M)))[..., 0] < -1e-12
    suspect |= ((diagonal(M) <= 0) & M.any(axis=-1)).any(axis=-1)
    if not suspect.any():
        return M
    values, vectors = np.linalg.eigh(M)
    indefinite = suspect & (values[..., 0] < -rounding[..., 0, 0])
    if indefinite.any():
        raise EstlibError(
            f"{name}{position(indefinite)} must be positive semidefinite, "
            f"but has the eigenvalue {values[..., 0][indefinite][0]:.6g}"
        )
    mended = symmetric(vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT)
    return np.where(suspect[..., None, None], mended, M)


def as_series(
    value: ArrayLike, size: int, name: str, *, steps: int | None = None, missing: bool = False
) -> Array:
    """Rows of ``size`` components, time first: shape (N, size) or (series, N, size)."""
    given = array = as_array(value, name, missing=missing)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if size == 1 else (1, -1))
    N = steps or "N"
    if array.ndim > 3 or not array.size or array.shape[-2:] != (steps or array.shape[-2], size):
        raise EstlibError(
            f"{name} must have shape ({N}, {size}), time first, or (series, {N}, {size}); "
            f"got {given.shape}"
        )
    return array


def as_times(value: ArrayLike, name: str = "times", *, steps: int | None = None) -> Array:
    """A vector of times that never decrease."""
    times = np.atleast_1d(as_array(value, name))
    if times.shape != (steps or times.size,) or not times.size:
        raise EstlibError(f"{name} must have shape ({steps or 'N'},), got {times.shape}")
    if (backwards := np.flatnonzero(np.diff(times) < 0)).size:
        k = backwards[0] + 1
        raise EstlibError(
            f"{name} must be sorted, but {name}[{k}] = {times[k]} follows {times[k - 1]}"
        )
    return times
