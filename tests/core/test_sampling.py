import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el

MASS = el.ContinuousSystem([[0, 1], [0, 0]], [1, 0], B=[0, 1], G=[0, 1])


def test_increments_of_a_point_mass_have_their_closed_form():
    times = np.cumsum([0, 1e-6, 0.5, 0, 300])
    system, noise = MASS.sample(times, el.Noise(2, 3))
    for k, h in enumerate(np.diff(times)):
        assert_allclose(system.A[k], [[1, h], [0, 1]], rtol=1e-14)
        assert_allclose(system.B[k].ravel(), [h**2 / 2, h], rtol=1e-14)
        assert_allclose(system.C[k].ravel(), [h, h**2 / 2], rtol=1e-14)
        assert_allclose(system.D[k].ravel(), [h**3 / 6], rtol=1e-14)
        expected = [
            [h**3 / 3, h**2 / 2, h**4 / 8],
            [h**2 / 2, h, h**3 / 6],
            [h**4 / 8, h**3 / 6, h**5 / 20 + 1.5 * h],
        ]
        assert_allclose(noise[k], 2 * np.array(expected), rtol=1e-14)


@pytest.mark.parametrize("rate", [0.3, 1e7])
def test_point_readings_of_a_decaying_state(rate):
    times = np.array([2, 2.1, 5, 5, 90])
    system, noise = el.ContinuousSystem(-rate, 2).sample(times, el.Noise(3, 4), readings="points")
    h = np.diff(times, append=90)
    assert_allclose(system.A.ravel(), np.exp(-rate * h), rtol=1e-12)
    assert_allclose(noise[:, 0, 0], -3 * np.expm1(-2 * rate * h) / (2 * rate), rtol=1e-12)
    assert_allclose(noise[:, 1], [[0, 4]] * 5)
    assert_allclose(system.C.ravel(), 2)


def test_coefficients_that_vary_and_jump():
    varying = el.ContinuousSystem(lambda t: np.cos(t) + (t > 1), 1, breaks=[1])
    system, _ = varying.sample([0, 0.5, 7], 1)
    assert_allclose(
        np.log(system.A.ravel()), [np.sin(0.5), np.sin(7) - np.sin(0.5) + 6], rtol=1e-12
    )


def test_two_noisy_readings_at_one_time_are_both_used():
    sampled = el.ContinuousSystem(0, 1).sample([3, 3], el.Noise(5, 1), readings="points")
    track = el.KalmanFilter(*sampled, cov0="diffuse").run([1, 2])
    assert_allclose([track.value[-1, 0], track.cov[-1, 0, 0]], [1.5, 0.5])


def test_what_sampling_refuses():
    with pytest.raises(el.EstlibError, match="uncorrelated"):
        MASS.sample([0, 1], el.Noise(1, 1, cross=0.5), readings="points")
    with pytest.raises(el.EstlibError, match='"increments" or "points"'):
        MASS.sample([0, 1], 1, readings="point")
    with pytest.raises(el.EstlibError, match="overflows between t = 1 and 900"):
        el.ContinuousSystem(1, 1).sample([0, 1, 900], 1)
