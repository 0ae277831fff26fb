"""Arguments that could be misread give the right value, an error or a warning."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import estlib as el
from estlib.core.times.axis import TimeAxis

NAN = np.nan
AB, BA = ["a", "b"], ["b", "a"]
Y, SWAPPED = pd.Series([10, 20], AB), pd.Series([4, 1], BA)
TABLE = pd.DataFrame([[1, 0], [1, 1], [1, 2]], columns=AB)
LINE = el.KalmanFilter(el.DiscreteSystem([[1, 1], [0, 1]], [1, 0]), el.Noise(0, 1), cov0="diffuse")
CART = el.ContinuousSystem([[0, 1], [0, 0]], [1, 0], G=[0, 1], readings="points")
CONSTANT = {"covariance": lambda s, t: 0, "trend": lambda t: 1}
MEANS = {
    "batch": lambda y, R: el.gauss_markov([1, 1], y, R).value,
    "box": lambda y, R: el.box_minimax([1, 1], y, R, 1e9).value,
    "recursion": lambda y, R: el.recursive_gauss_markov([1, 1], y, R).value[-1],
    "stream": lambda y, R: el.RecursiveGaussMarkov(1).update([1, 1], y, R).value,
    "blue": lambda y, R: el.blue([0, 1], y, 2, noise=R, **CONSTANT).value,
    "mixed": lambda y, R: (
        el.mixed_regression(y, uncertain=[1, 1], noise=R, target_uncertain=1).value
    ),
}


def days(*counts):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(counts, "D")


def fed(f, y, times=None, u=None):
    stream = f.stream()
    for k, row in enumerate(y):
        stream.update(row, *(None if given is None else given[k] for given in (times, u)))
    return stream


@pytest.mark.parametrize("mean", MEANS.values(), ids=MEANS)
def test_labelled_variances(mean):
    R = np.diag([1, 4])
    for noise in (SWAPPED[AB], pd.Series([1, 4]), pd.DataFrame(R, AB, AB), pd.DataFrame(R, AB)):
        assert_allclose(mean(Y, noise), 12)
    frames = pd.DataFrame(R, BA, BA), pd.DataFrame(R, AB, BA), pd.DataFrame(R, columns=BA)
    for noise in (SWAPPED, pd.Series([1, 4], ["c", "d"]), *frames):
        with pytest.raises(el.EstlibError, match="same index"):
            mean(Y, noise)


def pair(measurement=1, C=((1,), (1,))):
    return el.KalmanFilter(el.DiscreteSystem(1, C), el.Noise(0, measurement), cov0="diffuse")


def walk(variances):
    system = el.ContinuousSystem(0, 1, readings="points")
    return el.KalmanFilter(system, el.Noise(0, variances), cov0="diffuse")


def second_row(row):
    stream = el.RecursiveGaussMarkov(2)
    stream.update(TABLE[:2], [1, 3], 1)
    return stream.update(row, 2, 1).value


def near(s, t):
    return np.exp(-np.linalg.norm(s - t, axis=-1))


@pytest.mark.parametrize(
    ("call", "labelled", "right"),
    [
        (second_row, pd.Series([1, 2], AB), [1.5, 0.5]),
        (lambda R: pair(R).run(Y.to_frame().T).value, SWAPPED[AB], 12),
        (lambda R: pair(R).stream().update(Y).value, SWAPPED[AB], 12),
        (lambda R: walk(R).run(Y, times=[0, 1]).value[-1], SWAPPED[AB], 12),
        (lambda y: pair([1, 4]).stream().update(Y).update(y).value, Y, 12),
        (lambda y: pair(1, pd.DataFrame([1, 2], AB)).run(y).value, Y, 10),
        (lambda b: el.box_minimax(TABLE, [1, 1, 1], 1, b).value, pd.Series([1, 0], AB), None),
        (
            lambda a: (
                el.mixed_regression([1, 2, 3], uncertain=TABLE, noise=1, target_uncertain=a).value
            ),
            pd.Series([1, 5], AB),
            6,
        ),
        (
            lambda at: el.blue(TABLE, [1, 2, 3], at, covariance=near, noise=0).value,
            pd.Series([1, 2], AB),
            3,
        ),
        (
            lambda m: (
                el.KalmanFilter(el.DiscreteSystem(np.eye(2), TABLE), 1, cov0=0, mean0=m)
                .stream()
                .value
            ),
            Y,
            [10, 20],
        ),
        (lambda upper: el.Box(Y / 100, upper).maximise([1, 0])[1], Y, 10),
    ],
)
def test_labels_in_another_order(call, labelled, right):
    assert_allclose(call(labelled), call(labelled.to_numpy()) if right is None else right)
    with pytest.raises(el.EstlibError, match="same index"):
        call(labelled[BA])


@pytest.mark.parametrize(("start", "span", "degree"), [(1.7e9, 60, 2), (2015, 5, 4), (2015, 5, 6)])
def test_a_trend_term_lost_to_rounding(start, span, degree):
    t, powers = start + np.linspace(0, span, 32), np.arange(degree + 1)
    y, at = ((t - start) / span) ** degree, start + 1.1 * span

    def kriged(origin):
        trend = [lambda s, j=j: (s - origin) ** j for j in powers]
        return el.blue(t, y, at, covariance=lambda s, u: np.exp(-abs(s - u)), noise=1, trend=trend)

    def mixed(origin):
        X, A = (t[:, None] - origin) ** powers, (at - origin) ** powers
        return el.mixed_regression(y, uncertain=X, noise=1, target_uncertain=A)

    for estimate in (kriged, mixed):
        assert_allclose(estimate(t.mean()).value, 1.1**degree)
        with pytest.warns(el.EstlibWarning, match="Centre the times"):
            estimate(0.0)


def test_columns_that_are_dependent_by_design_give_no_warning():
    years = np.arange(2015.0, 2021)
    X = np.column_stack([years**0, years, years % 2, 1 - years % 2])
    assert_allclose(
        el.mixed_regression(years, uncertain=X, noise=1, target_uncertain=X).value, years
    )


@pytest.mark.parametrize("freq", ["h", "D", "B", "W", "MS", "ME", "BME", "QS", "YE", "WOM-1FRI"])
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_calendar_steps_are_even(freq, zone):
    dates = pd.DatetimeIndex(list(pd.date_range("2024-03-20", periods=30, freq=freq, tz=zone)))
    y = pd.Series(np.arange(30.0), dates)
    assert_allclose(LINE.run(y).value[-1], [29, 1])
    assert_allclose(fed(LINE, y, dates).value, [29, 1])
    with pytest.warns(el.EstlibWarning, match='row 9 .*readings="points"'):
        LINE.run(y.drop(dates[9:13]))


def test_uneven_times_on_even_steps():
    t = [0.0, 1, 2, 12]
    for call in (
        lambda: LINE.smooth(pd.Series(t, days(*t))),
        lambda: LINE.run(pd.Series(t, days(*t).to_period("D"))),
        lambda: LINE.run(pd.Series(t, t)),
        lambda: LINE.run(t, times=t),
        lambda: fed(LINE, t, days(*t)),
        lambda: el.simulate(LINE.system, 1, t),
    ):
        with pytest.warns(el.EstlibWarning, match='readings="points"') as caught:
            call()
        assert len(caught) == 1
    y = pd.Series(t, days(*t))
    assert_allclose(el.KalmanFilter(CART, el.Noise(0, 1), cov0="diffuse").run(y).value[-1], [12, 1])
    own = el.DiscreteSystem([[[1, h], [0, 1]] for h in (1, 1, 10, 0)], [1, 0])
    assert_allclose(el.KalmanFilter(own, el.Noise(0, 1), cov0="diffuse").run(y).value[-1], [12, 1])
    assert_allclose(pair(C=1).run(y).value[-1], 3.75)  # a constant does not feel the time
    assert TimeAxis(np.round(1958 + np.arange(30) / 12, 2), "times").is_even


def test_times_other_than_those_sampled():
    f = el.KalmanFilter(*CART.sample([0, 1, 3, 4], el.Noise(1, 0.01)), cov0="diffuse")
    y = [0, 1, 3]
    for same in (
        f.run(y, times=y),
        f.run(y, times=[7, 8, 10]),
        f.run(pd.Series(y, days(0, 7, 21))),
    ):
        assert_allclose(same.value[-1], [3, 1])
    assert_allclose(fed(f, y, y).value, [3, 1])
    for call in (
        lambda: f.run(y, times=[0, 2, 6]),
        lambda: f.smooth(pd.Series(y, days(0, 1, 2))),
        lambda: fed(f, y, [0, 1, 2]),
    ):
        with pytest.warns(el.EstlibWarning, match="was sampled at"):
            call()
    spans = CART.sample([0, 1, 3, 7], 1, readings="increments")
    for ends in ([0, 1, 3], [1, 3, 7]):
        assert_allclose(el.KalmanFilter(*spans, cov0=1).run(y, times=ends).times, ends)


def test_a_dated_series_is_not_taken_for_one_row_in_silence():
    C, y = np.array([[1], [2], [3]]), pd.Series([1, 4, 9], days(0, 1, 2))
    for call in (pair(C=C).run, pair(C=C).stream().update):
        with pytest.warns(el.EstlibWarning, match=r"C\[:, None, :\]"):
            call(y)
    assert_allclose(pair(C=C[:, None, :]).run(y).value.ravel(), [1, 9 / 5, 36 / 14])


@pytest.mark.parametrize("mean", MEANS.values(), ids=MEANS)
def test_a_missing_reading_needs_no_variance(mean):
    for noise in ([1, NAN], [[1, NAN], [NAN, NAN]]):
        assert_allclose(mean([10, NAN], noise), 10)
        with pytest.raises(el.EstlibError, match=r"noise\[.*1\] is nan"):
            mean([10, 20], noise)


def gappy(kind, hole, part):
    """A model and its input, with ``hole`` in one part of the second reading's description."""
    C, D, R, u = ([1, hole if part == name else 2, 3] for name in "CDRu")
    if kind == "points":
        sensor, direct = (lambda t, M=M: M[round(t)] for M in (C, D))
        return (
            el.ContinuousSystem(-1, sensor, D=direct, breaks=[0.5, 1.5], readings=kind),
            el.Noise(1, R),
            u,
        )
    if kind == "sampled":
        return *el.ContinuousSystem(-1, 1, D=1, readings="points").sample(
            [0, 1, 2], el.Noise(1, R)
        ), u
    C, D, R = (np.reshape(M, (3, 1, 1)) for M in (C, D, R))
    return el.DiscreteSystem(0.5, C, D=D), el.Noise(1, R, cross=0.3), u


