"""Interval inclusions, against enumeration, closed forms and the Kalman filter."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import estlib as el

linear = el.IntervalInclusion.linear
UNIT = el.Noise(1, 1)
A = np.array([[0.9, 0.3], [-0.2, 0.8]])
NOISE = el.Noise([[0.2, 0.05], [0.05, 0.1]], 0.5)
SYSTEM = el.DiscreteSystem(A, [[1, 0]])
Y = el.simulate(SYSTEM, NOISE, 12, cov0=1, seed=0).y


def close(average, expected):
    return (abs(average.value - expected) <= 4.5 * average.standard_error).all()


def random_case(seed, diagonal=False, steps=6):
    """A model, and a path whose gains and inputs are often at the ends of their ranges."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 5)
    m, M = rng.integers(1, n + 1), rng.normal(size=(n, n)) * (np.eye(n) if diagonal else 1)
    gains, inputs = np.sort(rng.normal(size=(2, 2, n)), axis=1)
    x, w = [rng.normal(size=n)], rng.normal(size=(steps, n))
    for k in range(steps):
        b, v = (r[0] + rng.uniform(-1, 2, n).clip(0, 1) * (r[1] - r[0]) for r in (gains, inputs))
        x.append(b * (M @ x[k]) + v + w[k])
    x, f = np.array(x), linear(M, UNIT, measured=m, gains=gains, inputs=inputs, cov0=1)
    return (M, gains, inputs, m), x, w, f.multiestimates(x[0], w, x[:-1, :m])


def corners(lower, upper):
    return np.array(list(product(*zip(lower, upper, strict=True))))


@pytest.mark.parametrize("seed", range(40))
def test_lemma_3_1(seed):
    (M, gains, inputs, m), x, w, (lower, upper) = random_case(seed)
    assert (lower <= upper).all()
    assert ((lower - 1e-10 <= x) & (x <= upper + 1e-10)).all()
    for k in range(len(w)):
        states = corners(lower[k], upper[k])
        states[:, :m] = x[k, :m]
        images = (states @ M.T * corners(*gains)[:, None]).reshape(-1, len(M)) + w[k]
        assert_allclose(lower[k + 1], images.min(axis=0) + inputs[0], atol=1e-10)
        assert_allclose(upper[k + 1], images.max(axis=0) + inputs[1], atol=1e-10)


@pytest.mark.parametrize("seed", range(15))
def test_with_a_diagonal_matrix_both_ends_are_reached_by_whole_paths(seed):
    (M, gains, inputs, m), x, w, (lower, upper) = random_case(seed, diagonal=True, steps=4)
    for i in range(len(M)):
        reached = x[:1, i]
        for k in range(4):
            start = x[k : k + 1, i] if i < m else reached
            moves = product(gains[:, i], inputs[:, i])
            reached = np.concatenate([b * M[i, i] * start + v + w[k, i] for b, v in moves])
        assert_allclose([lower[-1, i], upper[-1, i]], [reached.min(), reached.max()], atol=1e-10)


def test_a_rotation_makes_the_box_too_large():
    M = [[0, 0, 0], [0, 1, -1], [0, 1, 1]]
    f = linear(M, UNIT, measured=1, inputs=([0, -1, 0], [0, 1, 0]), cov0=0)
    upper = f.multiestimates(0, np.zeros((3, 3)), np.zeros(3))[1]
    truth = sum(abs(np.linalg.matrix_power(M, k)[1, 1]) for k in range(3))
    assert (truth, upper[3, 1]) == (2, 4)


def test_own_bounds_hold_a_nonlinear_path():
    def bounds(lower, upper, w):
        return np.tanh(lower[:, ::-1]) - 0.1 + w, np.tanh(upper[:, ::-1]) + 0.1 + w

    f = el.IntervalInclusion(bounds, el.Noise([1], 1), states=2, measured=1, cov0=1)
    rng = np.random.default_rng(0)
    x, w = np.zeros((51, 2)), rng.normal(size=50)
    for k in range(50):
        x[k + 1] = np.tanh(x[k, ::-1]) + rng.uniform(-0.1, 0.1, 2) + w[k]
    lower, upper = f.multiestimates(0, w, x[:-1, 0])
    assert ((lower <= x) & (x <= upper)).all()
    assert_allclose((upper - lower)[1:, 1], 0.2)


