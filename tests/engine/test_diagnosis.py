"""Where rounding has eaten an answer's digits estlib says so, and otherwise it is quiet."""

import warnings
from decimal import Decimal, localcontext

import numpy as np
import pytest
from batch_solve import decimals
from families import draw
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import estlib as el

PENDULUM = expm(np.array([[0, 1], [9.81, 0]]) * 0.05)
CHAIN = sum(np.eye(4, k=j) / [1, 1, 2, 6][j] for j in range(4))


@pytest.mark.parametrize(
    ("A", "gap"),
    [(PENDULUM, gap) for gap in range(40, 301, 20)]
    + [(np.array([[1.5]]), gap) for gap in (20, 50, 70, 120)]
    + [(CHAIN, gap) for gap in (100, 1000, 10_000)],
)
def test_after_a_gap_the_answer_is_right_or_there_is_word_of_it(A, gap):
    n, y = len(A), np.random.default_rng(0).normal(size=(gap + 12, 1))
    y[6:-6] = np.nan
    try:
        track = el.KalmanFilter(el.DiscreteSystem(A, np.eye(n)[0]), 1, cov0=1).run(y)
    except (el.EstlibError, el.EstlibWarning) as said:
        assert "long gap" in str(said)
        assert abs(np.linalg.matrix_power(A, gap)).max() > 1e8  # and it is no false alarm
        return
    # The textbook recursion, with 200 digits.
    with localcontext(prec=200):
        A, x, P = decimals(A), decimals(np.zeros(n)), decimals(np.eye(n))
        for k, (reading,) in enumerate(y):
            if not np.isnan(reading):
                gain = P[0] / (P[0, 0] + 1)
                x, P = x + gain * (Decimal(reading) - x[0]), P - np.outer(gain, P[0])
                std = np.sqrt(P.diagonal().astype(float))
                assert_allclose((track.value[k] - x.astype(float)) / std, 0, atol=1e-5)
                assert_allclose(track.std[k], std, rtol=1e-5)
            x, P = A @ x, A @ P @ A.T + decimals(np.eye(n))


@pytest.mark.parametrize(
    ("A", "C", "E", "zero"),
    [
        ([[0.5, 1], [0, 0.3]], [1, 0], [1, -1.7], "2,"),
        ([[0.5, 1], [0, 0.3]], [[1, 0], [2, 0]], [[1, 2], [-1.7, -3.4]], "2,"),
        (np.eye(3, k=1), [4, 0, 1], [0, 0, 1], "± 2j"),
    ],
)
@pytest.mark.parametrize("steps", [60, 3000])
def test_an_unstable_zero_is_named(A, C, E, zero, steps):
    f = el.UnknownInputFilter(el.DiscreteSystem(A, C, E=E), 1, cov0=1)
    for call in (lambda: f.run(np.ones((steps, f.system.outputs))), lambda: f.covariance(steps)):
        with pytest.raises(el.EstlibError, match=f"a zero at .*{zero}"):
            call()


def test_a_huge_variance_in_place_of_a_diffuse_start():
    f = el.KalmanFilter(el.DiscreteSystem(np.eye(2), [1, 0.7]), 1, cov0=1e28)
    with pytest.warns(el.EstlibWarning, match='use cov0="diffuse"') as said:
        f.run([1, 2, 3])
    assert said[0].filename == __file__


def test_regressors_that_are_barely_told_apart():
    t = 1.7e9 + np.linspace(0, 0.02, 30)
    system = el.DiscreteSystem(np.eye(2), np.c_[np.ones(30), t][:, None])
    with pytest.warns(el.EstlibWarning, match="centre any regressor"):
        assert np.isnan(el.KalmanFilter(system, el.Noise(0, 1), cov0="diffuse").run(t).value).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_decaying_mode_that_is_never_seen_is_left_out_or_there_is_word_of_it(seed):
    """In turned coordinates the mode shows, by rounding, at a strength of 1e-16."""
    rng = np.random.default_rng(seed)
    turn, y = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=80)
    A, C = np.diag([1, 0.9, 0.3]), np.array([1, 1, 0])
    right = el.KalmanFilter(el.DiscreteSystem(A[:2, :2], C[:2]), 1, cov0="diffuse").run(y).loglik
    f = el.KalmanFilter(el.DiscreteSystem(turn @ A @ turn.T, turn @ C), 1, cov0="diffuse")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        loglik = f.run(y).loglik
    assert loglik == pytest.approx(right) or "decayed almost to nothing" in str(said[0].message)


