"""Seasons at dates and times, against the model that counts steps and has NaN in its gaps."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import estlib as el


def seasonal(count, period, seed=0):
    rng = np.random.default_rng(seed)
    wave = 3 * np.sin(2 * np.pi * np.arange(count) / period)
    return rng.normal(size=count).cumsum() / 2 + rng.normal(size=count) + wave


@pytest.mark.parametrize(
    ("freq", "seasons", "steps"),
    [
        ("MS", 12, 12),
        ("MS", "1Y", 12),
        ("QE", "1 year", 4),
        ("SMS", "3M", 6),
        ("B", 5, 5),
        ("B", "1W", 5),
        ("bh", "1D", 8),
        ("D", dt.timedelta(days=7), 7),
        ("3h", pd.Timedelta("1D"), 8),
        ("15min", np.timedelta64(2, "h"), 8),
    ],
)
def test_a_season_means_the_same_with_rows_absent(freq, seasons, steps):
    index, y = pd.date_range("2020-01-06", periods=103, freq=freq), seasonal(100, steps)
    y[[11, 12, 57]] = np.nan
    fit = el.fit_noise(el.structural(seasons=seasons), pd.Series(y, index[:100]).dropna())
    plain = el.fit_noise(el.structural(seasons=steps), y)
    assert_array_equal(fit.variances, plain.variances)
    assert_array_equal(fit.forecast(3).upper, plain.forecast(3).upper)
    assert list(fit.forecast(3).index) == list(index[100:])
    assert_array_equal(fit.smooth().value, plain.smooth().value[~np.isnan(y)])


@pytest.mark.parametrize(
    "index", [range(1990, 2050), pd.bdate_range("2024", periods=60)], ids=["years", "business days"]
)
def test_skipped_rows_are_gaps_in_a_trend(index):
    y = pd.Series(2 * np.arange(60) + seasonal(60, np.inf), index)
    y.iloc[[56, 57]] = np.nan
    bands = [el.fit_noise(el.structural(True), s).forecast(2) for s in (y, y.dropna())]
    assert bands[0].to_frame().equals(bands[1].to_frame())


@pytest.mark.parametrize(
    ("period", "read"),
    [
        (4, lambda k: k >= 0),
        (12, lambda k: (k % 12 >= 4) & (k % 12 < 9)),
        (24, lambda k: k % 6 == 0),
    ],
    ids=["every step", "office hours", "every sixth hour"],
)
@pytest.mark.parametrize("kind", ["steps", "years", "dates"])
def test_times_on_a_grid_give_what_steps_give(period, read, kind):
    k = np.arange(13 * period)
    times, unit = {
        "steps": (1.0 * k, 1),
        "years": (2000 + k / period, 1 / period),
        "dates": (pd.date_range("2024", periods=len(k), freq="h"), 1 / 24),
    }[kind]
    past, later = read(k) & (k < 12 * period), read(k) & (k >= 12 * period)
    y = np.where(past, seasonal(len(k), period), np.nan)[: 12 * period]
    stepped = el.fit_noise(el.structural(seasons=period), y)
    model = el.structural(seasons=period * unit, harmonics=period // 2)
    timed = el.fit_noise(model, y[~np.isnan(y)], times=times[past])
    assert timed.loglik == pytest.approx(stepped.loglik, abs=1e-6)
    assert_allclose(timed.smooth().value, stepped.smooth().value[~np.isnan(y)], atol=1e-4)
    ahead = stepped.forecast(k[later])
    assert_allclose(timed.forecast(times[later]).value, ahead.value, atol=1e-4)
    assert_allclose(timed.forecast(times[later]).tuned_std, ahead.tuned_std, rtol=1e-4)


@pytest.mark.parametrize("turns", [1, 3, 1001])
def test_the_sine_of_half_a_turn_is_never_seen(turns):
    y, sign = np.random.default_rng(0).normal(size=20), (-1) ** np.arange(20)
    system = el.ContinuousSystem([[0, np.pi], [-np.pi, 0]], [1, 0], readings="points")
    f, times = el.KalmanFilter(system, el.Noise(0, 1), cov0="diffuse"), turns * np.arange(20.0)
    stream = f.stream()
    for reading, time in zip(y, times, strict=True):
        stream.update(reading, time)
    track = f.run(y, times=times)
    for value, std in ((track.value[-1], track.std[-1]), (stream.value, stream.std)):
        assert_allclose(value, [-np.mean(sign * y), np.nan])
        assert_allclose(std, [20**-0.5, np.inf])


@pytest.mark.parametrize("decimals", [2, 4, 15])
def test_years_with_a_period_of_one(decimals):
    y, years = seasonal(96, 12), (2000 + np.arange(96) / 12).round(decimals)
    expected = el.fit_noise(el.structural(seasons=12), y).forecast(3)
    for fit in (
        el.fit_noise(el.structural(seasons=1), y, times=years),
        el.fit_noise(el.structural(seasons=1), pd.Series(y, years)),
    ):
        assert_allclose(fit.forecast(3).value, expected.value, atol=1e-4)


def test_a_year_that_is_read_quarterly():
    y, dates = seasonal(60, 4), pd.date_range("2000", periods=60, freq="QS")
    expected = el.fit_noise(el.structural(seasons=4), y).forecast(4)
    band = el.fit_noise(el.structural(seasons=365.25), y, times=dates).forecast(4)
    assert (abs(band.value - expected.value) < 0.2 * expected.std).all()  # quarters are not equal
    with pytest.raises(el.EstlibError, match="at most 2 harmonics"):
        el.fit_noise(el.structural(seasons=365.25, harmonics=12), y, times=dates)


def test_a_daily_cycle_at_any_times():
    rng = np.random.default_rng(5)
    days = np.sort(rng.integers(0, 30, 200) + rng.uniform(9, 17, 200) / 24)
    dates = pd.Timestamp("2024-05-01") + pd.to_timedelta(days, "D")
    y = pd.Series(20 + 5 * np.sin(2 * np.pi * days) + rng.normal(0, 0.1, 200), dates)
    band = el.fit_noise(el.structural(seasons="1D", harmonics=1), y).forecast("2024-06-01 06:00")
    assert band.value[0, 0] == pytest.approx(25, abs=0.2)
    with pytest.raises(el.EstlibError, match="fewer harmonics"), pytest.warns(el.EstlibWarning):
        el.fit_noise(el.structural(seasons="1D", harmonics=12), y)


@pytest.mark.parametrize("seed", range(5))
def test_a_row_that_is_there_twice_counts_once(seed):
    y = pd.Series(seasonal(60, np.inf, seed), pd.date_range("2020", periods=60))
    with pytest.warns(el.EstlibWarning, match="row 31 of y repeats"):
        twice = el.fit_noise(el.structural(), y.iloc[np.r_[:31, 30:60]])
    assert_allclose(twice.forecast(1).std, el.fit_noise(el.structural(), y).forecast(1).std, 1e-3)
    with pytest.raises(el.EstlibError, match="row 31 repeats a time"):
        el.fit_noise(el.structural(seasons=7), y.iloc[np.r_[:31, 30:60]])


@pytest.mark.parametrize("seasons", [8, "1D"])
def test_a_change_of_the_clocks_is_warned_of(seasons):
    index = pd.date_range("2024-10-10", periods=160, freq="3h", tz="UTC").tz_convert("CET")
    y, model = pd.Series(seasonal(160, 8), index), el.structural(seasons=seasons)
    with pytest.warns(el.EstlibWarning, match="out of phase"):
        el.fit_noise(model, y)
    before = el.fit_noise(model, y[:120])
    before.forecast(5)
    with pytest.warns(el.EstlibWarning, match="out of phase"):
        assert before.forecast(30).index[-1] == index[149]
    el.fit_noise(model, y.tz_convert("UTC")).forecast(30)


def test_a_count_that_looks_like_a_week_on_business_days_is_warned_of():
    y = pd.Series(seasonal(100, 7), pd.bdate_range("2024", periods=100))
    with pytest.warns(el.EstlibWarning, match='season 7 is not "1W"'):
        assert el.fit_noise(el.structural(seasons=7), y).filter.system.seasons == (7,)


@pytest.mark.parametrize(
    ("seasons", "index", "message"),
    [
        (1, None, "at least 2"),
        ("1D", None, "need dates"),
        ("1D", np.arange(40.0), "need dates"),
        ("1D", pd.date_range("2024", periods=40), "too short"),
        ("1m", None, "units s, min"),
        ([5, "3D"], pd.bdate_range("2024", periods=40), "both as durations"),
    ],
)
def test_a_season_with_no_meaning_is_refused(seasons, index, message):
    with pytest.raises(el.EstlibError, match=message):
        el.fit_noise(el.structural(seasons=seasons), pd.Series(seasonal(40, 5), index))


def test_a_region_is_refused_in_another_unit_of_time():
    y, model = seasonal(100, np.inf), el.structural()
    stepped = el.fit_noise(model, y)
    monthly, unit = (el.fit_noise(model, y, times=step * np.arange(100.0)) for step in (30, 1))
    for f, fit in ((stepped.filter, monthly), (monthly.filter, stepped)):
        with pytest.raises(el.EstlibError, match=r"for a step.*fit\.filter\.system"):
            el.WorstCase(f, fit.region())
    band = el.WorstCase(stepped.filter, unit.region()).forecast(y, 3)
    assert_allclose(band.std, stepped.forecast(3).std, rtol=1e-3)


def test_an_outlier_is_named_by_its_date_though_rows_are_absent():
    y = pd.Series(seasonal(200, np.inf), range(1800, 2000)).drop([1810, 1811])
    y[1900] += 25
    with pytest.warns(el.EstlibWarning, match="above all at 1900"):
        el.fit_noise(el.structural(), y)


def test_a_week_keeps_its_phase_across_the_holidays_that_an_index_lists():
    rule = pd.offsets.CustomBusinessDay(holidays=["2024-02-19"])
    days, values = pd.date_range("2024-01-16", "2024-02-16", freq=rule), [110, 100, 96, 98, 104]
    y = np.take(values, days.day_of_week) + np.random.default_rng(0).normal(0, 0.1, len(days))
    band = el.fit_noise(el.structural(seasons="1W"), pd.Series(y, days)).forecast(2)
    assert list(band.index.day) == [20, 21]
    assert_allclose(band.value.ravel(), [100, 96], atol=0.5)
