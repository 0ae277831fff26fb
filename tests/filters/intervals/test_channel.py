"""The coder and decoder, against hand calculation and the paper's differential equations."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import estlib as el

WALK = el.DiscreteSystem(1, 1)
A = np.array([[0.1, 1], [-0.5, 0.2]])


def send(system, estimates, **terms):
    coder, decoder = el.Coder(system, **terms), el.Decoder(system, **terms)
    wire = json.dumps([coder.encode(k) for k in estimates])
    words = json.loads(wire)
    value, bound, overflow = map(np.array, zip(*map(decoder.decode, words), strict=True))
    assert coder.overflows == overflow.sum()
    return words, value, bound, overflow


@pytest.mark.parametrize(
    ("estimate", "word", "value"), [(-1, 0, -0.75), (-0.1, 1, -0.25), (0.1, 2, 0.25), (1, 3, 0.75)]
)
def test_cells_are_numbered_from_zero_and_decoded_to_their_centres(estimate, word, value):
    words, values, bound, _ = send(WALK, [estimate], levels=4, extent=1)
    assert (words, values[0, 0]) == ([word], value)
    assert_allclose(bound, 0.25)


def test_it_is_the_papers_scheme_while_nothing_overflows():
    KC, a, q, spacing = np.array([[0.7, 0], [0.4, 0]]), 2.0, 9, 0.3
    pair = np.block([[A, 0 * A], [KC, A - KC]])
    estimates = np.random.default_rng(0).normal(0, 0.2, (30, 2))
    expected, predicted = [], np.zeros(2)
    for k in estimates:
        expected.append(predicted - a + a * (2 * ((k - predicted + a) // (2 * a / q)) + 1) / q)
        start = np.tile(expected[-1], 2)
        path = solve_ivp(lambda _, x: pair @ x, (0, spacing), start, rtol=1e-12, atol=1e-14)
        predicted = path.y[2:, -1]
    system = el.ContinuousSystem(A, [[1, 0]])
    _, value, _, overflow = send(system, estimates, levels=q, extent=a, spacing=spacing)
    assert not overflow.any()
    assert_allclose(value, expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_stated_bound_holds_through_overflows(seed):
    rng = np.random.default_rng(seed)
    system = el.DiscreteSystem(rng.normal(0, 0.7, (3, 3)), np.eye(3))
    estimates = rng.standard_cauchy((300, 3)) / 20
    _, value, bound, overflow = send(system, estimates, levels=16, extent=[1, 2, 1.5])
    assert 0 < overflow.mean() < 1
    assert (abs(value - estimates) <= bound).all()
    assert (np.isinf(bound).all(axis=1) == overflow).all()


def test_it_catches_an_unstable_estimate_and_narrows_again():
    estimates = 100 * 1.2 ** np.arange(40)
    _, value, bound, overflow = send(el.DiscreteSystem(1.2, 1), estimates, levels=8, extent=1)
    assert overflow.tolist() == [True] * 7 + [False] * 33  # 2**7 is the first power past 100
    assert_allclose(bound[-1], 1 / 8, rtol=1e-6)
    assert abs(value[-1, 0] - estimates[-1]) <= 1 / 8


def test_units_do_not_matter():
    unit, estimates = np.array([1e-9, 1e9]), np.random.default_rng(1).normal(size=(50, 2))
    terms = {"levels": 8, "spacing": 0.5}
    plain = send(el.ContinuousSystem(A, [[1, 0]]), estimates, extent=1, **terms)
    system = el.ContinuousSystem(A * unit[:, None] / unit, [[1, 0]])
    scaled = send(system, estimates * unit, extent=unit, **terms)
    assert scaled[0] == plain[0]
    assert_allclose(scaled[1] / unit, plain[1], atol=1e-12)


def test_discrete_spacing_counts_steps():
    estimates = np.random.default_rng(2).normal(size=(20, 2))
    every = send(el.DiscreteSystem(A @ A @ A, [[1, 0]]), estimates, levels=8, extent=3)
    third = send(el.DiscreteSystem(A, [[1, 0]]), estimates, levels=8, extent=3, spacing=3)
    assert every[0] == third[0]


def test_words_may_be_longer_than_a_machine_integer():
    estimate, system = np.linspace(-0.9, 0.9, 10), el.DiscreteSystem(np.eye(10), np.eye(10))
    words, value, _, _ = send(system, [estimate], levels=2**20, extent=1)
    assert words[0] > 2**64
    assert_allclose(value[0], estimate, atol=2**-20)
    assert el.Decoder(system, levels=2**20, extent=1).bits == pytest.approx(200)


@pytest.mark.parametrize(
    ("system", "terms", "message"),
    [
        (np.eye(2), {}, "system must be"),
        (el.ContinuousSystem(lambda t: t, 1), {}, "constant A"),
        (el.DiscreteSystem(5, 1), {}, "levels must exceed 5"),
        (el.ContinuousSystem(1, 1), {"spacing": 1e4}, "levels must exceed"),
        (WALK, {"levels": 2.5}, "levels must be a whole"),
        (WALK, {"levels": 2**40}, "at most"),
        (WALK, {"extent": 0}, "extent must be positive"),
        (WALK, {"extent": [1, 1]}, r"extent must have shape \(1,\)"),
        (WALK, {"spacing": 0.5}, "spacing must be a whole"),
    ],
)
def test_bad_terms(system, terms, message):
    with pytest.raises(el.EstlibError, match=message):
        el.Coder(system, **{"levels": 4, "extent": 1} | terms)


def test_a_refused_estimate_or_word_changes_nothing():
    system = el.DiscreteSystem(np.eye(2), np.eye(2))
    coder, decoder = el.Coder(system, levels=4, extent=1), el.Decoder(system, levels=4, extent=1)
    for estimate in (0.5, [1, 2, 3], [0, np.nan], [np.inf, 0]):
        with pytest.raises(el.EstlibError, match="estimate must"):
            coder.encode(estimate)
    for word in (-1, 17, 1.0, "1", None):
        with pytest.raises(el.EstlibError, match="from 0 to 16"):
            decoder.decode(word)
    assert decoder.decode(np.uint8(coder.encode([0.3, -0.6]))).value.tolist() == [0.25, -0.75]


def test_endless_overflow_words_are_refused():
    decoder = el.Decoder(WALK, levels=4, extent=1)
    with pytest.raises(el.EstlibError, match="past all range"):
        for _ in range(2000):
            decoder.decode(4)
