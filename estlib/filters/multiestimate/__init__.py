"""Part V: random noise beside a disturbance of bounded energy."""

from estlib.filters.multiestimate.filter import MultiestimateFilter

__all__ = ["MultiestimateFilter"]
