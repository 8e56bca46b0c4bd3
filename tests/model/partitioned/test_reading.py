"""Partitions are read as their rows would be together, and a bad value names its partition."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from socpkern.families._family import LeastSquares
from socpkern.model._rows import Target
from socpkern.model.partitioned._moments import quantiles_of_y
from socpkern.model.partitioned._reader import PartitionReader
from socpkern.reading import _digest, _suspects
from socpkern.reading._partitions import Partitions
from tests.model.partitioned.frames import N, partitioned, sorted_shop

X, Y = sorted_shop()
ROW = 2500 + 12  # row 12 of partition 5


def additive():
    return sk.ShapeConstrainedRidge([sk.Increasing("size")], interactions=0)


def of_parts(*parts):
    """Return a DataFrame whose partitions keep their own types, as files of CSV would."""
    with dask.config.set({"dataframe.convert-string": False}):
        frames = [part.to_frame("c").assign(size=np.arange(len(part))) for part in parts]
        return dd.from_map(lambda i: frames[i], range(len(frames)), enforce_metadata=False)


def category(values, levels=None):
    return pd.Series(pd.Categorical(values, levels, ordered=levels is not None))


@pytest.mark.parametrize(
    ("parts", "levels", "has_missing"),
    [
        ([category(["1", "2"]), category(["3", "2", None])], ("1", "2", "3", None), True),
        ([category([7, 8]), pd.Series([np.nan]), category([9])], ("7", "8", "9", None), True),
        ([category(["b"], ["c", "b"]), category(["a"], ["c", "b", "a"])], ("c", "b", "a"), False),
        ([pd.Series([None], dtype=object), pd.Series(["u", "v"])], ("u", "v", None), True),
        ([pd.Series([1, 2]), pd.Series([2.5, np.nan])], (), True),
        ([pd.Series([True, False]), pd.Series([True, None], dtype="boolean")], (), True),
        (
            [pd.Series(pd.to_datetime(["2020-01-01", day])) for day in ("2021-01-01", None)],
            (),
            True,
        ),
    ],
)
def test_partitions_may_differ_in_their_levels_and_types(parts, levels, has_missing):
    frame = of_parts(*parts)
    model = additive().fit(frame, frame["size"])
    column = model._model.units.columns[0]
    assert (column.levels, column.has_gaps) == (levels, has_missing)
    assert np.isfinite(model.predict(frame).compute()).all()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([pd.Series([1.0]), pd.Series(["a"])], "'c' holds numbers in partition 0, but text in pa"),
        ([pd.Series(["1", "2"]), pd.Series(["3", "x"])], r"'c' .* 'x' \(row 1 of partition 1\)"),
        ([category(["a"], ["a", "b"]), category(["a"], ["b", "a"])], "'c' .* order in partition 1"),
        ([pd.Series([f"{k} {i}" for i in range(20)]) for k in "ab"], "40 distinct values in 40"),
    ],
)
def test_a_column_that_cannot_be_read_is_refused(parts, message):
    frame = of_parts(*parts)
    with pytest.raises((TypeError, ValueError), match=message):
        additive().fit(frame, frame["size"])


def test_too_many_levels_are_refused_before_they_are_all_collected(monkeypatch):
    for module in (_digest, _suspects):
        monkeypatch.setattr(module, "MAX_LEVELS", 30)
    frame = of_parts(*(category([f"{k}{i}" for i in range(20)]) for k in "abcdefgh"))
    with pytest.raises(ValueError, match="'c' has 40 levels, above the limit of 30"):
        additive().fit(frame, frame["size"])


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("size", np.inf, "X column 'size' contains infinity in row 12"),
        ("y", np.nan, r"y contains NaN \(a missing value\) in row 12"),
        ("y", -1.0, "y must not be negative"),
        ("sample_weight", -1.0, "sample_weight is negative in row 12"),
        ("offset", np.inf, "offset contains infinity in row 12"),
    ],
)
def test_a_bad_value_names_its_partition_and_leaves_the_earlier_model(name, value, message):
    model = sk.ShapeConstrainedGLM(interactions=0).fit(X[::20], np.exp(Y[::20] / 9))
    before, table = model.summary(), X.assign(y=np.exp(Y / 9), sample_weight=1.0, offset=0.0)
    table.loc[ROW, name] = value
    frame = partitioned(table)
    rows = {key: frame[key] for key in ("y", "sample_weight", "offset")}
    with pytest.raises(ValueError, match=f"^in partition 5, {message}"):
        model.fit(frame[list(X.columns)], **rows)
    assert model.summary() == before


def test_a_missing_value_that_a_given_kernel_cannot_take_names_its_partition():
    with pytest.raises(ValueError, match=r"'size' contains NaN .* in row 3 of partition 1, which"):
        sk.ShapeConstrainedRidge(lambda_f=1.0).fit(partitioned(X[["size"]]), partitioned(Y))


def test_no_rows_no_weights_and_wrong_lengths_are_refused():
    with pytest.raises(ValueError, match="X is empty"):
        additive().fit(partitioned(X, (0, 0, 0)), partitioned(Y, (0, 0, 0)))
    with pytest.raises(ValueError, match="sample_weight is zero in every row"):
        additive().fit(partitioned(X), partitioned(Y), partitioned(0 * Y))
    with pytest.raises(ValueError, match=r"X has 6000 rows, but y has shape \(5999,\)"):
        additive().fit(partitioned(X), Y[1:])


def test_y_may_be_in_memory_or_partitioned_in_another_way():
    expected = additive().fit(partitioned(X), partitioned(Y)).predict(X)
    other_cuts = partitioned(Y, np.linspace(0, N, 8).astype(int))
    for y in (Y.tolist(), other_cuts, partitioned(Y, (0, N)), other_cuts.values):
        np.testing.assert_array_equal(additive().fit(partitioned(X), y).predict(X), expected)


def test_parquet_keeps_its_partition_numbers_and_a_shuffle_its_rows(tmp_path):
    table = X.assign(price=Y, **dict.fromkeys("abcdefghijklmnop", 0.0))
    table.loc[N - 1, "age"] = np.inf
    dd.from_pandas(table, 12).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    with pytest.raises(ValueError, match="in partition 11, X column 'age' contains infinity"):
        additive().fit(frame[["size", "age"]], frame["price"])
    frame = frame.shuffle("sold", npartitions=2)
    model = additive().fit(frame[["size", "grade"]], frame["price"])
    assert model.score(X[["size", "grade"]], Y) > 0.7


def test_rows_that_change_between_passes_are_refused():
    calls = iter(range(10**6))
    frame = partitioned(X.assign(price=Y))
    frame = frame.map_partitions(lambda part: part[next(calls) // 30 :], meta=frame._meta)
    with pytest.raises(ValueError, match="must not change during a fit"):
        additive().fit(frame[list(X.columns)], frame["price"])


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_are_exact(seed):
    rng = np.random.default_rng(seed)
    y = np.round(rng.standard_cauchy(N), 6 * seed) * 10.0 ** (100 * (seed - 1))
    counts, levels = rng.integers(0, 4, N), [0.001, 0.1, 0.5, 0.9]
    partitions = Partitions(partitioned(X), partitioned(pd.Series(y)), counts, None, 1e9)
    reader = PartitionReader(None, (), Target(y), LeastSquares(), False)
    expected = np.quantile(np.repeat(y, counts), levels, method="inverted_cdf")
    np.testing.assert_array_equal(quantiles_of_y(partitions, reader, levels), expected)
