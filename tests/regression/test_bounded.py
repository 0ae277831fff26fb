"""box_minimax, against exact values and the error at every corner of the box."""

import warnings
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el

X, y, R = np.array([[1, 0], [0, 1], [1, 1]]), [3, 1, 5], np.diag([1, 1, 2])
BASIS, BOUNDS = np.array([[1, 1], [1, -1]]) / np.sqrt(2), np.array([1, 0.5])


def corner_errors(gain, X, R, bounds, basis):
    corners = basis @ (np.array(list(product([-1, 1], repeat=len(bounds)))) * bounds).T
    return (abs(gain @ X @ corners - corners) ** 2).sum(0) + np.trace(gain @ R @ gain.conj().T).real


def test_an_aligned_box():
    unbiased, estimate = el.gauss_markov(X, y, R), el.box_minimax(X, y, R, BOUNDS, basis=BASIS)
    assert_allclose([*unbiased.value, unbiased.mse], [3.25, 1.25, 1.5])
    assert_allclose(BASIS.T @ unbiased.cov @ BASIS, np.diag([0.5, 1]), atol=1e-14)
    assert_allclose(estimate.value, [1.7, 1.3])
    assert_allclose(estimate.gain, np.array([[8, 2, 5], [2, 8, 5]]) / 30)
    assert_allclose([estimate.mse, np.trace(estimate.cov)], 8 / 15)
    assert_allclose(corner_errors(estimate.gain, X, R, BOUNDS, BASIS), 8 / 15)


def test_truncation_keeps_the_coordinate_that_is_inside():
    estimate = el.box_minimax(X, y, R, BOUNDS, basis=BASIS, truncate=True)
    assert_allclose(estimate.value, [0.9071067811865474, 0.5071067811865475])
    printed = BASIS @ [1, 0.2]  # the third branch of (5.16) as printed: the factor alone
    assert_allclose(printed, [0.848528137423857, 0.5656854249492379])
    assert abs(estimate.value - printed).min() > 0.05


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("rows", [1, 2, 6])
def test_the_bound_holds_for_any_box_and_any_kernel(rows, imaginary):
    rng = np.random.default_rng(rows)
    for _ in range(20):
        M = rng.normal(size=(rows + 3, 3)) + imaginary * rng.normal(size=(rows + 3, 3))
        X, basis, bounds = M[3:], np.linalg.qr(M[:3])[0], rng.random(3) * [0, 1, 5]
        R, y = np.diag(rng.random(rows) * (np.arange(rows) != 1)), 9 * rng.normal(size=rows)
        with warnings.catch_warnings(action="ignore", category=el.EstlibWarning):
            estimate = el.box_minimax(X, y, R, bounds, basis=basis, truncate=True)
        assert corner_errors(estimate.gain, X, R, bounds, basis).max() <= estimate.mse * (1 + 1e-12)
        assert (abs(basis.conj().T @ estimate.value) <= bounds + 1e-12).all()


def test_equal_eigenvalues_do_not_enlarge_the_box():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    bounds = np.array([1, 1, 3])
    estimate = el.box_minimax(turn.T, np.ones(3), 1, bounds, basis=turn)
    assert_allclose(estimate.mse, 0.5 + 0.5 + 0.9)


def test_units_only_rescale_an_aligned_box():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 3)))[0]
    units = np.array([1e-9, 1e9, 1])
    estimate = el.box_minimax(Q / units, np.arange(5), 1, 2 * units)
    assert_allclose(estimate.value / units, 0.8 * Q.T @ np.arange(5))
    assert_allclose(estimate.std / units, np.sqrt(0.8))


def test_an_unseen_coordinate_costs_its_whole_bound():
    with pytest.warns(el.EstlibWarning, match="rank 1"):
        estimate = el.box_minimax([[1, 0]], [4], 1, [1, 3])
    assert_allclose([*estimate.value, estimate.mse], [2, 0, 0.5 + 9])


def test_bad_boxes():
    for bounds, basis, message in [
        ([1, -1], None, r"bounds\[1\] must not be negative"),
        ([1, 1, 1], None, r"bounds must have shape \(2,\)"),
        (1, np.eye(3), r"basis must have shape \(2, 2\)"),
        (1, [[1, 1], [0, 1]], "orthonormal"),
    ]:
        with pytest.raises(el.EstlibError, match=message):
            el.box_minimax(X, y, R, bounds, basis=basis)
