import numpy as np
import pytest
from information_set import Batch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import estlib as el
from estlib.filters.multiestimate import worst_offset
from estlib.filters.multiestimate.regions import Ellipsoid, Polytope

PATHS = 40_000


def random_model(n, m, t, varying=False, seed=0):
    """General E and F, correlated noise and a full input weight."""
    rng, lead = np.random.default_rng(seed), (t + 1,) * varying

    def matrix(rows, columns):
        return rng.normal(size=(*lead, rows, columns))

    def definite(size):
        root = matrix(size, size)
        return root @ root.mT + np.eye(size)

    p = n + m
    system = el.DiscreteSystem(0.6 * matrix(n, n), matrix(m, n), E=matrix(n, p), F=matrix(m, p))
    return system, 0.003 * definite(p), np.eye(n) + 0.3, definite(p)


def make(system, noise, initial_weight, input_weight):
    return el.MultiestimateFilter(
        system, noise, initial_weight=initial_weight, input_weight=input_weight
    )


def assert_frequency(events, probability):
    error = np.sqrt(probability * (1 - probability) / len(events))
    assert abs(events.mean() - probability) <= 4 * error


def scalar(noise=0.1, **changes):
    system = el.DiscreteSystem(0.9, 1, E=[[1, 0]], F=[[0, 1]])
    arguments = {"system": system, "initial_weight": 1, "input_weight": 1} | changes
    return make(noise=noise, **arguments)


@pytest.mark.parametrize(("n", "m", "varying"), [(1, 1, False), (2, 1, True), (3, 2, True)])
def test_the_disturbance_attains_the_upper_end_in_the_raw_system(n, m, varying):
    model = random_model(n, m, 6, varying)
    f, batch = make(*model), Batch(*model, 6)
    assert_allclose(f.shape(6), batch.shape, rtol=1e-8)
    kappa, tol = f.kappa_for(6, 0.8), 1e-4 if n < 3 else 1e-3
    p = f.inclusion_probability(6, kappa)
    assert 0.8 <= p.lower <= p.upper <= min(p.lower + tol, 0.8 + 2 * tol)
    d = batch.stacked(p.disturbance)
    assert d @ batch.weight @ d == pytest.approx(p.disturbance.energy)
    assert p.disturbance.energy <= 1

    centres, radius, k, y = batch.simulate(p.disturbance, PATHS)
    inside = batch.distance(centres - k) + radius <= kappa
    assert_frequency(inside, p.upper)
    assert_frequency(inside[y[:, -1] > np.median(y[:, -1])], p.upper)  # also given the readings
    track = f.run(np.vstack([y[0].reshape(6, m), np.zeros(m)]))
    assert_allclose(track.predicted[6], k[0], rtol=1e-7)

    calm = p.disturbance._replace(x0=np.zeros(n), v=0 * p.disturbance.v)
    centres, radius, k, _ = batch.simulate(calm, PATHS)
    bracket = f.inclusion_probability(6, 1.1)
    assert_frequency(batch.distance(centres - k) + radius <= 1.1, bracket.undisturbed)


def test_the_worst_intersection_is_attained_by_a_single_point():
    model = random_model(2, 1, 6, varying=True)
    f, batch = make(*model), Batch(*model, 6)
    reach = np.sqrt(np.linalg.eigvals(np.linalg.solve(batch.shape, batch.gramian)).real.max())
    p = f.intersection_probability(6, reach + 0.05)
    centres, radius, k, _ = batch.simulate(p.disturbance, PATHS)
    assert radius < 1e-5
    assert 0.3 < p.upper - 1e-4 <= p.lower <= p.upper < 0.99 < p.undisturbed
    assert_frequency(batch.distance(centres - k) <= reach + 0.05 + radius, p.upper)


def test_multiestimates_are_the_batch_information_sets():
    model = system, noise, *_ = random_model(2, 2, 5, varying=True)
    f, batch, rng = make(*model), Batch(*model, 5), np.random.default_rng(1)
    d = f.inclusion_probability(5, 1.5).disturbance
    d = d._replace(x0=0.05 * rng.normal(size=2), v=0.05 * rng.normal(size=d.v.shape))
    centres, radius, *_ = batch.simulate(d, 1, seed=3)
    x = el.simulate(system, noise, 6, mean0=d.x0, v=d.v, seed=3).x
    sets = f.multiestimates(x, d.v)
    assert_allclose(sets.centre[5], centres[0])
    assert_allclose(sets.shape[5], radius**2 * batch.shape)
    assert sets.energy[5] == pytest.approx(1 - radius**2)


