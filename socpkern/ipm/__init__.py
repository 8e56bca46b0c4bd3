"""A primal-dual interior-point method for cone programs. It knows nothing of kernels."""

from socpkern.ipm._result import Result
from socpkern.ipm._solve import solve

__all__ = ["Result", "solve"]
