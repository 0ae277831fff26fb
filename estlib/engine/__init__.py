"""The numerical recursions: the filter and smoother, the Riccati equation, and rotations."""
