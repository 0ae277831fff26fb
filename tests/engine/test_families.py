"""The filter and smoother equal a batch solve, on seeded families of models.

ESTLIB_SEEDS=20 runs seeds 0 to 19 of every family, and ESTLIB_SEEDS=20:40 the next twenty.
"""

import os
from dataclasses import replace

import numpy as np
import pytest
from batch_solve import EPS, LeastSquares, ManyDigits
from families import FAMILIES, GAPS, draw
from joint_gaussian import JointGaussian
from numpy.testing import assert_allclose, assert_array_equal

SEEDS = range(*map(int, os.environ.get("ESTLIB_SEEDS", "1").split(":")))
# A fixed state may be NaN from a condition number of about 1e9. Ways to measure that differ, so
# only a tenth of it is held to.
WELL_CONDITIONED = 1e8


def allowed(condition):
    """The error that is tolerated, in standard deviations."""
    return max(1e-8, 100 * EPS * condition)


def sample_steps(model, y, seed, count):
    """Both ends, the edges of long gaps, where the start can first be fixed, and random steps."""
    rng, N = np.random.default_rng(seed), len(y)
    seen = ~np.isnan(y)
    read = np.flatnonzero(seen.any(axis=1))
    enough = np.searchsorted(seen.sum(axis=1).cumsum(), np.isinf(model.cov0).sum())
    edges = [0, read[0] // 2, read[0] - 1, *read[:2], read[:2].sum() // 2, *seen.argmax(axis=0)]
    early = read[(len(read) ** rng.random(count)).astype(int) - 1]
    steps = [*edges, enough, enough + 1, *early, *rng.integers(N, size=count), N - 1]
    return np.unique(np.clip(steps, 0, N - 1)).tolist()


def assert_agrees(value, cov, right, least_std, where, share=1.0):
    """The finite part is right to a `share` of what is allowed."""
    both = right.fixed & ~np.isnan(value)
    block, limit = np.ix_(both, both), share * allowed(right.condition)
    std = np.sqrt(np.maximum(right.cov.diagonal()[both], least_std**2))
    errors = {
        "value": abs(value[both] - right.value[both]) / std,
        "covariance": abs(cov[block] - right.cov[block]) / np.outer(std, std),
    }
    for what, error in errors.items():
        worst = error.max(initial=0)
        assert worst <= limit, f"{where}: the {what} is off by {worst:.2g}, over {limit:.2g}"


def assert_right(value, cov, right, least_std, where):
    where, unknown = f"{where} (condition {right.condition:.1e})", np.isnan(value)
    invented, lost = np.flatnonzero(right.free & ~unknown), np.flatnonzero(right.fixed & unknown)
    assert not invented.size, f"{where}: states {invented} are finite, but the data leave them free"
    if right.condition < WELL_CONDITIONED:
        assert not lost.size, f"{where}: states {lost} are NaN, but the data fix them"
    assert_agrees(value, cov, right, least_std, where)


def assert_well_formed(values, covs, least_std, where):
    """At every step: symmetric, semidefinite, and NaN or inf just where the value is NaN."""
    unknown, eye = np.isnan(values), np.eye(values.shape[1], dtype=bool)
    touched = unknown[:, :, None] | unknown[:, None, :]
    assert not np.isinf(values).any(), where
    assert_array_equal(covs, covs.mT, where)
    assert_array_equal(np.isnan(covs), touched & ~eye, where)
    assert_array_equal(np.isposinf(covs), touched & eye, where)
    finite = np.where(touched, eye, covs)
    assert (finite[:, eye] >= 0).all(), f"{where}: a variance is negative"
    std = np.sqrt(np.maximum(finite[:, eye], least_std**2))
    lowest = np.linalg.eigvalsh(finite / std[:, :, None] / std[:, None, :]).min()
    assert lowest >= -100 * len(eye) * EPS, f"{where}: a correlation has eigenvalue {lowest:.2g}"


def assert_filter_equals(oracle, model, y, steps):
    f, N = model.filter(), len(y)
    track, smoothed = f.run(y), f.smooth(y)
    results = {
        "filtered": (track.value, track.cov, lambda k: k + 1),
        "predicted": (track.predicted, track.predicted_cov, lambda k: k),
        "smoothed": (smoothed.value, smoothed.cov, lambda k: N),
    }
    condition = oracle.estimate(N - 1, N).condition
    assert condition < WELL_CONDITIONED, "the family is at fault: this draw would test too little"
    for kind, (values, covs, rows) in results.items():
        for k in steps:
            right = oracle.estimate(k, rows(k))
            assert_right(values[k], covs[k], right, model.least_std, f"{kind} x[{k}]")
        assert_well_formed(values, covs, model.least_std, kind)
    for k in steps:  # the smoother returns the filter's predictions
        value, cov = smoothed.predicted[k], smoothed.predicted_cov[k]
        assert_right(value, cov, oracle.estimate(k, k), model.least_std, f"smoother's x[{k}|k-1]")
    # Each reading adds its own error to the likelihood.
    limit = allowed(condition) * np.sqrt(np.count_nonzero(~np.isnan(y)))
    assert [track.loglik, smoothed.loglik] == pytest.approx([oracle.loglik()] * 2, rel=0, abs=limit)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("name", FAMILIES)
def test_the_recursion_equals_the_batch_solve(name, gaps, seed):
    (model, y), route = draw(name, gaps, seed), FAMILIES[name].oracle
    steps = sample_steps(model, y, seed, 3 if route is ManyDigits else 8)
    assert_filter_equals(route(model, y, steps), model, y, steps)


@pytest.mark.parametrize("name", FAMILIES)
def test_so_it_does_from_a_finite_start(name):
    model, y = draw(name, "random", SEEDS[0])
    cov0 = np.where(np.isinf(model.cov0), model.size**2, model.cov0)
    model, y = replace(model, cov0=cov0, C=model.C[:150]), y[:150]
    steps = sample_steps(model, y, SEEDS[0], 2)
    assert_filter_equals(FAMILIES[name].oracle(model, y, steps), model, y, steps)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("name", FAMILIES)
def test_the_units_of_states_and_readings_only_rescale(name, gaps):
    """Powers of two change no digit of the model, so the same states must be NaN."""
    (model, y), rng = draw(name, gaps, SEEDS[0]), np.random.default_rng(SEEDS[0])
    x, out = (2.0 ** rng.integers(-30, 30, size) for size in model.C.shape[:0:-1])
    scaled = replace(
        model,
        A=model.A * np.outer(x, 1 / x),
        C=model.C * np.outer(out, 1 / x),
        root=model.root * np.append(x, out)[:, None],
        cov0=model.cov0 * x**2,
        mean0=model.mean0 * x,
    )
    for method in ("run", "smooth"):
        one, other = getattr(model.filter(), method)(y), getattr(scaled.filter(), method)(y * out)
        assert_array_equal(np.isnan(other.value), np.isnan(one.value))
        error = abs(other.value / x - one.value) / np.maximum(one.std, model.least_std)
        assert np.nanmax(error) < 1e-4 and np.nanmax(error[-1]) < 1e-7


def test_a_slope_that_decays_for_long_after_the_first_reading():
    """Deep in the gap the slope's loading on the start is below 1e-10, and it counts as fixed."""
    model, y = draw("decaying-slope", "after-first", 0)
    y[np.flatnonzero(~np.isnan(y))[0] + 1 : 16] = np.nan
    y = np.insert(y, 8, np.full((50, 1), np.nan), axis=0)
    model, steps = replace(model, C=np.resize(model.C, (len(y), 1, 2))), [0, 5, *range(66, 75)]
    assert_filter_equals(
        ManyDigits(model, y, [*steps, len(y) - 1]), model, y, steps[:2] + steps[4:]
    )


def assert_routes_agree(model, y, steps, share):
    quick, exact = LeastSquares(model, y, steps), ManyDigits(model, y, steps)
    for k in steps:
        for rows in (k, k + 1, len(y)):
            got, right = quick.estimate(k, rows), exact.estimate(k, rows)
            where = f"x[{k}] from {rows} rows (condition {right.condition:.1e})"
            if right.condition < 1e11:  # short of where the float route lowers the rank
                assert not (got.fixed & right.free).any(), where
                assert not (got.free & right.fixed).any(), where
                value = np.where(got.fixed, got.value, np.nan)
                assert_agrees(value, got.cov, right, model.least_std, where, share)
            if right.condition < 1e6:
                assert_array_equal([got.fixed, got.free], [right.fixed, right.free], where)
    assert quick.loglik() == pytest.approx(exact.loglik(), abs=share * allowed(right.condition))


@pytest.mark.parametrize(
    ("name", "rows", "every"),
    [
        ("dummies-7", 50, 1),
        ("no-weekends", 50, 1),
        ("collinear-dummies", 30, 1),
        ("regressors-waves", 300, 5),
        ("harmonics-365.25", 300, 5),
        ("regressors-late-steps", 30, 1),
        ("inertial-at-rest", 16, 1),
        ("correlated-singular", 20, 1),
    ],
)
def test_the_two_oracles_agree_to_a_tenth_of_what_the_filter_is_allowed(name, rows, every):
    model, y = draw(name, "random", 0)
    y[np.arange(len(y)) % every > 0] = np.nan
    steps = [1, rows // 2, 2 * rows // 3, rows - 1]
    assert_routes_agree(replace(model, C=model.C[:rows]), y[:rows], steps, share=0.1)


@pytest.mark.parametrize("route", [LeastSquares, ManyDigits])
@pytest.mark.parametrize("name", ["correlated", "collinear-dummies", "silent-sensor"])
def test_the_oracles_equal_the_lagrange_equations_and_the_limit_of_the_density(name, route):
    """`JointGaussian` shares no code with them, not even the moments."""
    (model, y), N = draw(name, "random", 0), 12
    n, y = len(model.A), y[:N]
    model = replace(model, C=model.C[:N], cov0=np.full(n, np.inf))
    f, oracle = model.filter(), route(model, y, range(N))
    joint = JointGaussian(f.system, f.noise, N, "diffuse", model.mean0)
    for k in range(N):
        for rows in (k, k + 1, N):
            (value, cov), right = joint.estimate(k, y, rows), oracle.estimate(k, rows)
            assert_right(value, cov, right, 0, f"x[{k}] from {rows} rows")
    # The density is off its limit by a series in 1 / kappa, whose first term two values remove.
    design = np.vstack(joint.y)[~np.isnan(y).ravel(), 1 : 1 + n]
    near, nearer = (
        JointGaussian(f.system, f.noise, N, kappa * np.eye(n), model.mean0).loglik(y)
        + np.linalg.matrix_rank(design) / 2 * np.log(kappa)
        for kappa in (1e5, 2e5)
    )
    assert_allclose(oracle.loglik(), 2 * nearer - near, rtol=0, atol=1e-6)
