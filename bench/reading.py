"""Reading one column of a million rows, by kind and library: python -m bench.reading."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from bench.timing import best_time, duration, print_table
from socpkern.reading._columns import Column
from socpkern.reading._input import encoded, read_inputs, read_like
from socpkern.reading._suspects import MAX_LEVELS

ROWS = 1_000_000
LIBRARIES = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "pyarrow": pa.table}


def columns(n_levels=MAX_LEVELS):
    codes = np.random.default_rng(0).integers(0, n_levels, ROWS)
    text = pd.Series(np.array([f"place {i}x" for i in range(n_levels)], dtype=object)[codes])
    dates = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(ROWS), "s"))
    return {
        "text": text,
        "text as objects": text.astype(object),
        "category": text.astype("category"),
        "dates": dates,
        "dates in a zone": dates.dt.tz_localize("Asia/Tokyo"),
        "integers with missing values": pd.Series(codes, dtype="Int64").mask(codes == 0),
    }


def read(X):
    """Read as `fit` does, and return what it remembers."""
    raws, labels = read_inputs(X)
    known = [Column.of(raw) for raw in raws]
    encoded(raws, known)
    return labels, known


def rows():
    for name, column in columns().items():
        cells = [name]
        for library in LIBRARIES.values():
            X = library(column.to_frame("c"))
            known, whole = best_time(functools.partial(read, X), most=3)
            few = best_time(functools.partial(read_like, X[:5], *known, "it"))[1]
            cells.append(f"{duration(whole)}, {duration(few)}")
        yield cells


if __name__ == "__main__":
    print(f"{ROWS:,} rows at a fit, and 5 at a prediction, with {MAX_LEVELS:,} levels")
    print_table(["column", *LIBRARIES], rows())
