from itertools import pairwise

import numpy as np
import pytest
from joint_gaussian import random_covariance
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import estlib as el

WALK = el.ContinuousSystem(0, 1)


def integrated_riccati(A, C, noise, cov0, edges):
    """The Riccati equation in its textbook form, by Runge-Kutta from each edge to the next."""
    n = len(cov0)

    def slope(t, R):
        R, W = R.reshape(n, n), noise(t)
        K = (R @ C(t).T + W[:n, n:]) @ np.linalg.inv(W[n:, n:])
        return (A(t) @ R + R @ A(t).T + W[:n, :n] - K @ W[n:, n:] @ K.T).ravel()

    path = [cov0.ravel()]
    for start, end in pairwise(edges):
        span = (np.nextafter(start, end), np.nextafter(end, start))
        path.append(solve_ivp(slope, span, path[-1], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1])
    return np.reshape(path, (-1, n, n))


def test_the_scalar_covariance_is_a_hyperbolic_tangent():
    t = np.array([3, 0, 1e-9, 0.5, 1e9])
    f = el.KalmanFilter(WALK, el.Noise(4, 9), cov0=0)
    assert_allclose(f.covariance(t).ravel(), 6 * np.tanh(t * 2 / 3), rtol=1e-14)
    assert f.covariance(0.5).shape == (1, 1)


def test_a_diffuse_start_gives_the_hyperbolic_cotangent():
    t = np.array([1e-9, 0.5, 3])
    f = el.KalmanFilter(WALK, el.Noise(4, 9), cov0="diffuse")
    assert_allclose(f.covariance(t).ravel(), 6 / np.tanh(t * 2 / 3), rtol=1e-13)
    assert f.covariance(0) == np.inf


@pytest.mark.parametrize("t", [1e-6, 1.0, 1e4])
def test_a_diffuse_straight_line_has_the_covariance_of_least_squares(t):
    f = el.KalmanFilter(el.ContinuousSystem([[0, 1], [0, 0]], [1, 0]), [0, 0, 1], cov0="diffuse")
    assert_allclose(f.covariance(t), [[4 / t, 6 / t**2], [6 / t**2, 12 / t**3]], rtol=1e-12)


def test_a_diffuse_direction_that_is_never_seen_stays_infinite():
    system = el.ContinuousSystem([[-1, 0.3], [0.3, -1]], [0.7, 0.7])
    assert np.isinf(np.diag(el.KalmanFilter(system, 1, cov0="diffuse").covariance(2))).all()


