import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov
from statsmodels.tsa.statespace.sarimax import SARIMAX

import estlib as el


def start(system, noise):
    f, y = el.KalmanFilter(system, noise, cov0="stationary"), np.full((1, system.outputs), np.nan)
    return f.run(y, times=[0]).predicted_cov[0]


@pytest.mark.parametrize("phi", [0, -0.5, 1 - 1e-7])
def test_an_autoregression(phi):
    assert_allclose(
        start(el.DiscreteSystem(phi, 1), el.Noise(2, 1)), 2 / (1 - phi) / (1 + phi), 1e-8
    )


@pytest.mark.parametrize("time", ["steps", "path", "points"])
@pytest.mark.parametrize("units", [np.ones(3), np.array([1e-9, 1, 1e9])])
def test_it_solves_the_lyapunov_equation_in_any_units(time, units):
    rng = np.random.default_rng(0)
    A, G = rng.normal(size=(3, 3)) / 2 - (time != "steps") * np.eye(3), rng.normal(size=(3, 2))
    given = {"A": A * np.outer(units, 1 / units), "C": 1 / units, "G": units[:, None] * G}
    if time == "steps":
        system, right = el.DiscreteSystem(**given), solve_discrete_lyapunov(A, G @ G.T)
    else:
        system = el.ContinuousSystem(**given, readings=time)
        right = solve_continuous_lyapunov(A, -G @ G.T)
    assert_allclose(start(system, 1) / np.outer(units, units), right, rtol=1e-11)


def test_the_exact_likelihood_of_an_arma_model():
    y = np.random.default_rng(0).normal(size=60)
    y[[0, 7, 30]] = np.nan
    system = el.DiscreteSystem([[1.2, 1], [-0.5, 0]], [1, 0], G=[1, 0.4])
    track = el.KalmanFilter(system, el.Noise(2, 0), cov0="stationary").run(y)
    assert track.loglik == pytest.approx(SARIMAX(y, order=(2, 0, 1)).loglike([1.2, -0.5, 0.4, 2]))


def test_the_readings_may_vary():
    R = np.arange(1.0, 4).reshape(3, 1, 1)
    assert_allclose(start(el.DiscreteSystem(0.5, R), el.Noise(3, R)), 4)
    assert_allclose(start(el.ContinuousSystem(-2, 1, readings="points"), el.Noise(8, R)), 2)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (el.DiscreteSystem([[1, 1], [0, 0.5]], [1, 0]), "eigenvalue 1, which is not inside"),
        (el.DiscreteSystem([[0.6, 0.8], [-0.8, 0.6]], [1, 0]), "eigenvalue 0.6 ± 0.8j"),
        (el.DiscreteSystem(-1.5, 1), "eigenvalue -1.5"),
        (el.ContinuousSystem([[0, 1], [0, -1]], [1, 0]), "eigenvalue 0, whose real part"),
        (el.ContinuousSystem(0, 1), "eigenvalue 0, whose real part"),
        (el.DiscreteSystem([[[0.5]], [[0.6]]], 1), "A to be constant"),
        (el.ContinuousSystem(-1, 1, G=np.cos), "G to be constant"),
    ],
)
def test_the_error_names_what_is_not_stationary(system, message):
    with pytest.raises(el.EstlibError, match=message):
        el.KalmanFilter(system, 1, cov0="stationary")


def test_it_is_refused_where_the_noise_is_unknown():
    system, box = el.DiscreteSystem(0.5, 1), el.Box(1, 2)
    with pytest.raises(el.EstlibError, match="a noise that is known"):
        el.MinimaxFilter(system, box, 3, cov0="stationary")
    with pytest.raises(el.EstlibError, match="change with the true noise"):
        el.WorstCase(el.KalmanFilter(system, 1, cov0="stationary"), box).criterion(3)
