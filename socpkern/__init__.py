"""Kernel regression whose shape is guaranteed at every point of a region.

The public interface is what this module, `socpkern.ipm` and `socpkern.datasets` export.
"""

from socpkern import datasets, ipm
from socpkern._errors import (
    DirectionWarning,
    GapWarning,
    InfeasibleError,
    InteractionWarning,
    NotFittedError,
    SolverError,
)
from socpkern._precompile import precompile
from socpkern.check._verify import Verification
from socpkern.coverings._fixed import BallGrid, Balls, VertexGrid
from socpkern.coverings._regions import Ball, Between, Box, Polytope, Region, Union
from socpkern.estimators._likelihoods import ShapeConstrainedClassifier, ShapeConstrainedGLM
from socpkern.estimators._loading import load
from socpkern.estimators._regressors import JointQuantileRegressor, ShapeConstrainedRidge
from socpkern.estimators.stacked._ordinal import ShapeConstrainedOrdinal
from socpkern.estimators.stacked._survival import ShapeConstrainedSurvival
from socpkern.kernels._additive import Additive
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import Operator, partial
from socpkern.kernels._periodic import Periodic
from socpkern.kernels._polynomial import Polynomial
from socpkern.kernels._radial import Gaussian, Laplacian, Matern
from socpkern.kernels.splines._spline import Spline
from socpkern.model._equalities import Integral, PassesThrough
from socpkern.model._shapes import (
    AlternatingMonotone,
    Bounded,
    Concave,
    Convex,
    Decreasing,
    DerivativeBound,
    Increasing,
    NMonotone,
    NonCrossing,
    NonNegative,
    Shape,
    Supermodular,
    WeakMajorizationMonotone,
)
from socpkern.model._turning import SShaped, Unimodal, UShaped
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
from socpkern.problem._report import Report, a_priori_bound
from socpkern.problem._smooth_losses import GammaLoss, LogisticLoss, PoissonLoss, TweedieLoss
from socpkern.saving import _aliases
from socpkern.solve._problem import Problem
from socpkern.solve._solution import Solution

__version__ = "0.2.0"

_aliases.install()

__all__ = [
    "AbsoluteLoss",
    "Additive",
    "AlternatingMonotone",
    "Ball",
    "BallGrid",
    "Balls",
    "Between",
    "BiasSet",
    "Bounded",
    "Box",
    "Concave",
    "Constraint",
    "Convex",
    "Decreasing",
    "DerivativeBound",
    "DirectionWarning",
    "EpsilonInsensitiveLoss",
    "Equality",
    "GammaLoss",
    "GapWarning",
    "Gaussian",
    "HessianConstraint",
    "HingeLoss",
    "HuberLoss",
    "Increasing",
    "InfeasibleError",
    "Integral",
    "IntegralEquality",
    "InteractionWarning",
    "JointQuantileRegressor",
    "Kernel",
    "KernelExpansion",
    "Laplacian",
    "LogisticLoss",
    "Loss",
    "Matern",
    "NMonotone",
    "NonCrossing",
    "NonNegative",
    "NotFittedError",
    "Operator",
    "PassesThrough",
    "Periodic",
    "PinballLoss",
    "PoissonLoss",
    "Polynomial",
    "Polytope",
    "Problem",
    "Region",
    "Regularizer",
    "Report",
    "SShaped",
    "Shape",
    "ShapeConstrainedClassifier",
    "ShapeConstrainedGLM",
    "ShapeConstrainedOrdinal",
    "ShapeConstrainedRidge",
    "ShapeConstrainedSurvival",
    "Solution",
    "SolverError",
    "Spline",
    "SquaredLoss",
    "Supermodular",
    "TweedieLoss",
    "UShaped",
    "Unimodal",
    "Union",
    "Verification",
    "VertexGrid",
    "WeakMajorizationMonotone",
    "a_priori_bound",
    "datasets",
    "ipm",
    "load",
    "partial",
    "precompile",
]
