"""Long runs of a continuous system are made in chunks: the same digits, in little memory."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el
from estlib.core import chunks

A = np.random.default_rng(0).normal(size=(15, 15)) / 8 - np.eye(15)


def system_of(varying, readings):
    drift = (lambda t: A * (1 + np.sin(t) / 2)) if varying else A
    return el.ContinuousSystem(drift, np.eye(1, 15), readings=readings)


def peak_of(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("varying", "readings"), [(True, "path"), (False, "path"), (False, "points")]
)
def test_memory_stays_within_a_few_times_the_result(varying, readings, monkeypatch):
    monkeypatch.setattr(chunks, "ENTRIES", 2**12)  # so that a short run stands for a long one
    N, system = 600, system_of(varying, readings)
    times = np.append(0, np.random.default_rng(0).uniform(0.001, 0.02, N - 1).cumsum())
    f, covs = el.KalmanFilter(system, 1, cov0=1), 8 * N * 15**2
    f.run(times[:2], times=times[:2])
    assert peak_of(lambda: f.run(times, times=times)) < 4 * 2 * covs
    assert peak_of(lambda: f.covariance(times)) < 9 * covs
    # A path is small beside the fixed work space, so what counts is how the peak grows.
    short, long = (peak_of(lambda k=k: el.simulate(system, 1, times[:k])) for k in (100, 300))
    assert long - short < 5 * 8 * 200 * 16


@pytest.mark.parametrize("readings", ["path", "points"])
def test_pieces_may_end_anywhere(readings, monkeypatch):
    """Ties, steps of many chunks, a break and a jump that is not declared."""
    monkeypatch.setattr(chunks, "ENTRIES", 1)
    times = np.r_[0, 0, np.repeat(np.linspace(0.1, 1, 9), 2), 30, 30.1, 40, 40]

    def drift(t):
        return np.cos(3 * t) - (t > 5) / 4 + (t > 35.3) / 2

    system = el.ContinuousSystem(drift, 1, breaks=[5], readings=readings)
    exponent = np.sin(3 * times) / 3 - (times - 5).clip(0) / 4 + (times - 35.3).clip(0) / 2
    assert_allclose(el.simulate(system, 0, times, mean0=1).x[:, 0], np.exp(exponent), rtol=1e-10)
    steps = system.sample(times, 1)[0].A.ravel()[: len(times) - 1]
    assert_allclose(steps, np.exp(np.diff(exponent)), rtol=1e-10)


def test_steps_that_are_all_alike_and_times_in_any_order(monkeypatch):
    monkeypatch.setattr(chunks, "ENTRIES", 1)
    _, cov = el.ContinuousSystem(0, 1).sample(range(9), el.Noise(2, range(9)), readings="points")
    assert_allclose(cov, [np.diag([2 * (k < 8), k]) for k in range(9)])
    t = np.random.default_rng(0).uniform(0, 3, (5, 7))
    f = el.KalmanFilter(el.ContinuousSystem(lambda t: 0, 1), el.Noise(4, 9), cov0="diffuse")
    assert_allclose(f.covariance(t)[..., 0, 0], 6 / np.tanh(t * 2 / 3), rtol=1e-13)