@pytest.mark.parametrize("measured", [1, 2])
def test_points_give_the_kalman_filter_also_with_missing_readings(measured):
    system, R = el.DiscreteSystem(A, np.eye(measured, 2)), [[0.5, 0.2], [0.2, 0.4]]
    noise = el.Noise(NOISE.process, np.array(R)[:measured, :measured])
    y = el.simulate(system, noise, 9, cov0=1, mean0=[1, 2], seed=1).y.copy()
    y[3], y[6, 0] = np.nan, np.nan
    track = el.KalmanFilter(system, noise, cov0=1, mean0=[1, 2]).run(y)
    f = linear(A, noise, measured=measured, cov0=1, mean0=[1, 2])
    cloud, mean = f.distribution(8, y=y, seed=2), track.predicted[8]
    assert_array_equal(cloud.lower, cloud.upper)
    assert close(cloud.mean(lambda x, _: x), mean)
    spread = cloud.mean(lambda x, _: (x - mean)[..., None] * (x - mean)[..., None, :])
    assert close(spread, track.predicted_cov[8])


def test_standard_errors_match_the_real_errors_where_the_naive_ones_do_not():
    noise = el.Noise(0.002, 0.5)  # slow mixing, so resampled particles stay alike
    y = el.simulate(SYSTEM, noise, 9, cov0=1, seed=3).y
    exact = el.KalmanFilter(SYSTEM, noise, cov0=1).run(y).predicted[8, 1]
    f, scores = linear(A, noise, measured=1, cov0=1), []
    for seed in range(60):
        cloud = f.distribution(8, y=y, particles=400, runs=12, seed=seed)
        value, error = cloud.mean(lambda x, _: x[..., 1])
        scores.append((value - exact) / np.array([error, cloud.lower[..., 1].std() / 4800**0.5]))
    honest, naive = np.sqrt(np.mean(np.square(scores), axis=0))
    assert 0.75 < honest < 1.45  # Student's t with 11 degrees of freedom has 1.11
    assert naive > 1.6


def test_a_constant_choice_is_a_kalman_filter_with_a_known_input():
    f = linear(0.8, el.Noise(0.3, 0.5), measured=1, inputs=(-1, 1), cov0=1)
    kalman = el.KalmanFilter(el.DiscreteSystem(0.8, 1, B=1), el.Noise(0.3, 0.5), cov0=1)
    mean = kalman.run(Y[:6], u=np.full(6, 0.5)).value[-1]
    assert close(f.distribution(6, 0.75, y=Y, seed=0).mean(lambda a, _: a), 0.8 * mean - 1)


def test_the_joint_distribution_of_box_and_reading():
    f = linear(0.5, el.Noise(1, 2), measured=1, inputs=(-1, 1), cov0=0)
    cloud = f.distribution(2, 1, seed=0)  # q = 1 + w, y = q + e, upper = q / 2 + 1 + w'
    assert close(cloud.mean(lambda *_: cloud.y), 1)
    assert close(cloud.mean(lambda *_: (cloud.y - 1) ** 2), 3)
    assert close(cloud.mean(lambda _, b: (b - 1.5) * (cloud.y - 1)), 0.5)


def test_the_two_figures_lie_on_their_sides_of_a_feedback_choice():
    f = linear(0.8, el.Noise(0.2, 1), measured=1, inputs=(-0.3, 0.3), cov0=0)
    p = f.inclusion_probability(6, (-1.8, 1.8), seed=0)
    std, drift = np.sqrt(0.2 * (1 - 0.64**6) / 0.36), 0.3 * (0.8 ** np.arange(1, 6)).sum()
    assert p.alpha in (0, 1)
    assert close(p.above, norm.cdf(1.5, drift, std) - norm.cdf(-1.5, drift, std))
    assert close(p.below, 2 * norm.cdf(1.5, drift, std) - 1)
    outward = f.inclusion_probability(6, (-1.8, 1.8), alphas=[lambda k, a, b: a + b > 0], seed=1)
    assert p.below.value < outward.above.value < p.above.value - 5 * p.above.standard_error


def test_the_lower_figure_is_zero_given_readings_or_when_its_box_overflows():
    f = linear(A, NOISE, measured=1, cov0=1)
    assert f.inclusion_probability(2, (-9, 9), y=Y, alphas=[0], seed=0).below.value == 0

    def bounds(lower, upper, w):
        return -1 - (upper - lower) ** 4, 1 + (upper - lower) ** 4

    wild = el.IntervalInclusion(bounds, UNIT, states=1, measured=1, cov0=0)
    p = wild.inclusion_probability(9, (-2, 2), particles=10, seed=0)
    assert (p.below.value, p.above.value, p.above.standard_error) == (0, 1, 1 / 200)


