"""Put computed results on a page: numbers for the prose, tables and formulas.

Everything here is plain text, so nbval compares it with the stored output.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.errors import optional


def number(value: object, spec: str = ".4f") -> str:
    """Format a float, without a minus sign on zero or padding in the exponent."""
    if not isinstance(value, float | np.floating):
        return str(value)
    text = format(value, spec)
    if not re.search("[1-9]|inf", text):
        text = text.lstrip("-")
    return re.sub(r"e\+?(-?)0*(\d)", r"e\1\2", text)


def quote(spec: str = ".4f", /, **values: object) -> None:
    """Make each value available to the prose as ``{glue:text}`name```. Names are book-wide."""
    # This is the output of myst_nb.glue, whose import would add seconds to every notebook.
    prefix = "application/papermill.record/"
    for name, value in values.items():
        optional("IPython.display").display(
            {f"{prefix}text/plain": repr(number(value, spec))},
            raw=True,
            metadata={"scrapbook": {"name": name, "mime_prefix": prefix}},
        )


def table(header: Sequence[str], rows: Iterable[Sequence[object]], spec: str = ".4f") -> None:
    """Show a table. Floats are formatted with ``spec``; text may hold Markdown and maths."""
    lines = [header, ["---"] * len(header), *rows]
    cells = ((number(cell, spec).replace("|", r"\|") for cell in line) for line in lines)
    _markdown("\n".join(f"| {' | '.join(line)} |" for line in cells))


def formula(*parts: object, spec: str = ".4f") -> None:
    """Show one displayed formula, joined from LaTeX text, sympy expressions and numeric arrays."""
    sympy = optional("sympy")

    def latex(part: object) -> str:
        if isinstance(part, np.ndarray):
            rows = (" & ".join(number(x, spec) for x in row) for row in np.atleast_2d(part))
            return r"\begin{bmatrix}" + r" \\ ".join(rows) + r"\end{bmatrix}"
        return number(part, spec) if isinstance(part, str | float) else sympy.latex(part)

    _markdown(f"$$\n{' '.join(map(latex, parts))}\n$$")


def agree(what: str, got: ArrayLike, expected: ArrayLike, tol: float = 1e-9) -> None:
    """Raise unless two results differ by at most ``tol`` in every entry; else say that they agree.

    The difference itself is not printed, because its digits vary from one machine to the next.
    """
    a, b = np.asarray(got), np.asarray(expected)
    if not a.size or (b.ndim and a.shape != b.shape):
        raise AssertionError(f"{what}: cannot compare the shapes {a.shape} and {b.shape}")
    if not (difference := np.max(abs(a - b))) <= tol:
        raise AssertionError(f"{what}: they differ by {difference:.3g}, more than {tol:g}")
    print(f"✓ {what} (within {number(float(tol), '.2g')})")


def holds(what: str, condition: ArrayLike) -> None:
    """Raise unless every entry of ``condition`` is true; else say that it holds."""
    flags = np.asarray(condition)
    if not flags.size or not flags.all():
        raise AssertionError(f"{what}: this does not hold")
    print(f"✓ {what}")


def _markdown(text: str) -> None:
    # nbval compares the Markdown itself; the plain form is for terminals.
    optional("IPython.display").display({"text/markdown": text, "text/plain": text}, raw=True)
