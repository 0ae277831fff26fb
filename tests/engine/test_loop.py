"""The loops may be cut short and taken up again, and depend on nothing but their input."""

import pickle
import signal

import numpy as np
import pytest
from families import draw
from numpy.testing import assert_allclose, assert_array_equal

import estlib as el
from estlib.engine import backward, forward, recursion
from estlib.engine.start import Start
from estlib.engine.work import Output


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
@pytest.mark.parametrize(("method", "module"), [("run", forward), ("smooth", backward)])
def test_ctrl_c_stops_a_long_run(monkeypatch, method, module):
    """The signal arrives inside the second call, which a loop that never paused would lack."""
    el.KalmanFilter(el.DiscreteSystem(1, 1), 1, cov0=1).smooth([1, 2])  # compiles
    rng, name, calls = np.random.default_rng(0), module.__name__.split(".")[-1], []
    system = el.DiscreteSystem(np.eye(60) / 2, rng.normal(size=(30, 60)))
    y, loop = np.where(rng.random((1500, 30)) < 0.1, np.nan, 1), getattr(module, name)

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 2:
            signal.setitimer(signal.ITIMER_REAL, 1e-3)
        return loop(*arguments)

    monkeypatch.setattr(module, name, interrupted)
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            getattr(el.KalmanFilter(system, 1, cov0=1), method)(y)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    assert len(calls) == 2


@pytest.mark.parametrize("name", ["dummies-12", "inertial-at-rest", "arima-111"])
def test_the_pieces_of_the_tape_change_no_digit(monkeypatch, name):
    model, y = draw(name, "after-first", 0)
    whole = model.filter().smooth(y)
    monkeypatch.setattr(recursion, "TAPE", 0)
    pieces = model.filter().smooth(y)
    assert_array_equal(pieces.value, whole.value)
    assert_array_equal(pieces.cov, whole.cov)


def test_what_the_output_held_before_does_not_pass_for_a_steady_state():
    """With no readings the variance of a random walk is 1, 2, 3, and so on."""
    none, out = np.zeros((1, 2, 0)), Output.empty(1, 3, 1, 1, True)
    loop = recursion.Recursion(np.ones((1, 2, 1)), np.eye(2)[None], none, none).loop(False)
    out.predicted.cov[0] = 2
    loop.run(loop.work(Start.of(0, 1, 1), 1), np.full((1, 3, 1), np.nan), np.zeros((1, 3, 0)), out)
    assert_allclose(out.predicted.cov[1:].ravel(), [2, 3, 4])


def test_a_pickled_stream_goes_on_by_itself():
    model, y = draw("dummies-4", "random", 0)
    stream = model.filter().stream()
    for reading in y[:3]:
        stream.update(reading)
    other = pickle.loads(pickle.dumps(stream))
    for reading in y[3:]:
        stream.update(reading + 1), other.update(reading)
    assert_allclose(other.value, model.filter().run(y).value[-1], atol=1e-9)
