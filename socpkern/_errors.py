"""The exceptions and warnings of socpkern."""


class InfeasibleError(ValueError):
    """No function has all the shapes asked for. The message names those that conflict."""


class SolverError(RuntimeError):
    """The shapes could not be proven, so no model is returned."""


class GapWarning(UserWarning):
    """The fit has its shapes, but is not proven to be within `gap_tol` of the best one."""


class NotFittedError(ValueError, AttributeError):
    """The estimator was used before `fit`."""
