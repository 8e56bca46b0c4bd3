"""What all estimators share: their parameters, and what a fitted one can do."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkern._errors import DirectionWarning
from socpkern._threads import serial_blas
from socpkern._types import Floats
from socpkern.check._verify import MAX_CELLS, Verification
from socpkern.estimators._directions import wrong_directions
from socpkern.estimators._exporting import Exporting
from socpkern.estimators._inverse import Inverting
from socpkern.estimators._lazy import by_partition
from socpkern.estimators._scores import Scoring
from socpkern.estimators.answers._data import Data, check_level
from socpkern.estimators.answers._intervals import offset_column
from socpkern.kernels._operators import OperatorLike
from socpkern.kernels.splines._spline import Spline
from socpkern.model._shapes import Shape, read_shapes
from socpkern.model._terms import terms_at
from socpkern.model._training import typical_row


class Estimator(Inverting, Scoring, Exporting):
    """The base of all estimators."""

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit a model whose shapes are proven. If that fails, an earlier model stays whole.

        Parameters
        ----------
        X : array, list or data frame of shape (n, d), or (n,) for one input
            The default model also takes text, categories, dates and missing values. It fits a
            Dask DataFrame where its partitions are, with Dask Series for the other arguments.
        y : array of shape (n,)
        sample_weight : array of shape (n,), optional
            A row of weight zero is dropped, and its y may be missing. See `frequency_weights`.
        groups : array of shape (n,), optional
            Asks for cross-validation that keeps each group whole, or is passed to a splitter.
            Every interval and test then allows for rows that go together within a group.
        offset : array of shape (n,), optional
            A known part of each row's prediction, on the link's scale, such as the logarithm of an
            exposure. Shapes bind the prediction without it.

        Raises
        ------
        InfeasibleError
            If the shapes contradict each other.
        SolverError
            If they could not be proven.

        Warns
        -----
        GapWarning
            If the shapes hold, but the fit is not proven to be within `gap_tol` of the best.
        DirectionWarning
            If a monotone shape flattens a column whose data clearly go the other way.
        InteractionWarning
            If a shape leaves out or bends a pair of columns that the data clearly want.
        """
        # What only fits, bands and plots need is imported late, so that a saved model starts fast.
        from socpkern.estimators._fitting import fit_model

        family, shapes = self._family(), self._shapes()
        self._check()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        with serial_blas():
            kernel = self._given_kernel() or Spline()
            needs_memory = None
            if kernel.is_standardised:
                needs_memory = f"a fit with {kernel!r}"
            elif self.cv is not None or groups is not None:
                needs_memory = "cross-validation"
            data = X, y, sample_weight, offset, groups
            rows, training = self._read_training(data, shapes, kernel, None, needs_memory)
            task = self._task(training, family, shapes)
            given = self._choices(task, X, y, groups, rows)
            del rows  # a copy of the data that the fit can do without
            model, doubts = fit_model(task, given)
            model = replace(
                model,
                classes=training.classes,
                has_offset=training.has_offset,
                has_groups=groups is not None,
                reference=typical_row(training),
            )
            if message := wrong_directions(model, task):
                doubts.append(DirectionWarning(message))
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        self._adopt(model)
        return self

    @by_partition
    def predict(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Floats:
        """Return the prediction at each row of X: (n,), or (n, Q) for quantiles.

        An `offset` is added on the link's scale. Without one it is 0, also if the fit had one.
        A Dask DataFrame gives a lazy Dask array, here and in the other methods that predict.
        """
        model, points = self._fitted(), self._read(X)
        values = model.evaluate(model.operator(0), points, self.extrapolation)
        known = offset_column(offset, len(points))
        return self._columns(model.means(values, points, self.extrapolation, known))

    @by_partition
    def derivative(
        self, X: ArrayLike, order: OperatorLike = 1, *, feature: int | str | None = None
    ) -> Floats:
        """Return a derivative of the prediction, or of its link, in the user's units.

        Parameters
        ----------
        X : array, list or data frame
            Derivatives are zero along a missing or special value, and with
            ``extrapolation="clip"`` along a clipped input. Dates count in days.
        order : int (for one input), multi-index or Operator
        feature : index or column name, optional
            The input along which an integer order is taken.
        """
        model = self._fitted()
        operator = model.operator(order, feature)
        return self._columns(model.evaluate(operator, self._read(X), self.extrapolation))

    @by_partition
    def predict_terms(self, X: ArrayLike) -> Floats:
        """Return the contribution of each of `terms_`: (n, terms), or (n, terms, Q).

        With `intercept_` they add up to the prediction, or to its link.
        """
        with serial_blas():
            return self._columns(terms_at(self._fitted(), self._read(X), self.extrapolation))

    @by_partition
    def error_bound(self, X: ArrayLike, order: OperatorLike = 0) -> Floats:
        """Bound how far a derivative is from that of the best function with these shapes.

        The bound is on the optimisation, not on the statistical error, and holds for every curve.
        For values it leaves out the intercept. It is inf where a trend enters, and on a line beyond
        the domain. Returns (n,).
        """
        model, given = self._fitted(), self._read(X)
        points = model.units.points(model.place(given, self.extrapolation))
        bounds = model.solution.error_bound(points, model.units.operator(model.operator(order)))
        is_on_line = model.lines.is_beyond(given).any(axis=1) & (self.extrapolation == "linear")
        return np.where(is_on_line, np.inf, bounds)

    def verify(
        self, constraints: Sequence[Shape] | Shape | None = None, *, max_cells: int = MAX_CELLS
    ) -> Verification:
        """Prove shapes again from the fitted function alone, or find where one fails.

        The proof uses none of the fit's rows, and covers the rounding of `predict`. Shapes in
        ``report_.touching`` get their tolerance.

        Parameters
        ----------
        constraints : shape or sequence of shapes, optional
            They need not have been imposed. Default: those of the fit.
        max_cells : int
            The cells examined for one term of a constraint before the answer is "undecided".
        """
        model = self._fitted()
        shapes = model.shapes + model.claims if constraints is None else read_shapes(constraints)
        return model.verify(shapes, self.extrapolation, max_cells)

    def plot(self, ax: Any = None, *, band: float | None = None, data: Data = None) -> Any:
        """Draw the fit with Matplotlib, and return the axes.

        One or two numeric inputs give the data with curves or contours. More, an additive kernel
        or a sequence of axes give a panel for each term, with partial residuals: curves, bars for
        levels, and heat maps for pairs.

        Parameters
        ----------
        ax : axes, or a sequence with one for each term, optional
        band : float, optional
            The level of pointwise limits, which the same panels then show. A pair's map is hatched
            where they hold zero, and a surface gets contours of their distance.
        data
            As in `confidence_band`, for a band.
        """
        from socpkern.model._plots import plot

        if band is None:
            return plot(self._fitted(), ax, None)
        from socpkern.bands._terms import plotted_limits

        level = check_level(band, "band")
        with serial_blas():
            return plot(self._fitted(), ax, plotted_limits(self._inference(data), level))
