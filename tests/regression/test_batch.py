"""least_squares and gauss_markov, against exact arithmetic, closed forms and statsmodels."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import GLS, OLS

import estlib as el
from estlib.regression import batch
from estlib.regression.compensated import sum_of_products

rng = np.random.default_rng(0)
X, y, G = rng.normal(size=(9, 3)), rng.normal(size=9), rng.normal(size=(9, 9))
R = G @ G.T
DUMMIES = np.array([[1, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 1], [1, 0, 1]])
ENTRIES = {
    "least_squares": lambda X, y, noise: el.least_squares(X, y).value,
    "gauss_markov": lambda *given: el.gauss_markov(*given).value,
    "box_minimax": lambda *given: el.box_minimax(*given, bounds=2).value,
    "recursive": lambda *given: el.recursive_gauss_markov(*given).value[-1],
    "stream": lambda *given: el.RecursiveGaussMarkov(3).update(*given).value,
}
WITH_NOISE = list(ENTRIES)[1:]


def exact(M):
    return sp.Matrix(M).applyfunc(lambda x: sp.Rational(float(x)))


def test_the_sum_of_products_survives_cancellation():
    a, b = np.random.default_rng(1).normal(size=(2, 101, 1))
    a[-1], b[-1] = -(a[:-1] * b[:-1]).sum(), 1
    true = sum(Fraction(s) * Fraction(t) for s, t in zip(a.flat, b.flat, strict=True))
    assert_allclose(sum_of_products(a, b), float(true), rtol=1e-12)


def test_they_agree_with_statsmodels():
    ours, peer = el.least_squares(X, y), OLS(y, X).fit()
    assert_allclose(ours.value, peer.params)
    assert_allclose(ours.cov, peer.cov_params())
    ours, peer = el.gauss_markov(X, y, R), GLS(y, X, R).fit()
    assert_allclose(ours.value, peer.params)
    assert_allclose(ours.cov, peer.normalized_cov_params)
    assert_allclose(ours.gain @ R @ ours.gain.T, ours.cov)
    assert_allclose(ours.mse, np.trace(ours.cov))


def test_complex_data():
    Z, z, H = X + 1j * X[::-1], y + 1j * y[::-1], G + 1j * G.T
    assert_allclose(el.least_squares(Z, z).value, np.linalg.lstsq(Z, z)[0])
    gain = np.linalg.pinv(np.linalg.solve(H, Z)) @ np.linalg.inv(H)
    estimate = el.gauss_markov(Z, z, H @ H.conj().T)
    assert_allclose(estimate.value, gain @ z)
    assert_allclose(estimate.gain, gain)
    assert_allclose(estimate.std, np.linalg.norm(gain @ H, axis=1))
    with pytest.raises(el.EstlibError, match="noise must be Hermitian"):
        el.gauss_markov(Z, z, H @ H.T)
    with pytest.warns(el.EstlibWarning, match="rank 2"):
        assert_allclose(el.least_squares(Z[:2], z[:2]).value, np.linalg.pinv(Z[:2]) @ z[:2])


@pytest.mark.parametrize("turn", [1, 1j])
def test_a_hard_fit_with_a_large_residual_is_right_to_the_last_digits(turn):
    V = np.vander(np.arange(21.0), 8)
    readings = V.sum(axis=1) + 1e7 * np.random.default_rng(2).normal(size=21)
    variances = 0.1 + np.arange(21) % 3
    weighted = exact(V).T * exact(np.diag(variances)).inv()
    true = np.array((weighted * exact(V)).solve(weighted * exact(readings)), dtype=float).ravel()
    assert_allclose(el.gauss_markov(turn * V, readings, variances).value * turn, true, rtol=1e-14)


def test_a_refinement_that_stops_short_warns(monkeypatch):
    V = np.vander(np.linspace(1, 2, 40), 12)
    monkeypatch.setattr(batch, "MAX_REFINEMENTS", 1)
    with pytest.warns(el.ConvergenceWarning, match="still moves by"):
        el.least_squares(V, (-1.0) ** np.arange(40))


@pytest.mark.parametrize("units", [[1, 1, 1], [2.0**30, 1, 2.0**-30], [2.0**-30, 2.0**30, 1]])
def test_dummy_columns_give_the_shortest_estimate(units):
    with pytest.warns(el.EstlibWarning, match="rank 2 but 3 columns"):
        estimate = el.gauss_markov(DUMMIES * units, y[:5], 1)
    gain = np.array(exact(DUMMIES * units).pinv(), dtype=float)
    assert estimate.rank == 2
    assert_allclose(estimate.value, gain @ y[:5], rtol=1e-9)
    assert_allclose(estimate.std, np.linalg.norm(gain, axis=1), rtol=1e-9)


def test_units_only_rescale():
    columns, rows = np.array([1e-9, 1, 1e9]), 10.0 ** np.linspace(-9, 9, 9)
    plain = el.gauss_markov(X, y, R)
    wild = el.gauss_markov(rows[:, None] * X * columns, rows * y, np.outer(rows, rows) * R)
    assert_allclose(wild.value * columns, plain.value)
    assert_allclose(wild.std * columns, plain.std)
    assert_allclose(el.least_squares(X * columns, y).value * columns, np.linalg.lstsq(X, y)[0])


@pytest.mark.parametrize("tiny", [0, 1e-22])
def test_a_reading_without_noise_is_a_constraint(tiny):
    estimate = el.gauss_markov([[1, 0], [0, 1], [1, 1]], [1, 2, 5], [1, 1, tiny])
    assert_allclose(estimate.value, [2, 3])
    assert_allclose(estimate.cov, [[0.5, -0.5], [-0.5, 0.5]])


def test_no_row_to_spare_gives_no_variance():
    assert np.isnan(el.least_squares(2, 6).cov).all()


def test_many_rows_take_linear_memory_and_keep_their_rank():
    group = np.arange(200_000) % 3 == 0
    design = np.column_stack([np.ones(len(group)), group, ~group])
    tracemalloc.start()
    with pytest.warns(el.EstlibWarning, match="rank 2"):
        estimate = el.gauss_markov(design, 3.0 * group, 0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * design.nbytes
    assert_allclose(estimate.value, [1, 2, -1])


def test_labels_come_back():
    frame, series = pd.DataFrame(X, columns=list("abc")), pd.Series(y)
    assert list(el.least_squares(frame, series).to_frame().index) == list("abc")
    with pytest.raises(el.EstlibError, match="same index"):
        el.least_squares(frame, series[::-1])


@pytest.mark.parametrize("entry", ENTRIES)
def test_every_kind_of_array(entry):
    run, A, b = ENTRIES[entry], np.round(8 * X), np.round(8 * y)
    expected, before = run(A, b, 2.0), A.copy()
    for given in [
        (A.tolist(), b.tolist(), [2] * 9),
        (A.astype(int), b[:, None], 2 * np.eye(9)),
        (A.astype("f4"), b.astype("f4"), 2 * np.eye(9, dtype="f4")),
        (np.asfortranarray(A), np.repeat(b, 2)[::2], 2),
        (pd.DataFrame(A), pd.Series(b), pd.Series([2] * 9)),
    ]:
        assert_allclose(run(*given), expected)
    assert (A == before).all()


@pytest.mark.parametrize("entry", ENTRIES)
def test_missing_rows_are_dropped(entry):
    run, first = ENTRIES[entry], np.arange(9) == 0
    for given in [
        (X, np.where(first, np.nan, y)),
        (X, np.ma.array(y, mask=first)),
        (X, pd.Series([pd.NA, *y[1:]])),
        (np.where(np.outer(first, [0, 1, 0]), np.nan, X), y),
    ]:
        assert_allclose(run(*given, R), run(X[1:], y[1:], R[1:, 1:]))
        assert el.least_squares(*given).dropped == 1


@pytest.mark.parametrize("entry", ENTRIES)
def test_bad_data(entry):
    for given, message in [
        ((X.T, y), r"\(3, 9\) and \(9,\)"),
        ((X, y[None]), r"\(9, 3\) and \(1, 9\)"),
        ((X, np.where(np.arange(9) == 4, np.inf, y)), r"y\[4\] is inf"),
        ((X[:0], y[:0]), "must have shapes"),
    ]:
        with pytest.raises(el.EstlibError, match=message):
            ENTRIES[entry](*given, 1)


@pytest.mark.parametrize("entry", WITH_NOISE)
def test_bad_noise(entry):
    for noise, message in [
        (-1, "noise must be a variance"),
        (np.nan, "noise must be finite"),
        ([1, 2], r"a diagonal of shape \(9,\)"),
        (np.triu(R), "noise must be symmetric"),
        (R - 3 * np.eye(9), "noise must be positive semidefinite"),
        (np.broadcast_to(1.0, (20_000, 20_000)), "the limit is 10,000"),
        (0, r"must agree, but y\[\d\]"),
        (G[:, :2] @ G[:, :2].T, r"must agree, but y\[\d\]"),
    ]:
        with pytest.raises(el.EstlibError, match=message):
            ENTRIES[entry](X, y, noise)


@pytest.mark.parametrize("entry", WITH_NOISE)
def test_rounding_in_a_covariance_is_accepted(entry):
    clean = np.diag([0.0, *range(1, 9)])
    rough = clean - 1e-17 * np.eye(9) + 4e-16 * np.eye(9, k=1)
    assert_allclose(ENTRIES[entry](X, y, rough), ENTRIES[entry](X, y, clean))


@pytest.mark.parametrize(
    ("N", "left"),
    [(10, 0.09516633568168564), (100, 0.009950166663333482), (1000, 0.0009995001666667225)],
)
def test_the_estimate_grows_without_bound_when_the_range_is_not_closed(N, left):
    readings = 1 / np.arange(1, N + 1)
    h = el.least_squares(np.diag(readings), readings).value
    assert_allclose([h @ h, np.pi**2 / 6 - np.sum((readings * h) ** 2)], [N, left], rtol=1e-10)


@pytest.mark.parametrize(
    ("N", "variance"), [(5, 0.5663260432378076), (20, 0.5682214286601056), (80, 0.5682593805024371)]
)
def test_truncations_of_a_hilbert_space_problem_converge(N, variance):
    k, readings = np.arange(1.0, N + 1), np.cos(np.arange(2 * N))
    estimate = el.gauss_markov(np.tile(np.eye(N), (2, 1)), readings, np.r_[k**-2, k**-4])
    assert_allclose(estimate.value, (readings[:N] + k**2 * readings[N:]) / (1 + k**2))
    assert_allclose(estimate.mse, variance, rtol=1e-10)
    assert 0 < 0.5682600193796452 - estimate.mse < 1 / (3 * N**3)
