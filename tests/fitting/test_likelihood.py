"""The search's likelihood against dense algebra, and at the limits of size and scale."""

import signal
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import minimize

import estlib as el
from estlib.engine import augmented, score
from estlib.engine.start import Start

pytestmark = pytest.mark.filterwarnings("ignore:the model does not fit")
TWO_SENSORS = el.DiscreteSystem(1, [[1], [1]])


def walk(steps, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=steps).cumsum() + rng.normal(size=steps)


def augmented_filter(model, y):
    """That of a structural model, whose noise lists the states first and the reading last."""
    n, count = model.states, len(model.parts)
    state, noises = np.vstack([model.C, model.A])[None], np.roll(model.parts, 1, (1, 2))[:, None]
    starts, start, drive = np.zeros((count, n, n)), Start.of(0, "diffuse", n), np.zeros((1, n + 1))
    return augmented.AugmentedFilter(
        state, noises, starts, start, drive, y[:, None], np.ones(count)
    )


def contrasts(model, y):
    """The combinations of the readings that the start does not move, and each part's covariance."""
    N, n, read = len(y), model.states, ~np.isnan(y)
    seen = np.array([model.C[0] @ np.linalg.matrix_power(model.A, k) for k in range(N)])
    loadings = np.zeros((N, N, n + 1))
    for k in range(N):
        loadings[k, :k, :n], loadings[k, k, n] = seen[:k][::-1], 1
    free = null_space(seen[read].T).T
    covs = np.einsum("kti,pij,ltj->pkl", loadings[read], model.parts, loadings[read], optimize=True)
    return free @ y[read], free @ covs @ free.T


@pytest.mark.parametrize("longest", [10**8, 50_000, 3_000, 1])
@pytest.mark.parametrize("loop", [score.likelihoods, score.likelihoods.__wrapped__])
def test_the_terms_are_those_of_the_contrasts_however_the_work_is_done(loop, longest, monkeypatch):
    monkeypatch.setattr(score, "likelihoods", loop)  # compiled, or as plain Python
    monkeypatch.setattr(augmented, "LONGEST", longest)
    model, y = el.structural(slope=True, seasons=4), walk(30)
    y[[0, 7, 8, 29]] = np.nan
    variances = np.array(
        [[1, 0.1, 0.3, 2], [0, 0.5, 0, 1], [2, 0, 0.1, 0], [1, 1, 1, 1], [0, 0, 0, 3]]
    )
    terms, (z, covs) = augmented_filter(model, y)(variances, score=True), contrasts(model, y)
    inverse = np.linalg.inv(np.tensordot(variances, covs, 1))
    logdet = -np.linalg.slogdet(inverse)[1]
    assert_allclose(terms.logdet - terms.logdet[0], logdet - logdet[0], atol=1e-8)
    assert_allclose(terms.squares, z @ inverse @ z, rtol=1e-9)
    assert_allclose(
        terms.fit, np.einsum("bk,pkl,bl->bp", inverse @ z, covs, inverse @ z), rtol=1e-8
    )
    assert_allclose(terms.trace, np.einsum("bkl,pkl->bp", inverse, covs), rtol=1e-8)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer of CPU time")
def test_a_signal_stops_a_long_likelihood():
    terms = augmented_filter(el.structural(seasons=[24, 168]), walk(50_000))
    before, began = signal.signal(signal.SIGPROF, signal.default_int_handler), time.process_time()
    try:
        signal.setitimer(signal.ITIMER_PROF, 0.1)
        with pytest.raises(KeyboardInterrupt):
            terms(np.ones((20, 4)), score=True)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    assert time.process_time() - began < 1


def test_too_large_a_likelihood_is_refused_before_it_is_allocated():
    n, y = 900, np.broadcast_to(1.0, (10**6, 1))
    state, noises, starts = (
        np.ones((1, n + 1, n)),
        np.ones((1, 1, n + 1, n + 1)),
        np.ones((1, n, n)),
    )
    with pytest.raises(el.EstlibError, match=r"900 states over 1,000,000 steps would take"):
        augmented.AugmentedFilter(state, noises, starts, Start.of(0, 1, n), y[:1], y, np.ones(1))


@pytest.mark.parametrize("power", [-200, -160, -131, -129, -80, 80, 120, 129, 131, 160, 200])
def test_every_scale_is_right_or_refused(power):
    model, y, size = el.structural(slope=True, seasons=4), walk(40), 10.0**power
    if abs(power) > 130:
        with pytest.raises(el.EstlibError, match=r"between 1e-130 and 1e\+130"):
            el.fit_noise(model, size * y)
        return
    plain, scaled = el.fit_noise(model, y), el.fit_noise(model, size * y)
    assert_allclose(scaled.variances / size**2, plain.variances, rtol=1e-3, atol=1e-7)
    assert_allclose(scaled.forecast(3).std / size, plain.forecast(3).std, rtol=1e-3)
    assert_allclose(scaled.smooth().std / size, plain.smooth().std, rtol=1e-3)


@pytest.mark.parametrize("sizes", [(1e64, 1e-64), (1e129, 10), (0.1, 1e-129), (1e-20, 1e20)])
def test_so_are_outputs_of_different_scales(sizes):
    system, y = el.DiscreteSystem(np.eye(2), np.eye(2)), np.c_[walk(50), walk(50, 1)]
    plain, scaled = el.fit_noise(system, y), el.fit_noise(system, y * sizes)
    assert_allclose(scaled.forecast(3).std / sizes, plain.forecast(3).std, rtol=1e-3)
    assert_allclose(scaled.smooth().std / sizes, plain.smooth().std, rtol=1e-3)
    with pytest.raises(el.EstlibError, match="y0 and y1 differ by more than"):
        el.fit_noise(system, y * [1e100, 1e-100])


@pytest.mark.parametrize("origin", [0, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_three_equal_readings_of_a_second_sensor(seed, origin):
    rows, y = [10, 30, 50], np.c_[origin + walk(60, seed), np.full(60, np.nan)]
    y[rows, 1] = y[rows, 0].mean().round()
    fit, steps = el.fit_noise(TWO_SENSORS, y), np.append(np.arange(60), rows)
    free = null_space(np.ones((1, 63))).T
    z, second = free @ (y.T[~np.isnan(y.T)] - origin), np.arange(63) >= 60
    covs = free @ np.array([np.minimum.outer(steps, steps), np.diag(~second), np.diag(second)])

    def deviance(logs):
        cov = np.tensordot(np.exp(logs), covs, 1) @ free.T
        return np.linalg.slogdet(cov)[1] + z @ np.linalg.solve(cov, z)

    assert_allclose(fit.variances, np.exp(minimize(deviance, np.zeros(3)).x), rtol=1e-3)
    band = fit.forecast(1)
    assert 1 < band.std[0, 0] / band.tuned_std[0, 0] < 1.3


@pytest.mark.parametrize("system", [TWO_SENSORS, el.DiscreteSystem(np.eye(2), np.eye(2))])
def test_a_constant_output_that_leaves_no_peak_is_named(system):
    with pytest.raises(el.EstlibError, match="y1 is a constant series"):
        el.fit_noise(system, np.c_[np.diff(walk(61)), np.zeros(60)])
