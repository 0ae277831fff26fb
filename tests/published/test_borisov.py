"""Borisov's (11), (15) and (16) on worked cases, their literal readings, and the general model."""

import numpy as np
import pytest
from numpy.linalg import inv, pinv
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

import estlib as el
from estlib.published.borisov import Model, Operator, Source, tank

REGRESSION = {
    "uncertain": np.array([[1, 0, 1], [0, 1, 1], [1, 1, 2], [1, -1, 0]]),
    "random": np.array([[1, 0], [1, 1], [0, 2], [1, -1]]),
    "random_cov": np.array([[2, 1], [1, 1]]),
    "noise": np.diag([1, 2, 1, 3]),
    "target_uncertain": np.array([[1, 0, 1], [1, 2, 3]]),
    "target_random": np.array([[1, -1], [0, 2]]),
}
READINGS = np.array([1, 2, 4, -2])

# An oscillator, in the paper's letters. The values come from an ODE solver at a tolerance of 1e-13.
a, b, phi = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1]]), np.array([[1], [2]])
C, eta, Q = (
    np.array([[0.2, 0.05], [0.05, 0.5]]),
    np.array([[0.5, 0], [0.3, 0.4]]),
    np.diag([0.1, 1]),
)
phi0, Q0, z0 = np.array([[1, 0], [0, 1], [1, 1]]), np.diag([0.5, 2, 1]), np.array([1, -1, 0.5])
X0, K0 = np.array([15, -10]) / 14, np.array([[3, -2], [-2, 6]]) / 7
X1 = [0.4301047487095303, -0.9568484978606722]
K1 = [[0.2289929711020667, 0.001583070137495347], [0.001583070137495347, 0.36223838580055445]]


def record(times):
    return np.c_[times + (1 - np.cos(3 * times)) / 3, np.sin(2 * times) / 2]


def oscillator():
    system = el.ContinuousSystem(a, np.eye(2), E=b, F=phi, G=np.eye(2, 4), H=np.c_[eta, np.eye(2)])
    return el.UnknownInputFilter(system, el.Noise(C, Q), cov0="diffuse", z0=z0, C0=phi0, noise0=Q0)


def extrapolated(values):
    """Richardson's limit of results on grids that double, with errors in even powers."""
    values = np.array(values)
    for order in range(1, len(values)):
        values = values[1:] + np.diff(values, axis=0) / (4**order - 1)
    return values[0]


def test_regression_equals_the_exact_fractions():
    found = el.mixed_regression(READINGS, **REGRESSION)
    assert_allclose(found.gain, np.array([[32, -8, 16, 8], [5, 11, 76, -25]]) / 56, atol=1e-12)
    assert_allclose(found.value, [8 / 7, 381 / 56], atol=1e-12)
    assert_allclose(found.cov, [[10 / 7, 9 / 7], [9 / 7, 223 / 56]], atol=1e-12)
    assert found.rank == 2


def test_regression_with_the_moore_penrose_inverse_is_worse():
    X, Z, prior, noise, A, B = REGRESSION.values()
    K = A @ pinv(X) + B @ prior @ Z.T @ inv(Z @ prior @ Z.T + noise) @ (np.eye(4) - X @ pinv(X))
    mse = np.trace((B - K @ Z) @ prior @ (B - K @ Z).T + K @ noise @ K.T)
    assert_allclose(
        [*K @ READINGS, mse], [0.8095238095238098, 6.428571428571429, 7.042658730158733]
    )
    assert el.mixed_regression(READINGS, **REGRESSION).mse < mse


def test_regression_names_the_unseen_direction():
    unseen = REGRESSION | {"target_uncertain": [[1, 0, 0]], "target_random": None}
    with pytest.raises(el.NotIdentifiableError) as caught:
        el.mixed_regression(READINGS, **unseen)
    assert_allclose(caught.value.direction, [1, 1, -1])


def test_filter_starts_from_the_weighted_initial_reading():
    track = oscillator().run([[0, 0]], times=[0])
    assert_allclose(track.value[0], X0, atol=1e-12)
    assert_allclose(track.cov[0], K0, atol=1e-12)
    as_printed = track.cov[0] @ phi0.T @ z0
    assert_allclose(as_printed, [0.7857142857142856, -0.8571428571428571])


