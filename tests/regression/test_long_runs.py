"""A long recursion keeps the accuracy of a batch solve."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal

import estlib as el
from estlib.core.linalg import EPS, outer

N = 2500
rng = np.random.default_rng(0)
t, white, common = np.linspace(0, 1, N), rng.normal(size=(N, 4)), rng.normal(size=(N, 1))
DESIGNS = {
    "uncorrelated": white,
    "mildly correlated": white + 3 * common,
    "nearly collinear": white + 1e6 * common,
    "cubic": np.vander(t, 4),
    "wild units": (white + 30 * common) * [1e-80, 1e-9, 1e9, 1e80],
    "wild units, reversed": (white + 30 * common) * [1e90, 1e9, 1e-9, 1e-90],
    "one huge row": np.where(np.arange(N)[:, None] == 1200, 1e9, 1) * white,
    "one column wakes": white * np.where(t[:, None] < 0.5, [1, 1, 1, 1e-7], 1),
    "growing": white * np.exp(40 * t[:, None]),
}


def exact_estimates(X, y, noise, counts):
    """The normal equations of the first rows, in rational arithmetic."""
    rows = np.vectorize(Fraction)(np.column_stack([X, y]))
    weighted = rows / np.vectorize(Fraction)(noise)[:, None]
    total = 0
    for start, end in zip([0, *counts], counts, strict=False):
        total = total + rows[start:end].T @ weighted[start:end]
        P = sp.Matrix(total[:-1, :-1]).inv()
        yield np.array(P @ sp.Matrix(total[:-1, -1]), float)[:, 0], np.array(P, float)


@pytest.mark.parametrize("design", DESIGNS)
def test_errors_grow_with_the_condition_number_and_not_with_its_square(design):
    rng, X, counts = np.random.default_rng(1), DESIGNS[design], [40, 1000, 1201, 1260, 2000, N]
    noise = 2.0 ** rng.integers(-3, 4, N)
    y = X @ (1 / np.linalg.norm(X, axis=0)) + np.sqrt(noise) * rng.normal(size=N)
    track = el.recursive_gauss_markov(X, y, noise)
    for n, (h, P) in zip(counts, exact_estimates(X, y, noise, counts), strict=True):
        # Each of n rows can add a rounding error, which the scaled columns' condition magnifies.
        allowed = n * EPS * np.linalg.cond(X[:n] / np.linalg.norm(X[:n], axis=0))
        std = np.sqrt(P.diagonal())
        assert (abs(track.value[n - 1] - h) <= allowed * (abs(h) + std)).all()
        assert (abs(track.cov[n - 1] - P) <= allowed * outer(std)).all()
    assert_array_equal(track.cov, track.cov.mT)


@pytest.mark.parametrize("correlation", [0, 30])
@pytest.mark.parametrize("p", [1, 2, 3, 5, 8, 13, 32])
def test_rows_with_gaps_equal_the_batch_solve(p, correlation):
    rng = np.random.default_rng(p)
    X = rng.normal(size=(N, p)) + correlation * common
    y, noise = rng.normal(size=N), 0.1 + rng.random(N)
    missing = rng.random(N) < 0.1
    y[missing] = np.nan
    track = el.recursive_gauss_markov(X, y, noise)
    for n in [2 * p + 5, 100, 1000, N]:
        rows = np.flatnonzero(~missing[:n])
        inverse = np.linalg.pinv(X[rows] / np.sqrt(noise[rows, None]))
        h, P = inverse @ (y / np.sqrt(noise))[rows], inverse @ inverse.T
        std = np.sqrt(P.diagonal())
        assert_allclose(track.value[n - 1] / std, h / std, rtol=0, atol=1e-10)
        assert_allclose(track.cov[n - 1] / outer(std), P / outer(std), rtol=0, atol=1e-10)
    assert_array_equal(track.value[missing], track.predicted[missing])
    assert_array_equal(track.cov[missing], track.predicted_cov[missing])


def test_readings_without_noise_in_a_long_run():
    X, noise = DESIGNS["mildly correlated"].copy(), np.ones(N)
    X[1500], noise[[800, 1500]] = 2 * X[800], 0
    y = X @ np.arange(4) + noise * np.random.default_rng(2).normal(size=N)
    track = el.recursive_gauss_markov(X, y, noise)
    for n in [800, 801, 1501, N]:
        batch = el.gauss_markov(X[:n], y[:n], noise[:n])
        assert_allclose(track.value[n - 1], batch.value, rtol=0, atol=1e-12)
        assert_allclose(track.cov[n - 1], batch.cov, rtol=0, atol=1e-15)


def test_rank_is_lost_when_huge_collinear_rows_drown_the_others():
    X = np.where(t[:, None] < 0.1, white, np.exp(40 * t[:, None]) * common) * [1e-6, 1, 1e3, 1]
    with pytest.warns(el.EstlibWarning, match="ends as NaN"):
        lost = np.isnan(el.recursive_gauss_markov(X, t, 1).value[:, 0])
    first = 3 + lost[3:].argmax()
    assert lost[first:].all()
    # It goes once the rounding of that many rows could explain the least singular value.
    condition = np.linalg.cond(X[:first] / np.linalg.norm(X[:first], axis=0))
    assert 1e-3 < condition * np.sqrt(first) * EPS < 1


def test_the_callers_arrays_stay_writeable_and_unshared():
    X, y = white.copy(), t.copy()
    track = el.recursive_gauss_markov(X, y, 1)
    before = track.value.copy()
    assert_array_equal(X, white)
    X[:] = y[:] = 0
    assert_array_equal(track.value, before)