@pytest.mark.parametrize(
    ("kind", "part"),
    [*((kind, part) for kind in ("steps", "points") for part in "CDRu"), ("sampled", "R")],
)
def test_nan_that_reaches_only_a_missing_reading(kind, part):
    (*model, u), (*whole, known) = gappy(kind, NAN, part), gappy(kind, 7, part)
    f, g = (el.KalmanFilter(*each, cov0=1) for each in (model, whole))
    y, t = [1, NAN, 4], [0, 1, 2]
    got, right, stream = f.smooth(y, times=t, u=u), g.smooth(y, times=t, u=known), fed(f, y, t, u)
    assert_allclose([got.value, got.std], [right.value, right.std])
    assert_allclose([*stream.value, stream.loglik], [*right.value[-1], right.loglik])
    for cov in (got.innovation_cov[1], fed(f, y[:2], t, u).innovation_cov):
        assert_allclose(cov, NAN if part in "CR" else right.innovation_cov[1])
    worst = [el.WorstCase(h, el.Box(1, 2), missing=np.isnan(y)).variance([1], t) for h in (f, g)]
    assert_allclose(worst[0].value, worst[1].value)
    for call in (lambda: f.run([1, 2, 4], times=t, u=u), lambda: fed(f, [1, 2, 4], t, u)):
        with pytest.raises(el.EstlibError, match="not missing"):
            call()
    if part != "u":
        with pytest.raises(el.EstlibError, match="not missing"):
            f.covariance(t)


