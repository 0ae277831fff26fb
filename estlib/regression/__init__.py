"""Estimates from one batch of observations."""