def test_filter_reaches_the_reference_values():
    f, grids = oscillator(), [np.linspace(0, 1, N + 1) for N in (32, 64, 128)]
    assert_allclose(f.covariance(1), K1, rtol=0, atol=1e-10)
    limit = extrapolated([f.run(record(times), times=times).value[-1] for times in grids])
    assert_allclose(limit, X1, rtol=0, atol=1e-8)


def test_filter_with_the_moore_penrose_inverse_promises_too_much():
    P = eta @ C @ eta.T + Q
    W = inv(phi.T @ inv(P) @ phi)

    def slope(t, state):
        x, (k, real) = state[:2], state[2:].reshape(2, 2, 2)
        M = (k + C @ eta.T) @ inv(P)
        K, both = M + (b - M @ phi) @ pinv(phi), b @ pinv(phi) + M
        dk = a @ k + k @ a.T + 2 * b @ W @ b.T + M @ phi @ W @ phi.T @ M.T + C - both @ P @ both.T
        left = np.eye(2) - K @ eta
        dreal = (a - K) @ real + real @ (a - K).T + left @ C @ left.T + K @ Q @ K.T
        return np.append(a @ x + K @ ([1 + np.sin(3 * t), np.cos(2 * t)] - x), [dk, dreal])

    end = solve_ivp(slope, (0, 1), np.append(X0, [K0, K0]), "DOP853", rtol=1e-11, atol=1e-13).y[
        :, -1
    ]
    reported, real = end[2:].reshape(2, 2, 2)
    assert_allclose(end[:2], [0.6628812952373234, -1.05548732574935])
    assert_allclose(reported.flat[[0, 1, 3]], [0.218579122575, -0.016802077099, 0.234881889959])
    assert_allclose(real.flat[[0, 1, 3]], [0.316225569583, -0.029257203170, 0.399733492419])
    assert np.trace(reported) < np.trace(oscillator().covariance(1)) < np.trace(real)


def test_the_general_model_on_a_grid_converges_to_the_filter():
    def source(vector, enters, shows):
        def kernel(t, s):
            return np.heaviside(t - s, 0.5) * (expm(a * t) @ expm(-a * s) @ enters)

        last = lambda t, s: expm(a * (1 - s)) @ enters  # noqa: E731
        return Source(vector, (np.zeros((3, enters.shape[1])), Operator(shows, kernel), last))

    model = Model(
        uncertain=source((phi0, lambda t, s: expm(a * t), expm(a)), b, phi),
        random=source([np.zeros((rows, 1)) for rows in (3, 2, 2)], np.eye(2), eta),
        random_cov=(0, Operator(C)),
        noise=(Q0, Operator(Q)),
    )
    found = []
    for N in (8, 16, 32, 64):
        rates = N * np.diff(record(np.linspace(0, 1, N + 1)), axis=0)
        found.append(el.mixed_regression(np.append(z0, rates), **model.on_grid(N)))
    assert_allclose(extrapolated([each.value for each in found]), X1, rtol=0, atol=1e-8)
    assert_allclose(extrapolated([each.cov for each in found]), K1, rtol=0, atol=1e-8)


def test_the_tank_converges_to_its_state_space_answer():
    # The states are the level, the meter's offset and drift, and the total inflow.
    A, sensors = np.diag([0, 0, -3, 0]), [[0, 1, 1, 0], [1, 0, 0, 0]]
    system = el.ContinuousSystem(A, sensors, E=[1, 0, 0, 1], F=[1, 0], G=[0, 0, 1, 0])
    f = el.UnknownInputFilter(system, el.Noise(3, [0.1, 0.02]), cov0=[1, 0.5, 0.5, 0])
    R = f.covariance(1)
    mse = [el.mixed_regression(np.zeros(2 + 2 * N), **tank().on_grid(N)).mse for N in (16, 32, 64)]
    assert_allclose(extrapolated(mse), R[0, 0] - R[0, 3] ** 2 / (R[3, 3] + 0.2), rtol=1e-6)


def test_the_tank_meets_the_wiener_hopf_conditions():
    model = tank().on_grid(16)
    X, Z = model["uncertain"], model["random"]
    K = el.mixed_regression(np.zeros(34), **model).gain
    sources = block_diag(model["random_cov"], model["noise"])
    cov = np.c_[model["target_random"] - K @ Z, -K] @ sources @ np.c_[Z, np.eye(34)].T
    assert_allclose(K @ X, model["target_uncertain"], atol=1e-12)
    assert_allclose(cov @ (np.eye(34) - X @ pinv(X)), 0, atol=1e-12)
    assert abs(cov).max() > 0.01  # the classical condition does not hold
