"""The estimator of a time to an event."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import weight_array, whole
from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.estimators._lazy import by_partition
from socpkern.estimators.stacked._base import Stacked
from socpkern.estimators.stacked._concordance import concordance
from socpkern.estimators.stacked._fitting import FitArguments
from socpkern.families._family import Family
from socpkern.families._hazard import PiecewiseExponential
from socpkern.kernels._base import Kernel
from socpkern.model._shapes import Shape
from socpkern.model.stacked._hazards import TimeGrid
from socpkern.model.stacked._slices import AxisSlices
from socpkern.model.stacked._stacking import with_axis
from socpkern.model.stacked._times import SpellReader, read_spells, read_time_list
from socpkern.problem._options import MAX_MEMORY
from socpkern.reading._order import check_row_order

if TYPE_CHECKING:
    from socpkern.export._predictor import Predictor

TIME = "time"
MOST_PIECES = 1_000
BLOCK_ROWS = 4_096  # whose hazards at all nodes of the grid are held at once


class ShapeConstrainedSurvival(Stacked):
    """The time to an event, under right censoring, with shapes that hold for the hazard.

    Shapes bind the log hazard, so `Increasing` means earlier events, and orders the survival curves
    at all times. The hazard is smooth in the feature ``"time"``, which shapes may name too. A
    column has the same effect at all times (proportional hazards), unless the evidence wants its
    pair with time.

    Parameters
    ----------
    constraints : sequence of shapes
        Along the columns of X or ``"time"``, up to the second derivative. A shape without a feature
        passes over time. `Bounded` takes hazards.
    time_pieces : int
        The fit counts the events and the time at risk in about so many pieces of time.
    interactions : "auto", int or list of pairs
        0 keeps the hazards proportional, and ``[("arm", "time")]`` frees one column.
    kernel : Spline, or the ``kernel_`` of a fit, optional
    **others
        As in `ShapeConstrainedRidge`, which also lists the other fitted attributes.

    Attributes
    ----------
    reference_at_ : float
        The median time of the events, at which `contrast` and its like work by default.

    Examples
    --------
    >>> from socpkern import Increasing, ShapeConstrainedSurvival
    >>> load, hours, failed = [1, 2, 3, 4, 5, 6], [90, 70, 80, 40, 20, 30], [0, 1, 0, 1, 1, 1]
    >>> model = ShapeConstrainedSurvival([Increasing(), Increasing("time")])
    >>> model = model.fit(load, hours, event=failed)
    >>> light, heavy = model.predict_survival([2, 5], times=[25, 50, 75])
    >>> bool((light >= heavy).all())
    True
    """

    time_pieces: int
    _subject, _shaped_axis = "the hazard", TIME
    _routed: ClassVar = {
        "fit": ("event", "entry", "sample_weight", "groups"),
        "score": ("event", "entry", "sample_weight"),
    }

    def __init__(
        self,
        constraints: Sequence[Shape] | Shape = (),
        *,
        time_pieces: int = 24,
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
        event: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit a model whose shapes are proven. If that fails, an earlier model stays whole.

        Parameters
        ----------
        X : array, list or data frame of shape (n, d), or (n,) for one column
        y : array of shape (n,)
            The time of the event or of censoring; durations count in days. Or a structured array
            with a boolean field for the event and one for the time, as in scikit-survival.
        event : array of shape (n,), optional
            False or 0 where the time is censored. Default: none is.
        entry : float, or array of shape (n,), optional
            The time from which a row is observed (left truncation). Default: 0.
        sample_weight, groups : array of shape (n,), optional
            As in `ShapeConstrainedRidge.fit`, which also lists the errors and warnings.
        """
        return self._fit(self._arguments_of((X, y, event, entry, sample_weight, groups)))

    def _arguments_of(self, data: Any) -> FitArguments:
        names = "event", "entry", "sample_weight", "groups"
        X, y, event, entry, weights, groups = self._members(data, names)
        check_row_order(X, event=event, entry=entry)
        if (n_pieces := whole(self.time_pieces, "time_pieces", 1)) > MOST_PIECES:
            raise ValueError(f"time_pieces must be at most {MOST_PIECES:,}, got {n_pieces:,}")
        return FitArguments(X, y, weights, groups, SpellReader(event, entry, n_pieces))

    def _family(self) -> Family:
        return PiecewiseExponential()

    def _axis_name(self, labels: Sequence[str | int]) -> str:
        if TIME in labels:
            raise ValueError(
                'X has a column named "time", which is the name of the axis of time. If it holds '
                "the times of the events, drop it from X; otherwise rename it"
            )
        return TIME

    def _times(self, times: Any, name: str = "times") -> Floats:
        checked, last = read_time_list(times, name), (self._fitted().axis or ())[-1]
        if self.extrapolation == "raise" and (checked > last).any():
            raise ValueError(
                f"{name} holds {checked.max():g}, which is outside the domain: the last observed "
                f"time is {last:g}"
            )
        return checked

    def _positions(self, at: Any, name: str = "at") -> Floats:
        ends = self._fitted().axis or ()
        return np.clip(self._times(at, name), ends[0], ends[-1])

    def _by_blocks(self, X: ArrayLike, function: Callable[[TimeGrid, Floats], Floats]) -> Floats:
        """Apply a function to the rows' log hazards on the grid of time."""
        model, codes = self._fitted(), self._codes(X)
        grid = TimeGrid(model.axis or ())
        slices = AxisSlices(model, grid.nodes, self.extrapolation)
        model.place(with_axis(codes, grid.nodes[0]), self.extrapolation)  # errors name rows of X
        blocks = (codes[top : top + BLOCK_ROWS] for top in range(0, len(codes) or 1, BLOCK_ROWS))
        return np.concatenate([function(grid, slices.links(block)) for block in blocks])

    @by_partition
    def predict_survival(self, X: ArrayLike, times: ArrayLike) -> Floats:
        """Return the probability of no event up to each of T times: (n, T).

        If all rows of the fit entered late, it is that of those who reach the first entry. Beyond
        the last observed time, the hazard stays as it is there.
        """
        checked = self._times(times)
        return self._by_blocks(X, lambda grid, links: grid.survival(links, checked))

    @by_partition
    def predict_hazard(self, X: ArrayLike, times: ArrayLike) -> Floats:
        """Return the rate of events among those at risk, per unit of time, at T times: (n, T)."""
        return self._means_at(self._codes(X), self._positions(times, "times"))

    @by_partition
    def predict(self, X: ArrayLike) -> Floats:  # type: ignore[override]
        """Return the mean time survived up to the last observed time, as (n,)."""
        return self._by_blocks(X, TimeGrid.mean_time)

    def score(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        event: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return Harrell's concordance of `predict`: 1 is perfect, and chance gets ½.

        The arguments are as in `fit`. A pair counts with the product of its weights.
        """
        predicted = self.predict(self._in_memory(X, "score"))
        check_row_order(X, y=y, event=event, entry=entry, sample_weight=sample_weight)
        weights = weight_array(sample_weight, len(predicted))
        return concordance(predicted, read_spells(y, event, entry, weights), weights)

    def _listed(self, times: ArrayLike | None) -> Floats:
        if not len(checked := self._times(() if times is None else times)):
            raise TypeError("give times=, the times at which the survival is wanted")
        return checked

    def _survival_columns(self, times: Floats, X: Any, offset: None) -> dict[str, Floats]:
        return {f"_{k}": chances for k, chances in enumerate(self.predict_survival(X, times).T)}

    def with_predictions(  # type: ignore[override]
        self, X: Any, name: str = "prediction", *, times: ArrayLike | None = None
    ) -> Any:
        """Return the table X, followed by the columns that `to_sql` adds for these times.

        The rest is as in `ShapeConstrainedRidge.with_predictions`.
        """
        outputs = functools.partial(self._survival_columns, self._listed(times))
        return self._with_outputs(X, name, None, outputs)

    def _predictor_at(self, times: ArrayLike | None, exp_keeps_order: bool) -> Predictor:
        from socpkern.export._stacked import survival_predictor

        rules = self.extrapolation, self.missing
        return survival_predictor(self._fitted(), *rules, self._listed(times), exp_keeps_order)

    def to_c(self, name: str = "predict", *, times: ArrayLike | None = None) -> str:
        """Return one file of C99, whose function writes `predict_survival` at these times.

        It is as in `ShapeConstrainedRidge.to_c`, but takes no offset.
        """
        from socpkern.export.c._source import c_source

        return c_source(self._predictor_at(times, exp_keeps_order=False), name, type(self).__name__)

    def to_sql(  # type: ignore[override]
        self,
        table: str | Sequence[str],
        dialect: str = "duckdb",
        *,
        times: ArrayLike | None = None,
        name: str = "prediction",
    ) -> str:
        """Return one SELECT of a table's columns, followed by `predict_survival` at these times.

        The new columns are `name` with ``_0``, ``_1``, ... after it, in the order of `times`. The
        rest is as in `ShapeConstrainedRidge.to_sql`.
        """
        from socpkern.export.sql._query import sql_query

        # SQLite's exponential is ours. It is long, and each column repeats all that it needs.
        predictor = self._predictor_at(times, exp_keeps_order=dialect == "sqlite")
        return sql_query(predictor, table, dialect, None, name)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
