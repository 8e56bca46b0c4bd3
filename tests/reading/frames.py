"""One table in each library."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest


def in_polars(frame):
    """Polars has categories of text only."""
    columns = {}
    for name, column in frame.items():
        if column.dtype != "category":
            columns[name] = pl.from_pandas(column)
            continue
        labels = [str(category) for category in column.cat.categories]
        entries = [labels[code] if code >= 0 else None for code in column.cat.codes]
        kind = pl.Enum(labels) if column.cat.ordered else pl.Categorical
        columns[name] = pl.Series(entries, dtype=kind)
    return pl.DataFrame(columns)


def in_chunks(frame):
    table = pa.table(frame)
    return pa.concat_tables([table[:1], table[1:]])


LIBRARIES = {
    "pandas": lambda frame: frame,
    "pyarrow": in_chunks,
    "pandas on pyarrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": in_polars,
    "pyarrow from polars": lambda frame: pa.table(in_polars(frame)),
}
every_library = pytest.mark.parametrize("library", LIBRARIES.values(), ids=LIBRARIES)
