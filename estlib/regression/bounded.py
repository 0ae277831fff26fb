"""The minimax linear estimate of a parameter that lies in a box."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_array, as_vector, position, precision
from estlib.core.errors import EstlibError
from estlib.core.linalg import AGREEMENT, Array, diagonal, outer, scales
from estlib.core.results import Estimate
from estlib.regression.batch import estimate_parameters


def box_minimax(
    X: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike,
    bounds: ArrayLike,
    *,
    basis: ArrayLike | None = None,
    truncate: bool = False,
) -> Estimate:
    """Shrink the Gauss–Markov estimate, given that ``h`` lies in a box around zero.

    This is Fiske and Root's (5.13): see :doc:`/book/parameters/bounded`. No linear estimate has a
    smaller worst case if the box is aligned with the eigenvectors of the Gauss–Markov covariance.
    Any other box is first enclosed in one that is, so one more reading can then raise ``mse``.

    Parameters
    ----------
    X, y, noise
        As for :func:`gauss_markov`.
    bounds : a number or shape (p,)
        The largest magnitude of each coordinate of ``h``.
    basis : shape (p, p)
        Orthonormal columns, along which those coordinates are taken. By default, ``h``'s own axes.
    truncate
        Move the estimate to the nearest point of the given box, as in (5.16). This never adds to
        the error. ``mse``, ``cov`` and ``gain`` remain those of the linear estimate.

    Returns
    -------
    Estimate
        ``mse`` bounds the mean squared error for every ``h`` in the box, whatever the rank.
        ``cov`` is the error's second moment, averaged over the corners of the aligned box.

    Examples
    --------
    >>> import estlib as el
    >>> el.box_minimax([1], [3], noise=1, bounds=2)
    <Estimate: [2.4], mse=0.8, rank=1>
    """
    unbiased, seen, _ = estimate_parameters(X, y, noise)
    p = len(seen)
    bounds = as_vector(bounds, p, "bounds")
    if (bad := bounds < 0).any():
        raise EstlibError(f"bounds{position(bad)} must not be negative, got {bounds[bad][0]}")
    tol = max(AGREEMENT, 8 * float(np.finfo(precision(basis)).eps))
    basis = np.eye(p) if basis is None else as_array(basis, "basis", real=False)
    if basis.shape != (p, p):
        raise EstlibError(f"basis must have shape ({p}, {p}), got {basis.shape}")
    if (fault := abs(basis.conj().T @ basis - np.eye(p)).max()) > tol:
        raise EstlibError(f"basis must have orthonormal columns, but is off by {fault:.2g}")

    # The kernel is given an eigenvalue of its own, so that no axis straddles it.
    marked = unbiased.cov + (2 * unbiased.mse or 1) * (np.eye(p) - seen)
    turn = _eigenvectors(basis.conj().T @ marked @ basis)
    axes, square = basis @ turn, (bounds @ abs(turn)) ** 2
    variance = np.maximum(diagonal(axes.conj().T @ unbiased.cov @ axes).real, 0)
    visible = np.linalg.norm(seen @ axes, axis=0) > 0.5
    total = np.where(square > 0, square + variance, 1)
    risk = square * np.where(visible, variance / total, 1)
    shrink = axes * (visible * square / total) @ axes.conj().T
    value = shrink @ unbiased.value
    if truncate:
        along = basis.conj().T @ value
        value = basis @ (np.sign(along) * np.minimum(abs(along), bounds))
    cov, gain = axes * risk @ axes.conj().T, partial(np.matmul, shrink, unbiased.gain)
    return replace(unbiased, value=value, cov=cov, mse=float(risk.sum()), _gain=gain)


def _eigenvectors(cov: Array) -> Array:
    """Eigenvectors that follow the coordinate axes wherever equal eigenvalues leave a choice."""
    cov = np.where(abs(cov) > 1e-12 * outer(scales(cov.real)), cov, 0)
    values, vectors = np.linalg.eigh(cov)
    groups = np.hsplit(vectors, np.flatnonzero(np.diff(values) > 1e-10 * abs(values[1:])) + 1)
    return np.hstack([V @ np.linalg.eigh(V.conj().T * np.arange(len(V)) @ V)[1] for V in groups])
