"""The notebooks lean on these checks, so each must fail when it should."""

import numpy as np
import pytest
import sympy as sp

from estlib.lab.page import agree, holds, number
from estlib.lab.symbolic import expand, vanishes

n, m = sp.symbols("n m", positive=True, integer=True)
P, C, X = sp.MatrixSymbol("P", n, n), sp.MatrixSymbol("C", m, n), sp.MatrixSymbol("X", n, n)
R, S, K = sp.MatrixSymbol("R", m, m), sp.MatrixSymbol("S", m, m), sp.MatrixSymbol("K", n, m)
x = sp.Symbol("x")


def test_the_square_is_completed_for_symbolic_dimensions():
    kept, off = sp.Identity(n) - K * C, K - P * C.T * S.I
    joseph = kept * P * kept.T + K * R * K.T
    rest = expand(joseph - off * S * off.T, [P, R, S], {R: S - C * P * C.T})
    assert rest == (P - P * C.T * S.I * C * P).expand()


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (P - P.T, X - X.T),
        (sp.Trace(K * C * X) - sp.Trace(C * X * K), sp.Trace(K * C * X) - sp.Trace(X.T * K * C)),
        (sp.Matrix([sp.sin(x) ** 2 + sp.cos(x) ** 2 - 1, 0]), sp.Matrix([0, x])),
        (sp.diff(sp.tanh(x)) - 1 / sp.cosh(x) ** 2, sp.tanh(x) - x),
    ],
)
def test_only_a_true_identity_vanishes(right, wrong, capsys):
    vanishes("right", right, [P])
    assert "✓ right" in capsys.readouterr().out
    with pytest.raises(AssertionError, match="the residual is"):
        vanishes("wrong", wrong, [P])


@pytest.mark.parametrize(
    ("got", "expected"), [(1.0, 1.001), (np.nan, np.nan), ([], []), ([[1], [1]], [1, 1])]
)
def test_results_that_do_not_agree(got, expected):
    with pytest.raises(AssertionError):
        agree("two routes", got, expected)


@pytest.mark.parametrize("condition", [False, [True, False], []])
def test_conditions_that_do_not_hold(condition):
    with pytest.raises(AssertionError):
        holds("a claim", condition)


def test_numbers_print_alike_on_every_machine():
    assert [number(-1e-17), number(1.2e-3, ".1e"), number(-0.5, ".1f")] == [
        "0.0000",
        "1.2e-3",
        "-0.5",
    ]
