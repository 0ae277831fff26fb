"""UnknownInputFilter against batch solutions, closed forms and a general ODE solver."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from joint_gaussian import JointGaussian, assert_matches, random_covariance, random_system
from numpy.linalg import inv, pinv
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

import estlib as el
from estlib import UnknownInputFilter

KINDS = [el.DiscreteSystem, el.ContinuousSystem]


class Batch(JointGaussian):
    """Solved through a null space: the Lagrange equations lose digits when errors grow large."""

    def estimate(self, k, y, count):
        X, (Y, residual) = self.x[k], self._readings(y, count)
        values, vectors = np.linalg.eigh(self.prior)
        root, Z = vectors * np.sqrt(values * (values > 1e-14)), Y[:, self.free]
        gain, spare = X[:, self.free] @ pinv(Z, rtol=1e-12), null_space(Z.T, 1e-12).T
        gain = gain + (X - gain @ Y) @ root @ pinv(spare @ Y @ root) @ spare
        error = X - gain @ Y
        value, cov = X[:, 0] + gain @ residual, error @ root @ (error @ root).T
        biased = np.flatnonzero(abs(error[:, self.free]).max(axis=1, initial=0) > 1e-6)
        value[biased] = cov[biased] = cov[:, biased] = np.nan
        cov[biased, biased] = np.inf
        return value, cov


def matrices(system, **changes):
    return {n: getattr(system, n) for n in "ABCDEFGH" if getattr(system, n).size} | changes


def shown(rng, n=3, m=3, p=2, rank=2):
    """The matrices of a system in which F has the given rank, and its kernel lies in E's."""
    base, mix = random_system(rng, n, m, uncertain=rank), rng.normal(size=(rank, p))
    return matrices(base, E=base.E @ mix, F=base.F @ mix)


def rescaled(given, x, y, v):
    rows = dict(zip("AEGCFH", [x] * 3 + [y] * 3, strict=True))
    columns = {"A": x, "C": x, "E": v, "F": v, "G": 1, "H": 1}
    return {name: rows[name][:, None] * M / columns[name] for name, M in given.items()}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("missing", [0, 0.25])
@pytest.mark.parametrize(
    "case", ["full", "varying", "deficient", "late", "partly late", "square", "wide"]
)
def test_discrete_filter_is_the_batch_estimate(case, missing, diffuse, seed):
    rng, steps = np.random.default_rng(seed), 6
    p = {"square": 3, "wide": 4}.get(case, 2)
    system = random_system(rng, 3, 3, steps if case == "varying" else None, known=1, uncertain=p)
    mix = rng.normal(size=(2, 3))
    changes = {
        "deficient": lambda: {"E": system.E @ mix, "F": system.F @ mix},
        "late": lambda: {"F": 0 * system.F},
        "partly late": lambda: {"F": np.outer(system.F[:, 0], mix[0, :2])},
    }.get(case, dict)()
    system = el.DiscreteSystem(**matrices(system, **changes))
    noise, cov0 = random_covariance(rng, 6), "diffuse" if diffuse else random_covariance(rng, 3, 2)
    y, u, mean0 = rng.normal(size=(steps, 3)), rng.normal(size=(steps, 1)), rng.normal(size=3)
    y[rng.random(y.shape) < missing] = np.nan
    f = UnknownInputFilter(system, noise, cov0=cov0, mean0=mean0)
    joint = Batch(system, noise, steps, cov0, mean0, u, unknown_inputs=True)
    assert_matches(f, joint, y, u)


@pytest.mark.parametrize(("p", "rank"), [(1, 1), (2, 2), (3, 1), (4, 2), (3, 3)])
def test_predictions_follow_the_closed_form(p, rank):
    rng = np.random.default_rng(p)
    given, noise, y = (
        shown(rng, p=p, rank=rank),
        random_covariance(rng, 6),
        rng.normal(size=(60, 3)),
    )
    A, C, E, F, G, H = (given[name] for name in "ACEFGH")
    y = y[: 4 if rank == 3 else 60]  # with no spare output, the error grows without limit
    track = UnknownInputFilter(el.DiscreteSystem(**given), noise, cov0=1).run(y)
    x, R = np.zeros(3), np.eye(3)
    for k in range(len(y)):
        assert_allclose(track.predicted[k], x, rtol=1e-7)
        assert_allclose(track.predicted_cov[k], R, rtol=1e-7)
        V = C @ R @ C.T + H @ noise @ H.T
        M = (A @ R @ C.T + G @ noise @ H.T) @ inv(V)
        U, rest = pinv(F.T @ inv(V) @ F, rtol=1e-13), E - M @ F
        x = A @ x + (M + rest @ U @ F.T @ inv(V)) @ (y[k] - C @ x)
        R = A @ R @ A.T + G @ noise @ G.T - M @ V @ M.T + rest @ U @ rest.T
        R = (R + R.T) / 2


