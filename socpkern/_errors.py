"""The exceptions and warnings of socpkern."""


class InfeasibleError(ValueError):
    """No function has all the shapes asked for. The message names those that conflict.

    Examples
    --------
    >>> import socpkern as sk
    >>> sk.ShapeConstrainedRidge([sk.Bounded(lower=1), sk.Bounded(upper=0)]).fit([0, 1], [0, 1])
    Traceback (most recent call last):
    socpkern._errors.InfeasibleError: no function of this kernel satisfies Bounded...
    """


class SolverError(RuntimeError):
    """The shapes could not be proven, so no model is returned.

    Examples
    --------
    >>> import socpkern as sk
    >>> narrow = {"constraints": [sk.DerivativeBound(1, 1, 1.001)], "covering": sk.VertexGrid(1)}
    >>> sk.ShapeConstrainedRidge(**narrow, kernel=sk.Gaussian(1.0), lambda_f=1).fit([0, 1], [0, 1])
    Traceback (most recent call last):
    socpkern._errors.SolverError: the shapes could not be proven: ...
    """


class GapWarning(UserWarning):
    """The fit has its shapes, but is not proven to be within `gap_tol` of the best one.

    Examples
    --------
    >>> import socpkern, warnings
    >>> warnings.simplefilter("error", socpkern.GapWarning)  # an open gap now fails the fit
    """


class DirectionWarning(UserWarning):
    """A monotone shape has flattened a column whose data clearly go the other way.

    Examples
    --------
    >>> import socpkern, warnings
    >>> warnings.simplefilter("ignore", socpkern.DirectionWarning)  # the shape is meant
    """


class InteractionWarning(UserWarning):
    """A shape leaves out or bends a pair of columns that the data clearly want.

    Examples
    --------
    >>> import socpkern, warnings
    >>> warnings.simplefilter("ignore", socpkern.InteractionWarning)  # the shape is meant
    """


class NotFittedError(ValueError, AttributeError):
    """The estimator was used before `fit`.

    Examples
    --------
    >>> import socpkern
    >>> try:
    ...     socpkern.ShapeConstrainedRidge().predict([1.0])
    ... except socpkern.NotFittedError as error:
    ...     print(error)
    this ShapeConstrainedRidge is not fitted yet: call fit first
    """