def test_twin_decaying_states_stay_unknown_for_good():
    y = np.random.default_rng(0).normal(size=3000)
    twins = el.DiscreteSystem(np.diag([1, 0.5, 0.5]), [1, 0.6, 0.8])
    single = el.DiscreteSystem(np.diag([1, 0.5]), [1, 1])
    a, b = (el.KalmanFilter(system, 1, cov0="diffuse").smooth(y) for system in (twins, single))
    assert np.isnan(a.value[:, 1:]).all()
    assert_allclose(a.value[:, 0], b.value[:, 0], atol=1e-9)
    assert a.loglik == pytest.approx(b.loglik, rel=1e-12)


@pytest.mark.parametrize("days", [300, 400, 900])
def test_weekends_that_are_never_read_stay_apart_from_a_yearly_season(days):
    model, y = el.structural(True, [7, 365.25], 3), np.random.default_rng(0).normal(size=days)
    y[(np.arange(days) % 7 > 4) | (np.random.default_rng(0).random(days) < 0.1)] = np.nan
    noise = np.tensordot([0.3, 1e-5, 1e-3, 1e-3, 1], model.parts, 1)
    last = el.KalmanFilter(model, noise, cov0="diffuse").run(y).value[-1]
    assert np.isnan(last).tolist() == [name == "level" or " 7 " in name for name in model.names]


def test_a_half_turn_with_both_its_states_leaves_the_second_unknown():
    turn = [[np.cos(np.pi), np.sin(np.pi)], [-np.sin(np.pi), np.cos(np.pi)]]
    y = np.random.default_rng(0).normal(size=500)
    both = el.DiscreteSystem(block_diag(1, turn), [1, 1, 0])
    one = el.DiscreteSystem(np.diag([1, -1]), [1, 1])
    a, b = (el.KalmanFilter(system, 1, cov0="diffuse").smooth(y) for system in (both, one))
    assert np.isnan(a.value[:, 2]).all()
    assert_allclose(a.value[:, :2], b.value, atol=1e-9)
    assert a.loglik == pytest.approx(b.loglik, rel=1e-12)


def test_a_smoothed_variance_that_overflows_before_the_first_reading():
    f, y = el.KalmanFilter(el.DiscreteSystem(0.1, 1), 1, cov0="diffuse"), [np.nan] * 400 + [1, 2]
    with pytest.warns(el.EstlibWarning, match="overflow"):
        track = f.smooth(y)
    assert np.isnan(track.value[0]).all()
    assert_allclose(track.value[-2:], f.smooth([1, 2]).value)


def test_a_worst_case_that_rounding_has_spoilt_is_refused():
    drawn, _ = draw("harmonics-365.25", "random", 0)
    f = drawn.filter()
    with pytest.raises(el.EstlibError, match="diffuse start"):
        el.WorstCase(f, el.Hull([f.noise])).variance(np.eye(22)[0], 400)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
@pytest.mark.parametrize("variance", [0, 1e-30, 1])
def test_large_precise_or_zero_readings_raise_no_alarm(size, variance):
    f = el.KalmanFilter(
        el.DiscreteSystem([[1, 1], [0, 1]], [1, 0]), el.Noise(1, variance), cov0="diffuse"
    )
    y = size * np.array([0, 0, 1, 0, 1e-17, 2, 0, 0])
    assert_allclose(f.smooth(y).value, size * f.smooth(y / size).value, atol=1e-12 * size)
