"""Where the papers' models overlap, their estimators give one answer."""

import numpy as np
import pytest
from joint_gaussian import random_covariance
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import estlib as el

TREND = [np.ones_like, lambda t: t, np.sin]


def design(times):
    return np.column_stack([f(times) for f in TREND])


@pytest.fixture(params=range(3))
def problem(request):
    rng = np.random.default_rng(request.param)
    times, at = rng.uniform(0.1, 4, 9), rng.uniform(0.1, 5, 2)
    return times, at, rng.normal(size=9), random_covariance(rng, 9)


def assert_same(estimate, value, cov):
    assert_allclose(estimate.value, value, rtol=1e-9, atol=1e-11)
    assert_allclose(estimate.cov, cov, rtol=1e-9, atol=1e-11)


def test_with_no_random_part_all_are_generalised_least_squares(problem):
    times, at, y, R = problem
    X, A = design(times), design(at)
    cov = np.linalg.inv(X.T @ np.linalg.solve(R, X))
    h = cov @ X.T @ np.linalg.solve(R, y)
    assert_same(el.gauss_markov(X, y, R), h, cov)
    for estimate in (
        el.mixed_regression(y, uncertain=X, noise=R, target_uncertain=A),
        el.blue(times, y, at, covariance=lambda s, t: 0, noise=R, trend=TREND),
    ):
        assert_same(estimate, A @ h, A @ cov @ A.T)


def test_a_prior_is_more_observations(problem):
    times, at, y, R = problem
    X, A, every = design(times), design(at), np.append(times, at)
    C, (Z, B) = np.minimum.outer(every, every), np.split(np.eye(11), [9])
    longer = np.block([[X, Z], [np.zeros((11, 3)), np.eye(11)]])
    fit, target = el.gauss_markov(longer, np.pad(y, (0, 11)), block_diag(R, C)), np.c_[A, B]
    for estimate in (
        el.blue(times, y, at, covariance=np.minimum, noise=R, trend=TREND),
        el.mixed_regression(
            y, uncertain=X, random=Z, random_cov=C, noise=R, target_uncertain=A, target_random=B
        ),
    ):
        assert_same(estimate, target @ fit.value, target @ fit.cov @ target.T)


def test_an_aligned_box_acts_as_a_prior(problem):
    times, _, y, R = problem
    X, bounds = design(times), np.array([0.3, 2, 1])
    axes = np.linalg.eigh(X.T @ np.linalg.solve(R, X))[1]
    prior = el.mixed_regression(
        y, random=X, random_cov=axes * bounds**2 @ axes.T, noise=R, target_random=np.eye(3)
    )
    boxed = el.box_minimax(X, y, R, bounds, basis=axes)
    assert_same(boxed, prior.value, prior.cov)
    assert boxed.mse == pytest.approx(prior.mse)


def test_the_recursion_is_the_filter_for_a_constant_state(problem):
    times, _, y, R = problem
    X, variances = design(times), np.diag(R)
    still, noise = el.DiscreteSystem(np.eye(3), X[:, None]), el.Noise(0, variances[:, None, None])
    track = el.UnknownInputFilter(still, noise, cov0="diffuse").run(y)
    assert_same(el.recursive_gauss_markov(X, y, variances), track.value, track.cov)


def test_an_unknown_mean_is_the_limit_of_a_worthless_initial_reading():
    system, times = el.ContinuousSystem(-1, 2), np.linspace(0, 1, 7)
    z = times + np.sin(3 * times) / 3
    estimate = el.blue(
        el.Integrals(lambda t, s: 2.0 * (s <= t), times[1:], (0, 1)),
        z[1:],
        [1.0],
        covariance=lambda s, t: (np.exp(-abs(s - t)) - np.exp(-s - t)) / 2,
        noise=lambda s, t: 0.25 * np.minimum(s, t),
        trend=[lambda t: np.exp(-t)],
    )

    def distance(**reading):
        f = el.UnknownInputFilter(system, el.Noise(1, 0.25), cov0="diffuse", **reading)
        track = f.run(z, times=times)
        return abs(np.append(track.value[-1] - estimate.value, track.cov[-1] - estimate.cov)).max()

    assert distance() < 1e-8
    assert distance(z0=5, noise0=1e3) / distance(z0=5, noise0=1e4) == pytest.approx(10, rel=0.01)
