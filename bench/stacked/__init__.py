"""Benchmarks of the estimators that stack their rows: ordered grades and survival."""