def test_an_input_that_shows_a_step_late_spoils_only_the_predictions():
    cart = el.DiscreteSystem([[1, 1], [0, 1]], np.eye(2), E=[0, 1])
    track = UnknownInputFilter(cart, el.Noise(0.1, 1), cov0=1).run(np.ones((5, 2)))
    assert np.isfinite(track.cov).all() and np.isfinite(track.predicted[:, 0]).all()
    assert np.isnan(track.predicted[1:, 1]).all()
    assert np.isinf(track.predicted_cov[1:, 1, 1]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_error_ignores_the_input_and_has_the_promised_covariance(kind):
    rng, times = np.random.default_rng(1), np.linspace(0, 1, 21)
    system, noise = kind(**shown(rng, p=3)), random_covariance(rng, 6)
    f, v, errors = UnknownInputFilter(system, noise, cov0=1), rng.normal(size=(21, 3)), []
    for size in (0, 1000):
        path = el.simulate(system, noise, times, cov0=1, v=size * v, series=4000, seed=0)
        track = f.run(path.y, times=times)
        errors.append(track.value - path.x)
    assert_allclose(errors[1], errors[0], atol=1e-7)
    whitened = errors[1][:, -1] @ inv(np.linalg.cholesky(track.cov[0, -1])).T
    assert_allclose(whitened.T @ whitened / 4000, np.eye(3), atol=4 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("kind", KINDS)
def test_many_series_with_their_own_gaps(kind):
    rng, times = np.random.default_rng(2), np.linspace(0, 2, 8)
    f = UnknownInputFilter(kind(**shown(rng, p=1, rank=1)), 1, cov0="diffuse")
    y = np.where(rng.random((5, 8, 3)) < 0.2, np.nan, rng.normal(size=(5, 8, 3)))
    together = f.run(y, times=times)
    for s in range(5):
        alone = f.run(y[s], times=times)
        assert_allclose(together.value[s], alone.value)
        assert_allclose(together.cov[s], alone.cov)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cov0", ["diffuse", 0])
def test_units_do_not_matter(kind, seed, cov0):
    rng, times = np.random.default_rng(seed), np.linspace(0, 2, 9)
    given, y, C0 = shown(rng, p=3), rng.normal(size=(9, 3)), rng.normal(size=(2, 3))
    x, out, v = (rng.permutation([1e-9, 1, 1e9]) for _ in range(3))
    plain = UnknownInputFilter(kind(**given), 1, cov0=cov0, z0=[1, 2], C0=C0, noise0=1)
    initial = {"z0": [1, 2] * out[:2], "C0": out[:2, None] * C0 / x, "noise0": out[:2] ** 2}
    wild = UnknownInputFilter(kind(**rescaled(given, x, out, v)), 1, cov0=cov0, **initial)
    assert_allclose(wild.covariance(2) / np.outer(x, x), plain.covariance(2), rtol=1e-7)
    expected = plain.run(y, times=times).value
    assert np.isfinite(expected[1:]).all()
    assert_allclose(wild.run(y * out, times=times).value / x, expected, rtol=1e-6, atol=1e-9)


def test_noise_free_meter_gives_the_input_exactly():
    tank = el.DiscreteSystem(1, [[1], [0]], E=1, F=[[0], [1]])
    y = pd.DataFrame([[1, 10], [12, 20], [36, 0]], index=list("abc"))
    frame = UnknownInputFilter(tank, el.Noise(0, [1, 0]), cov0="diffuse").run(y).to_frame()
    assert_allclose(frame.x0, [1, 11.5, 33])
    assert_allclose(frame.x0_std["c"] ** 2, 1 / 3)


def test_a_long_run_stays_at_its_steady_state():
    tank = el.DiscreteSystem(1, [[1], [0]], E=1, F=[[0], [1]])
    cov = UnknownInputFilter(tank, el.Noise(0, 1), cov0=1).covariance(10**5)
    assert_allclose(cov, (np.sqrt(5) - 1) / 2)


@pytest.mark.parametrize("kind", KINDS)
def test_without_an_input_it_is_the_kalman_filter(kind):
    rng = np.random.default_rng(3)
    given, noise = matrices(random_system(rng)), random_covariance(rng, 5)
    expected = el.KalmanFilter(kind(**given), noise, cov0=1).covariance(3)
    for extra in ({}, {"E": np.zeros((3, 2))}):
        assert_allclose(
            UnknownInputFilter(kind(**given, **extra), noise, cov0=1).covariance(3), expected
        )


def integrate(system, noise, R, ends):
    """The covariance equation as the book prints it, by a general ODE solver."""

    def slope(t, flat):
        A, _, C, _, E, F, G, H = (M[0] for M in system.coefficients([t]))
        R, V = flat.reshape(A.shape), H @ noise @ H.T
        M = (R @ C.T + G @ noise @ H.T) @ inv(V)
        price = (E - M @ F) @ pinv(F.T @ inv(V) @ F, rtol=1e-12) @ (E - M @ F).T
        return np.ravel(A @ R + R @ A.T + G @ noise @ G.T - M @ V @ M.T + price)

    for start, end in pairwise(ends):
        path = solve_ivp(
            slope, (start + 1e-13, end - 1e-13), R.ravel(), "DOP853", rtol=1e-11, atol=1e-12
        )
        R = path.y[:, -1].reshape(R.shape)
    return R


@pytest.mark.parametrize(("p", "rank"), [(1, 1), (3, 2), (3, 3), (4, 3)])
@pytest.mark.parametrize("varying", [False, True])
def test_continuous_covariance(p, rank, varying):
    rng = np.random.default_rng(p)
    given, noise = shown(rng, p=p, rank=rank), random_covariance(rng, 6)
    given["C"] = given["C"] / 10  # keeps the error moderate where no output is spare
    if varying:  # the input is switched off for a while, so the rank of F jumps
        E, F, turn = given["E"], given["F"], np.eye(3) + 0.3 * rng.normal(size=(3, 3))
        given["E"] = lambda t: E * np.cos(t) * (not 0.3 < t < 0.6)
        given["F"] = lambda t: (F + t * turn @ F) * (not 0.3 < t < 0.6)
    system = el.ContinuousSystem(**given, breaks=[0.3, 0.6])
    expected = integrate(system, noise, np.eye(3), [0, 0.3, 0.6, 1])
    assert_allclose(UnknownInputFilter(system, noise, cov0=1).covariance(1), expected, rtol=1e-7)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_state_that_the_input_can_mimic_stays_diffuse(varying, seed):
    rng = np.random.default_rng(seed)
    f, c = rng.normal(size=(2, 3))
    H = rng.normal(size=(3, 3))
    C = (lambda t: np.c_[c, (2 + np.sin(t)) * f]) if varying else np.c_[c, 3 * f]
    system = el.ContinuousSystem(-np.eye(2), C, F=f, H=H)
    R = UnknownInputFilter(system, 1, cov0="diffuse").covariance(1)
    alone = UnknownInputFilter(el.ContinuousSystem(-1, c[:, None], F=f, H=H), 1, cov0="diffuse")
    assert R[1, 1] == np.inf
    assert_allclose(R[0, 0], alone.covariance(1)[0, 0])


def test_samples_approach_the_whole_path():
    rng = np.random.default_rng(4)
    f = UnknownInputFilter(el.ContinuousSystem(**shown(rng, p=3)), 1, cov0=1)
    coarse, fine = (
        f.run(np.zeros((N + 1, 3)), times=np.linspace(0, 1, N + 1)).cov[-1] - f.covariance(1)
        for N in (100, 200)
    )
    assert_allclose(coarse, 4 * fine, atol=0.01 * abs(coarse).max())


def test_an_input_that_varies_between_samples_leaves_a_second_order_bias():
    # With v = t the state is t - 1 + exp(-t), and the meter's path is t² / 2.
    f = UnknownInputFilter(el.ContinuousSystem(-1, 0, E=1, F=1), 1, cov0=0)
    for N in (20, 40):
        times = np.linspace(0, 1, N + 1)
        track = f.run(times**2 / 2, times=times)
        assert_allclose(np.exp(-1) - track.value[-1], (1 - np.exp(-1)) / 12 / N**2, rtol=1e-3)
        assert np.isnan(track.predicted[1:]).all()


def test_a_missing_sample_loses_a_state_that_a_dropped_one_keeps():
    f = UnknownInputFilter(el.ContinuousSystem(-1, 0, E=1, F=1), 1, cov0=0)
    assert np.isnan(f.run([0, np.nan, 2, 3], times=[0, 1, 2, 3]).value[1:]).all()
    assert_allclose(f.run([0, 2, 3], times=[0, 2, 3]).value[-1], 1 - np.exp(-3))


def test_a_turning_kernel_makes_the_track_cautious():
    def along(t):
        return np.array([np.cos(t), np.sin(t)])

    system = el.ContinuousSystem(-1, [[1], [0]], E=along, F=lambda t: np.outer([t, 1], along(t)))
    f, times = UnknownInputFilter(system, 1, cov0=1), np.linspace(0, 1, 51)
    assert_allclose(f.covariance(1), integrate(system, np.eye(3), np.eye(1), [0, 1]))
    assert f.run(np.zeros((51, 2)), times=times).cov[-1] > f.covariance(1)


@pytest.mark.parametrize(
    ("E", "F", "direction"),
    [
        ([[1, 0]], [[1, 2]], [1, -0.5]),
        ([[1e9, 1e-9]], [[1, 0]], [0, 1]),
        ([[1e9, 1.001e-9]], [[1e9, 1e-9]], [-1e-18, 1]),
        (1, None, [1]),
    ],
)
def test_an_unseen_input_is_named(E, F, direction):
    with pytest.raises(el.NotIdentifiableError, match=r"input v = \[.*F v = 0") as caught:
        UnknownInputFilter(el.ContinuousSystem(-1, 1, E=E, F=F), 1, cov0=1)
    assert_allclose(caught.value.direction, direction)


def test_an_input_that_goes_unseen_later_is_refused_then():
    system = el.ContinuousSystem(-1, 1, E=1, F=lambda t: float(t < 1), breaks=[1])
    f = UnknownInputFilter(system, 1, cov0=1)
    assert np.isfinite(f.covariance(0.9))
    for call in (lambda: f.covariance(2), lambda: f.run([0, 1, 2], times=[0, 0.5, 1.5])):
        with pytest.raises(el.NotIdentifiableError):
            call()


@pytest.mark.parametrize("cov0", ["diffuse", np.diag([1.0, 0, 2])])
@pytest.mark.parametrize(("rows", "rank"), [(4, 3), (1, 1), (3, 2), (4, 1)])
@pytest.mark.parametrize("gap", [False, True])
def test_initial_reading_is_one_more_observation(cov0, rows, rank, gap):
    rng = np.random.default_rng(rows + rank)
    system, y = el.DiscreteSystem(**shown(rng)), rng.normal(size=(5, 3))
    C0 = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, 3))
    z0, noise0 = rng.normal(size=rows), random_covariance(rng, rows)
    z0[0] = np.nan if gap else z0[0]
    f = UnknownInputFilter(system, 1, cov0=cov0, mean0=1, z0=z0, C0=C0, noise0=noise0)
    track = f.run(y)

    # The batch model gets z0 in front of its first reading, with noise sources of its own.
    joint = JointGaussian(system, np.eye(6), 5, cov0, 1.0, unknown_inputs=True)
    joint.y.insert(0, np.c_[C0 @ joint.x[0], np.eye(rows)])
    joint.x, joint.y[1:] = (
        [np.pad(M, ((0, 0), (0, rows))) for M in part] for part in (joint.x, joint.y[1:])
    )
    joint.prior, joint.free = np.pad(joint.prior, (0, rows)), np.pad(joint.free, (0, rows))
    joint.prior[-rows:, -rows:], joint.y = noise0, np.vstack(joint.y)
    for k in range(5):
        value, cov = joint.estimate(k, np.append(z0, y), rows + 3 * (k + 1))
        assert_allclose(track.value[k], value, rtol=1e-7, atol=1e-9)
        assert_allclose(track.cov[k], cov, rtol=1e-7, atol=1e-9)


