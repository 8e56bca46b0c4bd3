"""What the estimators of stacked rows share. Their model has one more input than X has columns.

The methods of the other estimators serve here too, on rows that are given a place on that axis.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkern._types import Floats
from socpkern.check._verify import MAX_CELLS, Verification
from socpkern.estimators._lazy import CodedRows, by_partition
from socpkern.estimators.answers._data import Data
from socpkern.estimators.answers._entries import row_of
from socpkern.estimators.stacked._fitting import StackedFitting
from socpkern.kernels._operators import OperatorLike
from socpkern.model._model import Model
from socpkern.model._shapes import Shape, read_shapes
from socpkern.model._terms import names_of
from socpkern.model.stacked._shapes import on_stacked_table, stacked_operator
from socpkern.model.stacked._slices import check_axis, units_of_columns
from socpkern.model.stacked._stacking import with_axis
from socpkern.reading._columns import Column
from socpkern.reading._input import Labels
from socpkern.reading._partitions import is_partitioned

PANEL_SIZE = 3.8, 2.8  # inches


class Stacked(StackedFitting):
    """The base of `ShapeConstrainedOrdinal` and `ShapeConstrainedSurvival`."""

    reference_at_: Any

    @abstractmethod
    def _positions(self, at: Any) -> Floats:
        """Return the positions on the axis of some grades or times."""

    def _attributes(self, model: Model) -> dict[str, Any]:
        check_axis(model)
        units, reference = units_of_columns(model), np.array(model.reference)
        attributes = super()._attributes(model) | {
            "domain_": units.domain,
            "n_features_in_": units.n_inputs,
            "reference_": row_of(reference[:-1], units),
            "reference_at_": float(reference[-1]),
        }
        if attributes.pop("feature_names_in_", None) is not None and model.has_names:
            attributes["feature_names_in_"] = np.array(units.labels, dtype=object)
        return attributes

    @classmethod
    def _of_file(cls, parameters: dict[str, Any], model: Model) -> Self:
        estimator = super()._of_file(parameters, model)
        shown = on_stacked_table(estimator._shapes(), model.units, model.axis or ())
        estimator._adopt(replace(model, claims=tuple(s for s in shown if s not in model.shapes)))
        return estimator

    def _inputs(self) -> tuple[Labels | None, tuple[Column, ...]]:
        model = self._fitted()
        labels = (model.units.labels or ())[:-1] if model.has_names else None
        return labels, model.units.columns[:-1]

    def _codes(self, X: ArrayLike | CodedRows) -> Floats:
        """Return the (n, d) codes of new rows."""
        return super()._read(self._in_memory(X, "this method"))[:, : self.n_features_in_]

    def _read(self, X: ArrayLike | CodedRows) -> Floats:
        """Return the (n, d + 1) points of new rows, by default at the reference on the axis."""
        if isinstance(X, CodedRows) and X.points.shape[1] > self.n_features_in_:
            return X.points
        return with_axis(self._codes(X), (self._fitted().reference or ())[-1])

    def _placed(self, X: Any, at: Any) -> Any:
        """Return a stand-in for X whose rows lie at one grade or time, or at one for each."""
        if at is None:
            return CodedRows(self._read(X))
        codes, positions = self._codes(X), self._positions(at)
        if len(codes) == 1:
            codes = np.repeat(codes, len(positions), axis=0)
        if len(positions) not in (1, len(codes)):
            raise ValueError(f"at has {len(positions)} entries, but X has {len(codes)} rows")
        return CodedRows(with_axis(codes, positions))

    def _placed_beside(self, reference: Any, rows: CodedRows) -> Any:
        """Return a stand-in for the reference of these rows, at their places on the axis."""
        points = rows.points
        if reference is None:
            others = np.array([self._fitted().reference])
        else:
            others = self._read_reference(reference, len(points))
        if len(others) == 1 and len(np.unique(points[:, -1])) == 1:
            return CodedRows(with_axis(others[:, :-1], points[0, -1]))
        return CodedRows(with_axis(np.broadcast_to(others, points.shape)[:, :-1], points[:, -1]))

    def _means_at(self, codes: Floats, positions: Floats) -> Floats:
        """Return the (n, T) probabilities or hazards at T positions on the axis."""
        model, means = self._fitted(), np.empty((len(codes), len(positions)))
        points = with_axis(codes, 0.0)
        for k, position in enumerate(positions):
            points[:, -1] = position
            links = model.evaluate(model.operator(0), points, self.extrapolation)
            means[:, k] = model.means(links, points, self.extrapolation)[:, 0]
        return means

    def _in_memory(self, X: Any, method: str) -> Any:
        if is_partitioned(X):
            raise TypeError(
                f"{method} of {type(self).__name__} takes no Dask DataFrame: call compute() on it"
            )
        return X

    def _operator(self, order: OperatorLike, feature: int | str | None) -> OperatorLike:
        """Read an order of derivative, which is in the columns of X unless a feature is named."""
        return stacked_operator(order, self._fitted().units) if feature is None else order

    @by_partition
    def derivative(
        self,
        X: ArrayLike,
        order: OperatorLike = 1,
        *,
        feature: int | str | None = None,
        at: Any = None,
    ) -> Floats:
        """Return a derivative of the log-odds or of the log hazard: (n,).

        `at` is as in `contrast`, and the rest as in `ShapeConstrainedRidge.derivative`.
        """
        rows = self._placed(X, at)
        return super().derivative(rows, self._operator(order, feature), feature=feature)

    @by_partition
    def predict_terms(self, X: ArrayLike, *, at: Any = None) -> Floats:
        """Return each of `terms_`, which with `intercept_` add up to the link: (n, terms).

        `at` is as in `contrast`.
        """
        return super().predict_terms(self._placed(X, at))

    @by_partition
    def error_bound(self, X: ArrayLike, order: OperatorLike = 0, *, at: Any = None) -> Floats:
        """Bound the optimisation's error in the link, as `ShapeConstrainedRidge.error_bound` does.

        `at` is as in `contrast`.
        """
        return super().error_bound(self._placed(X, at), self._operator(order, None))

    def contrast(
        self,
        X: ArrayLike,
        reference: ArrayLike,
        level: float = 0.95,
        *,
        at: Any = None,
        data: Data = None,
    ) -> Floats:
        """Return the log odds ratio, or the log hazard ratio, of X to a reference, with its limits.

        Parameters
        ----------
        X : array, list or data frame
        reference : one row, or a row for each of X
        level : float
        at : a grade or a time, or one for each row, optional
            The grade that is to be exceeded, or the time of the hazard. It matters for a column in
            a pair with the cut or with time. Default: `reference_at_`. One row of X serves for all.
        data : tuple, optional
            The arguments of `fit` in their order, up to the last that it had. A model that was
            loaded or unpickled needs them, as it holds no rows.

        Returns
        -------
        ndarray of shape (n, 3)
            The estimate, the lower limit and the upper limit.
        """
        rows = self._placed(X, at)
        return super().contrast(rows, self._placed_beside(reference, rows), level, data=data)

    @by_partition
    def contributions(
        self, X: ArrayLike, reference: ArrayLike | None = None, *, at: Any = None
    ) -> Floats:
        """Return each column's part of the estimate of `contrast`: (n, d).

        The default reference is `reference_`. A monotone column's part has the guaranteed sign.
        """
        rows = self._placed(X, at)
        return super().contributions(rows, self._placed_beside(reference, rows))[:, :-1]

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
        """Return limits for the hazard at the time `at`, or the chance to exceed a grade: (n, 2).

        `at` and `data` are as in `contrast`, and the rest as in
        `ShapeConstrainedRidge.confidence_band`.
        """
        rows, order = self._placed(X, at), self._operator(order, feature)
        return super().confidence_band(
            rows, level, simultaneous, order=order, feature=feature, data=data
        )

    def verify(
        self, constraints: Sequence[Shape] | Shape | None = None, *, max_cells: int = MAX_CELLS
    ) -> Verification:
        """Prove shapes again at every cut or time, as `ShapeConstrainedRidge.verify` does.

        The last entry of a witness is its place on that axis.
        """
        if constraints is not None:
            model = self._fitted()
            constraints = on_stacked_table(read_shapes(constraints), model.units, model.axis or ())
        return super().verify(constraints, max_cells=max_cells)

    def plot(self, ax: Any = None, *, band: float | None = None, data: Data = None) -> Any:
        """Draw a panel for each term with Matplotlib, and return the axes.

        Parameters
        ----------
        ax : sequence of axes, one for each term, optional
        band, data
            As in `ShapeConstrainedRidge.plot`.
        """
        n_terms = len(names_of(self._fitted()))
        if ax is None and self.n_features_in_ == 1:  # it would otherwise be drawn as a surface
            from matplotlib import pyplot

            size = PANEL_SIZE[0] * n_terms, PANEL_SIZE[1]
            ax = pyplot.subplots(1, n_terms, figsize=size, layout="constrained")[1]
        axes = None if ax is None else np.ravel(np.array(ax, dtype=object))
        return super().plot(axes, band=band, data=data)

    def inverse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Refuse, as there is no one curve to invert."""
        raise TypeError(
            f"inverse and inverse_interval do not apply to {type(self).__name__}, which has a "
            "curve for each grade or time"
        )

    inverse_interval = inverse
