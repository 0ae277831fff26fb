"""Matrix identities in sympy, for symbolic dimensions.

``simplify`` proves little about matrix symbols. Expanding does: both sides become sums of
products, and equal terms cancel. An inverse must be of a single symbol, so name each inverted
block (``S`` for ``C P C' + R``) and substitute for one of its parts (``R = S - C P C'``).
"""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp


def expand(
    expression: Any, symmetric: Iterable[Any] = (), given: Mapping[Any, Any] | None = None
) -> Any:
    """Multiply out, using ``X' = X`` for the ``symmetric`` symbols and the ``given`` equalities.

    Traces are split over sums and brought to one form under rotation and transposition.
    """
    rules = {}
    for X in symmetric:
        rules.update({X.T: X, X.I.T: X.I, sp.Transpose(X.I): X.I})
    for _ in range(50):
        expanded = expression.subs(given or {}).doit().expand().xreplace(rules)
        expanded = expanded.replace(sp.Trace, lambda M: _trace(M, rules))
        if expanded == expression:
            return expanded
        expression = expanded
    raise ValueError("the given equalities keep rewriting each other")


def _trace(M: Any, rules: Mapping[Any, Any]) -> Any:
    M = M.doit().expand()
    if isinstance(M, sp.MatAdd):
        return sp.Add(*(_trace(term, rules) for term in M.args))
    if M.is_ZeroMatrix:
        return sp.S.Zero
    coefficient, factors = M.as_coeff_matrices() if isinstance(M, sp.MatMul) else (1, [M])
    mirrored = [X.T.xreplace(rules) for X in reversed(factors)]
    forms = [
        sp.MatMul(*order[i:], *order[:i]).doit()
        for order in (factors, mirrored)
        for i in range(len(order))
    ]
    return coefficient * sp.Trace(min(forms, key=lambda form: (len(str(form)), str(form))))


def vanishes(
    what: str, residual: Any, symmetric: Iterable[Any] = (), given: Mapping[Any, Any] | None = None
) -> None:
    """Raise unless ``residual`` reduces to exactly zero; else say that it does.

    Matrix symbols are reduced by :func:`expand`; scalars and explicit matrices by ``simplify``.
    """
    if residual.atoms(sp.MatrixSymbol):
        rest = expand(residual, list(symmetric), given)
    else:
        rest = sp.simplify(residual.subs(given or {}).doit())
    if not (rest == 0 or getattr(rest, "is_ZeroMatrix", False) or _all_zero(rest)):
        raise AssertionError(f"{what}: the residual is {rest}")
    print(f"✓ {what} (the residual is 0)")


def _all_zero(M: Any) -> bool:
    return isinstance(M, sp.MatrixBase) and bool(M.is_zero_matrix)
