"""The recursion gives the batch estimate after every row."""

import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import estlib as el


def assert_equals_batch(X, y, R, noise):
    track = el.recursive_gauss_markov(X, y, noise)
    for n in range(1, len(y) + 1):
        with warnings.catch_warnings(action="ignore", category=el.EstlibWarning):
            batch = el.gauss_markov(X[:n], y[:n], R[:n, :n])
        if batch.rank < X.shape[1]:
            assert np.isnan(track.value[n - 1]).all()
            assert np.isinf(track.std[n - 1]).all()
        else:
            unit = np.outer(*[np.linalg.norm(X, axis=0)] * 2)
            assert_allclose(track.value[n - 1], batch.value, rtol=1e-7)
            assert_allclose(track.cov[n - 1] * unit, batch.cov * unit, rtol=1e-7, atol=1e-9)
    assert_allclose(track.predicted[1:], track.value[:-1])
    assert np.isnan(track.predicted[0]).all()


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("kind", ["diagonal", "some exact", "full", "singular"])
def test_any_noise_in_any_units(kind, imaginary):
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.normal(size=shape) + imaginary * rng.normal(size=shape)

    for trial in range(8):
        X = draw(10, 4)
        X[1], X[3] = 0.3 * X[0], X[0] - 0.7 * X[2]
        G = {
            "diagonal": np.diag(draw(10)),
            "some exact": np.diag(draw(10) * (rng.random(10) < 0.6)),
            "full": draw(10, 12),
            "singular": draw(10, 2 + trial),
        }[kind]
        y, R = X @ draw(4) + G @ draw(G.shape[1]), G @ G.conj().T
        y[6] = np.nan
        noise = R.diagonal().real if kind in ["diagonal", "some exact"] else R
        assert_equals_batch(X * [1e-9, 1, 1e9, 1], y, R, noise)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_a_regressor_that_starts_constant(order):
    t = np.arange(40.0)
    X = np.column_stack([np.ones(40), np.where(t < 35, 0.1, t), 1990 + t])[:, order]
    assert_equals_batch(X, np.sin(t), np.eye(40), 1)


def test_many_regressors_that_start_constant():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(70, 30))
    X[:35, ::2] = X[0, ::2]
    assert_equals_batch(X, rng.normal(size=70), np.eye(70), 1)


def test_an_exact_row_with_a_tiny_entry():
    X, noise = np.array([[1e-17, 1], [1, 1], [1, 2]]), [0, 1, 1]
    assert_allclose(el.recursive_gauss_markov(X, [1, 3, 4], noise).value[-1], [2, 1])


def test_sparse_singular_noise_against_the_lagrange_conditions():
    rng = np.random.default_rng(0)
    for _ in range(300):
        n, p = rng.integers(5, 10), rng.integers(1, 5)
        X, G = 0.1 * rng.integers(-2, 3, (n, p)), 0.3 * rng.integers(-1, 2, (n, rng.integers(n)))
        y = 0.7 * X @ rng.integers(-1, 2, p) + G @ rng.integers(-1, 2, G.shape[1])
        if np.linalg.matrix_rank(X) == p:
            system = np.block([[G @ G.T, X], [X.T, np.zeros((p, p))]])
            expected = np.linalg.pinv(system, rcond=1e-11)[n:, :n] @ y
            assert_allclose(el.recursive_gauss_markov(X, y, G @ G.T).value[-1], expected, atol=1e-8)
            assert_allclose(el.gauss_markov(X, y, G @ G.T).value, expected, atol=1e-8)


def test_a_long_run_equals_the_batch():
    rng = np.random.default_rng(4)
    X, y, noise = rng.normal(size=(12_000, 5)), rng.normal(size=12_000), rng.random(12_000)
    y[::7] = np.nan
    track = el.recursive_gauss_markov(X, y, noise)
    for n in [20, 7001, 12_000]:
        batch = el.gauss_markov(X[:n], y[:n], noise[:n])
        assert_allclose(track.value[n - 1], batch.value)
        assert_allclose(track.cov[n - 1], batch.cov)


