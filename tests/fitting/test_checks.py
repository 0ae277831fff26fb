import warnings

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import kurtosistest
from statsmodels.stats.diagnostic import acorr_ljungbox

import estlib as el
from estlib.fitting.checks import check_innovations

LEVEL = el.structural()


def test_the_tests_agree_with_peers():
    z = np.random.default_rng(0).standard_t(9, 200)
    z -= z.mean()
    track = el.KalmanFilter(el.DiscreteSystem(0, 0), 1, cov0=0).run(z)
    correlation, spread, tails = check_innovations(track, ("y",))
    assert correlation.p_value == pytest.approx(acorr_ljungbox(z, [24]).lb_pvalue.iloc[0])
    assert spread.size == pytest.approx((z[-66:] ** 2).sum() / (z[:66] ** 2).sum())
    assert tails.p_value == pytest.approx(kurtosistest(z, alternative="greater").pvalue)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("correlation", lambda rng, t: rng.normal(size=300) + 2 * np.sin(t / 2)),
        ("correlation", lambda rng, t: lfilter([1], [1, -1.2, 0.7], rng.normal(size=300))),
        ("spread", lambda rng, t: rng.normal(size=300) * (1 + t / 70)),
        ("tails", lambda rng, t: rng.normal(size=300) + 9 * (t % 97 == 40)),
    ],
)
def test_a_plain_misfit_warns(name, spoil):
    rng = np.random.default_rng(0)
    y = 0.1 * np.cumsum(rng.normal(size=300)) + spoil(rng, np.arange(300))
    with pytest.warns(el.EstlibWarning, match="the model does not fit"):
        checks = el.fit_noise(LEVEL, y).checks
    assert checks.to_frame().failed["y", name] and not checks.ok


@pytest.mark.parametrize("steps", [20, 200])
def test_a_right_model_seldom_warns(steps):
    series = el.simulate(LEVEL, [0.2, 1], steps, series=200, seed=0).y.copy()
    series[:, 5:9] = np.nan
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for y in series:
            el.fit_noise(LEVEL, y)
    assert len(said) <= 3


def test_a_short_series_is_not_tested():
    checks = el.fit_noise(LEVEL, [1, 3, 2, 5, 4]).checks
    assert checks.ok and np.isnan([check.p_value for check in checks]).all()
