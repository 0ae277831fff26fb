"""``blue`` with coordinates, and with averages as targets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el


def near(s, t):
    return np.exp(-np.linalg.norm(s - t, axis=-1))


def kriging(K, k, prior, X, A, y):
    """The bordered equations of universal kriging: the estimate and its covariance."""
    right = np.vstack([k, A.T])
    weights = np.linalg.solve(np.block([[K, X], [X.T, np.zeros((X.shape[1],) * 2)]]), right)
    return y @ weights[: len(y)], prior - right.T @ weights


@pytest.mark.parametrize("d", [1, 2, 3])
def test_coordinates(d):
    rng = np.random.default_rng(d)
    points, at, y = rng.random((12, d)), rng.random((d, d)), rng.normal(size=12)
    trend = [lambda p: 1, lambda p: p[..., -1]]
    model = {"covariance": near, "noise": lambda s, t: near(9 * s, 9 * t) / 10, "trend": trend}
    both = np.vstack([points, at])
    R, X = near(both[:, None], both), np.column_stack([np.ones(12 + d), both[:, -1]])
    K = R[:12, :12] + model["noise"](points[:, None], points)
    value, cov = kriging(K, R[:12, 12:], R[12:, 12:], X[:12], X[12:], y)
    estimate = el.blue(points, y, at, **model)
    assert_allclose(estimate.value, value)
    assert_allclose(estimate.cov, cov, atol=1e-12)
    assert_allclose(el.blue(points, y, at[0], **model).value, value[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"at": [[0, 0, 0]]}, r"at must have shape \(M, 2\)"),
        ({"at": el.Averages(0, 1)}, "one dimension"),
        ({"covariance": np.minimum}, "last axis"),
        ({"covariance": lambda s, t: np.exp(-np.linalg.norm(s - t))}, "last axis"),
        ({"trend": lambda p: p[0]}, "last axis"),
    ],
)
def test_functions_and_targets_that_do_not_fit_coordinates(change, message):
    given = {"at": [[1, 1]], "covariance": near, "noise": 1} | change
    with pytest.raises(el.EstlibError, match=message):
        el.blue([[0, 0], [1, 0], [0, 2]], [1, 2, 3], **given)


@pytest.mark.parametrize("kind", ["points", "averages", "integrals"])
def test_averages_as_targets(kind):
    """For Brownian motion the integrals of the covariance have a closed form."""

    def once(s, t):  # ∫ min(u, t) du from 0 to s
        return np.where(s < t, s**2 / 2, s * t - t**2 / 2)

    def twice(s, t):
        low, high = np.minimum(s, t), np.maximum(s, t)
        return low**2 * (3 * high - low) / 6

    def between(a, b, c, d):
        a, b = a[:, None], b[:, None]
        return (twice(b, d) - twice(a, d) - twice(b, c) + twice(a, c)) / (b - a) / (d - c)

    a, b, y = np.array([0.5, 1, 2.5]), np.array([1, 2, 3.5]), np.array([1.0, 3, 2])
    c, d = np.array([0.1, 0.7, 5]), np.array([0.9, 3, 6])
    if kind == "points":
        read, middles, K = b, b, np.minimum(b[:, None], b)
        k = (once(d, b[:, None]) - once(c, b[:, None])) / (d - c)
    else:
        read = el.Averages(a, b)
        if kind == "integrals":
            a, read = 0 * a + 0.5, el.Integrals(lambda t, s: (s <= t) / (t - 0.5), b, (0.5, 4))
        middles, K, k = (a + b) / 2, between(a, b, a, b), between(a, b, c, d)
    X, A = (np.column_stack([t**0, t]) for t in (middles, (c + d) / 2))
    value, cov = kriging(K + 0.1 * np.eye(3), k, between(c, d, c, d), X, A, y)
    model = {"covariance": np.minimum, "noise": 0.1, "trend": [np.ones_like, lambda t: t]}
    estimate = el.blue(read, y, el.Averages(c, d), **model)
    assert_allclose(estimate.value, value, 1e-9)
    assert_allclose(estimate.cov, cov, 1e-9)


def test_a_cycle_that_the_windows_cancel():
    years = el.Averages([0, 1, 2], [1, 2, 3])
    model = {"covariance": np.minimum, "noise": 0, "trend": lambda t: np.sin(2 * np.pi * t)}
    assert_allclose(el.blue(years, [1, 2, 6], el.Averages(0, 3), **model).value, 3)
    with pytest.raises(el.NotIdentifiableError):
        el.blue(years, [1, 2, 6], el.Averages(0, 0.5), **model)
