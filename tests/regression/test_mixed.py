"""mixed_regression against the Lagrange equations and closed forms."""

import numpy as np
import pandas as pd
import pytest
from joint_gaussian import random_covariance
from numpy.testing import assert_allclose

import estlib as el

PAIR = {"uncertain": [1, 1], "random": [0, 1], "random_cov": 3, "noise": 1, "target_uncertain": 1}


def problem(seed, noise_rank=None, prior_rank=None):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(7, 2)) @ rng.normal(size=(2, 3))
    model = {
        "uncertain": X,
        "random": rng.normal(size=(7, 4)),
        "random_cov": random_covariance(rng, 4, prior_rank),
        "noise": random_covariance(rng, 7, noise_rank),
        "target_uncertain": rng.normal(size=(2, 7)) @ X,
        "target_random": rng.normal(size=(2, 4)),
    }
    return rng.normal(size=7), model


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ranks", [(None, None), (4, None), (None, 2), (4, 2)])
def test_it_solves_the_lagrange_equations(seed, ranks):
    y, model = problem(seed, *ranks)
    X, Z, C, R, A, B = model.values()
    lagrange = np.block([[Z @ C @ Z.T + R, X], [X.T, np.zeros((3, 3))]])
    K = np.linalg.lstsq(lagrange, np.vstack([Z @ C @ B.T, A.T]), rcond=1e-12)[0][:7].T
    cov, weight = (B - K @ Z) @ C @ (B - K @ Z).T + K @ R @ K.T, np.array([[2, 1], [1, 3]])
    found = el.mixed_regression(y, **model, weight=weight)
    assert_allclose(found.gain, K, atol=1e-9)
    assert_allclose(found.value, K @ y, atol=1e-9)
    assert_allclose(found.cov, cov, atol=1e-9)
    assert_allclose(found.mse, np.trace(weight @ cov))
    assert found.rank == 2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("noise_rank", [None, 5])
def test_units_do_not_matter(seed, noise_rank):
    y, model = problem(seed, noise_rank)
    X, Z, C, R, A, B = model.values()
    rng = np.random.default_rng(seed)
    a, v, xi, x = (rng.choice([1e-9, 1, 1e9], (size, 1)) for size in (7, 3, 4, 2))
    parts = a * X / v.T, a * Z / xi.T, xi * C * xi.T, a * R * a.T, x * A / v.T, x * B / xi.T
    wild = el.mixed_regression(a[:, 0] * y, **dict(zip(model, parts, strict=True)))
    plain = el.mixed_regression(y, **model)
    assert_allclose(wild.value / x[:, 0], plain.value, rtol=1e-8)
    assert_allclose(wild.cov / x / x.T, plain.cov, rtol=1e-8)


def test_a_small_noise_survives_beside_a_wide_prior():
    found = el.mixed_regression([1, 3], random=[1, 1], random_cov=1e18, noise=1e-6, target_random=1)
    assert_allclose([found.value[0], found.mse], [2, 5e-7], rtol=1e-12)
    assert found.rank == 0


@pytest.mark.parametrize("nothing", [0, [[0]]])
def test_a_random_part_without_variance_is_no_part(nothing):
    assert_allclose(el.mixed_regression([10, 20], **PAIR | {"random_cov": nothing}).value, 15)


def test_only_the_weighted_target_must_be_identifiable():
    model = {"uncertain": [[1, 3]], "noise": 2, "target_uncertain": np.eye(2)}
    with pytest.raises(el.NotIdentifiableError, match=r"\[1, -0.3333\]") as caught:
        el.mixed_regression(5, **model)
    assert_allclose(caught.value.direction, [1, -1 / 3])
    found = el.mixed_regression(5, **model, weight=0.1 * np.outer([1, 3], [1, 3]))
    assert_allclose([found.value @ [1, 3], found.mse], [5, 0.2])


def test_the_direction_leaves_out_the_random_parameters():
    y, model = problem(0)
    with pytest.raises(el.NotIdentifiableError) as caught:
        el.mixed_regression(y, **model | {"target_uncertain": np.eye(2, 3)})
    assert_allclose(model["uncertain"] @ caught.value.direction, 0, atol=1e-12)
    assert abs(caught.value.direction).max() == 1


@pytest.mark.parametrize(
    "y", [[10, np.nan], np.ma.array([10, 0], mask=[0, 1]), pd.Series([10, pd.NA], dtype="Int64")]
)
def test_a_missing_reading_is_dropped(y):
    found = el.mixed_regression(y, **PAIR)
    assert_allclose([found.value[0], found.mse, found.dropped], [10, 1, 1])
    assert_allclose(found.gain, [[1, 0]])


def test_array_likes_and_labels():
    target = pd.DataFrame([[1], [2]], index=["once", "twice"])
    y = np.array([[10], [20]], np.float32)
    frame = el.mixed_regression(y, **PAIR | {"target_uncertain": target}).to_frame()
    assert_allclose(frame.value[["once", "twice"]], [12, 24])


def test_many_readings_need_no_dense_covariance():
    N = 100_000
    found = el.mixed_regression(
        np.ones(N), random=np.ones(N), random_cov=1, noise=1, target_random=1
    )
    assert_allclose([found.value[0], found.mse], [N / (N + 1), 1 / (N + 1)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [[10, 20]]}, r"y must have shape \(N,\), got \(1, 2\)"),
        ({"y": [1, np.inf]}, r"y\[1\] is inf"),
        ({"y": [np.nan, np.nan]}, "missing"),
        ({"uncertain": [1, 1, 1]}, r"uncertain must have shape \(2, any\)"),
        ({"random": [0, np.inf]}, "random must be finite"),
        ({"random_cov": None}, "go together"),
        ({"random_cov": [[-1]]}, "random_cov must be positive semidefinite"),
        ({"noise": [[1, 2], [2, 1]]}, "noise must be positive semidefinite"),
        ({"noise": [[1, 0.5], [0, 1]]}, "noise must be symmetric"),
        ({"noise": [[2, 1j], [-1j, 2]]}, "noise must be an array of real"),
        ({"noise": np.broadcast_to(1.0, (20_000, 20_000))}, "the limit is 10,000"),
        ({"uncertain": np.ones((2, 10**5)), "target_uncertain": np.ones(10**5)}, "the limit is"),
        ({"noise": 0, "random_cov": 0}, r"must agree, but y\[\d\]"),
        ({"weight": -1}, "weight must be positive semidefinite"),
        ({"target_uncertain": None}, "nothing to estimate"),
        ({"uncertain": None}, "target_uncertain is given, but uncertain is not"),
        ({"target_random": [[1], [1]]}, r"target_random must have shape \(1, 1\)"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(el.EstlibError, match=message):
        el.mixed_regression(**{"y": [10, 20]} | PAIR | change)
