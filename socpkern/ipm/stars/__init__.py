"""Quadratic programs whose rows are Kronecker products, joined by floors into stars."""