def test_a_partial_initial_reading_leaves_the_rest_diffuse():
    system = el.ContinuousSystem([[0, 1], [0, 0]], [[1, 0], [0, 0]], E=[0, 1], F=[0, 1])
    initial = {"z0": 3, "C0": [1, 0], "noise0": 0.5}
    f = UnknownInputFilter(system, 1, cov0="diffuse", **initial)
    assert_allclose(np.diag(f.covariance(0)), [0.5, np.inf])
    assert_allclose(
        f.covariance(1), integrate(system, np.eye(4), np.diag([0.5, 1e8]), [0, 1]), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"z0": [1, 2]}, "noise0 is not given"),
        ({"C0": [1, 0]}, "z0 is not given"),
        ({"z0": [1, 2, 3], "noise0": 1}, r"z0 must have shape \(2,\).*\(3,\)"),
        ({"z0": [1, np.inf], "noise0": 1}, r"z0\[1\] is inf"),
        ({"z0": 1, "C0": [1, 0, 0], "noise0": 1}, "C0 must have shape"),
        ({"z0": [1, 2], "noise0": [[1, 2], [2, 1]]}, "noise0 must be positive semidefinite"),
        ({"z0": [1, 2], "C0": [[1, 0], [1, 0]], "noise0": 0}, r"z0\[1\] is 2.*fix it at 1"),
    ],
)
def test_bad_initial_reading(initial, message):
    with pytest.raises(el.EstlibError, match=message):
        UnknownInputFilter(el.DiscreteSystem(np.eye(2), [1, 0]), 1, cov0="diffuse", **initial)


def test_continuous_time_needs_measurement_noise():
    with pytest.raises(el.EstlibError, match="positive definite"):
        UnknownInputFilter(el.ContinuousSystem(-1, 1, E=1, F=1), el.Noise(1, 0), cov0=1)
