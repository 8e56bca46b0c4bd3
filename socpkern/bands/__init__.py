"""Confidence bands: a linear estimate and its standard errors, given the fit's shapes."""
