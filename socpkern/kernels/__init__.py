"""Kernels, their derivatives, bounds on their feature maps, and the Cholesky basis."""
