import numpy as np
import pytest

from estlib.filters.multiestimate.gaussian_ball import ball_probability
from estlib.filters.multiestimate.sphere_bounds import on_sphere, patch_bounds


@pytest.mark.parametrize("shrink", [0, 1, 1.3])
@pytest.mark.parametrize("noise", [1e-7, 1e-3, 0.05])
@pytest.mark.parametrize("ratios", [(1, 0.5, 0.2), (1, 1e-3, 0)])
@pytest.mark.parametrize("aligned", [True, False])
def test_no_point_of_a_patch_beats_its_bound(aligned, ratios, noise, shrink):
    rng, count, d = np.random.default_rng(0), 40, 2 + (shrink > 0)
    axes = np.eye(3)[::-1] if aligned else np.linalg.qr(rng.normal(size=(3, 3)))[0]
    deviations, offsets = noise * np.array(ratios), axes * (1 - 0.1 * noise * np.arange(3))
    middle, half = rng.uniform(0, np.pi / 2, (count, d)), 10 ** rng.uniform(-3, -0.5, (count, d))
    if shrink:  # across the valley in which the probability is neither 0 nor 1
        middle[:, -1] = np.arctan2(1, shrink)
    low, high = np.clip([middle - half, middle + half], 0, np.pi / 2)
    signs = np.where(np.arange(d) < 2, rng.choice([1, -1], (count, d)), 1)
    inside = on_sphere(low + (high - low) * rng.beta(0.5, 0.5, (15, count, d)))
    inside[..., 1:] *= signs
    for beyond in (-0.3, 0, 1):
        kappa, patches = np.hypot(1, shrink) + beyond * noise, np.stack([low, high, signs], axis=1)
        bounds, _, worst = patch_bounds(deviations, offsets, shrink, kappa, patches, 1e-4)
        x = np.vstack([worst, *inside])
        p = ball_probability(deviations, x[:, :3] @ offsets.T, kappa - shrink * x[:, -1], 1e-6)[1]
        excess = p.reshape(-1, count).min(axis=0) - bounds
        assert 0 <= excess.min() < 0.01
