"""Part V: states that are known to lie in random boxes, and a channel that carries them."""

from estlib.filters.intervals.inclusion import IntervalInclusion

__all__ = ["IntervalInclusion"]
