"""What users pass in, through the Kalman filter; every filter reads its input the same way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import estlib as el

PAIR = el.DiscreteSystem([[1, 1], [0, 1]], np.eye(2))
FILTER = el.KalmanFilter(PAIR, el.Noise(1, 2), cov0=3)
Y = np.array([[1.0, 2.0], [3.0, 5.0], [4.0, 4.0]])


@pytest.mark.parametrize(
    "y",
    [
        Y.tolist(),
        Y.astype(int),
        Y.astype(np.float32),
        np.asfortranarray(Y),
        np.repeat(Y, 2, axis=0)[::2],
        np.broadcast_to(Y, Y.shape),
        pd.DataFrame(Y),
        pd.DataFrame(Y).astype("Int64"),
    ],
)
def test_every_kind_of_array_gives_the_float64_result(y):
    assert_array_equal(FILTER.run(y).value, FILTER.run(Y).value)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    A, y = np.eye(2), Y.copy()
    f = el.KalmanFilter(el.DiscreteSystem(A, A), 1, cov0=A)
    before = f.smooth(y).value
    assert_array_equal(y, Y)
    A[0, 0] = y[0, 0] = 9
    assert_array_equal(f.smooth(Y).value, before)


def test_one_output_and_one_observation():
    level = el.KalmanFilter(el.DiscreteSystem(1, 1), 1, cov0=1)
    assert_array_equal(level.run([2, 4]).value, level.run([[2], [4]]).value)
    assert_allclose(level.run(2).value, [[1]])
    assert_array_equal(FILTER.run(Y[0]).value, FILTER.run(Y).value[:1])


@pytest.mark.parametrize(
    "y",
    [
        [[1.0, np.nan]],
        [[1.0, None]],
        [[1.0, pd.NA]],
        np.ma.array([[1.0, np.inf]], mask=[[False, True]]),
        [np.ma.array([1, 7], mask=[False, True])],
        pd.DataFrame({"a": [1], "b": [None]}, dtype="Float64"),
    ],
)
def test_the_present_component_is_used(y):
    assert_allclose(FILTER.run(y).value, [[3 / 5, 0]])


def test_scalars_and_vectors_are_diagonal_covariances():
    assert_array_equal(PAIR.noise_matrix(0.1), 0.1 * np.eye(4))
    assert_array_equal(PAIR.noise_matrix(el.Noise([1, 2], 3)), np.diag([1, 2, 3, 3]))


def test_process_noise_may_have_its_own_matrix():
    system = el.DiscreteSystem(np.eye(2), [1, 0], G=[0.5, 1])
    assert_array_equal(system.G, [[0.5, 0], [1, 0]])
    assert_array_equal(system.H, [[0, 1]])
    assert_array_equal(system.noise_matrix(el.Noise(2, 3)), np.diag([2, 3]))


def test_with_both_noise_matrices_the_parts_say_where_they_divide():
    system = el.DiscreteSystem(1, 1, G=[1, 1, 0], H=[0, 1, 1])
    assert_array_equal(system.noise_matrix(el.Noise([1, 2], 3)), np.diag([1, 2, 3]))
    assert_array_equal(system.noise_matrix(el.Noise(1, [2, 3])), np.diag([1, 2, 3]))
    with pytest.raises(el.EstlibError, match="does not say which of 3 noises"):
        system.noise_matrix(el.Noise(1, 2))


@pytest.mark.parametrize(
    "cov", [[[1, 0.5 + 4e-16], [0.5, 1]], [[1, 0], [0, -1e-17]], [[1, 1e-16], [1e-16, 1e-34]]]
)
def test_rounding_in_a_covariance_is_accepted(cov):
    f = el.KalmanFilter(PAIR, 1, cov0=cov)
    assert_allclose(f.run(Y).predicted_cov[0], cov, atol=1e-15)


def test_rounding_in_a_float32_covariance_is_accepted():
    root = np.random.default_rng(0).normal(size=(4, 1)).astype(np.float32)
    assert_allclose(PAIR.noise_matrix(root @ root.T), root @ root.T, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FILTER.run(Y.T), r"y must have shape \(N, 2\).*got \(2, 3\)"),
        (lambda: FILTER.run(Y[:, :1]), r"y must have shape \(N, 2\).*got \(3, 1\)"),
        (lambda: FILTER.run([]), r"got \(0,\)"),
        (lambda: FILTER.run([[1, 2], [np.inf, 0]]), r"y\[1, 0\] is inf"),
        (lambda: FILTER.run([["1", "2"]]), "y must be an array of real numbers: got text"),
        (lambda: FILTER.run(Y + 1j), "y must be an array of real numbers"),
        (lambda: FILTER.run([[1, 2], [3]]), "y must be an array of real numbers"),
        (lambda: FILTER.run(Y, times=[0, 2, 1]), r"times\[2\] = 1.0 follows 2.0"),
        (lambda: FILTER.run(Y, times=[0, 1]), r"times must have shape \(3,\), got \(2,\)"),
        (lambda: FILTER.run(Y, u=[1, 2, 3]), "no B or D"),
        (lambda: FILTER.covariance(1.5), "t counts the steps"),
        (lambda: FILTER.covariance(-1), "t must not be negative"),
        (lambda: FILTER.covariance(10**12), "the limit is 4 GiB"),
        (lambda: el.KalmanFilter(PAIR, 1, cov0=[[1, 0.5], [0, 1]]), "cov0 must be symmetric"),
        (lambda: el.KalmanFilter(PAIR, 1, cov0=[[1, 2], [2, 1]]), "cov0 .* eigenvalue -1"),
        (lambda: el.KalmanFilter(PAIR, 1, cov0=[[0, 1], [1, 1]]), "cov0 must be positive semi"),
        (lambda: el.KalmanFilter(PAIR, 1, cov0=-1e-30), "cov0 must be positive semi"),
        (lambda: el.KalmanFilter(PAIR, 1, cov0="difuse"), 'covariance, "diffuse" or "stationary"'),
        (lambda: el.KalmanFilter(PAIR, 1, cov0=1, mean0=[1]), r"mean0 .* \(2,\), got \(1,\)"),
        (
            lambda: el.KalmanFilter(PAIR, np.eye(2), cov0=1),
            r"noise .* \(4, 4\), got shape \(2, 2\)",
        ),
        (lambda: el.KalmanFilter(PAIR, el.Noise(1, -1), cov0=1), "noise.measurement must be pos"),
        (lambda: el.KalmanFilter(PAIR, el.Noise(1, 1, 2 * np.eye(2)), cov0=1), "its cross term"),
        (lambda: el.KalmanFilter(PAIR, el.Noise(np.eye(3), 1), cov0=1), "noise.process must be"),
        (lambda: el.KalmanFilter(PAIR, el.Noise(np.eye(3), [1]), cov0=1), "noise.process must be"),
        (lambda: el.KalmanFilter(np.eye(2), 1, cov0=1), "system must be a ContinuousSystem"),
        (lambda: el.DiscreteSystem([[1, np.nan], [0, 1]], [1, 0]), r"A\[0, 1\] is nan"),
        (lambda: el.DiscreteSystem(np.ones((2, 3)), 1), r"A must have shape .*got \(2, 3\)"),
        (lambda: el.DiscreteSystem(np.eye(2), [[1], [0]]), r"C must have shape \(any, 2\)"),
        (lambda: el.DiscreteSystem(np.ones((3, 1, 1)), np.ones((4, 1, 1))), "A has 3, C has 4"),
        (lambda: el.DiscreteSystem(lambda k: 1, 1), "takes a stack"),
        (lambda: el.ContinuousSystem(np.ones((3, 1, 1)), 1), "A must have shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(el.EstlibError, match=message):
        call()


def test_a_known_input_and_a_stack_must_cover_the_data():
    f = el.KalmanFilter(el.DiscreteSystem(np.ones((2, 1, 1)), 1, B=1), 1, cov0=1)
    with pytest.raises(el.EstlibError, match=r"give u, shape \(2, 1\)"):
        f.run([1, 2])
    with pytest.raises(el.EstlibError, match=r"u must have shape \(2, 1\).*got \(\)"):
        f.run([1, 2], u=1)
    with pytest.raises(el.EstlibError, match="A covers 2 steps, but 3 are needed"):
        f.run([1, 2, 3], u=[0, 0, 0])


def test_a_coefficient_that_goes_bad_later_is_named_with_its_time():
    system = el.ContinuousSystem(lambda t: 0 if t < 1 else np.nan, 1, breaks=1)
    with pytest.raises(el.EstlibError, match=r"A\(1.0\d+\) must be finite"):
        el.KalmanFilter(system, 1, cov0=1).covariance(1.5)
