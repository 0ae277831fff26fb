"""The cheaper routes through large problems give what the plain ones give."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el
from estlib.regression import innovations


@pytest.mark.parametrize("gap", [0, np.nan])
def test_least_squares_needs_under_four_times_its_input(gap):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200_000, 10)), rng.normal(size=200_000)
    y[0] = gap
    tracemalloc.start()
    estimate = el.least_squares(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * (X.nbytes + y.nbytes)
    used = ~np.isnan(y)
    assert_allclose(estimate.value, np.linalg.lstsq(X[used], y[used])[0], 1e-9)


@pytest.mark.parametrize("exact", [[], [3], [70, 150]])
@pytest.mark.parametrize("most", [200, -1], ids=["Cholesky", "Gram-Schmidt"])
def test_the_recursion_with_a_full_noise_matrix(exact, most, monkeypatch):
    monkeypatch.setattr(innovations, "MAX_EXACT", most)
    if most > 0:
        monkeypatch.delattr(innovations, "_by_projection")
    rng = np.random.default_rng(1)
    X, y, root = rng.normal(size=(200, 3)), rng.normal(size=200), rng.normal(size=(200, 220))
    y[9] = np.nan
    for k in exact:
        root[k] = root[k - 1] - 2 * root[0]
    R = root @ root.T
    track = el.recursive_gauss_markov(X, y, R)
    for k in (4, 64, 65, 71, 151, 200):
        batch = el.gauss_markov(X[:k], y[:k], R[:k, :k])
        assert_allclose(track.value[k - 1], batch.value, 1e-8)
        assert_allclose(track.cov[k - 1], batch.cov, 1e-8, 1e-10)


def test_correlated_noise_does_not_make_a_late_regressor_known_early():
    t = np.arange(1.0, 41)
    X = np.column_stack([t**0, np.maximum(t, 30) / 7, t > 35])
    for R in (np.minimum(t[:, None], t) / 3, 0.9 ** abs(t[:, None] - t)):
        for columns, first in (([0, 1], 30), ([0, 2], 35)):
            value = el.recursive_gauss_markov(X[:, columns], np.sin(t), R).value
            assert np.isnan(value).any(axis=1).tolist() == (t <= first).tolist()


@pytest.mark.parametrize("kind", [el.DiscreteSystem, el.ContinuousSystem])
def test_a_worst_variance_is_the_same_alone_as_among_many(kind):
    system = kind([[-0.5, 0.6], [-0.3, -0.2]], [1, 0])
    box = el.Box(np.eye(3) - 0.2, 2 * np.eye(3) + 0.2)
    worst, times = el.WorstCase(el.KalmanFilter(system, 1, cov0=3), box), [*range(12), 500]
    alone = [worst.variance([1, 2], t).value for t in times]
    assert_allclose(alone, worst.variance([1, 2], times).value, 1e-9)
    assert_allclose(alone[:3], worst.variance([1, 2], times[:3]).value, 1e-9)
