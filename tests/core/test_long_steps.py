"""Single steps, and steps so long that an unstable mode drowns the others."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el

PENDULUM = el.ContinuousSystem([[0, 1], [9.81, 0]], [1, 0], G=[0, 1], readings="points")


def after_a_gap(gap):
    """The pendulum's covariance after readings at 0 and at `gap`, in 100 digits."""
    with mp.workdps(100):
        F = mp.expm(
            mp.matrix([[0, -9.81, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 9.81, 0]]) * gap
        )
        P = (F[2:, 2:] * mp.diag([0.5, 1]) + F[2:, :2]) * F[2:, 2:].T
        return np.array((P - P[:, 0] * P[0, :] / (P[0, 0] + 1)).tolist(), float)


def test_a_gap_is_right_or_else_named():
    f = el.KalmanFilter(PENDULUM, 1, cov0=1)
    for gap in (1, 3.2):
        assert_allclose(f.covariance([0, gap])[1], after_a_gap(gap), rtol=1e-7)
    for call in (
        lambda: f.covariance([0, 1, 16]),
        lambda: PENDULUM.sample([0, 1, 16], 1, readings="increments"),
        lambda: f.stream().update(0, 1).update(0, 16),
    ):
        with pytest.warns(el.EstlibWarning, match="from t = 1 to 16 is too long for this unstable"):
            call()


@pytest.mark.parametrize(
    ("A", "gap"),
    [(np.eye(4, k=1), 1e6), ([[3]], 15), (np.diag([3, -3]), 15), ([[1, 2], [-2, 1]], 30)],
)
def test_growth_that_loses_nothing_passes(A, gap):
    system = el.ContinuousSystem(A, np.eye(len(A)), readings="points")
    with mp.workdps(50):
        expected = np.array(mp.expm(mp.matrix(np.array(A).tolist()) * gap).tolist(), float)
    assert_allclose(system.sample([0, gap], 1)[0].A[0], expected, rtol=1e-11)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(
    ("readings", "R"), [("path", 3), ("points", 3), ("points", [1, 2, np.nan, 4, 5])]
)
def test_a_stream_takes_the_steps_of_a_run(readings, R, varying):
    A = np.array([[-0.1, 1], [-2, 0]])
    drift = (lambda t: A * np.cos(t)) if varying else A
    system = el.ContinuousSystem(drift, [1, 2], B=[0, 1], D=2, E=[1, 1], H=2, readings=readings)
    times, noise = np.array([0, 1e-7, 0.3, 0.3, 9]), system.noise_matrix(el.Noise([1, 5], R))
    f, y = el.KalmanFilter(system, noise, cov0=1), [0, 1e-7, np.nan, 2, 5]
    track, stream = f.run(y, times=times, u=times), f.stream()
    for k, t in enumerate(times):
        stream.update(y[k], t, t)
        assert_allclose(stream.value, track.value[k], rtol=1e-11)
        assert_allclose(stream.cov, track.cov[k], rtol=1e-11)
