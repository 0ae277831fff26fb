"""A released import path. The code is in ``multiestimate.regions``."""

from estlib.filters.multiestimate.regions import Ellipsoid, Polytope

__all__ = ["Ellipsoid", "Polytope"]
