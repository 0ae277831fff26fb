import pickle

import numpy as np
import pytest
from joint_gaussian import JointGaussian, assert_matches, random_covariance, random_system
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import estlib as el

LEVEL = el.DiscreteSystem(1, 1)
TREND = el.DiscreteSystem([[1, 1], [0, 1]], [1, 0])


def statsmodels_smoother(system, Q, R, y):
    n = system.states
    peer = KalmanSmoother(system.outputs, n, design=system.C, transition=system.A, tolerance=0)
    peer["selection"], peer["state_cov"], peer["obs_cov"] = np.eye(n), Q, R
    peer.bind(np.array(y, order="C"))
    peer.initialize_diffuse()
    return peer.smooth()


def test_the_nile_series_has_its_known_last_level():
    flow = nile.load_pandas().data["volume"]
    track = el.KalmanFilter(LEVEL, el.Noise(1469.1, 15099), cov0="diffuse").run(flow)
    assert track.value[-1, 0] == pytest.approx(798.3703, abs=5e-5)
    assert track.cov[-1, 0, 0] == pytest.approx(4032.158, abs=5e-4)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("system", "Q"), [(LEVEL, [1469.1]), (TREND, [1469.1, 3.0])])
def test_the_nile_series_agrees_with_statsmodels(system, Q, gaps):
    flow = nile.load_pandas().data[["volume"]].to_numpy(copy=True)
    if gaps:
        flow[[1, 2, *range(20, 40)]] = np.nan
    f = el.KalmanFilter(system, el.Noise(Q, 15099), cov0="diffuse")
    track, smoothed = f.run(flow), f.smooth(flow)
    peer = statsmodels_smoother(system, np.diag(Q), [[15099.0]], flow)
    assert_allclose(track.value[3:], peer.filtered_state.T[3:], rtol=1e-9)
    assert_allclose(track.cov[3:], peer.filtered_state_cov.T[3:], rtol=1e-9)
    assert_allclose(smoothed.value, peer.smoothed_state.T, rtol=1e-9)
    assert_allclose(smoothed.cov, peer.smoothed_state_cov.T, rtol=1e-9)
    assert track.loglik == pytest.approx(peer.llf, rel=1e-12)


def test_the_diffuse_likelihood_of_a_general_system_agrees_with_statsmodels():
    rng = np.random.default_rng(1)
    system = el.DiscreteSystem(rng.normal(size=(3, 3)) / 2, rng.normal(size=(2, 3)))
    Q, R, y = random_covariance(rng, 3), np.diag([0.5, 2.0]), rng.normal(size=(30, 2))
    track = el.KalmanFilter(system, el.Noise(Q, R), cov0="diffuse").run(y)
    assert track.loglik == pytest.approx(statsmodels_smoother(system, Q, R, y).llf, rel=1e-10)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("start", ["known", "random", "diffuse"])
def test_the_recursion_equals_the_batch_answer(seed, start):
    """With time-varying coefficients and noise, correlation, inputs and missing components."""
    rng, N, n, m = np.random.default_rng(seed), 7, 2 + seed, 1 + seed % 3
    system = random_system(rng, n, m, steps=N, known=2)
    noise = np.array([random_covariance(rng, n + m) for _ in range(N)])
    cov0 = {"known": np.zeros((n, n)), "random": random_covariance(rng, n)}.get(start, start)
    mean0, u, y = rng.normal(size=n), rng.normal(size=(N, 2)), rng.normal(size=(N, m))
    y[2], y[4, 0] = np.nan, np.nan
    f = el.KalmanFilter(system, noise, cov0=cov0, mean0=mean0)
    joint = JointGaussian(system, noise, N, cov0, mean0, u)
    assert_matches(f, joint, y, u)
    if start != "diffuse":
        assert f.run(y, u=u).loglik == pytest.approx(joint.loglik(y), rel=1e-10)


