"""A released import path. The code is in ``multiestimate.sphere_bounds``."""

from estlib.filters.multiestimate.sphere_bounds import TAIL, on_sphere, patch_bounds

__all__ = ["TAIL", "on_sphere", "patch_bounds"]
