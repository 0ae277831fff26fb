import sys

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import estlib as el

MEAN = el.KalmanFilter(el.DiscreteSystem(1, 1), el.Noise(0, 4), cov0="diffuse")


def test_a_pandas_index_comes_back():
    y = pd.Series([1.0, 3.0], pd.date_range("2020-01-01", periods=2, name="day"))
    expected = pd.DataFrame({"x0": [1.0, 2.0], "x0_std": [2, np.sqrt(2)]}, y.index)
    pd.testing.assert_frame_equal(MEAN.run(y).to_frame(), expected)


def test_many_series_share_one_frame():
    frame = MEAN.run([[[1], [3]], [[5], [9]]], times=[10, 20]).to_frame()
    assert frame.loc[(1, 20), "x0"] == 7


def test_a_plot_shows_the_estimate_and_its_band():
    ax = matplotlib.figure.Figure().subplots()
    MEAN.run([1, 3], times=[10, 20]).plot(ax)
    assert_allclose(ax.lines[0].get_xydata(), [[10, 1], [20, 2]])
    assert_allclose(ax.dataLim.intervaly, [-3, 5])


def test_a_missing_extra_is_named(monkeypatch):
    track = MEAN.run([1, 3])
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(
        el.EstlibError, match="needs pandas, which comes with estlib's 'book' extra"
    ):
        track.to_frame()
