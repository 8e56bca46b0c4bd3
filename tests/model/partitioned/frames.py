"""Dask DataFrames whose partitions are cut where a test says."""

import itertools

import dask.dataframe as dd
import numpy as np

from tests.helpers import shop

N = 6000
ENDS = 0, 0, 700, 701, 2500, 2500, 4000, N  # with two empty partitions, and one of a single row


def partitioned(table, ends=ENDS):
    parts = [slice(*pair) for pair in itertools.pairwise(ends)]
    return dd.from_map(lambda rows: table.iloc[rows], parts, meta=table.iloc[:0])


def sorted_shop(seed=0):
    """Return the shop by price. The last partition alone has a level, and the first any NaN."""
    X, y = shop(N, seed)
    table = X.assign(price=y).sort_values("price", ignore_index=True)
    table.loc[N - 3 :, "town"] = "west"
    table.loc[[3, 50], "size"] = np.nan
    return table, table.pop("price")
