from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estlib as el
from estlib.published import pankov_miller as pm


def test_the_printed_figures_come_out():
    rows = pm.figures()
    assert [row.printed for row in rows] == ["0.4690", "0.5887", "0.5887", "0.3", "0.46", "0.47"]
    assert all(row.reproduced for row in rows)
    exact = [row.exact for row in rows]
    assert_allclose(exact[:3], [0.4650877114, 0.5836627649, 0.5843619794], atol=1e-10, rtol=0)
    assert_allclose(exact[3:], [0.3006, 0.4509, 0.4677], atol=5e-5, rtol=0)
    assert rows[2].recomputed != rows[1].recomputed  # Algorithm 1's own arrival
    assert "0.31" in rows[3].method  # the one row that agrees only after rounding says so


def test_the_sum_agrees_with_the_kalman_filter():
    covs = el.KalmanFilter(pm.SYSTEM, pm.NOMINAL, cov0=0).covariance(pm.GRID)
    assert pm.grid_sum(pm.NOMINAL) == pytest.approx(0.01 * covs.sum(0).trace(), rel=1e-12)


def test_worst_cases():
    nominal, printed = (
        el.WorstCase(el.KalmanFilter(pm.SYSTEM, noise, cov0=0), pm.box())
        for noise in (pm.NOMINAL, pm.PRINTED_NOISE)
    )
    assert nominal.criterion(1).value == pytest.approx(0.6069555, abs=5e-8)
    variances = printed.variance(pm.DIRECTION, [0.25, 0.5, 1]).value
    assert_allclose(variances, [0.154371, 0.274103, 0.395184], atol=5e-7, rtol=0)
    assert pm.switches(pm.PRINTED_NOISE).keys() == pm.PRINTED_SWITCHES.keys()


def test_algorithm_1_climbs_and_brackets_the_optimum():
    steps = list(islice(pm.algorithm_1(pm.SYSTEM, pm.box(), 1, pm.NOMINAL), 14))
    optimum = el.MinimaxFilter(pm.SYSTEM, pm.box(), 1, cov0=0).criterion
    assert (np.diff([step.criterion for step in steps]) > 0).all()
    assert all(step.criterion < optimum < step.criterion + step.gap for step in steps)
    assert pm.grid_sum(steps[-1].noise) > float(pm.PRINTED_CRITERION)


def test_algorithm_1_stops_at_a_maximal_member():
    steps = list(islice(pm.algorithm_1(el.ContinuousSystem(0, 1), el.Box(1, 2), 1, 1), 5))
    assert len(steps) == 2 and steps[-1].noise.tolist() == [[2, 0], [0, 2]]
