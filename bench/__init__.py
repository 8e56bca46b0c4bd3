"""Benchmarks: the asv suite in `suite`, and scripts that print the tables in docs/."""
