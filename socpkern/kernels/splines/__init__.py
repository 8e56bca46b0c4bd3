"""Kernels of piecewise cubics: one input's spline, and a table of columns and pairs."""
