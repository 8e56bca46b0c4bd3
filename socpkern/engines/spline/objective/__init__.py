"""The objective of a spline fit: sums over the rows, the Hessian, and the dual bound."""
