"""The error equations, against the errors that the estimators make on unit causes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el
from estlib.core import chunks
from estlib.core.linalg import blocks
from estlib.engine.augmented import AugmentedFilter
from estlib.engine.error_equations import SmootherError, filter_error
from estlib.filters.model import model_of

N, n, m, r = 14, 3, 2, 4


def problem(seed, cov0):
    """A filter, and a path for each unit cause: the start's components, then each w[k]'s."""
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(N, n, n)) / 2, rng.normal(size=(N, m, n))
    G, H = rng.normal(size=(n, r)), rng.normal(size=(m, r))
    f = el.KalmanFilter(el.DiscreteSystem(A, C, G=G, H=H), 1, cov0=cov0)
    units = np.eye(n + N * r)
    start, causes = units[:n], units[n:].reshape(N, r, -1)
    x, y = [start], []
    for k in range(N):
        y.append(C[k] @ x[k] + H @ causes[k])
        x.append(A[k] @ x[k] + G @ causes[k])
    return f, start, causes, np.array(x[:N]), np.array(y)


def assert_describes(error, start, causes, expected, first=0):
    assert_allclose(error.response(causes, start)[first:], expected[first:], atol=1e-9)
    for k in range(first, N):
        on_start, on_causes = error.weights(k, 1)
        assert_allclose(np.append(on_start, on_causes), expected[k, 1], atol=1e-9)
    noise = np.cos(np.outer(range(r), range(r))) * np.arange(N)[:, None, None]  # not definite
    cov = start.T @ np.diag([1.0, 2, 3]) @ start + (causes.mT @ noise @ causes).sum(axis=0)
    for since in (first, N - 3):
        variances = error.variances(noise, np.diag([1.0, 2, 3]), since)[since:]
        assert_allclose(variances, (expected @ cov * expected).sum(axis=-1)[since:], atol=1e-8)


@pytest.fixture(params=[1, chunks.ENTRIES], ids=["short chunks", "one chunk"], autouse=True)
def chunk_size(request, monkeypatch):
    monkeypatch.setattr(chunks, "ENTRIES", request.param)


@pytest.mark.parametrize("cov0", [2, "diffuse"])
@pytest.mark.parametrize("seed", range(3))
def test_a_filter(seed, cov0):
    f, start, causes, x, y = problem(seed, cov0)
    c = f.system.coefficients(range(N))
    error = filter_error(c, model_of(f).design(N))
    expected = x - f.run(y.transpose(2, 0, 1)).value.transpose(1, 2, 0)
    assert_describes(error, start, causes, expected, first=1)


@pytest.mark.parametrize("cov0", [2, "diffuse", [1, np.inf, 0]])
@pytest.mark.parametrize("seed", range(3))
def test_a_smoother_and_a_forecast_with_gaps(seed, cov0):
    f, start, causes, x, y = problem(seed, cov0)
    c, read = f.system.coefficients(range(N)), y.copy()
    read[0] = read[4, 1] = read[-3:] = np.nan
    loadings, model = blocks([[c.H], [c.G]]), model_of(f)
    state, joint, zero = blocks([[c.C], [c.A]]), loadings @ loadings.mT, np.zeros((1, m + n))
    tuned = AugmentedFilter(
        state, joint[None], np.zeros((1, n, n)), model.start, zero, read[..., 0], np.ones(1)
    )
    smoothed = f.smooth(read.transpose(2, 0, 1)).value.transpose(1, 2, 0)
    error = SmootherError(c, tuned, np.eye(n)[None], np.zeros((1, n, r)))
    assert_describes(error, start, causes, x - smoothed)
    assert_describes(SmootherError(c, tuned, c.C, c.H), start, causes, y - c.C @ smoothed)
