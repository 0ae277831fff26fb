import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el


def test_a_seed_fixes_the_path():
    a, b, c = (el.simulate(el.DiscreteSystem(1, 1), 1, 5, seed=seed).y for seed in (1, 1, 2))
    assert (a == b).all()
    assert (a != c).all()


def test_rounding_in_the_noise_does_not_change_a_seeded_path():
    noises = [[[2 + k * 4.5e-16, 1], [1, 3]] for k in range(20)]
    paths = [el.simulate(el.DiscreteSystem(1, 1), noise, 3, seed=0).y for noise in noises]
    assert_allclose(paths, [paths[0]] * 20)


def test_inputs_act_as_the_equations_say():
    system = el.DiscreteSystem([[[2]], [[3]], [[9]]], 1, B=1, D=10, E=-1, F=100)
    path = el.simulate(system, 0, 3, mean0=1, u=[1, 2, 3], v=[0, 1, 0])
    assert_allclose(path.x.ravel(), [1, 3, 10])
    assert_allclose(path.y.ravel(), [11, 123, 40])


@pytest.mark.parametrize("draw", [None, lambda rng, shape: rng.choice([-1.0, 1.0], shape)])
def test_one_long_continuous_step_has_the_exact_moments(draw):
    walk, noise = el.ContinuousSystem(0, 1), el.Noise(1, 2, cross=0.5)
    paths = el.simulate(walk, noise, [0, 3], series=100_000, seed=0, draw=draw)
    exact = [[3, 3**2 / 2 + 0.5 * 3], [6, 3**3 / 3 + 0.5 * 3**2 + 2 * 3]]
    assert_allclose(np.cov(paths.x[:, 1, 0], paths.y[:, 1, 0]), exact, rtol=0.02)
    assert len(np.unique(paths.x[:, 1])) <= 4 if draw else len(np.unique(paths.x[:, 1])) == 100_000


def test_too_many_paths_are_refused():
    with pytest.raises(el.EstlibError, match="the limit is 4 GiB"):
        el.simulate(el.DiscreteSystem(1, 1), 1, 10**7, series=10**6)
