import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el


def random_problem(seed, size):
    rng = np.random.default_rng(seed)
    root, reach = rng.normal(size=(size, size)), rng.uniform(0.2, 2, (size, size))
    centre, spread = root @ root.T / size, reach + reach.T
    np.fill_diagonal(spread, 0.1)
    direction = rng.normal(size=(size, 1 + seed % size))
    return centre - spread / 2, centre + spread / 3, direction @ direction.T


def test_a_semidefinite_corner_is_returned_exactly():
    box = el.Box([[0, -0.2], [-0.2, 0]], [[1, 0.3], [0.3, 2]])
    member, bound = box.maximise([[1, -1], [-1, 1]])
    assert member.tolist() == [[1, -0.2], [-0.2, 2]]
    assert bound == pytest.approx(3.4, rel=1e-15)


@pytest.mark.parametrize("seed", range(8))
def test_an_indefinite_corner_gives_way_to_the_semidefinite_optimum(seed):
    cp = pytest.importorskip("cvxpy")
    lower, upper, direction = random_problem(seed, size := 3 + seed % 4)
    assert np.linalg.eigvalsh(np.where(direction > 0, upper, lower))[0] < 0
    member, bound = el.Box(lower, upper).maximise(direction)
    W = cp.Variable((size, size), PSD=True)
    peer = cp.Problem(cp.Maximize(cp.trace(direction @ W)), [W >= lower, W <= upper])
    assert bound == pytest.approx(peer.solve("CLARABEL"), rel=1e-6)
    assert 0 <= bound - np.vdot(direction, member) <= 1e-10 * bound
    assert np.linalg.eigvalsh(member)[0] > -1e-14
    assert (member >= lower - 1e-14).all() and (member <= upper + 1e-14).all()


def test_units_only_rescale_the_answer():
    lower, upper, direction = random_problem(2, 4)
    units = np.outer(*[[1e-9, 1, 1e9, 1e3]] * 2)
    member, bound = el.Box(lower, upper).maximise(direction)
    scaled = el.Box(lower * units, upper * units).maximise(direction / units)
    assert_allclose(scaled[0] / units, member, atol=1e-5)
    assert scaled[1] == pytest.approx(bound, rel=1e-10)


def test_a_box_whose_centre_is_indefinite():
    # With two correlations of 0.9, the third is at least 2 * 0.81 - 1.
    lower = [[1, 0.9, 0.9], [0.9, 1, -1], [0.9, -1, 1]]
    upper = [[1, 0.9, 0.9], [0.9, 1, 0.7], [0.9, 0.7, 1]]
    member, bound = el.Box(lower, upper).maximise(np.outer([0, 1, -1], [0, 1, -1]))
    assert member[1, 2] == pytest.approx(0.62, abs=1e-10)
    assert bound == pytest.approx(0.76, abs=1e-10)


def test_a_box_whose_members_are_all_singular():
    # The first two noises are one and the same, so they share their correlation with the third.
    lower = [[1, 1, -0.5], [1, 1, -0.2], [-0.5, -0.2, 1]]
    upper = [[1, 1, 0.5], [1, 1, 0.2], [0.5, 0.2, 1]]
    member, bound = el.Box(lower, upper).maximise(np.outer([1, 0, 1], [1, 0, 1]))
    assert member[0, 2] == pytest.approx(0.2, abs=1e-5)
    assert 2.4 <= bound <= 2.4 + 1e-5


@pytest.mark.parametrize(
    "upper",
    [[2, 2, 3], np.diag([2, 2, 3]), np.float32([2, 2, 3]), el.Noise(2, 3), el.Noise([2, 2], [[3]])],
)
def test_every_way_to_write_a_bound(upper):
    system = el.ContinuousSystem(-np.eye(2), [[1, 1]])
    f = el.MinimaxFilter(system, el.Box(1, upper), 1, cov0=0)
    assert f.noise.tolist() == np.diag([2, 2, 3]).tolist()


def test_a_box_keeps_its_own_copy():
    upper = np.array([1.0, 2.0])
    box = el.Box(0, el.Noise(upper, 1))
    upper[:] = 9
    assert box.maximise(np.eye(3))[1] == 4
    with pytest.raises(AttributeError, match="immutable"):
        box.lower = 1


OPPOSED = 1.9 * np.eye(3) - 0.9


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        (2, 1, r"lower must not exceed upper.*\[0, 0\]"),
        (0, [1, np.nan, 1], r"upper\[1\] is nan"),
        (0, np.eye(2), r"upper must be .* \(3, 3\), got shape \(2, 2\)"),
        (0, np.triu(np.ones((3, 3))), "upper must be symmetric"),
        (-2, -1, "no positive semidefinite matrix"),
        (OPPOSED, OPPOSED, "no positive semidefinite matrix"),
        (OPPOSED - 0.1, OPPOSED + 0.1, "no positive semidefinite matrix"),
        (0, el.Noise(1, [1, 1, 1]), "3 components between them"),
        (0, el.Noise(1, 1), "which of 3 noises"),
        (0, el.Noise(lambda t: 1, 1), "upper.process must be an array"),
    ],
)
def test_bad_bounds(lower, upper, message):
    with pytest.raises(el.EstlibError, match=message):
        el.Box(lower, upper).maximise(np.eye(3))
