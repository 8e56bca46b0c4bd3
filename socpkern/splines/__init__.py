"""Kernels of piecewise cubics, whose shapes need no buffer, and the fit that uses that."""