def test_a_reading_that_few_particles_explain_gives_a_warning():
    with pytest.warns(el.ConvergenceWarning, match=r"y\[1\] leaves 1.0 effective"):
        linear(A, NOISE, measured=1, cov0=1).distribution(2, y=[0, 1e4], seed=0)


def test_units_and_containers_do_not_matter():
    def cloud(unit, y):
        noise = el.Noise(np.outer(unit, unit) * NOISE.process, 0.5 * unit**2)
        M, inputs = A * unit[:, None] / unit, (-0.1 * unit, 0.2 * unit)
        f = linear(M, noise, measured=2, inputs=inputs, cov0=unit**2)
        return f.distribution(2, y=y, particles=300, runs=2, seed=0).upper / unit

    y, unit = np.array([[1, 0], [np.nan, 1]]), np.array([1e-9, 1e9])
    plain = cloud(np.ones(2), y)
    assert_allclose(cloud(unit, y * unit), plain, atol=1e-9)
    for same in (pd.DataFrame(y).astype("Int64"), np.ma.masked_invalid(y), y.astype("f4")):
        assert_array_equal(cloud(np.ones(2), same), plain)


def own(bounds):
    return el.IntervalInclusion(bounds, UNIT, states=1, measured=1, cov0=1).distribution(1)


F = linear(A, NOISE, measured=1, cov0=1)
EXACT = linear(A, el.Noise(0, 0), measured=1, cov0=0, mean0=[1, 0])


def test_no_noise_at_all_gives_the_exact_point():
    assert_allclose(EXACT.distribution(3).lower[0, 0], (A @ A @ A)[:, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linear(A, NOISE, measured=3, cov0=1), "measured must be at most"),
        (lambda: linear([[1, 2]], NOISE, measured=1, cov0=1), "A must have shape"),
        (lambda: linear(A, 1, measured=1, cov0=1), "noise must be a Noise"),
        (lambda: linear(1, el.Noise(1, 1, 0.5), measured=1, cov0=1), "no cross term"),
        (lambda: linear(A, el.Noise([1], 1), measured=1, cov0=1), "must have 2 components"),
        (lambda: linear(A, el.Noise(-1, 1), measured=1, cov0=1), "noise.process must be pos"),
        (lambda: linear(A, NOISE, measured=1, cov0=1, gains=(2, 1)), "gains must have lower"),
        (lambda: linear(A, NOISE, measured=1, cov0=1, inputs=1), "inputs must be a pair"),
        (lambda: own(3), "bounds must be a function"),
        (lambda: own(lambda a, b, w: None), "two arrays"),
        (lambda: own(lambda a, b, w: (a[:, 0], b[:, 0])), "two arrays"),
        (lambda: own(lambda a, b, w: (a + 1, b)), "lower <= upper"),
        (lambda: own(lambda a, b, w: (np.sqrt(a), b)), "finite"),
        (lambda: F.distribution(0), "t must be"),
        (lambda: F.distribution(2, 1.5), "between 0 and 1"),
        (lambda: F.distribution(2, lambda k, a, b: a[:, 0] > 0), "alpha must give"),
        (lambda: F.distribution(2, runs=1), "at least 2"),
        (lambda: F.distribution(2, particles=10**9), "the limit is"),
        (lambda: F.distribution(13, y=Y), "at least t = 13"),
        (lambda: F.distribution(2, y=Y.T), r"y must have shape"),
        (lambda: F.distribution(2, y=[Y, Y]), "one series"),
        (lambda: F.distribution(2, y=[0, np.inf]), r"y\[1\] is inf"),
        (lambda: F.distribution(2, y=[0, 1e200]), r"y\[1\] is over a million"),
        (lambda: linear(A, el.Noise([[1], [0, 1]], 1), measured=1, cov0=1), "noise.process"),
        (lambda: F.distribution(1).mean(lambda a, b: a[0]), "must keep the axes"),
        (lambda: EXACT.distribution(1, y=[1]), "positive definite"),
        (lambda: F.inclusion_probability(2, (0, 1), alphas=[]), "at least one choice"),
        (lambda: F.inclusion_probability(2, ([0] * 3, 1)), r"region\[0\] must have shape"),
        (lambda: F.multiestimates(0, np.zeros((2, 2)), [0, 1]), r"exact\[1\] is \[1.\]"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(el.EstlibError, match=message):
        call()
