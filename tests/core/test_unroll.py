import numpy as np
import pytest
from joint_gaussian import random_covariance, random_system
from numpy.testing import assert_allclose

import estlib as el
from estlib.core import compiled, recursion
from estlib.core.unroll import unroll

rng = np.random.default_rng(0)
MODELS = {
    "dense": (random_system(rng, known=1), random_covariance(rng, 5)),
    "varying": (random_system(rng, steps=300, known=1), random_covariance(rng, 5)),
    "sparse": (
        el.DiscreteSystem(np.eye(3, k=1), np.eye(2, 3), B=[0, 0, 1]),
        el.Noise([0, 1, 0], 1),
    ),
}


@pytest.mark.parametrize("cov0", [random_covariance(rng, 3), "diffuse"], ids=["proper", "diffuse"])
@pytest.mark.parametrize("model", MODELS)
def test_unrolled_steps_equal_the_loops(model, cov0, monkeypatch):
    rng = np.random.default_rng(1)
    y, u = rng.normal(size=(2, 300, 2)), rng.normal(size=(2, 300, 1))
    y[:, [5, 6, 200]] = y[:, [9, 250], 1] = np.nan
    f = el.KalmanFilter(*MODELS[model], cov0=cov0)
    compiled.shortcuts.cache_clear()
    looped = f.run(y, u=u), f.smooth(y, u=u)
    assert compiled.shortcuts.cache_info().currsize == 0
    monkeypatch.setattr(recursion, "LONG_RUN", 0)
    unrolled = f.run(y, u=u), f.smooth(y, u=u)
    assert compiled.shortcuts.cache_info().currsize == 1
    for a, b in zip(looped, unrolled, strict=True):
        for name in ("value", "cov", "predicted", "predicted_cov", "loglik"):
            assert_allclose(getattr(a, name), getattr(b, name), rtol=1e-10, atol=1e-12)


def test_a_branch_on_data_is_refused():
    with pytest.raises(TypeError, match="cannot branch"):
        unroll(lambda x: 1.0 if x[0] else 2.0, np.ones(1, bool))