@pytest.mark.parametrize("varying", [False, True])
def test_the_covariance_agrees_with_runge_kutta(varying):
    rng = np.random.default_rng(0)
    A0, A1, C0 = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    W, cov0, edges = random_covariance(rng, 5), random_covariance(rng, 3), [0, 0.3, 0.7, 2.0]
    A, C, noise = (
        lambda t: A0 + varying * np.sin(5 * t) * A1,
        lambda t: C0 * (3 if varying and t > 0.7 else 1),
        lambda t: W * (1 + varying * t**2),
    )
    system = el.ContinuousSystem(A, C, breaks=[0.7]) if varying else el.ContinuousSystem(A0, C0)
    f = el.KalmanFilter(system, noise if varying else W, cov0=cov0)
    expected = integrated_riccati(A, C, noise, cov0, edges)
    assert_allclose(f.covariance([0, 0.3, 2]), expected[[0, 1, 3]], rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(
    ("A", "Q"), [([[-1e6, 1], [0, -1e-2]], 1.0), ([[5, 1], [0, 0.1]], 1.0), ([[5, 1], [0, 0.1]], 0)]
)
def test_stiff_and_unstable_systems_reach_the_steady_state(A, Q):
    C = np.array([[1.0, 1.0]])
    f = el.KalmanFilter(el.ContinuousSystem(A, C), el.Noise(Q, 1), cov0=1)
    steady = solve_continuous_are(np.transpose(A), C.T, Q * np.eye(2), 1)
    assert_allclose(f.covariance(1e4), steady, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("diffuse", [False, True])
def test_a_change_of_units_only_rescales(varying, diffuse):
    rng = np.random.default_rng(0)
    A, C, noise = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), random_covariance(rng, 5)
    z, times = rng.normal(size=(5, 2)), np.linspace(0, 2, 5)

    def results(a, b):
        scaled = A * np.outer(a, 1 / a)
        drift = (lambda t: scaled * np.cos(t)) if varying else scaled
        f = el.KalmanFilter(
            el.ContinuousSystem(drift, C * np.outer(b, 1 / a)),
            noise * np.outer([*a, *b], [*a, *b]),
            cov0="diffuse" if diffuse else a**2,
        )
        return np.append(f.covariance(2) / np.outer(a, a), f.smooth(z * b, times=times).value / a)

    wild = results(np.array([1e-9, 1, 1e9]), np.array([1e9, 1e-9]))
    assert_allclose(wild, results(np.ones(3), np.ones(2)), rtol=1e-8)


def test_a_run_converges_to_the_kalman_bucy_filter_at_second_order():
    f = el.KalmanFilter(WALK, 1, cov0=0)
    errors = []
    for N in (16, 32):
        times = np.linspace(0, 1, N + 1)
        track = f.run(times, times=times)  # z = t, for which the estimate is 1 - 1 / cosh t
        errors.append([track.value[-1, 0] - 1 + 1 / np.cosh(1), track.cov[-1, 0, 0] - np.tanh(1)])
    assert_allclose(np.divide(*errors), 4, rtol=0.01)


def test_a_sampled_path_gives_the_batch_answer_and_a_gap_loses_nothing():
    """Brownian motion and its noisy integral have covariances in closed form."""
    times, z = np.array([0, 0.3, 0.5, 1.1, 1.2, 2]), np.array([7, 7.4, np.nan, 6.5, 6.9, 8])
    seen = times[[1, 3, 4, 5]]
    low, high = np.minimum.outer(seen, seen), np.maximum.outer(seen, seen)
    cov_z = low**2 * (3 * high - low) / 6 + 0.5 * low
    first = np.minimum.outer(times, seen)
    cross = first * seen - first**2 / 2
    gain, moves = cross @ np.linalg.inv(cov_z), z[[1, 3, 4, 5]] - 7
    track = el.KalmanFilter(WALK, el.Noise(1, 0.5), cov0=0).smooth(z, times=times)
    assert_allclose(track.value.ravel(), gain @ moves, atol=1e-12)
    assert_allclose(track.cov.ravel(), times - (gain * cross).sum(axis=1), atol=1e-12)
    deviance = np.linalg.slogdet(2 * np.pi * cov_z)[1] + moves @ np.linalg.solve(cov_z, moves)
    assert track.loglik == pytest.approx(-deviance / 2)


def test_the_promised_covariance_is_met_in_simulation():
    system = el.ContinuousSystem(lambda t: [[0, 1], [-2 - t, -0.5]], [1, 0], B=[0, 1], D=0.5)
    noise, times = el.Noise([0.1, 1], 0.2, cross=[0.1, 0]), np.linspace(0, 1.4, 15) ** 2
    u, start = np.cos(times), {"cov0": 1, "mean0": [1, -1]}
    paths = el.simulate(system, noise, times, u=u, series=40_000, seed=0, **start)
    track = el.KalmanFilter(system, noise, **start).run(paths.y, times=times, u=u)
    white = np.linalg.solve(np.linalg.cholesky(track.cov[0, -1]), (track.value - paths.x)[:, -1].T)
    assert_allclose(white @ white.T / 40_000, np.eye(2), atol=4 * np.sqrt(2 / 40_000))


def test_a_path_has_one_value_at_a_time():
    f = el.KalmanFilter(WALK, 1, cov0=1)
    twice, once = f.run([0, 1, 1, 3], times=[0, 1, 1, 2]), f.run([0, 1, 3], times=[0, 1, 2])
    assert_allclose(twice.value[[0, 1, 3]], once.value)
    with pytest.raises(el.EstlibError, match=r"y\[2, 0\] is 2, .* fix it at 1"):
        f.run([0, 1, 2, 3], times=[0, 1, 1, 2])


def test_what_continuous_time_refuses():
    with pytest.raises(el.EstlibError, match="H noise H' must be positive definite"):
        el.KalmanFilter(WALK, el.Noise(1, 0), cov0=1)
    f = el.KalmanFilter(WALK, 1, cov0=1)
    with pytest.raises(el.EstlibError, match="needs times"):
        f.run([0, 1])
    with pytest.raises(el.EstlibError, match="must start at 0"):
        f.run([0, 1], times=[1, 2])
    with pytest.raises(el.EstlibError, match="the limit is 200,000"):
        el.KalmanFilter(el.ContinuousSystem(lambda t: -1e9, 1), 1, cov0=1).covariance(1)
