"""The papers' example models and printed figures, one module a paper."""
