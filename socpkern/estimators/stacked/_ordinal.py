"""The estimator of ordered grades."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import weight_array
from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.estimators._lazy import CodedRows, by_partition
from socpkern.estimators.answers._data import Data
from socpkern.estimators.stacked._base import Stacked
from socpkern.estimators.stacked._fitting import FitArguments
from socpkern.families._family import Family
from socpkern.families._likelihoods import Binomial
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import OperatorLike
from socpkern.model._axes import plain
from socpkern.model._model import Model
from socpkern.model._shapes import Shape
from socpkern.model.stacked._grades import GradeReader, positions_among
from socpkern.model.stacked._stacking import with_axis
from socpkern.problem._options import MAX_MEMORY
from socpkern.reading._input import read_labels
from socpkern.reading._order import check_row_order

if TYPE_CHECKING:
    from socpkern.export._predictor import Predictor

TICK_GAP = 0.12  # the least distance between two labels, as a share of the axis of cuts


class ShapeConstrainedOrdinal(Stacked):
    """Ordered grades, such as ratings, with shapes that hold for the chance to exceed each one.

    Shapes bind the log-odds of P(y > k) for every grade k, so `Increasing` means higher grades.
    No probability is negative. A column has the same effect at every cut between two grades
    (proportional odds), unless the evidence wants its pair with the input ``"cut"``.

    Parameters
    ----------
    constraints : sequence of shapes
        Along the columns of X, up to the second derivative. `Bounded` takes probabilities.
    interactions : "auto", int or list of pairs
        0 keeps the odds proportional, and ``[("age", "cut")]`` frees one column. If X has a column
        named "cut", the cut is ``"cut_"``.
    kernel : Spline, or the ``kernel_`` of a fit, optional
    **others
        As in `ShapeConstrainedRidge`, which also lists the other fitted attributes.

    Attributes
    ----------
    classes_ : ndarray of shape (K,)
        The grades, lowest first. A category's levels that are not numbers are given as text.
    reference_at_ : one of `classes_`
        The grade that about half of the rows exceed, at which `contrast` and its like work by
        default.

    Examples
    --------
    >>> from socpkern import Increasing, ShapeConstrainedOrdinal
    >>> hours, stars = range(12), [1, 1, 1, 2, 1, 2, 2, 3, 2, 3, 3, 3]
    >>> model = ShapeConstrainedOrdinal([Increasing()]).fit(hours, stars)
    >>> model.predict([0, 5, 11]).tolist(), model.predict_proba([0, 5, 11]).shape
    ([1, 2, 3], (3, 3))
    """

    classes_: Any
    _routed: ClassVar = {"fit": ("sample_weight", "groups"), "score": ("sample_weight",)}

    def __init__(
        self,
        constraints: Sequence[Shape] | Shape = (),
        *,
        kernel: Kernel | None = None,
        lambda_f: float | str = "auto",
        interactions: Any = "auto",
        special_values: Mapping[Any, Any] | None = None,
        domain: Box | None = None,
        extrapolation: str = "clip",
        missing: str = "raise",
        frequency_weights: bool | str = "auto",
        gap_tol: float = 1e-3,
        max_memory: float = MAX_MEMORY,
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def fit(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit a model whose shapes are proven. If that fails, an earlier model stays whole.

        Parameters
        ----------
        X : array, list or data frame of shape (n, d), or (n,) for one column
        y : ordered category or numbers, of shape (n,)
            From 2 to 100 grades. Only their order matters. A level without rows keeps its column,
            with a probability near zero.
        sample_weight, groups : array of shape (n,), optional
            As in `ShapeConstrainedRidge.fit`, which also lists the errors and warnings.
        """
        return self._fit(FitArguments(X, y, sample_weight, groups, GradeReader()))

    def _arguments_of(self, data: Any) -> FitArguments:
        X, y, weights, groups = self._members(data, ("sample_weight", "groups"))
        return FitArguments(X, y, weights, groups, GradeReader())

    def _family(self) -> Family:
        return Binomial()

    def _axis_name(self, labels: Sequence[str | int]) -> str:
        name = "cut"
        while name in labels:
            name += "_"
        return name

    def _attributes(self, model: Model) -> dict[str, Any]:
        if len(model.classes or ()) != len(model.axis or ()) + 1:
            raise ValueError("an ordinal model needs one grade more than it has cuts")
        attributes = super()._attributes(model)
        (middle,) = _grades_below(model, np.array([attributes["reference_at_"]]))
        return attributes | {"classes_": np.array(model.classes), "reference_at_": middle}

    def _positions(self, at: Any) -> Floats:
        model = self._fitted()
        cuts = positions_among(model.classes or (), np.array(at, dtype=object).ravel(), "at")
        if (cuts == len(model.axis or ())).any():
            raise ValueError("at is the highest grade, which none exceeds: give a lower one")
        return np.array(model.axis)[cuts]

    @by_partition
    def predict_above(self, X: ArrayLike) -> Floats:
        """Return P(y > ``classes_[k]``): (n, K − 1). It never rises along a row."""
        chances = self._means_at(self._codes(X), np.array(self._fitted().axis))
        # The order is proven for the log-odds. This keeps their rounding from undoing it.
        return np.minimum.accumulate(chances, axis=1)

    @by_partition
    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability of each of ``classes_``: (n, K)."""
        above = np.pad(self.predict_above(X), ((0, 0), (1, 1)), constant_values=(1.0, 0.0))
        return above[:, :-1] - above[:, 1:]

    @by_partition
    def predict(self, X: ArrayLike) -> Any:  # type: ignore[override]
        """Return the median grade: (n,). It is monotone where the shapes are, unlike the mode."""
        exceeded = np.count_nonzero(self.predict_above(X) > 0.5, axis=1)
        return self.classes_[exceeded]

    def score(  # type: ignore[override]
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the ranked probability skill score: 1 is perfect, and the grades' shares get 0.

        It is the share of the variance of the indicators y > k that `predict_above` explains.
        """
        above = self.predict_above(self._in_memory(X, "score"))
        check_row_order(X, y=y, sample_weight=sample_weight)
        weights = weight_array(sample_weight, len(above))
        grades = positions_among(self._fitted().classes or (), read_labels(y, weights), "y")
        is_above = grades[:, None] > np.arange(above.shape[1])
        shares = np.average(is_above, axis=0, weights=weights)
        error, null = (weights @ ((is_above - p) ** 2).sum(axis=1) for p in (above, shares))
        return float(1.0 - error / null) if np.ptp(grades) else 0.0

    def confidence_band(  # type: ignore[override]
        self,
        X: ArrayLike,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        at: Any = None,
        order: OperatorLike = 0,
        feature: int | str | None = None,
        data: Data = None,
    ) -> Floats:
        """Return limits for `predict_above`: (n, K − 1, 2), or (n, 2) for the grade `at`.

        `at` and `data` are as in `contrast`, and the rest as in
        `ShapeConstrainedRidge.confidence_band`.
        """
        options: dict[str, Any] = {"order": order, "feature": feature, "data": data}
        if at is not None:
            return super().confidence_band(X, level, simultaneous, at=at, **options)
        codes, cuts = self._codes(X), np.array(self._fitted().axis)
        rows: Any = CodedRows(with_axis(np.tile(codes, (len(cuts), 1)), cuts.repeat(len(codes))))
        limits = super().confidence_band(rows, level, simultaneous, **options)
        return limits.reshape(len(cuts), len(codes), 2).swapaxes(0, 1)

    def effect_table(self, term: Any, level: float = 0.95, *, data: Data = None) -> dict[str, Any]:
        """Return one term's effects on the log-odds, as `ShapeConstrainedRidge.effect_table` does.

        A cut is listed as the grade that is to be exceeded.
        """
        table, model = super().effect_table(term, level, data=data), self._fitted()
        if (cut := model.units.name(self.n_features_in_)) in table:
            table[cut] = _grades_below(model, table[cut])
        return table

    def plot(self, ax: Any = None, *, band: float | None = None, data: Data = None) -> Any:
        axes, model = super().plot(ax, band=band, data=data), self._fitted()
        cuts, name = np.array(model.axis), model.units.name(self.n_features_in_)
        # A label for each cut that is not too near the last one.
        ticks = cuts[np.unique((cuts - cuts[0]) // (TICK_GAP * np.ptp(cuts) or 1.0), True)[1]]
        ticks = ticks[np.diff(ticks, prepend=-np.inf) >= 0.5 * TICK_GAP * np.ptp(cuts)]
        labels = [plain(f"> {grade}"[:20]) for grade in _grades_below(model, ticks)]
        for panel, side in itertools.product(axes, "xy"):
            if (axis := getattr(panel, f"{side}axis")).get_label_text() == name:
                getattr(panel, f"set_{side}scale")("linear")
                is_long = side == "x" and sum(map(len, labels)) > 24
                axis.set_ticks(
                    ticks, labels, **({"rotation": 40, "ha": "right"} if is_long else {})
                )
        return axes

    def _outputs(self, X: Any, offset: Any) -> dict[str, Floats]:
        return {f"_{k}": chances for k, chances in enumerate(self.predict_proba(X).T)}

    def with_predictions(self, X: Any, name: str = "prediction") -> Any:  # type: ignore[override]
        """Return the table X, followed by the columns that `to_sql` adds.

        The rest is as in `ShapeConstrainedRidge.with_predictions`.
        """
        return super().with_predictions(X, name)

    def _predictor(self, has_offset: bool) -> Predictor:
        from socpkern.export._stacked import grade_predictor

        return grade_predictor(self._fitted(), self.extrapolation, self.missing)

    def to_c(self, name: str = "predict") -> str:
        """Return one file of C99, whose function writes the probability of each of `classes_`.

        It is as in `ShapeConstrainedRidge.to_c`, but takes no offset.
        """
        return super().to_c(name)

    def to_sql(  # type: ignore[override]
        self, table: str | Sequence[str], dialect: str = "duckdb", *, name: str = "prediction"
    ) -> str:
        """Return one SELECT of a table's columns, followed by the probability of each grade.

        The new columns are `name` with ``_0``, ``_1``, ... after it, in the order of `classes_`.
        The rest is as in `ShapeConstrainedRidge.to_sql`.
        """
        return super().to_sql(table, dialect, name=name)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags

        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "classifier", None
        tags.classifier_tags = ClassifierTags(poor_score=True)  # on classes that have no order
        return tags


def _grades_below(model: Model, positions: Floats) -> list[Any]:
    """Return the grade just below the cut that is nearest to each position."""
    cuts = np.abs(np.subtract.outer(positions, model.axis or ())).argmin(axis=1)
    return [(model.classes or ())[k] for k in cuts.tolist()]
