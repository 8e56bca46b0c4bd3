"""The engine for spline kernels, whose shapes need no buffer."""
