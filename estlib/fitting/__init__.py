"""Noise learned from data: the fit, its region, its checks, and ready-made models."""
