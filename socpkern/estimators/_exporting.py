"""The methods that write a fitted estimator as source code."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

from socpkern.model._model import Model

if TYPE_CHECKING:
    from socpkern.export._predictor import Predictor


class Exporting(ABC):
    """Its methods import the printers late, so that a saved model starts fast."""

    extrapolation: str
    missing: str

    @abstractmethod
    def _fitted(self) -> Model:
        """Return the model, or raise if there is none."""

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
            Of the new column. Quantiles get ``_0``, ``_1``, ... after it. A column of the table
            that has this name is kept, and comes first.

        Examples
        --------
        >>> import sqlite3
        >>> from socpkern import Increasing, ShapeConstrainedRidge
        >>> model = ShapeConstrainedRidge([Increasing()]).fit([1, 2, 3, 4], [1, 3, 2, 4])
        >>> database = sqlite3.connect(":memory:")
        >>> _ = database.execute("CREATE TABLE new AS SELECT 2.5 AS x")
        >>> [round(own, 2) for own in database.execute(model.to_sql("new", "sqlite")).fetchone()]
        [2.5, 2.5]
        >>> database.close()
        """
        from socpkern.export.sql._query import sql_query

        return sql_query(self._predictor(offset is not None), table, dialect, offset, name)
