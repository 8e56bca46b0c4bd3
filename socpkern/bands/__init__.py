"""Confidence bands, as order statistics of random curves."""
