"""The estimators of a mean and of quantiles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array, level_tuple, real
from socpkern._types import Floats
from socpkern.coverings._fixed import Covering
from socpkern.coverings._regions import Box
from socpkern.estimators._base import Estimator
from socpkern.estimators._lazy import CodedRows, by_partition
from socpkern.estimators._scores import Tally
from socpkern.estimators.answers._intervals import PredictingRanges
from socpkern.families._family import Family, LeastSquares
from socpkern.families._quantiles import Quantiles
from socpkern.kernels._base import Kernel
from socpkern.model._model import Model
from socpkern.model._shapes import NonCrossing, Shape
from socpkern.problem._losses import PinballLoss
from socpkern.problem._options import MAX_MEMORY, MAX_POINTS, MAX_RANK
from socpkern.reading._input import check_length, read_target
from socpkern.reading._order import check_row_order
from socpkern.reading._suspects import warn

# A fitted interval loses about (degrees of freedom / rows) of its coverage. It warns if that is
# more than this share of what it may miss.
LOST_COVERAGE = 0.2
ON_CURVE = 1e-4  # a row within this share of y's scale from a curve lies on it


class ShapeConstrainedRidge(Estimator, PredictingRanges):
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
    extrapolation : {"clip", "linear", "kernel", "raise"}
        Outside the domain: its nearest point, a line that keeps the shapes, the raw formula (no
        guarantee), or an error.
    missing : {"raise", "average"}
        For a missing value in a column that had none in the fit: an error, or the column's average
        effect. This and `extrapolation` can also be set on a fitted model.
    frequency_weights : bool or "auto"
        True: a row of weight k stands for k observations. False: only the weights' ratios matter.
        "auto" takes whole numbers for counts if the rows are a table of distinct outcomes, and
        warns if they could be counts although they are not such a table.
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
    reference_ : dict, or ndarray of shape (1, d) without column names
        A typical training row: each column's median, or its commonest level.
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


class JointQuantileRegressor(Estimator, PredictingRanges):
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
        losses = [weights @ PinballLoss(level)(target, curve) for level, curve in curves]
        return Tally(-float(np.mean(losses)))

    @by_partition
    def predict_interval(
        self, X: ArrayLike, coverage: float | None = None, *, offset: ArrayLike | None = None
    ) -> Floats:
        """Return a central interval as an (n, 2) array of lower and upper ends.

        The ends are two fitted curves. On few rows they hold fewer new values than their levels
        say, and a warning then points to `prediction_band`.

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
        _warn_if_few_rows(self._fitted(), float(np.ptp(levels[columns])))
        return self.predict(X, offset=offset)[:, columns]

    @by_partition
    def predict_quantiles(
        self, X: ArrayLike, levels: ArrayLike, *, offset: ArrayLike | None = None
    ) -> Floats:
        """Return quantiles at any levels from the lowest fitted one to the highest, as (n, L).

        Each is interpolated between two fitted curves in the normal score, and has their shapes.

        Parameters
        ----------
        X : array, list or data frame
        levels : float, or array of shape (L,)
        offset : array of shape (n,), optional
            As in `predict`.

        Examples
        --------
        >>> import socpkern as sk
        >>> model = sk.JointQuantileRegressor([0.1, 0.5, 0.9]).fit(*sk.datasets.load_engel())
        >>> model.predict_quantiles([500, 1000], [0.25, 0.5, 0.75]).shape
        (2, 3)
        """
        from socpkern.estimators.answers._centiles import quantiles_between

        if (wanted := np.atleast_1d(finite_array(levels, "levels"))).ndim > 1:
            raise ValueError(f"levels must have shape (L,), got {wanted.shape}")
        curves = self.predict(X, offset=offset)
        return quantiles_between(curves, self._fitted().quantiles or (), wanted)

    def cdf(self, X: ArrayLike, y: ArrayLike, *, offset: ArrayLike | None = None) -> Floats:
        """Return the level of each y among the quantiles of its row, strictly between 0 and 1.

        It inverts `predict_quantiles`. Beyond the outer curves, the tails are taken to be normal.
        ``scipy.stats.norm.ppf`` turns a level into a z-score.

        Parameters
        ----------
        X : array, list or data frame
        y : float, or array of shape (n,)
            One row of X also serves for all values.
        offset : array of shape (n,), optional
            As in `predict`.

        Examples
        --------
        >>> import socpkern as sk
        >>> model = sk.JointQuantileRegressor([0.1, 0.5, 0.9]).fit(*sk.datasets.load_engel())
        >>> model.cdf([1000], model.predict([1000])[0]).round(6)
        array([0.1, 0.5, 0.9])
        """
        from socpkern.estimators.answers._centiles import levels_of

        check_row_order(X, y=y, offset=offset)
        curves = self.predict(CodedRows(self._read(X)), offset=offset)
        values = np.atleast_1d(finite_array(y, "y"))
        count = len(values) if len(curves) == 1 else len(curves)
        values = check_length(np.full(count, values[0]) if values.shape == (1,) else values, count)
        curves = np.broadcast_to(curves, (count, curves.shape[1]))
        return levels_of(curves, self._fitted().quantiles or (), values)


def _warn_if_few_rows(model: Model, coverage: float) -> None:
    """Warn if two curves follow their rows so closely that new values fall outside too often."""
    if model.task is None or model.preview is None:
        return
    training = model.task.training
    if model.freedom is not None:
        lost = (1.0 + sum(model.freedom)) / training.count
    else:  # under the pinball loss, a curve passes through a row for each degree of freedom
        X, y = model.preview
        distances = np.abs(model.evaluate(model.operator(0), X, "clip") - y[:, None])
        lost = float(np.mean(distances <= ON_CURVE * model.units.y_scale))
    if lost > LOST_COVERAGE * (1.0 - coverage):
        warn(
            f"{training.count:,.0f} rows are too few for two fitted curves to hold {coverage:.4g} "
            "of new values: they will hold fewer. prediction_band gives limits that do."
        )
