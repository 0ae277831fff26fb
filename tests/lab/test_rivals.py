"""The rivals' small matrices agree with the library's recursions."""

import numpy as np
import pytest

import estlib as el
from estlib.lab.rivals import GAP, Trend, minimax_forecast, refitted_errors

pytestmark = pytest.mark.filterwarnings("ignore::estlib.EstlibWarning")
MODEL = el.structural(slope=True)
SERIES = el.simulate(MODEL, [1, 0.1, 0.5], 23, series=30, seed=0).y[..., 0]


def tuned(variances, y):
    f = el.KalmanFilter(MODEL, variances, cov0="diffuse")
    return el.WorstCase(f, el.Hull([variances])).forecast(y, 3)


def test_the_forecast_from_differences_is_the_filters():
    trend, y, variances = Trend(20, 3), SERIES[0, :20], np.array([1, 0.1, 0.5])
    errors, band = trend.errors(variances[None])[0][0], tuned(variances, y)
    claims = np.diag(errors @ np.tensordot(variances, trend.parts, 1) @ errors.T)
    np.testing.assert_allclose(trend.forecast(y, errors), band.value[:, 0])
    np.testing.assert_allclose(claims, band.tuned_std[:, 0] ** 2)


def test_the_minimax_variance_is_above_tuned_ones_and_below_worst_cases():
    y = SERIES[1, :20]
    fit = el.fit_noise(MODEL, y)
    variance = minimax_forecast(fit, y, 3)[1] ** 2
    for direction in ([1, 0, 0], [0, 1, 0], [0, 0, 1], [2, 5, 1], [5, 30, 1]):
        member = fit.region().maximise(direction)[0]
        f = el.KalmanFilter(MODEL, member, cov0="diffuse")
        band = el.WorstCase(f, fit.region()).forecast(y, 3)
        assert (band.tuned_std[:, 0] ** 2 <= variance * (1 + GAP)).all()
        assert (variance <= band.std[:, 0] ** 2 * (1 + GAP)).all()


def test_a_refit_on_the_grid_is_close_to_a_full_fit():
    bands = [el.fit_noise(MODEL, y[:20]).forecast(3) for y in SERIES]
    full = (SERIES[:, 20:] - [b.value[:, 0] for b in bands]) / [b.tuned_std[:, 0] for b in bands]
    assert np.mean(abs(refitted_errors(np.diff(SERIES, 2), 3) - full)) < 0.1 * np.mean(abs(full))
