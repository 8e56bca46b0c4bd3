"""The methods that score a table where it is: as a frame, in a database, or in a program."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from socpkern._types import Floats
from socpkern.estimators._lazy import CodedRows
from socpkern.estimators._state import Stateful
from socpkern.reading._frames import (
    as_frame,
    input_keys,
    is_one_row,
    keys_of,
    selected,
    with_columns,
)
from socpkern.reading._input import read_offset
from socpkern.reading._order import check_row_order
from socpkern.reading._partitions import Partition, Partitions, is_partitioned

if TYPE_CHECKING:
    from socpkern.export._predictor import Predictor

Outputs = Callable[[Any, Any], dict[str, Floats]]


class Exporting(Stateful):
    """Its methods import the printers late, so that a saved model starts fast."""

    def _outputs(self, X: Any, offset: Any) -> dict[str, Floats]:
        """Return the (n,) values that `to_sql` adds, by what follows the name of their column."""
        model, points = self._fitted(), self._read(X)
        links = model.evaluate(model.operator(0), points, self.extrapolation)
        known = None if offset is None else read_offset(offset, np.ones(len(points)))[:, None]
        means = model.means(links, points, self.extrapolation, known)
        if model.quantiles is None:
            return {"": means[:, 0]}
        return {f"_{q}": curve for q, curve in enumerate(means.T)}

    def with_predictions(self, X: Any, name: str = "prediction", offset: Any = None) -> Any:
        """Return the table X, followed by the columns that `to_sql` adds.

        They hold the values of `predict`, or the probability of ``classes_[1]``.

        Parameters
        ----------
        X : table of pandas, polars, pyarrow or Dask, or dict of columns
            The columns of the fit are found by their names, and any others pass through.
        name : str
            The name of the new column, which X must not have. Quantiles add ``_0``, ``_1``, ...
        offset : str, or array of shape (n,), optional
            The column that holds an offset, or its values.

        Returns
        -------
        table
            A new one of X's kind. That of Dask is lazy, and each prediction stays with its row.

        Examples
        --------
        >>> import pandas as pd
        >>> from socpkern import Increasing, ShapeConstrainedRidge
        >>> plots = pd.DataFrame({"area": [1, 2, 3, 4], "price": [1, 3, 2, 4]})
        >>> model = ShapeConstrainedRidge([Increasing()]).fit(plots[["area"]], plots["price"])
        >>> list(model.with_predictions(plots, "fair_price").columns)
        ['area', 'price', 'fair_price']
        """
        return self._with_outputs(X, name, offset, self._outputs)

    def _with_outputs(self, X: Any, name: str, offset: Any, outputs: Outputs) -> Any:
        """Return the table with the columns of a function like `_outputs`, which can be pickled."""
        (labels, columns), frame = self._inputs(), as_frame(X)
        if not isinstance(name, str):
            raise TypeError(f"name must be text, got {name!r}")
        keys, inputs = keys_of(frame), input_keys(frame, labels, len(columns))
        # One row of the domain checks the options now, and shows which columns there will be.
        corner = CodedRows(np.array([self._fitted().units.domain.lower[: len(columns)]]))
        added = [name + suffix for suffix in outputs(corner, None)]
        if taken := [label for label in added if label in keys]:
            raise ValueError(f"X already has a column {taken[0]!r}: drop it, or give another name")
        offset_key = None
        if isinstance(offset, str):
            if offset not in keys:
                raise ValueError(f"offset names the column {offset!r}, which X lacks")
            offset_key, offset = keys[offset], None
        score = functools.partial(_scored, outputs, inputs, name, offset_key)
        if not is_partitioned(frame):
            check_row_order(frame, offset=offset)
            return score(frame, offset)
        like = with_columns(frame._meta, dict.fromkeys(added, np.empty(0)))
        partitions = Partitions(frame, None, None, offset, self.max_memory)
        return partitions.map_frames(functools.partial(_on_partition, score), like)

    def _predictor(self, has_offset: bool) -> Predictor:
        """Return what C and SQL are printed from."""
        from socpkern.export._predictor import describe_predictor

        return describe_predictor(self._fitted(), self.extrapolation, self.missing, has_offset)

    def to_c(self, name: str = "predict") -> str:
        """Return the model as one file of C99, which is also C++. It needs only libm.

        The file defines three functions, and its opening comment lists the columns:

        - ``void NAME(const double *x, double *out)`` takes a row in the order of the fit, with NaN
          for a missing value and days since 1970 for a date. For each curve it writes the value of
          `predict`, or the probability of ``classes_[1]``, and NaN where `predict` would raise.
        - ``void NAME_offset(const double *x, double offset, double *out)`` takes an offset too.
        - ``double NAME_code(int column, const char *label)`` gives the x of a level in UTF-8.

        Examples
        --------
        >>> from socpkern import Increasing, ShapeConstrainedRidge
        >>> model = ShapeConstrainedRidge([Increasing()]).fit([1, 2, 3, 4], [1, 3, 2, 4])
        >>> "void price(const double *x, double *out)" in model.to_c("price")
        True
        """
        from socpkern.export.c._source import c_source

        return c_source(self._predictor(has_offset=True), name, type(self).__name__)

    def to_sql(
        self,
        table: str | Sequence[str],
        dialect: str = "duckdb",
        *,
        offset: str | None = None,
        name: str = "prediction",
    ) -> str:
        """Return one SELECT of a table's columns, followed by the prediction.

        That is the value of `predict`, or the probability of ``classes_[1]``, and NULL where
        `predict` would raise.

        Parameters
        ----------
        table : str, or (schema, table)
            A table or view with the columns of the fit. If those had no names they are ``x``, or
            ``x0``, ``x1``, and so on. All names are quoted.
        dialect : {"duckdb", "sqlite", "postgresql"}
        offset : str, optional
            The column that holds an offset.
        name : str
            The name of the new column. Quantiles add ``_0``, ``_1``, ... A column of the table
            that has this name is kept, and comes first.

        Examples
        --------
        >>> import sqlite3
        >>> from socpkern import Increasing, ShapeConstrainedRidge
        >>> model = ShapeConstrainedRidge([Increasing()]).fit([1, 2, 3, 4], [1, 3, 2, 4])
        >>> database = sqlite3.connect(":memory:")
        >>> _ = database.execute("CREATE TABLE new AS SELECT 2.5 AS x")
        >>> [round(v, 2) for v in database.execute(model.to_sql("new", "sqlite")).fetchone()]
        [2.5, 2.5]
        >>> database.close()
        """
        from socpkern.export.sql._query import sql_query

        return sql_query(self._predictor(offset is not None), table, dialect, offset, name)


def _scored(
    outputs: Outputs, inputs: list[Any], name: str, offset_key: Any, frame: Any, offset: Any
) -> Any:
    offset = offset if offset_key is None else frame[offset_key]
    X = selected(frame, inputs)
    columns = {name + suffix: values for suffix, values in outputs(X, offset).items()}
    if is_one_row(X):
        return {**frame, **{label: values.item() for label, values in columns.items()}}
    return with_columns(frame, columns)


def _on_partition(score: Any, partition: Partition) -> Any:
    return score(partition.X, partition.offset)
