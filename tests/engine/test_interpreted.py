"""The loops give the same answers as Python as they do compiled, and no warnings of their own."""

from dataclasses import replace

import numpy as np
import pytest
from families import FAMILIES, GAPS, draw
from numpy.testing import assert_allclose, assert_array_equal

import estlib as el
from estlib.engine import compiling

LARGE = ["dummies-52", "harmonics-24", "harmonics-365.25", "regressors-waves", "no-weekends-yearly"]


@pytest.fixture
def both(monkeypatch):
    """Call a function with the compiled loops, and then with the interpreted ones."""

    def call(function):
        first, interpreted = function(), []

        def interpret(loop, *arguments):
            interpreted.append(loop)
            return loop._interpret(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(compiling._CompiledLoop, "__call__", interpret)
            second = function()
        assert interpreted
        return first, second

    return call


def readings(*shape):
    rng = np.random.default_rng(0)
    return np.where(rng.random(shape) < 0.15, np.nan, rng.normal(size=shape))


def assert_same(one, other, least_std=1e-6, tol=1e-8):
    assert_array_equal(np.isnan(one.value), np.isnan(other.value))
    std = np.maximum(one.std, least_std)
    assert np.nanmax(abs(one.value - other.value) / std) < tol
    fixed = np.isfinite(std)
    assert_allclose(np.maximum(other.std, least_std)[fixed], std[fixed], rtol=tol)
    assert one.loglik == pytest.approx(other.loglik, abs=tol)


@pytest.mark.parametrize(
    ("name", "gaps"), [(name, GAPS[i % 3]) for i, name in enumerate(FAMILIES) if name not in LARGE]
)
def test_the_families(both, name, gaps):
    model, y = draw(name, gaps, 0)
    f = replace(model, C=model.C[:110]).filter()
    for method in (f.run, f.smooth):
        tracks = both(lambda method=method: method(y[:110]))
        assert_same(*tracks, model.least_std, tol=1e-4 if "365" in name else 1e-6)


MOVING = {"A": [[0.9, 0.5], [0, 0.7]], "C": np.eye(2)}
FILTERS = {
    "finite": lambda: el.KalmanFilter(el.DiscreteSystem(**MOVING), 1, cov0=2),
    "exact": lambda: el.KalmanFilter(el.DiscreteSystem(**MOVING), el.Noise(1, [0, 1]), cov0=2),
    "no process noise": lambda: el.KalmanFilter(
        el.DiscreteSystem(**MOVING), el.Noise(0, 1), cov0=0
    ),
    "unknown input": lambda: el.UnknownInputFilter(
        el.DiscreteSystem(**MOVING, E=[1, 0.5]), 1, cov0="diffuse"
    ),
}


@pytest.mark.parametrize("name", FILTERS)
def test_runs_gains_and_streams(both, name):
    f, y = FILTERS[name](), readings(3, 40, 2)
    assert_same(*both(lambda: f.run(y)))
    assert_same(*both(lambda: f.run(np.ones((2, 80, 2)))))  # the covariance settles
    assert_allclose(*both(lambda: f.covariance(np.arange(30))), atol=1e-12)

    def streamed():
        stream = f.stream()
        return [stream.update(row).value for row in y[0]]

    assert_allclose(*both(streamed), atol=1e-12)


@pytest.mark.parametrize(
    ("A", "C", "noise", "y", "words"),
    [
        (1, 1, el.Noise(0, 0), [1, 2], "has no noise of its own"),
        (np.diag([1e30, 1]), [0, 1], 1, np.ones(20), "overflows"),
        (3, 1, 1, [1, *[np.nan] * 60, 1, 1], "no correct digit"),
    ],
)
def test_refusals(both, A, C, noise, y, words):
    def refusal():
        with pytest.raises(el.EstlibError, match=words) as error:
            el.KalmanFilter(el.DiscreteSystem(A, C), noise, cov0=1).smooth(y)
        return str(error.value)

    one, other = both(refusal)
    assert one == other


@pytest.mark.parametrize("unit", [1, 1 + 2j, 1e-120, 1e120])
def test_recursive_regression(both, unit):
    X, y = readings(30, 3) * [1, 1, unit], readings(30)
    X[:5, 1], noise = 0, np.arange(30) != 12
    one, other = both(lambda: el.recursive_gauss_markov(X, y, noise * 1.0))
    assert_allclose(one.value, other.value, rtol=1e-9)
    assert_allclose(one.cov, other.cov, rtol=1e-9)


def test_a_fit_and_its_forecast(both):
    y = readings(25) + np.sin(np.arange(25) / 3) * 4

    def forecast():
        band = (fit := el.fit_noise(el.structural(), y)).forecast(2)
        return [fit.loglik, *band.lower.ravel(), *band.upper.ravel()]

    assert_allclose(*both(forecast), rtol=1e-4)
