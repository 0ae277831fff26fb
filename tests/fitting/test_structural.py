import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from statsmodels.tsa.api import UnobservedComponents

import estlib as el


def test_it_is_the_model_of_statsmodels():
    y = np.random.default_rng(0).normal(size=90)
    seasons = [{"period": 7, "harmonics": 3}, {"period": 30.4, "harmonics": 2}]
    peer = UnobservedComponents(y, "lltrend", freq_seasonal=seasons, use_exact_diffuse=True)
    model = el.structural(slope=True, seasons=[7, 30.4], harmonics=[3, 2])
    noise = np.tensordot([0.2, 0.01, 0.03, 0.04, 1], model.parts, 1)
    track = el.KalmanFilter(model, noise, cov0="diffuse").smooth(y)
    theirs = peer.smooth([1, 0.2, 0.01, 0.03, 0.04])
    assert track.loglik == pytest.approx(theirs.llf_obs.sum(), abs=1e-5)
    assert_allclose(track.to_frame()["slope"][40:], theirs.smoothed_state[1, 40:], atol=1e-6)
    assert model.part_names == ("level", "slope", "season 7", "season 30.4", "noise")


def test_the_continuous_form_moves_as_the_steps_do():
    model = el.structural(slope=True, seasons=[12, 5.5])
    timed = model.at_any_times()
    kept = [timed.names.index(name) for name in model.names]
    assert_allclose(expm(timed.A)[np.ix_(kept, kept)], model.A, atol=1e-14)
    assert set(timed.names) - set(model.names) == {"season 12 sin 6"}


def test_a_harmonic_is_not_repeated():
    model = el.structural(seasons=[168, 24], harmonics=[8, 2])
    assert "season 168 cos 7" not in model.names and model.states == 1 + 2 * (7 + 2)
    assert el.structural(seasons=365.25).states == 25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasons": 0}, "positive periods"),
        ({"seasons": 12, "harmonics": 7}, "at most 6"),
        ({"seasons": [12, 12]}, "adds no harmonic"),
        ({"seasons": [12, 7], "harmonics": [1, 2, 3]}, "one for each"),
        ({"seasons": 12, "harmonics": 1.5}, "whole number"),
        ({"harmonics": 2}, "0 seasons"),
        ({"slope": 12}, "True or False"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(el.EstlibError, match=message):
        el.structural(**options)
