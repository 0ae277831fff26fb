import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import estlib as el
from estlib.filters.multiestimate import worst_offset
from estlib.filters.multiestimate.worst_offset import Minimum, OffsetProblem


def random_problem(n, noise, seed, shrinks=True):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    lengths = np.sort(rng.uniform(0.2, 2, n))[::-1]
    return OffsetProblem(noise * 10 ** rng.uniform(-2, 0, n), axes * lengths, shrinks)


def least_of_many(problem, kappa, count=1500):
    points = np.random.default_rng(0).normal(size=(count, len(problem.lengths)))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return problem.at(points, kappa, 1e-7)[1].min()


@pytest.mark.parametrize("shrinks", [True, False])
@pytest.mark.parametrize("noise", [1, 0.1, 1e-6])
@pytest.mark.parametrize(("n", "tol"), [(1, 1e-4), (2, 1e-4), (3, 1e-3)])
def test_the_bracket_is_narrow_and_no_point_beats_it(n, tol, noise, shrinks):
    problem = random_problem(n, noise, n, shrinks)
    kappa = problem.farthest()[0] + problem.deviations.max() / 2
    lower, upper, point = problem.minimum(kappa, tol)
    assert 0.1 < lower <= upper <= lower + tol
    assert lower <= least_of_many(problem, kappa)
    assert np.linalg.norm(point) == pytest.approx(1)


def test_the_search_finds_a_minimum_that_descent_from_the_farthest_point_misses():
    # The longer offset is along the quiet axis, where it does no harm.
    problem = OffsetProblem(np.array([1e-3, 0.3]), np.diag([1, 0.85]), True)
    lower, upper, point = problem.minimum(1.8, 1e-4)
    angles = np.linspace(0, np.pi / 2, 2000)
    along_the_noisy_axis = ndtr((1.8 - np.cos(angles) - 0.85 * np.sin(angles)) / 0.3).min()
    assert lower <= along_the_noisy_axis < problem.at(problem.farthest()[1][None], 1.8)[0][0] - 0.01
    assert upper == pytest.approx(along_the_noisy_axis, abs=1e-4)
    assert abs(point[0]) < 0.05


def test_the_lower_bound_does_not_rely_on_a_good_upper_one(monkeypatch):
    problem = random_problem(3, 0.3, 5)
    kappa = problem.farthest()[0] + 0.1
    least = problem.minimum(kappa, 1e-3).upper
    for effort in (1, 100, 400):
        monkeypatch.setattr(worst_offset, "MAX_VERTICES", effort)
        assert problem._search(Minimum(0, 1, np.eye(4)[3]), kappa, 1e-3).lower <= least


@pytest.mark.parametrize("n", [3, 10])
def test_identical_axes_reduce_to_one(n):
    problem = OffsetProblem(np.full(n, 0.02), np.eye(n), True)
    angles = np.linspace(0.6, 1, 4001)
    exact = stats.ncx2.cdf(((1.41 - np.cos(angles)) / 0.02) ** 2, n, (np.sin(angles) / 0.02) ** 2)
    lower, upper, _ = problem.minimum(1.41, 1e-4)
    assert upper - 1e-4 <= lower <= exact.min()
    assert upper == pytest.approx(exact.min(), abs=1e-6)


def test_equal_offsets_with_tiny_uneven_noise_give_a_half_space():
    problem = OffsetProblem(np.array([1e-7, 4e-8, 0]), np.eye(3), True)
    lower, upper, _ = problem.minimum(np.sqrt(2) + 1e-7, 1e-3)
    assert upper - 1e-3 <= lower <= ndtr(1) <= upper + 1e-6


def test_many_directions_are_bounded_together(monkeypatch):
    problem = random_problem(4, 0.3, 1)
    kappa = problem.farthest()[0] + 0.2
    least = problem.minimum(kappa, 1e-2).upper
    monkeypatch.setattr(worst_offset, "MAX_DIRECTIONS", 1)
    monkeypatch.setattr(worst_offset, "MAX_VERTICES", 20_000)
    assert 0.1 < problem.minimum(kappa, 1e-3).lower <= least


def test_a_kappa_from_a_short_search_warns_and_still_guarantees(monkeypatch):
    problem = random_problem(3, 0.3, 5)
    with monkeypatch.context() as patch, pytest.warns(el.ConvergenceWarning, match="larger"):
        patch.setattr(worst_offset, "MAX_VERTICES", 1)
        kappa = problem.kappa_for(0.9, 1e-3)
    assert problem.minimum(kappa, 1e-3).lower >= 0.9


def decoupled(variances, drift=0.0, turn=False):
    """Axes that differ in the size of their noise, and by ``drift`` in their dynamics."""
    n = len(variances)
    one = np.eye(n)
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0] if turn else one
    A, cov = (Q * diagonal @ Q.T for diagonal in (0.9 + drift * np.arange(n), variances))
    system = el.DiscreteSystem(A, one, E=np.eye(n, 2 * n), F=np.eye(n, 2 * n, n))
    return el.MultiestimateFilter(system, el.Noise(cov, 10 * cov), initial_weight=1, input_weight=1)


@pytest.mark.parametrize(
    ("variances", "drift", "turn", "beyond"),
    [
        ([1e-10, 1e-11], 0, True, -1),
        ([1e-10, 1e-11], 1e-9, False, 0),
        ([1e-10, 3e-11, 1e-11], 0, False, 0),
        ([1e-10, 3e-11, 1e-11], 1e-5, True, -0.5),
        ([1e-6, 0.99e-6], 1e-5, True, 0.3),
        ([1e-6, 1e-9, 4e-10], 0, True, -0.03),
        ([1e-6, 1e-14, 1e-16], 0, False, 1e-5),
        ([1e-4, 1e-4, 0], 0, False, 1),
        ([1, 0.3, 0.1], 0, True, 1),
    ],
)
def test_nearly_identical_axes_meet_the_width(variances, drift, turn, beyond):
    f = decoupled(variances, drift, turn)
    ball = f._ball_coordinates(10)
    problem = OffsetProblem(ball.deviations, ball.offsets, True)
    p = f.inclusion_probability(10, problem.farthest()[0] + beyond * ball.deviations.max())
    assert 0 <= p.upper - p.lower <= (1e-4 if len(variances) == 2 else 1e-3)


@pytest.mark.parametrize("shrinks", [True, False])
@pytest.mark.parametrize("beyond", [-0.2, 0, 1])
def test_tiny_uneven_noise_is_worst_along_its_quietest_or_its_noisiest_axis(beyond, shrinks):
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    problem = OffsetProblem(1e-8 * np.array([1, 0.5, 0.2]), axes, shrinks)
    lower, upper, _ = problem.minimum(problem.farthest()[0] + 1e-8 * beyond, 1e-3)
    half_space = ndtr(min(beyond, beyond / 0.2))
    assert upper - 1e-3 <= lower <= half_space + 1e-7
    assert half_space <= upper + 1e-7
