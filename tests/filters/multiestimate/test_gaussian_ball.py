import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr

from estlib.filters.multiestimate.gaussian_ball import ball_probability


def interval(mean, deviation, half_width):
    return ndtr((half_width - mean) / deviation) - ndtr((-half_width - mean) / deviation)


def assert_brackets(bounds, expected, accuracy=1e-10, slack=1e-13):
    lower, upper = bounds
    assert np.all(lower <= expected + slack)
    assert np.all(upper >= expected - slack)
    assert np.all(upper - lower <= 4 * accuracy)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("n", [1, 2, 3, 12])
def test_equal_variances_give_the_noncentral_chi_square(n, accuracy):
    rng = np.random.default_rng(n)
    means = rng.normal(size=(300, n)) * 10 ** rng.uniform(-2, 1.5, (300, 1))
    length = np.linalg.norm(means, axis=1)
    radii = abs(np.hypot(length, np.sqrt(n)) + 3 * rng.normal(size=300))
    bounds = ball_probability(np.ones(n), means, radii, accuracy)
    assert_brackets(bounds, stats.ncx2.cdf(radii**2, n, length**2), accuracy)


@pytest.mark.parametrize("deviation", [1e-6, 1e-3, 1, 1e6])
def test_a_singular_covariance_leaves_an_interval(deviation):
    half_width = 0.6 + min(deviation, 0.1) * np.linspace(-5, 5, 41)
    means, radii = np.tile([0.6, 0.8], (41, 1)), np.hypot(half_width, 0.8)
    bounds = ball_probability(np.array([deviation, 0]), means, radii)
    assert_brackets(bounds, interval(0.6, deviation, half_width), slack=1e-13 + 1e-15 / deviation)


@pytest.mark.parametrize("deviations", [(0.5, 0.1), (0.3, 1e-7), (1e-4, 3e-5), (30, 0.01)])
def test_unequal_variances_agree_with_quadrature(deviations):
    def slice_at(xi):
        half_width = np.sqrt(max(1 - (0.8 + deviations[1] * xi) ** 2, 0))
        return np.exp(-(xi**2) / 2) / np.sqrt(2 * np.pi) * interval(0.6, deviations[0], half_width)

    expected = integrate.quad(slice_at, -9, min(9, 0.2 / deviations[1]), epsabs=1e-12, epsrel=0)[0]
    bounds = ball_probability(np.array(deviations), np.array([[0.6, 0.8]]), np.ones(1))
    assert_brackets(bounds, expected, slack=1e-11)


def test_empty_balls_and_far_means_have_no_probability():
    means = np.array([[0, 0], [0, 0], [0, 2], [1e200, 0], [0, 0]])
    bounds = ball_probability(np.array([1.0, 0]), means, np.array([0, -1, 1, 1, 1e-200]))
    assert_brackets(bounds, 0)


def test_without_noise_the_ball_is_closed():
    bounds = ball_probability(np.zeros(2), np.array([[3.0, 4]] * 2), np.array([5, 4.999]))
    assert_brackets(bounds, np.array([1, 0]), 0, 0)
