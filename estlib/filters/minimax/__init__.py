"""Part IV: the noise is only known to lie in a set."""

from estlib.filters.minimax.filter import MinimaxFilter

__all__ = ["MinimaxFilter"]
