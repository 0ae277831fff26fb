"""blue against exact arithmetic, closed forms, the Kalman filter and scikit-learn."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import estlib as el
from estlib.regression.observations import moments_of

GRID = np.array([0.25, 0.5, 0.75, 1.0])
POWERS = [lambda t: t, lambda t: t**2]
LEVEL = [lambda t: 1]


def volterra(t, s):
    return s <= t


def decaying(s, t):
    return np.exp(-abs(s - t))


def smooth(s, t):
    return np.exp(-((s - t) ** 2) / 2)


def twice(s, t):
    """The covariance of integrated Brownian motion."""
    low, high = np.minimum(s, t), np.maximum(s, t)
    return low**2 * high / 2 - low**3 / 6


def once(s, t):
    """The covariance of Brownian motion at t with its integral up to s."""
    return np.where(s <= t, s**2 / 2, s * t - t**2 / 2)


def moments(observations, covariance, at, trend=lambda t: t[..., None]):
    return moments_of(
        [observations], covariance, trend, np.asarray(at, dtype=float), len(observations.times)
    )


def test_smoothing_and_prediction_match_rational_arithmetic():
    seen = el.Integrals(volterra, GRID, (0, 1))
    model = {"covariance": np.minimum, "noise": lambda s, t: 0.01 * np.minimum(s, t)}
    fit = el.blue(seen, [0.1, 0.15, 0.4, 0.7], [0.5, 1.5], trend=POWERS, **model)
    weights = [
        [-2.092566039409304, -0.002601664473975964, 2.4776123815577464, -0.262221171044657],
        [3.029224378778696, 0.1675412792502476, -27.82533370781534, 18.4205383671599],
    ]
    assert_allclose(fit.gain, weights, rtol=0, atol=1e-10)
    assert_allclose(fit.value, [0.597843279279812, 2.0922970036512], rtol=0, atol=1e-10)
    assert_allclose(fit.std**2, [258347 / 4058940, 72223947 / 13529800], rtol=0, atol=1e-10)
    assert not fit.bias.any() and fit.rank == 2


def total(at=1, **options):
    seen = el.Integrals(lambda t, s: 1, GRID, (0, 1))
    return el.blue(seen, [1, 1.5, 0.5, 2], at, covariance=np.minimum, noise=0.2, **options)


def test_an_unseen_trend_is_an_error_that_names_it():
    with pytest.raises(el.NotIdentifiableError, match="trend") as caught:
        total(trend=POWERS)
    assert_allclose(caught.value.direction, [-2 / 3, 1])


def test_the_biased_estimate_on_request():
    fit = total(trend=POWERS, allow_bias=True)
    assert_allclose(fit.gain, [[0.375] * 4], atol=1e-10)
    assert_allclose([fit.value[0], fit.cov[0, 0]], [1.875, 0.3625], rtol=1e-10)
    assert_allclose(fit.bias, [[-1 / 4, -1 / 2]], rtol=1e-10)
    assert_allclose(fit.cov[0] + (fit.bias @ [1, 2]) ** 2, 1.925, rtol=1e-10)
    assert fit.mse == np.inf


@pytest.mark.parametrize("allow_bias", [False, True])
def test_an_unbiased_estimate_is_given_where_there_is_one(allow_bias):
    fit = total(trend=POWERS[0], allow_bias=allow_bias)
    assert_allclose(fit.gain, [[0.5] * 4], rtol=1e-10)
    assert_allclose(fit.mse, 8 / 15, rtol=1e-10)


def test_bias_is_decided_target_by_target():
    fit = total([2 / 3, 1], trend=POWERS, allow_bias=True)
    assert_allclose(fit.value, [total(2 / 3, trend=POWERS).value[0], 1.875])
    assert not fit.bias[0].any()


@pytest.mark.parametrize(
    "wave", [lambda t: np.sin(2 * np.pi * t), lambda t: np.sin(np.pi * t) ** 2]
)
def test_a_season_that_the_windows_cancel_is_unseen(wave):
    years = el.Averages(np.arange(1990, 2000), np.arange(1991, 2001))
    model = {"covariance": decaying, "noise": 1, "trend": [*LEVEL, wave]}
    with pytest.raises(el.NotIdentifiableError):
        el.blue(years, np.ones(10), 1995.1, **model)
    assert el.blue(years, np.ones(10), 1995.1, allow_bias=True, **model).rank == 1


KALMAN_BUCY = {  # error and estimate with a known mean, then with an unknown one
    4: [0.2015343356874249, 0.15844939382183545, 0.20161543359130238, 0.17009399127342836],
    8: [0.19683693125997298, 0.1532631716975085, 0.19694144709120062, 0.16657048411862543],
    16: [0.19562459258789833, 0.15206335322497877, 0.19573499086601093, 0.1657609824780798],
    32: [0.19531902321993422, 0.151769386264624, 0.19543088894851424, 0.16556292689836127],
    64: [0.19524247376086468, 0.1516962677804431, 0.19535470607921346, 0.165513680820769],
    128: [0.19522332654729563, 0.1516780114727012, 0.1953356504948608, 0.16550138600616782],
    256: [0.19521853912827924, 0.15167344885156242, 0.1953308859819939, 0.16549831334516818],
}


def on_grid(N):
    t = np.arange(1, N + 1) / N
    seen, y = el.Integrals(lambda t, s: 2 * (s <= t), t, (0, 1)), t + np.sin(3 * t) / 3
    model = {
        "covariance": lambda s, t: 0.5 * decaying(s, t) - 0.2 * np.exp(-s - t),
        "noise": lambda s, t: 0.25 * np.minimum(s, t),
    }
    fits = [el.blue(seen, y, 1, trend=f, **model) for f in [(), lambda t: np.exp(-t)]]
    return np.array([[fit.mse, fit.value[0]] for fit in fits]).ravel()


@pytest.mark.parametrize("N", KALMAN_BUCY)
def test_the_grid_estimate_is_the_sampled_kalman_filter(N):
    assert_allclose(on_grid(N), KALMAN_BUCY[N], rtol=0, atol=1e-9)


def test_the_grid_estimate_reaches_kalman_bucy_at_second_order():
    limit = [0.19521694326682276, 0.1516719281084126, 0.19532929775581898, 0.165497289218753]
    assert_allclose((4 * on_grid(128) - on_grid(64)) / 3, limit, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", ["averages", "kernel"])
def test_overlapping_windows_and_targets_inside_them(kind):
    rng = np.random.default_rng(0)
    b, at = rng.uniform(0.3, 1, 20), np.append(rng.uniform(0, 1.2, 15), [0, 1])
    a = b - 0.2871
    moving = el.Integrals(lambda t, s: ((t - 0.2871 < s) & (s < t)) / 0.2871, b, (0, 1))
    got = moments(el.Averages(a, b) if kind == "averages" else moving, np.minimum, at)
    A, B = a[:, None], b[:, None]
    gram = twice(B, b) - twice(B, a) - twice(A, b) + twice(A, a)
    assert_allclose(got.gram, gram / 0.2871**2, rtol=1e-11)
    assert_allclose(got.cross, (once(B, at) - once(A, at)) / 0.2871, rtol=1e-11)
    assert_allclose(got.trend[:, 0], (a + b) / 2, rtol=1e-11)


def test_volterra_kernel_at_irregular_times():
    t = np.append(np.random.default_rng(1).uniform(0, 1, 30), [0, 1e-4, 1])
    got = moments(el.Integrals(volterra, t, (0, 1)), np.minimum, [0.123, 2])
    assert_allclose(got.gram, twice(t[:, None], t), rtol=1e-11)
    assert_allclose(got.cross, once(t[:, None], np.array([0.123, 2])), rtol=1e-11)


def test_kinks_of_a_kernel_and_jumps_of_a_trend_are_found():
    hat = el.Integrals(lambda t, s: np.maximum(0, 0.137 - abs(t - s)), [0.3, 0.61], (0, 1))
    got = moments(hat, np.minimum, [1], lambda t: 1.0 * (t[..., None] > 0.3 + 0.037))
    assert_allclose(got.cross[:, 0], 0.137**2 * hat.times, rtol=1e-11)
    assert_allclose(got.trend[:, 0], [0.1**2 / 2, 0.137**2], rtol=1e-11)


@pytest.mark.parametrize("rate", [0.01, 1, 1000])
def test_short_and_long_memory(rate):
    got = moments(el.Averages(0, 1), lambda s, t: decaying(rate * s, rate * t), [0.3])
    assert_allclose(got.gram, 2 * (rate + np.expm1(-rate)) / rate**2, rtol=1e-10)
    assert_allclose(got.cross, -(np.expm1(-0.3 * rate) + np.expm1(-0.7 * rate)) / rate, rtol=1e-10)


def test_a_rough_covariance_warns_with_a_fair_estimate_of_the_error():
    def rough(s, t):
        return (s**0.4 + t**0.4 - abs(s - t) ** 0.4) / 2

    with pytest.warns(el.ConvergenceWarning, match=r"error is \d.\de-\d+") as caught:
        fit = el.blue(el.Averages(0, 1), 1, 1, covariance=rough, noise=0)
    assert caught[0].filename == __file__
    assert 1e-9 < abs(fit.value[0] / 1.2 - 1) < 10 * fit.quadrature_error


def test_a_correlation_too_short_to_see_warns():
    with pytest.warns(el.ConvergenceWarning, match="very narrow"):
        el.blue(
            el.Averages(0, 1), 1, 2, covariance=lambda s, t: decaying(1e6 * s, 1e6 * t), noise=0
        )


def test_the_times_of_integrals_may_be_mere_labels():
    waves = el.Integrals(lambda t, s: np.sin(t * s), [-np.pi / 2], (0, 1))
    fit = el.blue(waves, 1, 1, covariance=np.minimum, noise=0)
    assert_allclose(fit.value, -2)  # this sine is an eigenfunction of the covariance


def test_point_readings_match_scikit_learn():
    gp = pytest.importorskip("sklearn.gaussian_process")
    t, y, at = np.random.default_rng(2).uniform(0, 9, (3, 300))
    peer = gp.GaussianProcessRegressor(gp.kernels.RBF(1.0), alpha=0.1, optimizer=None)
    value, cov = peer.fit(t[:, None], y).predict(at[:, None], return_cov=True)
    fit = el.blue(t, y, at, covariance=smooth, noise=0.1)
    assert_allclose(fit.value, value, atol=1e-9)
    assert_allclose(fit.cov, cov, atol=1e-11)


def fit_points(t=GRID, y=(1, 2, 4, 3), at=(0.1, 0.6), **changes):
    return el.blue(t, y, at, **{"covariance": decaying, "noise": 0.1, "trend": LEVEL} | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"noise": [0.1] * 4},
        {"noise": 0.1 * np.eye(4)},
        {"noise": lambda s, t: 0.1 * (s == t)},
        {"t": GRID[::-1], "y": [3, 4, 2, 1]},
        {"t": GRID.astype(np.float32)[:, None], "y": pd.DataFrame([1, 2, 4, 3])},
        {"t": [*GRID, 1], "y": [1, 2, 4, 2, 4], "noise": [0.1, 0.1, 0.1, 0.2, 0.2]},
        {"t": [*GRID, 7], "y": pd.Series([1, 2, 4, 3, pd.NA], dtype="Int64")},
        {"t": [*GRID, 7], "y": np.ma.masked_equal([1, 2, 4, 3, 9], 9)},
        {"trend": [lambda t: 1e-9, lambda t: 1e9]},
    ],
)
def test_the_same_problem_in_other_forms(changes):
    fit, expected = fit_points(**changes), fit_points()
    assert_allclose(fit.value, expected.value, rtol=1e-12)
    assert_allclose(fit.cov, expected.cov, rtol=1e-11)


def test_missing_windows_are_counted_and_labels_come_back():
    at = pd.Series([0.5, 2.5], index=["a", "b"])
    fit = fit_points(el.Averages([0, 1, 2], [1, 2, 3]), [1, np.nan, 2], at)
    assert_allclose(fit.value, fit_points(el.Averages([2, 0], [3, 1]), [2, 1], at).value)
    assert fit.dropped == 1 and list(fit.to_frame().index) == ["a", "b"]


@pytest.mark.parametrize("seen", [[0, 1, 1], el.Averages([0, 1, 0], [1, 2, 2])])
def test_readings_without_noise_must_agree(seen):
    y = [1, 3, 2 if isinstance(seen, el.Averages) else 3]
    assert_allclose(
        fit_points(seen, y, noise=0).value, fit_points(seen, [1, 3, np.nan], noise=0).value
    )
    with pytest.raises(el.EstlibError, match=r"must agree, but y\["):
        fit_points(seen, [1, 3, 2.5], noise=0)


def test_exact_averages_of_a_very_smooth_process():
    edges = np.linspace(0, 6, 41)
    y = -np.diff(np.cos(edges)) / np.diff(edges)
    fit = fit_points(el.Averages(edges[:-1], edges[1:]), y, [1, 3.3], covariance=smooth, noise=0)
    assert_allclose(fit.value, np.sin([1, 3.3]), atol=1e-6)


def test_a_reading_that_is_pure_trend_fixes_it():
    fit = el.blue([0, 1], [3, 5], 0, covariance=np.minimum, noise=0, trend=LEVEL)
    assert_allclose([fit.value[0], fit.mse], [3, 0], atol=1e-14)


@pytest.mark.parametrize(("time", "size", "origin"), [(1e-9, 1e9, 0), (1e9, 1e-9, 0), (1, 1, 1e4)])
def test_units_and_origin_do_not_matter(time, size, origin):
    def fit(time, size, origin):
        return el.blue(
            el.Integrals(
                lambda t, s: (s <= t) * np.exp((s - t) / time) / time,
                origin + time * GRID,
                (origin, origin + time),
            ),
            size * np.array([1, 2, 4, 3]),
            origin + time * np.array([0.1, 1.3]),
            covariance=lambda s, t: size**2 * np.exp(-abs(s - t) / time),
            noise=0.1 * size**2,
            trend=[*LEVEL, lambda t: t],
        )

    assert_allclose(fit(time, size, origin).value / size, fit(1, 1, 0).value, rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [1, 2, 3]}, r"y must have shape \(4,\).*\(3,\)"),
        ({"y": [[1, 2, 3, 4]]}, r"y must have shape.*\(1, 4\)"),
        ({"y": [1, np.inf, 3, 4]}, r"y\[1\] is inf"),
        ({"y": [np.nan] * 4}, "all 4 are missing"),
        ({"at": []}, "at must have shape"),
        ({"t": [0, 1, np.nan, 2]}, r"observations\[2\] is nan"),
        ({"covariance": np.eye(4)}, "covariance must be a function"),
        ({"covariance": min}, "covariance must take 2 broadcast"),
        ({"covariance": lambda s, t: 1j * s}, "real number"),
        ({"covariance": lambda s, t: s + 0 * t}, "covariance.*symmetric"),
        ({"covariance": np.maximum, "noise": 100}, "covariance.*semidefinite"),
        ({"trend": [lambda t: np.where(t < 1, t, np.nan)]}, r"trend\[0\]\(1\) is nan"),
        ({"trend": 1}, r"trend\[0\] must be a function"),
        ({"noise": -1e-3}, "noise must be a variance"),
        ({"noise": 1e-3 * (1 - np.eye(4))}, "noise must be positive semidefinite"),
        ({"noise": [1, 2]}, r"noise must be .* \(4, 4\), got shape \(2,\)"),
        ({"t": el.Integrals(lambda t, s: abs(t - s) < 1e-6, GRID / 3, (0, 1))}, "must be wider"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(el.EstlibError, match=message):
        fit_points(**changes)


def test_bad_observations_are_named():
    with pytest.raises(el.EstlibError, match=r"ends\[1\] must be after"):
        el.Averages([0, 1], [1, 1])
    with pytest.raises(el.EstlibError, match=r"ends .* \(2,\), got \(\)"):
        el.Averages([0, 1], 2)
    with pytest.raises(el.EstlibError, match="interval must be"):
        el.Integrals(volterra, GRID, (1, 0))


LONG = np.arange(20_000.0)


@pytest.mark.parametrize(
    "changes",
    [
        {"t": LONG, "y": LONG},
        {"at": LONG},
        {"t": el.Averages(LONG[:5000], LONG[1:5001]), "y": LONG[:5000]},
        {"t": el.Integrals(volterra, LONG[:5000], (0, 5000)), "y": LONG[:5000]},
    ],
)
def test_too_large_is_refused_before_allocating(changes):
    tracemalloc.start()
    with pytest.raises(el.EstlibError, match="the limit"):
        fit_points(**changes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7
