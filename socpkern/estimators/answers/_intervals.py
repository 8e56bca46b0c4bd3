"""The methods that give intervals and tests, and that explain a prediction.

What only they need is imported late, so that a saved model starts fast.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkern._threads import serial_blas
from socpkern._types import Floats
from socpkern.estimators._lazy import by_partition
from socpkern.estimators.answers._contributions import contributions
from socpkern.estimators.answers._data import Data, TrainingData, check_level
from socpkern.estimators.answers._entries import row_of
from socpkern.kernels._operators import OperatorLike
from socpkern.model._categories import find
from socpkern.model._model import Model
from socpkern.model._summary import summarise, term_columns
from socpkern.reading._input import read_offset
from socpkern.reading._order import check_row_order
from socpkern.reading._suspects import warn


def offset_column(offset: ArrayLike | None, n_rows: int) -> Floats | None:
    """Return the offset of some predictions as (n, 1)."""
    return None if offset is None else read_offset(offset, np.ones(n_rows))[:, None]


class Answering(TrainingData):
    """The part of an estimator that says how sure a fit is, and what a prediction is made of."""

    reference_: Any

    def _attributes(self, model: Model) -> dict[str, Any]:
        row = None if model.reference is None else row_of(np.array(model.reference), model.units)
        return super()._attributes(model) | {"reference_": row}

    def _by_curve(self, values: Floats) -> Floats:
        """Give (n, Q, k) values the shape of a prediction, with k on a last axis."""
        return np.moveaxis(self._columns(values.swapaxes(1, 2)), 1, -1)

    def _read_reference(self, reference: Any, n_rows: int) -> Floats:
        """Return the codes of one row, or of one for each row of X."""
        if reference is None:
            raise TypeError("reference must be a row, such as the model's reference_, got None")
        is_sequence = isinstance(reference, list | tuple | np.ndarray) and np.iterable(reference)
        if is_sequence and len(reference) == self.n_features_in_ > 1:
            is_entry = np.ndim(reference[0]) == 0 and not isinstance(reference[0], Mapping)
            reference = [reference] if is_entry else reference
        points = self._read(reference)
        if len(points) not in (1, n_rows):
            raise ValueError(
                f"reference must be one row, or one for each of X's {n_rows}, but has {len(points)}"
            )
        return points

    def _warn_if_clipped(self, points: Floats, name: str = "X") -> None:
        model = self._fitted()
        if self.extrapolation != "clip" or not (moved := model.lines.is_beyond(points)).any():
            return
        row, j = np.argwhere(moved)[0].tolist()
        warn(
            f"{name} is beyond the domain in {moved.any(axis=1).sum():,} of {len(points):,} rows, "
            f"first in row {row}, column {model.units.name(j)!r}. Their limits are those at the "
            "domain's edge, and say nothing of what lies beyond: fit with a wider domain."
        )

    def confidence_band(
        self,
        X: ArrayLike,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        order: OperatorLike = 0,
        feature: int | str | None = None,
        data: Data = None,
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
        order, feature
            As in `derivative`, whose band it then is. Its limits keep any sign or bound that the
            shapes give that derivative.
        data : (X, y, sample_weight, offset, groups), optional
            The training rows, with as many members as the fit had; None stands for one that it had
            not. A model that was loaded or unpickled needs them, as it holds none.
        offset : array of shape (n,), optional
            That of the rows of X, as in `predict`.

        Returns
        -------
        ndarray of shape (n, 2), or (n, Q, 2) for quantiles

        Warns
        -----
        UserWarning
            If a row is beyond the domain, and gets the limits of its edge.

        Examples
        --------
        >>> import socpkern as sk
        >>> model = sk.ShapeConstrainedRidge([sk.Increasing()]).fit(*sk.datasets.load_engel())
        >>> slopes = model.confidence_band([500, 4000], order=1)
        >>> slopes.shape, bool(slopes.min() >= 0)
        ((2, 2), True)
        """
        from socpkern.bands._limits import band

        model, points, level = self._fitted(), self._read(X), check_level(level)
        operator = model.operator(order, feature)
        if offset is not None and operator != model.operator(0):
            raise ValueError("offset belongs to the band of a prediction, not of a derivative")
        check_row_order(X, offset=offset)
        known = offset_column(offset, len(points))
        with serial_blas():
            how = self.extrapolation, level, bool(simultaneous), operator
            limits = band(self._inference(data), points, *how)
        self._warn_if_clipped(points)
        if known is not None:
            limits = model.units.link.shifted(limits, known[:, :, None])
        return self._by_curve(limits)

    def contrast(
        self, X: ArrayLike, reference: ArrayLike, level: float = 0.95, *, data: Data = None
    ) -> Floats:
        """Return p(X) − p(reference) and its limits, in the units of y or on the link's scale.

        Under a link, their exponentials are a relativity or an odds ratio with its limits. Where
        the shapes settle the difference's sign, both limits have it.

        Parameters
        ----------
        X : array, list or data frame
        reference : one row, or a row for each of X
        level, data
            As in `confidence_band`.

        Returns
        -------
        ndarray of shape (n, 3), or (n, Q, 3) for quantiles
            The estimate, the lower limit and the upper limit.

        Examples
        --------
        >>> import socpkern as sk
        >>> model = sk.ShapeConstrainedRidge([sk.Increasing()]).fit(*sk.datasets.load_engel())
        >>> ((estimate, lower, upper),) = model.contrast([1000], 500)
        >>> bool(0 < lower < estimate < upper)
        True
        """
        from socpkern.bands._contrasts import contrasts

        points, level = self._read(X), check_level(level)
        others = self._read_reference(reference, len(points))
        with serial_blas():
            result = contrasts(self._inference(data), points, others, self.extrapolation, level)
        self._warn_if_clipped(points)
        self._warn_if_clipped(others, "reference")
        return self._by_curve(result)

    def term_table(self, *, data: Data = None) -> dict[str, Any]:
        """Return a row for each of `terms_`, as a dict of columns that pandas and polars take.

        Parameters
        ----------
        data
            As in `confidence_band`.

        Returns
        -------
        dict
            ``term``; ``df``, its effective degrees of freedom; ``importance``, its deviation over
            the training rows; ``p_value``, of the test that it is zero; and ``shapes``. A pair that
            the fit chose on the same rows has the p-value NaN.

        Examples
        --------
        >>> import socpkern as sk
        >>> table = sk.ShapeConstrainedRidge().fit(*sk.datasets.load_engel()).term_table()
        >>> list(table), bool(table["p_value"][0] < 1e-6)
        (['term', 'df', 'importance', 'p_value', 'shapes'], True)
        """
        from socpkern.estimators.answers._tables import term_table

        with serial_blas():
            return term_table(self._inference(data), self._named_pairs())

    def _named_pairs(self) -> set[frozenset[int]] | None:
        """Return the pairs in `interactions`; None for a kernel whose terms no fit chooses."""
        units = self._fitted().units
        if self.kernel_.is_standardised:
            return None
        are_named = isinstance(self.interactions, Iterable) and not isinstance(
            self.interactions, str
        )
        return {
            frozenset(find(column, units.labels, units.n_inputs, "interactions") for column in pair)
            for pair in (self.interactions if are_named else ())
        }

    def effect_table(self, term: Any, level: float = 0.95, *, data: Data = None) -> dict[str, Any]:
        """Return one term's effects against its commonest value, as a dict of columns.

        There is a row for each level or value, or for some quantiles of a column of many values,
        and for each special or missing value. A pair has a row for each combination.

        Parameters
        ----------
        term : a name in `terms_`, a column, or a pair of columns
        level, data
            As in `confidence_band`.

        Returns
        -------
        dict
            The term's columns; ``effect``, ``lower`` and ``upper``, in the units of y or on the
            link's scale; and ``weight``, the sum of `sample_weight` over the training rows nearest
            to that value. Under a link also ``ratio``, the effect's exponential. Quantiles have a
            row for each ``quantile``. An input with one of these names gets an underscore after it.

        Examples
        --------
        >>> import socpkern as sk
        >>> use = ["private"] * 30 + ["business"] * 20
        >>> model = sk.ShapeConstrainedGLM().fit(use, [1, 2, 3] * 10 + [3, 5] * 10)
        >>> table = model.effect_table("x")
        >>> table["x"], table["ratio"].round(), table["weight"].round()
        (['business', 'private'], array([2., 1.]), array([20., 30.]))
        """
        from socpkern.estimators.answers._tables import effect_table, find_term

        find_term(self._fitted(), term)  # an unknown term raises before any work is done
        with serial_blas():
            return effect_table(self._inference(data), term, check_level(level))

    def summary(self, *, data: Data = None) -> str:
        """Return a table of the terms, with the shapes and the certificate.

        It has the p-values of `term_table` if the training rows are in memory, or given as `data`.
        """
        model = self._fitted()
        has_rows = model.task is not None and model.task.training.all_rows is None
        grouping = model.task and model.task.training.grouping
        can_test = data is not None or (has_rows and (not grouping or grouping.copies.sum() >= 2.0))
        table = self.term_table(data=data) if can_test else term_columns(model)
        return summarise(model, type(self).__name__, table)

    @by_partition
    def contributions(self, X: ArrayLike, reference: ArrayLike | None = None) -> Floats:
        """Return each column's part of p(X) − p(reference), in the units of y or of the link.

        The parts are Shapley values, and add up to the difference. That of an `Increasing` column
        has the sign of its step from the reference, and that of a `Decreasing` one the opposite.

        Parameters
        ----------
        X : array, list or data frame
        reference : one row, or a row for each of X, optional
            Default: `reference_`, a typical training row.

        Returns
        -------
        ndarray of shape (n, d), or (n, d, Q) for quantiles
            The columns are in the order of the fit.

        Examples
        --------
        >>> import socpkern as sk
        >>> X = [[a, b] for a in range(6) for b in range(6)]
        >>> model = sk.ShapeConstrainedRidge().fit(X, [2 * a - b for a, b in X])
        >>> model.contributions([[4, 3]], [1, 1]).round(2)
        array([[ 6., -2.]])
        """
        model, points = self._fitted(), self._read(X)
        if reference is not None:
            others = self._read_reference(reference, len(points))
        elif model.reference is not None:
            others = np.array([model.reference])
        else:
            raise ValueError("this model was saved without a typical row: give reference")
        with serial_blas():
            return self._columns(contributions(model, points, others, self.extrapolation))


class PredictingRanges(Answering):
    """The part of an estimator in the units of y that gives the range of a new observation."""

    def prediction_band(
        self,
        X: ArrayLike,
        level: float = 0.95,
        *,
        data: Data = None,
        offset: ArrayLike | None = None,
    ) -> Floats:
        """Return limits that hold a new y at the given rate, as (n, 2).

        They are calibrated on held-out residuals, and follow a spread that varies. After a fit with
        `groups`, the new y is one of a new group.

        Parameters
        ----------
        X : array, list or data frame
        level, data, offset
            As in `confidence_band`.

        Examples
        --------
        >>> import socpkern as sk
        >>> income, food = sk.datasets.load_engel()
        >>> lower, upper = sk.ShapeConstrainedRidge().fit(income, food).prediction_band(income).T
        >>> bool(0.93 < ((lower <= food) & (food <= upper)).mean() < 0.99)
        True
        """
        from socpkern.estimators.answers._prediction import prediction_band

        points, level = self._read(X), check_level(level)
        check_row_order(X, offset=offset)
        known = offset_column(offset, len(points))
        with serial_blas():
            limits = prediction_band(self._inference(data), points, self.extrapolation, level)
        self._warn_if_clipped(points)
        return limits if known is None else limits + known
