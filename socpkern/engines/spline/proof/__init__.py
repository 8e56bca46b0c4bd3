"""The final check of a spline fit, on its stored coefficients. `verify` shares none of it."""