def test_a_first_block_of_low_rank():
    stream, X, y = el.RecursiveGaussMarkov(2), np.vander(np.arange(4.0), 2)[:, ::-1], [1, 3, 5, 7]
    ranks = []
    for reading in y:
        estimate = stream.update([1, 0], reading, [[1]])
        stream.advance([[1, 1], [0, 1]])
        ranks.append(estimate.rank)
    assert ranks == [1, 2, 2, 2]
    assert_allclose(estimate.value, [1, 2])
    assert_allclose(estimate.cov, [[0.7, -0.3], [-0.3, 0.2]])
    assert_allclose(estimate.mse, 0.9)

    # The printed start, read as a pseudoinverse, never learns the slope.
    P = np.linalg.pinv(np.outer(X[0], X[0]))
    h = P @ X[0] * y[0]
    for x, reading in zip(X[1:], y[1:], strict=True):
        K = P @ x / (1 + x @ P @ x)
        h, P = h + K * (reading - x @ h), P - np.outer(K, x @ P)
    assert_allclose(h, [4, 0])
    assert_allclose(P, [[0.25, 0], [0, 0]])


def test_blocks_with_changing_and_singular_transitions():
    rng, R = np.random.default_rng(1), np.array([[2, 1], [1, 3]])
    stream, flow, rows, y = el.RecursiveGaussMarkov(3), np.eye(3), [], rng.normal(size=(6, 2))
    y[2, 0] = y[4, 0] = y[4, 1] = np.nan
    for k, block in enumerate(y):
        C, A = rng.normal(size=(2, 3)), rng.normal(size=(3, 3)) * [1, 1, k != 2]
        estimate = stream.update(C, block, R)
        stream.advance(A)
        rows, flow = [*rows, C @ flow], A @ flow
    batch = el.gauss_markov(np.vstack(rows), y.ravel(), np.kron(np.eye(6), R))
    assert_allclose(estimate.value, batch.value)
    assert_allclose(estimate.cov, batch.cov)
    assert estimate.dropped == 3


def test_a_refused_block_changes_nothing():
    stream = el.RecursiveGaussMarkov(2)
    stream.update([1, 0], 1, 0)
    with pytest.raises(el.EstlibError, match=r"y\[1\] = 2 contradicts"):
        stream.update([[0, 1], [1, 0]], [100, 2], [1, 0])
    with pytest.raises(el.EstlibError, match=r"X must have shape \(1, 2\), got \(1, 3\)"):
        stream.update([1, 2, 3], 1, 1)
    with pytest.raises(el.EstlibError, match="transition must have shape"):
        stream.advance(2)
    estimate = stream.update([0, 1], 5, 1)
    assert_allclose(estimate.value, [1, 5])
    with pytest.raises(el.EstlibError, match="no gain"):
        _ = estimate.gain


def test_a_million_rows_stay_accurate_and_never_invent_rank():
    rng = np.random.default_rng(2)
    group = rng.random(1_000_000) < 0.3
    X, y = np.column_stack([np.ones(len(group)), group, ~group]), rng.normal(size=len(group))
    with pytest.warns(el.EstlibWarning, match="rank 2 but 3 columns"):
        assert np.isnan(el.recursive_gauss_markov(X, y, 0.3).value).all()
    track = el.recursive_gauss_markov(X[:, 1:], y, 1)
    assert_allclose(track.value[-1], [y[group].mean(), y[~group].mean()], rtol=1e-9)
    assert (np.diff(track.std[100:], axis=0) <= 0).all()


def test_the_index_comes_back_and_a_huge_track_is_refused():
    y = pd.Series([1.0, 3.0], index=["a", "b"])
    assert el.recursive_gauss_markov([1, 1], y, 1).to_frame().x0["b"] == pytest.approx(2)
    with pytest.raises(el.EstlibError, match="the limit is 4 GiB"):
        el.recursive_gauss_markov(np.ones((1000, 1000)), np.ones(1000), 1)
