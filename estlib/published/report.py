"""The reproduction report: the one source of ``estlib verify`` and of the book's page."""

from estlib.published import ananev, pankov_miller
from estlib.published.figure import Figure


def figures() -> list[Figure]:
    """Recompute every figure that the papers print."""
    return [*pankov_miller.figures(), *ananev.figures()]