def continuous_reference(system, noise, initial_weight, input_weight, t, disturbance):
    """Σ, Φ, the Gramian, and the offset and energy of a disturbance, by general ODE solvers."""
    n = system.states

    def parts(time):
        c = system.coefficients([time])
        return type(c)(*(M[0] for M in c))

    def riccati(X, c, G, H, W):
        S = H @ W @ H.T
        gain = np.linalg.solve(S, c.C @ X + H @ W @ G.T).T
        return c.A @ X + X @ c.A.T + G @ W @ G.T - gain @ S @ gain.T, gain, S

    def gains(time, shape, cov):
        c = parts(time)
        bounded = riccati(shape, c, c.E, c.F, np.linalg.inv(input_weight(time)))
        return c, bounded, riccati(cov, c, c.G, c.H, noise)

    def slope(time, flat):
        shape, cov, Z = flat.reshape(3, n, n)
        c, (d_shape, L, S), (d_cov, K, _) = gains(time, shape, cov)
        loop = c.A - K @ c.C
        return np.ravel([d_shape, d_cov, loop @ Z + Z @ loop.T + (L - K) @ S @ (L - K).T])

    start = np.ravel([np.linalg.inv(initial_weight), np.zeros((n, n)), np.zeros((n, n))])
    path = solve_ivp(slope, (0, t), start, "DOP853", dense_output=True, rtol=1e-10, atol=1e-12).sol
    # The midpoint rule, on the noise-free state and the two filters that watch it.
    state, shown, spent = np.array([disturbance.x0, np.zeros(n), np.zeros(n)]), 0.0, 0.0
    for left, h, v in zip(
        disturbance.times, np.diff(disturbance.times), disturbance.v, strict=False
    ):
        c, (_, L, S), (_, K, _) = gains(left + h / 2, *path(left + h / 2).reshape(3, n, n)[:2])
        middle = state
        for _ in range(4):
            miss = c.C @ middle[0] + c.F @ v - middle @ c.C.T
            middle = state + h / 2 * (middle @ c.A.T + [c.E @ v, L @ miss[1], K @ miss[2]])
        state = 2 * middle - state
        shown += h * miss[1] @ np.linalg.solve(S, miss[1])
        spent += h * v @ input_weight(left + h / 2) @ v
    spent += disturbance.x0 @ initial_weight @ disturbance.x0
    return *path(t).reshape(3, n, n), state[1] - state[2], shown, spent


def test_continuous_time_agrees_with_a_general_ode_solver():
    system = el.ContinuousSystem(
        lambda t: [[0, 1], [-1 - np.sin(2 * t), -0.3]],
        [[1, 0.2]],
        E=[[0.2, 0.1], [1, 0]],
        F=[[0.3, 1]],
    )
    noise = 0.02 * np.array([[1, 0.2, 0.3], [0.2, 2, 0], [0.3, 0, 1]])
    model = system, noise, np.diag([0.5, 2]), lambda t: np.array([[1 + t, 0.2], [0.2, 1]])
    f = make(*model)
    p = f.inclusion_probability(1.5, 1.35)
    shape, cov, Z, z, shown, spent = continuous_reference(*model, 1.5, p.disturbance)
    assert_allclose(f.shape(1.5), shape, rtol=1e-8)
    offset_map = f._ball_coordinates(1.5).offset_map.matrix
    assert_allclose(offset_map @ offset_map.T, Z, rtol=1e-8)
    assert spent == pytest.approx(p.disturbance.energy, rel=1e-5)
    errors = np.random.default_rng(0).multivariate_normal(z, cov, 400_000)
    distance = np.linalg.norm(np.linalg.solve(np.linalg.cholesky(shape), errors.T), axis=0)
    assert 0.3 < p.upper - 1e-4 <= p.lower <= p.upper < p.undisturbed - 0.01
    assert_frequency(distance + np.sqrt(1 - shown) <= 1.35, p.upper)
    assert shown == pytest.approx(spent, rel=1e-4)  # the worst disturbance hides nothing


@pytest.mark.parametrize("initial_weight", [1, 1e-10])
def test_a_continuous_walk_settles_at_its_closed_form(initial_weight):
    # The shape tends to 1, the covariance to 0.02 and the Kalman gain to 2, so the Gramian to 1/4.
    system = el.ContinuousSystem(0, 1, E=[[1, 0]], F=[[0, 1]], breaks=[3.3])
    noise = el.Noise(0.04, 0.01)
    p = make(system, noise, initial_weight, 1).inclusion_probability(20, 1.3)
    angles = np.linspace(0, np.pi / 2, 20_001)
    z, radius, deviation = np.sin(angles) / 2, 1.3 - np.cos(angles), np.sqrt(0.02)
    exact = ndtr((radius - z) / deviation) - ndtr((-radius - z) / deviation)
    assert p.lower <= exact.min() == pytest.approx(p.upper, abs=1e-7)
    assert p.undisturbed == pytest.approx(exact[0], abs=1e-7)
    d = p.disturbance
    assert el.simulate(system, noise, d.times, mean0=d.x0, v=d.v).times[-1] == 20


