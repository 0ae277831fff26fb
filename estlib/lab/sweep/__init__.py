"""Run a notebook over a grid of parameters. See :doc:`/book/reference/sweeps`."""

from estlib.lab.sweep.run import sweep

__all__ = ["sweep"]
