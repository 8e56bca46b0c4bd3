"""The estimators of a mean and of quantiles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import level_tuple, real
from socpkern._types import Floats
from socpkern.coverings._fixed import Covering
from socpkern.coverings._regions import Box
from socpkern.estimators._base import Estimator
from socpkern.estimators._lazy import by_partition
from socpkern.estimators._scores import Tally
from socpkern.families._family import Family, LeastSquares
from socpkern.families._quantiles import Quantiles
from socpkern.kernels._base import Kernel
from socpkern.model._model import Model
from socpkern.model._shapes import NonCrossing, Shape
from socpkern.problem._losses import PinballLoss
from socpkern.problem._options import MAX_MEMORY, MAX_POINTS, MAX_RANK
from socpkern.reading._input import read_target


class ShapeConstrainedRidge(Estimator):
    """Kernel ridge regression whose shapes hold at every point of the domain.

    The kernel, the penalties and the report refer to the standardised data. Regions, bounds,
    operators, predictions and derivatives are in the user's units.

    Parameters
    ----------
    constraints : sequence of shapes
    kernel : Kernel, optional
        Default: a `Spline` on a warp of one input; for several, a term for each column and for
        some pairs, or in two or three inputs a Gaussian kernel. If `lambda_f`, `norm_bound` or
        `covering` is given, the default is ``Gaussian("auto")``.
    lambda_f : float or "auto"
        The penalty on ‖f‖², beside the weighted mean loss. With a `norm_bound`, "auto" is 0.
    interactions : "auto", int or list of pairs of columns
        The pairs of the default model: at most so many, or these. 0 is additive.
    special_values : dict, optional
        Codes in numeric columns, such as ``{"months": [-9, -8]}``. Each has an effect of its own,
        outside its column's curve, domain and order, as a missing value has.
    lambda_b : float
        The penalty on the squared intercept.
    norm_bound, bias_bound : float, optional
        Bounds on ‖f‖ and on the intercept's size.
    fit_intercept : bool
        Without an intercept, y is scaled but not centred.
    trend : {None, "linear"}
        Adds unpenalised slopes, which every shape takes into account.
    standardize : bool
        Bring X and y to weighted mean 0 and population deviation 1. Splines take X as it is.
    domain : Box, optional
        Where shapes hold. It is always widened to hold the data and every ``on=``.
    extrapolation : {"clip", "kernel", "raise"}
        Outside the domain: its nearest point, the raw formula (no guarantee), or an error.
    covering : VertexGrid, BallGrid or Balls, optional
        Default: adaptive.
    gap_tol : float
        The relative gap at which refinement stops.
    rank_tol, epsilon : float or "auto"
        The basis's truncation, and the ε of G + εI.
    max_points, max_rank, max_memory
        Budgets: points of the adaptive coverings, rank, and bytes of working memory.
    cv : int, scikit-learn splitter or list of (train, test) indices, optional
        Chooses what is "auto" by cross-validation. Without it, the default model is chosen by
        marginal likelihood, and what a given kernel leaves open by five folds.
    n_jobs : int, optional
        Runs cross-validation through joblib.
    random_state : int or None
        Seeds the folds, the bands, and the sample of a Dask DataFrame.
    verbose : int
        1 shows progress; 2 adds the solver's iterations.

    Attributes
    ----------
    report_ : Report
    kernel_, bandwidth_, lambda_f_
        The values used, given or chosen.
    cv_results_ : dict or None
        ``"loss"``, the criterion by ``"bandwidth"`` (rows) and ``"lambda_f"`` (columns).
    terms_ : list of str
    intercept_ : float
        The names of `predict_terms`' columns, and what their sum lacks.
    turning_points_ : dict
        By column name, for `Unimodal`, `UShaped` and `SShaped`.
    domain_ : Box
    n_features_in_ : int
    feature_names_in_ : ndarray
        Present if X had column names.

    Examples
    --------
    >>> from socpkern import Increasing, ShapeConstrainedRidge
    >>> model = ShapeConstrainedRidge([Increasing()]).fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 4, 6, 5])
    >>> model.predict([2.5, 3.5]).shape, model.verify().holds
    ((2,), True)
    """

    def _family(self) -> Family:
        return LeastSquares()


class JointQuantileRegressor(Estimator):
    """Quantile curves that never cross, and have their shapes at every point of the domain.

    Parameters
    ----------
    quantiles : sequence of float
        Increasing levels between 0 and 1. The loss is summed over them.
    constraints : sequence of shapes
        Each binds every curve.
    non_crossing : bool
    per_function : bool
        Apply `norm_bound` to each ‖f_q‖ instead of to sqrt(Σ‖f_q‖²).
    smoothing : float or "auto"
        The width, in the units of y, over which the pinball loss's kink is rounded; 0 is the
        exact loss. "auto" is chosen with the default model, as ``smoothing_``, and is otherwise 0.
    **others
        As in `ShapeConstrainedRidge`, which also lists the fitted attributes.

    Examples
    --------
    >>> from socpkern import Concave, Gaussian, Increasing, JointQuantileRegressor
    >>> from socpkern.datasets import load_engel
    >>> model = JointQuantileRegressor(
    ...     [0.1, 0.5, 0.9], [Increasing(), Concave()], kernel=Gaussian(2.0), lambda_f=1e-3
    ... ).fit(*load_engel())
    >>> model.predict([500, 1000]).shape, model.report_.status
    ((2, 3), 'optimal')
    """

    quantiles: Sequence[float]
    non_crossing: bool
    smoothing_: float

    def __init__(
        self,
        quantiles: Sequence[float] = (0.1, 0.3, 0.5, 0.7, 0.9),
        constraints: Sequence[Shape] | Shape = (),
        *,
        non_crossing: bool = True,
        per_function: bool = False,
        smoothing: float | str = "auto",
        kernel: Kernel | None = None,
        lambda_f: float | str = "auto",
        interactions: Any = "auto",
        special_values: Mapping[Any, Any] | None = None,
        lambda_b: float = 0.0,
        norm_bound: float | None = None,
        bias_bound: float | None = None,
        fit_intercept: bool = True,
        trend: str | None = None,
        standardize: bool = True,
        domain: Box | None = None,
        extrapolation: str = "clip",
        missing: str = "raise",
        frequency_weights: bool | str = "auto",
        covering: Covering | None = None,
        gap_tol: float = 1e-3,
        rank_tol: float | str = "auto",
        epsilon: float | str = "auto",
        max_points: int = MAX_POINTS,
        max_rank: int = MAX_RANK,
        max_memory: float = MAX_MEMORY,
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def _family(self) -> Family:
        return Quantiles.at(level_tuple(self.quantiles))

    def _shapes(self) -> tuple[Shape, ...]:
        has_order = self.non_crossing and len(level_tuple(self.quantiles)) > 1
        return (*super()._shapes(), NonCrossing()) if has_order else super()._shapes()

    def _attributes(self, model: Model) -> dict[str, Any]:
        return super()._attributes(model) | {"smoothing_": model.choice.smoothing}

    def _columns(self, values: Floats) -> Floats:
        return values

    def _tally(self, links: Floats, y: Any, weights: Floats) -> Tally:
        target = read_target(y, weights)
        curves = zip(self._fitted().quantiles or (), links.T, strict=True)
        losses = [weights @ PinballLoss(level)(target, own) for level, own in curves]
        return Tally(-float(np.mean(losses)))

    @by_partition
    def predict_interval(
        self, X: ArrayLike, coverage: float | None = None, *, offset: ArrayLike | None = None
    ) -> Floats:
        """Return a central interval as an (n, 2) array of lower and upper ends.

        Parameters
        ----------
        X : array, list or data frame
        coverage : float, optional
            The levels (1 ± coverage) / 2 must have been fitted. Default: the outermost levels.
        offset : array of shape (n,), optional
            As in `predict`.
        """
        levels = np.array(self._fitted().quantiles)
        wanted = levels[[0, -1]]
        if coverage is not None:
            wanted = 0.5 + real(coverage, "coverage") * np.array([-0.5, 0.5])
        columns = np.abs(levels - wanted[:, None]).argmin(axis=1)
        if columns[0] >= columns[1] or not np.allclose(levels[columns], wanted, rtol=0, atol=1e-9):
            raise ValueError(
                f"coverage={coverage} needs two different levels, {wanted.round(9).tolist()}, but "
                f"the fitted quantiles are {levels.tolist()}"
            )
        return self.predict(X, offset=offset)[:, columns]
