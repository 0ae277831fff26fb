import numpy as np
import pytest
from information_set import Batch
from scipy import integrate, optimize
from scipy.special import ndtr

from estlib.published import ananev


def batch(t):
    weights = ananev.WEIGHT * np.eye(2), ananev.input_weight()
    return Batch(ananev.system(), ananev.noise(), *weights, t)


def test_the_printed_figure_is_the_undisturbed_probability():
    (figure,) = ananev.figures()
    assert figure.reproduced
    assert figure.exact < figure.recomputed - 0.09


def test_the_input_weight_is_the_printed_one():
    h, q = ananev.SPACING, ananev.WEIGHT
    Q = 12 * q * np.array([[h**-3, -(h**-2) / 2], [-(h**-2) / 2, 1 / (3 * h)]])
    np.testing.assert_allclose(ananev.input_weight()[:2, :2], Q)


@pytest.mark.parametrize("t", [15, 20, 30])
def test_the_minimum_agrees_with_batch_matrices_and_plain_quadrature(t):
    b = batch(t)
    white = np.linalg.inv(np.linalg.cholesky(b.shape))
    variances, axes = np.linalg.eigh(white @ b.cov @ white.T)
    L, (narrow, wide) = axes.T @ white @ np.linalg.cholesky(b.gramian), np.sqrt(variances)
    angles = np.linspace(-np.pi / 2, np.pi / 2, 801)

    def probability(u):
        z, r = L @ u, ananev.KAPPA - np.sqrt(max(1 - u @ u, 0))
        x, half = r * np.sin(angles), r * np.cos(angles)
        density = np.exp(-(((x - z[0]) / narrow) ** 2) / 2) / (narrow * np.sqrt(2 * np.pi))
        chord = ndtr((half - z[1]) / wide) - ndtr((-half - z[1]) / wide)
        return integrate.trapezoid(density * chord * half, angles)

    grid = [np.array([a, c]) for a in np.arange(-9, 10) / 10 for c in np.arange(10) / 10]
    start = min((u for u in grid if u @ u < 1), key=probability)
    least = optimize.minimize(probability, start, method="Nelder-Mead", tol=1e-8).fun
    p = ananev.example().inclusion_probability(t, ananev.KAPPA)
    assert p.upper - 1e-4 <= p.lower <= least == pytest.approx(p.upper, abs=1e-7)
    assert p.undisturbed == pytest.approx(probability(np.zeros(2)), abs=1e-8)