@pytest.mark.parametrize("cov0", [np.eye(3), "diffuse"], ids=["proper", "diffuse"])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_singular_noise_and_a_singular_transition_give_the_exact_answer(rank, cov0):
    rng = np.random.default_rng(rank)
    A = rng.normal(size=(3, 2)) @ rng.normal(size=(2, 3)) / 2
    system, noise = el.DiscreteSystem(A, rng.normal(size=(2, 3))), random_covariance(rng, 5, rank)
    y = el.simulate(system, noise, 6, cov0=1, seed=0).y
    f = el.KalmanFilter(system, noise, cov0=cov0)
    assert_matches(f, JointGaussian(system, noise, 6, cov0), y, tol=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_a_singular_transition_ends_diffuse_directions_across_gaps(seed):
    rng, n, m = np.random.default_rng(seed), 3 + seed % 2, 1 + seed % 3 // 2
    A = rng.normal(size=(n, n - 2)) @ rng.normal(size=(n - 2, n)) / n
    system, noise = el.DiscreteSystem(A, rng.normal(size=(m, n))), random_covariance(rng, n + m)
    y = np.where(rng.random((8, m)) < 0.35, np.nan, rng.normal(size=(8, m)))
    f = el.KalmanFilter(system, noise, cov0="diffuse")
    assert_matches(f, JointGaussian(system, noise, 8, "diffuse"), y, tol=1e-6)


def test_the_smoother_is_stable_where_the_predicted_covariance_decays():
    """In a moving average read exactly, the usual backward pass doubles its errors every step."""
    system, noise = el.DiscreteSystem([[0, 0], [1, 0]], [1, 0.5]), np.diag([1.0, 0, 0])
    y = el.simulate(system, noise, 80, cov0=1, seed=0).y
    value, cov = JointGaussian(system, noise, 80, np.eye(2)).estimate(0, y, 80)
    smoothed = el.KalmanFilter(system, noise, cov0=1).smooth(y)
    assert_allclose(smoothed.value[0], value, atol=1e-12)
    assert_allclose(smoothed.cov[0], cov, atol=1e-12)


def test_a_state_that_is_never_seen_stays_unknown_and_spoils_nothing():
    system, y = el.DiscreteSystem(np.eye(3), [[1, 0, 0], [0, 1, 1]]), np.arange(8.0).reshape(4, 2)
    f = el.KalmanFilter(system, 1, cov0="diffuse")
    assert_matches(f, JointGaussian(system, np.eye(5), 4, "diffuse"), y)
    assert np.isnan(f.smooth(y).value).tolist() == [[False, True, True]] * 4


def test_readings_without_noise_must_agree():
    f = el.KalmanFilter(el.DiscreteSystem(1, [[1], [1]]), el.Noise(1, 0), cov0=1)
    assert_allclose(f.run([[2, 2], [0.3, 0.1 + 0.2]]).value.ravel(), [2, 0.3])
    with pytest.raises(el.EstlibError, match=r"y\[1, 1\] is 4, .* fix it at 3"):
        f.run([[2, 2], [3, 4]])


def test_the_covariance_is_known_before_the_data_and_reaches_the_steady_state():
    rng = np.random.default_rng(0)
    system, noise = random_system(rng), random_covariance(rng, 5)
    f = el.KalmanFilter(system, noise, cov0=2)
    track = f.run(rng.normal(size=(400, 2)))
    assert_allclose(f.covariance([[3, 0], [399, 3]]), track.cov[[[3, 0], [399, 3]]])
    G, H = system.G, system.H
    steady = solve_discrete_are(
        system.A.T, system.C.T, G @ noise @ G.T, H @ noise @ H.T, s=G @ noise @ H.T
    )
    assert_allclose(track.predicted_cov[-1], steady, rtol=1e-10)


def test_a_gap_after_the_covariance_has_settled_is_noticed():
    y = np.random.default_rng(0).normal(size=300)
    y[[100, 200, 201]] = np.nan
    stacked = el.DiscreteSystem(np.ones((300, 1, 1)), 1)  # never taken for settled
    a, b = (el.KalmanFilter(system, 1, cov0=1).run(y) for system in (LEVEL, stacked))
    assert_allclose(a.value, b.value, atol=1e-13)
    assert_allclose(a.cov, b.cov, rtol=1e-13)
    assert a.loglik == pytest.approx(b.loglik, rel=1e-13)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("method", ["run", "smooth"])
def test_many_series_equal_one_at_a_time(method, gaps):
    rng = np.random.default_rng(0)
    estimate = getattr(el.KalmanFilter(random_system(rng, known=1), 1, cov0="diffuse"), method)
    y, u = rng.normal(size=(4, 9, 2)), rng.normal(size=(4, 9, 1))
    if gaps:
        y[[0, 2], 3, 1] = y[1, 0] = np.nan
    together = estimate(y, u=u)
    for s in range(4):
        alone = estimate(y[s], u=u[s])
        for name in ("value", "cov", "predicted", "predicted_cov", "loglik"):
            assert_allclose(getattr(together, name)[s], getattr(alone, name), rtol=1e-11)


@pytest.mark.parametrize("diffuse", [False, True])
def test_a_change_of_units_only_rescales(diffuse):
    rng = np.random.default_rng(0)
    A, C, noise = rng.normal(size=(3, 3)) / 2, rng.normal(size=(2, 3)), random_covariance(rng, 5)
    y, a, b = rng.normal(size=(12, 2)), np.array([1e-9, 1, 1e9]), np.array([1e9, 1e-9])
    plain = el.KalmanFilter(el.DiscreteSystem(A, C), noise, cov0="diffuse" if diffuse else 1)
    scaled = el.KalmanFilter(
        el.DiscreteSystem(A * np.outer(a, 1 / a), C * np.outer(b, 1 / a)),
        noise * np.outer([*a, *b], [*a, *b]),
        cov0="diffuse" if diffuse else a**2,
    )
    for method in ("run", "smooth"):
        one, other = getattr(plain, method)(y), getattr(scaled, method)(y * b)
        assert_allclose(other.value / a, one.value, rtol=1e-9)
        assert_allclose(other.cov / np.outer(a, a), one.cov, rtol=1e-9)


def test_a_million_steps_of_an_unstable_system_keep_the_covariance_semidefinite():
    system = el.DiscreteSystem([[1.2, 1], [0, 1.1]], [1, 0])
    y = np.zeros(1_000_000)
    y[np.random.default_rng(0).random(len(y)) < 0.3] = np.nan
    cov = el.KalmanFilter(system, el.Noise([0, 1e-6], 1e-14), cov0=1e12).run(y).cov
    assert (cov == cov.mT).all()
    assert (cov[:, 0, 0] > 0).all()
    assert (cov[:, 0, 1] ** 2 <= cov[:, 0, 0] * cov[:, 1, 1] * (1 + 1e-14)).all()


def test_an_unseen_unstable_state_is_reported_when_it_overflows():
    with pytest.raises(el.EstlibError, match="overflows"):
        el.KalmanFilter(el.DiscreteSystem(10, 0), 1, cov0=1).run(np.zeros(400))


def test_a_filter_is_immutable_and_can_be_pickled():
    f = el.KalmanFilter(TREND, 1, cov0=1)
    with pytest.raises(AttributeError, match="immutable"):
        f.noise = 2
    with pytest.raises(ValueError, match="read-only"):
        f.system.A[0, 0] = 2
    assert_allclose(pickle.loads(pickle.dumps(f)).covariance(3), f.covariance(3))