@pytest.mark.parametrize("kind", [el.DiscreteSystem, el.ContinuousSystem])
def test_units_do_not_matter(kind):
    base, noise, initial_weight, input_weight = random_model(2, 1, 3)

    def bracket(x, y, v):
        system = kind(
            x[:, None] * base.A / x,
            y * base.C / x,
            E=x[:, None] * base.E / v,
            F=y * base.F / v,
            G=x[:, None] * base.G,
            H=y * base.H,
        )
        f = make(system, noise, initial_weight / np.outer(x, x), input_weight / np.outer(v, v))
        return f.inclusion_probability(3, f.kappa_for(3, 0.7)), f.kappa_for(3, 0.7)

    plain, kappa = bracket(np.ones(2), 1, np.ones(3))
    wild, wild_kappa = bracket(np.array([1e-9, 1e9]), 1e5, np.array([1e9, 1, 1e-9]))
    assert wild_kappa == pytest.approx(kappa, rel=1e-5)
    assert_allclose(wild[:3], plain[:3], atol=1e-4)
    assert_allclose(abs(wild.disturbance.x0) / [1e-9, 1e9], abs(plain.disturbance.x0), rtol=1e-2)


@pytest.mark.parametrize("kind", [el.DiscreteSystem, el.ContinuousSystem])
def test_at_the_start_the_multiestimate_is_the_initial_ellipsoid(kind):
    f = scalar(system=kind(0.9, 1, E=[[1, 0]], F=[[0, 1]]), initial_weight=4)
    assert f.shape(0) == pytest.approx(0.25)
    assert f.inclusion_probability(0, 1)[:3] == (1, 1, 1)
    assert f.inclusion_probability(0, 0.999)[:3] == (0, 0, 0)
    assert f.intersection_probability(0, 0.1)[:3] == (1, 1, 1)
    assert f.kappa_for(0, 0.99) == 1


@pytest.mark.parametrize("kappa", [0.5, 1])
def test_a_cover_no_larger_than_the_multiestimate_fails(kappa):
    assert scalar().inclusion_probability(5, kappa)[:3] == (0, 0, 0)


@pytest.mark.parametrize("level", [0, 1e-40, 1e-16])
def test_with_little_or_no_noise_kappa_is_the_deterministic_reach(level):
    system, noise, *weights = random_model(2, 1, 4)
    f, batch = make(system, level * noise, *weights), Batch(system, level * noise, *weights, 4)
    reach = np.sqrt(1 + np.linalg.eigvals(np.linalg.solve(batch.shape, batch.gramian)).real.max())
    kappa = f.kappa_for(4, 0.9)
    assert kappa == pytest.approx(reach, rel=1e-7)
    assert f.inclusion_probability(4, kappa).lower >= 0.9
    assert f.inclusion_probability(4, reach * (1 - 1e-6)).upper < 1e-9


def test_noise_in_one_state_only():
    system = el.DiscreteSystem([[1, 1], [0, 1]], [[1, 0]], E=np.eye(2, 3), F=[[0, 0, 1]])
    model = system, np.diag([0, 0.1, 0]), np.eye(2), np.eye(3)
    f, batch = make(*model), Batch(*model, 1)
    kappa = f.kappa_for(1, 0.6)
    p = f.inclusion_probability(1, kappa)
    centres, radius, k, _ = batch.simulate(p.disturbance, PATHS)
    assert p.upper - p.lower <= 1e-4
    assert_frequency(batch.distance(centres - k) + radius <= kappa, p.upper)


@pytest.mark.parametrize("probability", [1e-3, 0.5, 0.999999])
def test_kappa_for_is_enough_and_hardly_more(probability):
    f = make(*random_model(2, 1, 5))
    kappa = f.kappa_for(5, probability)
    assert f.inclusion_probability(5, kappa).lower >= probability
    assert f.inclusion_probability(5, 0.99 * kappa).upper < probability


def test_a_bracket_that_misses_its_tolerance_says_so(monkeypatch):
    monkeypatch.setattr(worst_offset, "MAX_VERTICES", 20)
    model = random_model(7, 2, 4)
    f, batch = make(*model), Batch(*model, 4)
    kappa = f._ball_coordinates(4).offsets[:, 0] @ f._ball_coordinates(4).offsets[:, 0]
    kappa = np.sqrt(1 + kappa) + 0.3
    with pytest.warns(el.ConvergenceWarning, match=r"is 0\.\d+ wide"):
        p = f.inclusion_probability(4, kappa)
    centres, radius, k, _ = batch.simulate(p.disturbance, PATHS)
    assert 0 < p.lower < p.upper
    assert_frequency(batch.distance(centres - k) + radius <= kappa, p.upper)


