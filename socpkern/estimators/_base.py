"""What all estimators share: their parameters, and what a fitted one can do."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import real, weight_array
from socpkern._errors import DirectionWarning, GapWarning
from socpkern._threads import serial_blas
from socpkern._types import Floats
from socpkern.check._verify import MAX_CELLS, Verification
from socpkern.estimators._directions import wrong_directions
from socpkern.estimators._exporting import Exporting
from socpkern.estimators._inverse import Inverting
from socpkern.kernels._operators import OperatorLike
from socpkern.kernels.splines._spline import Spline
from socpkern.model._rows import Target
from socpkern.model._shapes import Shape, read_shapes
from socpkern.model._summary import summarise
from socpkern.model._terms import term_values
from socpkern.model._training import read_training
from socpkern.reading._input import read_like, read_offset, read_target

_DATA = "(X, y), (X, y, sample_weight) or (X, y, sample_weight, offset)"


def offset_column(offset: ArrayLike | None, n_rows: int) -> Floats | None:
    """Return the offset of some predictions as (n, 1)."""
    return None if offset is None else read_offset(offset, np.ones(n_rows))[:, None]


class Estimator(Inverting, Exporting):
    """The base of the four estimators."""

    def _target(self, y: Any, weights: Floats) -> Target:
        """Return y as numbers."""
        return Target(read_target(y, weights))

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
            The default model also takes text, categories, dates and missing values.
        y : array of shape (n,)
        sample_weight : array of shape (n,), optional
            A row of weight zero is dropped, and its y may be missing.
        groups : array of shape (n,), optional
            Asks for cross-validation that keeps each group whole, or is passed to a splitter.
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
            rows, training = read_training(
                X,
                y,
                sample_weight,
                offset,
                self._target,
                family,
                shapes,
                kernel,
                self.special_values,
            )
            task = self._task(training, family, shapes)
            given = self._choices(task, X, y, groups, rows)
            del rows  # a copy of the data that the fit can do without
            model, advice = fit_model(task, given)
            model = replace(model, classes=training.classes, has_offset=training.has_offset)
            doubt = wrong_directions(model, task)
        if advice:
            warnings.warn(advice, GapWarning, stacklevel=2)
        if doubt:
            warnings.warn(doubt, DirectionWarning, stacklevel=2)
        self._adopt(model)
        return self

    def _read(self, X: ArrayLike) -> Floats:
        units = self._fitted().units
        return read_like(X, units.labels, units.columns, type(self).__name__)

    def predict(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Floats:
        """Return the prediction at each row of X: (n,), or (n, Q) for quantiles.

        An `offset` is added on the link's scale. Without one it is 0, also if the fit had one.
        """
        model, points = self._fitted(), self._read(X)
        values = model.evaluate(model.operator(0), points, self.extrapolation)
        known = offset_column(offset, len(points))
        return self._columns(model.means(values, points, self.extrapolation, known))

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

    def predict_terms(self, X: ArrayLike) -> Floats:
        """Return the contribution of each of `terms_`: (n, terms), or (n, terms, Q).

        With `intercept_` they add up to the prediction, or to its link.
        """
        model = self._fitted()
        with serial_blas():
            return self._columns(term_values(model, model.place(self._read(X), self.extrapolation)))

    def summary(self) -> str:
        """Return a table of the terms, with the shapes and the certificate."""
        return summarise(self._fitted(), type(self).__name__)

    def confidence_band(
        self,
        X: ArrayLike,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        data: Sequence[Any] | None = None,
        offset: ArrayLike | None = None,
    ) -> Floats:
        """Return limits for the true curve, on the scale of `predict` or of the probability.

        Both limits are as monotone and as bounded as the fit. `random_state` seeds them.

        Parameters
        ----------
        X : array, list or data frame
        level : float
        simultaneous : bool
            Cover all rows of X at once, and not each by itself.
        data : (X, y), (X, y, sample_weight) or (X, y, sample_weight, offset), optional
            The training rows. A model that was loaded or unpickled needs them, as it holds none.
        offset : array of shape (n,), optional
            That of the rows of X, as in `predict`.

        Returns
        -------
        ndarray of shape (n, 2), or (n, Q, 2) for quantiles
        """
        limits = self._band(self._read(X), level, simultaneous, data)
        if (known := offset_column(offset, len(limits))) is not None:
            limits = self._fitted().units.link.shifted(limits, known[:, :, None])
        return self._columns(limits.swapaxes(1, 2)) if self._fitted().quantiles is None else limits

    def _band(
        self, points: Floats, level: float, simultaneous: bool, data: Sequence[Any] | None
    ) -> Floats:
        from socpkern.bands._limits import band, check_rows

        model, task = self._fitted(), self._fitted().task
        if not 0.0 < real(level, "level") < 1.0:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level}")
        with serial_blas():
            if data is not None:
                if not isinstance(data, tuple | list) or len(data) not in (2, 3, 4):
                    raise TypeError(f"data must be {_DATA}")
                asked = self._family(), model.shapes
                X, y, weights, offset = (*data, None, None)[:4]
                if model.has_offset and offset is None:
                    raise ValueError(
                        "the fit had an offset: give data=(X, y, sample_weight, offset)"
                    )
                known = *asked, model.setting.kernel, self.special_values, model.units.labels
                training = read_training(X, y, weights, offset, self._target, *known)[1]
                task = self._task(training, *asked)
                check_rows(model, task)
            if task is None:
                raise ValueError(
                    "a band needs the training rows, which a saved model does not hold: give "
                    f"data={_DATA}"
                )
            how = self.extrapolation, level, bool(simultaneous), self._seed()
            return band(model, task, points, *how)

    def error_bound(self, X: ArrayLike, order: OperatorLike = 0) -> Floats:
        """Bound how far a derivative is from that of the best function with these shapes.

        The bound is on the optimisation, not on the statistical error, and holds for every curve.
        For values it leaves out the intercept. It is inf where a trend enters. Returns (n,).
        """
        model = self._fitted()
        points = model.units.points(model.place(self._read(X), self.extrapolation))
        return model.solution.error_bound(points, model.units.operator(model.operator(order)))

    def _scored(
        self, X: ArrayLike, sample_weight: ArrayLike | None, offset: ArrayLike | None
    ) -> tuple[Floats, Floats]:
        """Return the (n, Q) links with their offset, and weights that add up to 1."""
        model = self._fitted()
        if model.has_offset and offset is None:
            warnings.warn(
                "the fit had an offset, but score was given none, and takes 0. Inside "
                "scikit-learn, enable metadata routing and call set_score_request(offset=True).",
                stacklevel=3,
            )
        values = model.evaluate(model.operator(0), self._read(X), self.extrapolation)
        weights = weight_array(sample_weight, len(values))
        known = read_offset(0.0 if offset is None else offset, weights)
        return values + known[:, None], weights / weights.sum()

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

    def plot(self, ax: Any = None, *, band: float | None = None) -> Any:
        """Draw the fit with Matplotlib, and return the axes.

        One or two numeric inputs give the data with curves or contours. More, an additive kernel
        or a sequence of axes give a panel for each term, with partial residuals: curves, bars for
        levels, and heat maps for pairs.

        Parameters
        ----------
        ax : axes, or a sequence with one for each term, optional
        band : float, optional
            The level of a pointwise confidence band. Among several terms, each column's panel
            then shows the prediction for a typical row, with the band.
        """
        from socpkern.model._plots import plot

        model = self._fitted()
        if band is None:
            return plot(model, ax, None)
        return plot(model, ax, lambda points: self._band(points, band, False, None))
