"""Concave ascent over a set of covariances, for both regression and filters."""