def test_a_flat_cover_misses_a_noisy_state():
    system = el.DiscreteSystem(np.zeros((2, 2)), [[1, 0]], E=[[1, 0], [0, 0]], F=[[0, 1]])
    assert scalar(system=system).inclusion_probability(3, 5)[:3] == (0, 0, 0)
    with pytest.raises(el.EstlibError, match="K is flat"):
        scalar(system=system).kappa_for(3, 0.5)


def test_a_known_input_moves_only_the_centre():
    f = scalar(system=el.DiscreteSystem(0.9, 1, B=1, E=[[1, 0]], F=[[0, 1]]))
    assert f.inclusion_probability(4, 1.5)[:3] == scalar().inclusion_probability(4, 1.5)[:3]
    assert f.run([0, 2], u=[2, 0]).predicted[1] == pytest.approx(2)
    assert f.multiestimates([0, 2]).centre[1] == pytest.approx(2)


class TestRegions:
    model = random_model(2, 1, 6, varying=True)
    centre = np.array([3.0, -2.0])

    @pytest.mark.parametrize("event", ["inclusion", "intersection"])
    def test_a_half_plane_has_a_closed_form(self, event):
        f, batch, a = make(*self.model), Batch(*self.model, 6), np.array([1.0, 2.0])
        reach = np.sqrt(a @ (batch.gramian + (event == "inclusion") * batch.shape) @ a)
        region = Polytope(a, a @ self.centre + reach + np.sqrt(a @ batch.cov @ a))
        p = f.region_probability(6, region, self.centre, event=event, seed=0)
        assert p.lower <= ndtr(1)
        assert -4 * p.standard_error <= p.estimate - ndtr(1) <= 0.02

    def test_the_cover_itself_as_a_region(self):
        f = make(*self.model)
        kappa = f.kappa_for(6, 0.8)
        p = f.region_probability(
            6, Ellipsoid(self.centre, kappa**2 * f.shape(6)), self.centre, seed=0
        )
        assert p.lower == pytest.approx(0.8, abs=2e-4)
        assert -4 * p.standard_error <= p.estimate - 0.8 <= 0.02

    def test_an_ellipse_and_a_fine_polygon_leave_the_same_room(self):
        angles = np.linspace(0, 2 * np.pi, 4000)
        normals = np.column_stack([np.cos(angles), np.sin(angles)])
        S, shape = np.array([[9, 2], [2, 1.0]]), np.array([[1, -0.3], [-0.3, 0.5]])
        limits = normals @ self.centre + np.sqrt(((normals @ S) * normals).sum(axis=1))
        points = self.centre + np.vstack([[0, 0], np.random.default_rng(0).normal(size=(200, 2))])
        rooms = [
            np.maximum(region._room(points, shape), 0)
            for region in (Ellipsoid(self.centre, S), Polytope(normals, limits))
        ]
        assert 0 < np.count_nonzero(rooms[0]) < 200
        assert_allclose(*rooms, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scalar(system=el.DiscreteSystem(1, 1)), "neither E nor F"),
        (lambda: scalar(system=el.ContinuousSystem(1, 1, E=1)), "F must have full row rank"),
        (lambda: scalar(initial_weight=0), "initial_weight must be positive definite"),
        (lambda: scalar(input_weight=[1, 0]), "input_weight must be positive definite"),
        (lambda: scalar(input_weight=np.eye(3)), r"input_weight .* got shape \(3, 3\)"),
        (lambda: scalar(input_weight=[1, np.nan]), "input_weight must be finite"),
        (lambda: scalar(input_weight=[np.eye(2)] * 3).shape(4), "input_weight covers 3 steps"),
        (lambda: scalar().inclusion_probability(1.5, 2), "t counts the steps"),
        (lambda: scalar().inclusion_probability(-1, 2), "t must not be negative"),
        (lambda: scalar().inclusion_probability([1, 2], 2), "t must be one number"),
        (lambda: scalar().inclusion_probability(1e12, 2), "the limit is"),
        (lambda: scalar().inclusion_probability(1, 0), "kappa must be one positive number"),
        (lambda: scalar().inclusion_probability(1, 2, tol=0), "tol must be at least"),
        (lambda: scalar().kappa_for(1, 1), "probability must be above 0"),
        (lambda: scalar().multiestimates([0, 0], [[0, 9], [0, 0]]), "energy of at most 1"),
        (lambda: scalar().region_probability(1, [0, 1], 0), "region must be a Polytope"),
        (lambda: scalar().region_probability(1, Polytope([1, 1], 1), 0), "set of 1 states"),
        (lambda: scalar().region_probability(1, Polytope(1, 1), 0, event="in"), "event must be"),
        (lambda: Polytope([[1, 0], [0, 0]], 1), "row 1 is zero"),
        (lambda: Ellipsoid([0, 0], [1, 0]), "shape must be positive definite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(el.EstlibError, match=message):
        call()
