from socpkern import ipm
from socpkern._errors import GapWarning, InfeasibleError, NotFittedError, SolverError
from socpkern.coverings._fixed import BallGrid, Balls, VertexGrid
from socpkern.coverings._regions import Ball, Box, Polytope, Region, Union
from socpkern.kernels._base import Kernel
from socpkern.kernels._composite import Additive
from socpkern.kernels._operators import Operator, partial
from socpkern.kernels._periodic import Periodic
from socpkern.kernels._polynomial import Polynomial
from socpkern.kernels._radial import Gaussian, Laplacian, Matern
from socpkern.problem._constraints import Constraint, Equality, HessianConstraint, IntegralEquality
from socpkern.problem._functions import KernelExpansion
from socpkern.problem._losses import (
    AbsoluteLoss,
    EpsilonInsensitiveLoss,
    HingeLoss,
    HuberLoss,
    Loss,
    PinballLoss,
    SquaredLoss,
)
from socpkern.problem._penalties import BiasSet, Regularizer
from socpkern.problem._problem import Problem
from socpkern.problem._report import Report, a_priori_bound
from socpkern.problem._solution import Solution
from socpkern.problem._verify import Verification
