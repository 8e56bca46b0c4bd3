"""Intervals and tests: one linear estimate and its covariance, given the fit's shapes."""
