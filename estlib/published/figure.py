"""One printed figure of a paper, beside what estlib computes for it."""

from typing import NamedTuple


class Figure(NamedTuple):
    """A row of the reproduction report."""

    paper: str
    quantity: str
    printed: str  # exactly as printed, so that its number of decimals is known
    recomputed: float  # by the paper's method
    exact: float  # the quantity as the paper defines it
    method: str  # how `recomputed` was computed, and what of that is inferred
    meaning: str  # what `exact` is

    @property
    def reproduced(self) -> bool:
        """Whether the recomputed value rounds to the printed one."""
        decimals = len(self.printed.partition(".")[2])
        return f"{self.recomputed:.{decimals}f}" == self.printed
