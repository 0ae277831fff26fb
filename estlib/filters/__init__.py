"""Estimates of a moving state."""
