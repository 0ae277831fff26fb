import numpy as np
import pytest
from joint_gaussian import JointGaussian, random_covariance, random_system
from numpy.testing import assert_allclose, assert_array_equal

import estlib as el
from estlib.engine import recursion


@pytest.mark.parametrize("cov0", [np.eye(3), "diffuse"], ids=["proper", "diffuse"])
@pytest.mark.parametrize("method", ["run", "smooth"])
def test_they_are_the_batch_errors_of_prediction(cov0, method):
    rng, N = np.random.default_rng(0), 7
    system, noise = random_system(rng, 3, 2, N, known=1), random_covariance(rng, 5)
    y, u = rng.normal(size=(N, 2)), rng.normal(size=(N, 1))
    y[1, 0] = y[4] = np.nan
    track = getattr(el.KalmanFilter(system, noise, cov0=cov0), method)(y, u=u)
    joint = JointGaussian(system, noise, N, cov0, u=u)
    joint.x = joint.y  # estimate the reading itself
    for k in range(N):
        value, cov = joint.estimate(k, y, k)
        assert_allclose(track.innovation[k], y[k] - value, atol=1e-9)
        assert_allclose(track.innovation_cov[k], cov, atol=1e-9)


def test_a_reading_can_be_predicted_before_any_state_is_known():
    f = el.KalmanFilter(el.DiscreteSystem(np.eye(2), [1, 3]), el.Noise(0, 2), cov0="diffuse")
    track = f.run([1, 5, 0])
    assert np.isnan(track.predicted).all()
    assert_allclose(track.innovation.ravel(), [np.nan, 4, -3])
    assert_allclose(track.innovation_cov.ravel(), [np.inf, 4, 3])


def test_those_of_a_path_are_of_its_increments():
    f = el.KalmanFilter(el.ContinuousSystem(0, 1), el.Noise(0, 3), cov0=5, mean0=1)
    track = f.run([7, 10], times=[0, 2])
    assert_allclose(track.innovation.ravel(), [np.nan, 3 - 2])
    assert_allclose(track.innovation_cov.ravel(), [np.inf, 5 * 2**2 + 3 * 2])


@pytest.mark.parametrize("gap", [0, np.nan])
def test_many_series(gap):
    f, y = (
        el.KalmanFilter(el.DiscreteSystem(1, [[1], [2]]), 1, cov0=1),
        np.arange(24.0).reshape(3, 4, 2),
    )
    y[1, 2, 0] = gap
    together = f.run(y)
    for s, alone in enumerate(map(f.run, y)):
        assert_array_equal(together.innovation[s], alone.innovation)
        assert_array_equal(together.innovation_cov[s], alone.innovation_cov)


def test_covariances_that_would_not_fit_are_left_out_and_the_run_goes_on(monkeypatch):
    monkeypatch.setattr(recursion, "MAX_BYTES", 10_000)
    f = el.KalmanFilter(el.DiscreteSystem(1, np.ones((30, 1))), el.Noise(0, 1), cov0="diffuse")
    track = f.run(np.ones((5, 30)))
    assert track.innovation_cov is None
    assert_allclose(track.cov.ravel(), 1 / (30 * np.arange(1, 6)))