def test_nan_that_moves_the_state_is_refused():
    f = el.KalmanFilter(el.DiscreteSystem(1, 1, B=1), 1, cov0=1)
    with pytest.raises(el.EstlibError, match=r"u\[1, 0\] is nan"):
        f.run([1, NAN, 3], u=[1, NAN, 1])
    W = np.array([np.eye(2), np.diag([NAN, 1])])
    with pytest.raises(el.EstlibError, match=r"noise\[1, 0, 0\] is nan"):
        el.KalmanFilter(f.system, W, cov0=1).run([1, NAN], u=[1, 1])


def test_functions_of_time_pickle():
    for readings in ("path", "points"):
        system = el.ContinuousSystem(np.cos, np.exp, readings=readings)
        f = el.KalmanFilter(system, el.Noise(np.cosh, 1), cov0=1)
        assert_allclose(pickle.loads(pickle.dumps(f)).covariance([0, 1]), f.covariance([0, 1]))


def test_a_smooth_covariance_without_noise_asks_for_some():
    t = np.linspace(0, 1, 10)
    model = {"covariance": lambda s, u: np.exp(-((s - u) ** 2) / 2)}
    with pytest.raises(el.EstlibError, match="small noise, such as noise=1e-10"):
        el.blue(t, np.sin(6 * t), 0.4, noise=0, **model)
    assert_allclose(el.blue(t, np.sin(6 * t), 0.4, noise=1e-10, **model).value, np.sin(2.4), 0.01)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_two_noises_where_g_and_h_share_one(size):
    one = np.eye(size)
    with pytest.raises(el.EstlibError, match="both G and H, they act on the same noise"):
        el.DiscreteSystem(one, one, G=one, H=one).noise_matrix(
            el.Noise(one, one) if size == 2 else el.Noise(1, 2)
        )
