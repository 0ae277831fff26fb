"""The one solver, against the Lagrange conditions of its problem."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el
from estlib.regression.unbiased import best_unbiased


def problem(seed, sources, p, rank, imaginary=0):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        M = rng.normal(size=shape)
        return M + 1j * rng.normal(size=shape) if imaginary else M

    X, H, B = draw(7, rank) @ draw(rank, p), draw(7, sources), draw(3, sources)
    y = X @ draw(p) + H @ draw(sources)
    return y, X, draw(3, 7) @ X, H @ H.conj().T, B @ H.conj().T, B @ B.conj().T + np.eye(3)


def lagrange(y, X, A, cov_y, cov_xy, cov_x):
    system = np.block([[cov_y, X], [X.conj().T, np.zeros((X.shape[1],) * 2)]])
    K = (np.hstack([cov_xy, A]) @ np.linalg.pinv(system, rcond=1e-11))[:, : len(y)]
    cross = K @ cov_xy.conj().T
    return K @ y, cov_x - cross - cross.conj().T + K @ cov_y @ K.conj().T


@pytest.mark.parametrize("imaginary", [0, 1])
@pytest.mark.parametrize("sources", [0, 2, 5, 9])
@pytest.mark.parametrize(("p", "rank"), [(0, 0), (2, 0), (3, 3), (4, 2), (9, 7)])
def test_singular_noise_and_deficient_designs_in_any_units(sources, p, rank, imaginary):
    for seed in range(5):
        y, X, A, cov_y, cov_xy, cov_x = given = problem(seed, sources, p, rank, imaginary)
        value, cov = lagrange(*given)
        rng = np.random.default_rng(seed)
        for wild in [0, 9]:
            r, c = 10.0 ** (wild * rng.integers(-1, 2, 7)), 10.0 ** (wild * rng.integers(-1, 2, p))
            rescaled = r * y, r[:, None] * X * c, A * c, np.outer(r, r) * cov_y, cov_xy * r, cov_x
            estimate = best_unbiased(*rescaled)
            assert estimate.rank == rank
            assert_allclose(estimate.value, value, rtol=1e-6, atol=1e-7)
            assert_allclose(estimate.cov, cov, rtol=1e-6, atol=1e-7)
            assert_allclose(estimate.gain @ (r * y), value, rtol=1e-6, atol=1e-7)


def test_a_missing_reading_is_dropped_and_has_no_weight():
    y, X, A, cov_y, cov_xy, cov_x = problem(0, 9, 2, 2)
    y[0] = np.nan
    estimate = pickle.loads(pickle.dumps(best_unbiased(y, X, A, cov_y, cov_xy, cov_x)))
    assert_allclose(
        estimate.value, lagrange(y[1:], X[1:], A, cov_y[1:, 1:], cov_xy[:, 1:], cov_x)[0]
    )
    assert estimate.dropped == 1
    assert not estimate.gain[:, 0].any()


def test_readings_without_noise_must_agree():
    with pytest.raises(el.EstlibError, match=r"y\[1\] is 1.001 where the others fix it at 1\. "):
        best_unbiased(np.array([1, 1.001]), None, None, np.ones((2, 2)), np.ones((1, 2)), np.eye(1))


def test_an_unseen_direction_is_named_however_small_its_part_in_the_target():
    X, A = np.array([[1.0, 0, 0], [1, 1, 2], [3, 2, 4]]), np.array([[1e9, 1e-9, 0]])
    with pytest.raises(el.NotIdentifiableError, match=r"\[0, 1, -0.5\]") as error:
        best_unbiased(np.ones(3), X, A, np.ones(3), np.zeros((1, 3)), np.zeros((1, 1)))
    assert_allclose(error.value.direction, [0, 1, -0.5])


def test_a_smooth_process_is_interpolated_though_its_covariance_is_singular_to_rounding():
    t, at = np.linspace(0, 1, 200), np.array([0.123, 0.777])
    covs = (np.exp(-8 * np.subtract.outer(a, b) ** 2) for a, b in [(t, t), (at, t), (at, at)])
    estimate = best_unbiased(np.sin(3 * t) + 5, np.ones((200, 1)), np.ones((2, 1)), *covs)
    assert_allclose(estimate.value, np.sin(3 * at) + 5, atol=1e-6)
    assert (estimate.std < 1e-6).all()
