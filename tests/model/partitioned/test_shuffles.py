"""Rows stay together after whatever Dask has done to a frame, or else the input is refused."""

import itertools
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from socpkern.model.partitioned._sample import SampleSize
from socpkern.reading._shuffles import has_fixed_order

N, INPUTS = 1200, ["x", "g"]
OTHER = pd.DataFrame({"k": np.arange(50), "extra": 1.0})

pytestmark = pytest.mark.filterwarnings("error:.*(shuffle|order):UserWarning")


def table_of(seed=0):
    """y less the offset is a function of the inputs alone, so any misplaced row shows."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(N), "g": rng.choice(list("abc"), N)})
    table = table.assign(k=rng.integers(0, 50, N), offset=rng.normal(0, 3, N), row=np.arange(N))
    table["y"] = 10 * table.x + (table.g == "a") + table.offset
    table["w"] = rng.integers(0, 3, N)
    table.loc[table.w == 0, "y"] += 100.0
    return table


def merged(frame, _=None):
    return frame.merge(dd.from_pandas(OTHER, 2), on="k", broadcast=False)


def from_parquet(frame, folder):
    frame.to_parquet(folder)
    return dd.read_parquet(folder)


STEPS = {
    "merge": merged,
    "small merge": lambda frame, _: frame.merge(OTHER, on="k"),
    "shuffle": lambda frame, _: frame.shuffle("k"),
    "sort": lambda frame, _: frame.sort_values("k"),
    "slice": lambda frame, _: frame.loc[200:1000],
    "filter": lambda frame, _: frame[frame.k > 9],
    "parquet": from_parquet,
}
CHAINS = [(step,) for step in STEPS]
CHAINS += [("parquet", "merge"), ("slice", "shuffle"), ("parquet", "filter")]


@pytest.fixture(autouse=True)
def threads():
    with dask.config.set(scheduler="threads", num_workers=2):
        yield


def additive():
    return sk.ShapeConstrainedRidge(interactions=0)


def assert_is_exact(model):
    table = table_of(99).query("w > 0")
    assert model.score(table[INPUTS], table.y, offset=table.offset) > 0.9999


@pytest.mark.parametrize(("seed", "chain"), list(enumerate(CHAINS)), ids=map(" ".join, CHAINS))
def test_rows_stay_together_in_a_fit_a_score_and_the_predictions(seed, chain, tmp_path):
    frame = dd.from_pandas(table_of(seed), 3)
    for step in chain:
        frame = STEPS[step](frame, tmp_path)
    data = frame[INPUTS], frame.y, frame.w
    model = additive().fit(*data, offset=frame.offset * 1.0)
    assert_is_exact(model)
    assert model.score(*data, offset=frame.offset) > 0.9999

    for offset in ("offset", frame.offset * 1.0):
        rows = model.with_predictions(frame, offset=offset).compute()
        assert list(rows.columns) == [*frame.columns, "prediction"]
        assert sorted(rows.row) == sorted(frame.row.compute())
        assert np.array_equal(rows.prediction, model.predict(rows[INPUTS], offset=rows.offset))

    if {"merge", "shuffle", "sort"} & set(chain):
        with pytest.warns(UserWarning, match="need not be in the order of X: use with_predictions"):
            model.predict(frame[INPUTS])
        frame = frame.persist()
    lazy, rows = model.predict(frame[INPUTS], offset=frame.offset), frame.compute()
    assert np.array_equal(lazy.compute(), model.predict(rows[INPUTS], offset=rows.offset))


def test_rows_stay_together_in_every_pass_of_a_stream(monkeypatch):
    monkeypatch.setattr(SampleSize, "rows", lambda *_: 300)
    frame = dd.from_pandas(table_of(), 2).shuffle("k")
    assert_is_exact(additive().fit(frame[INPUTS], frame.y, frame.w, offset=frame.offset))


def test_the_values_of_a_merged_frames_columns_travel_with_it():
    frame = merged(dd.from_pandas(table_of(), 4))
    offset = frame.offset.to_dask_array()
    assert_is_exact(additive().fit(frame[INPUTS], frame.y.values, frame.w.values, offset=offset))


def test_a_column_that_only_x_takes_from_a_shuffle_does_not_part_them():
    frame = dd.from_pandas(table_of().query("w > 0"), 4)
    frame = frame.assign(peers=frame.groupby("k").x.transform("mean", meta=("x", float)))
    X, y = frame[[*INPUTS, "peers"]], frame.y - frame.offset
    model, rows = additive().fit(X, y), frame.compute()
    assert model.score(rows[X.columns], rows.y - rows.offset) > 0.9999


@pytest.mark.parametrize(
    "apart",
    [
        lambda frame: frame.y.compute(),
        lambda frame: 2.0 * frame.y.values,
        lambda frame: frame.y.persist(),
        lambda frame: frame.y.repartition(npartitions=2),
        lambda frame: frame.shuffle("x").y,
    ],
)
def test_a_vector_that_is_computed_apart_from_a_shuffled_frame_is_refused(apart):
    table = table_of()
    frame, model = merged(dd.from_pandas(table, 4)), additive().fit(table[INPUTS], table.y)
    X, vector = frame[INPUTS], apart(frame)
    for name, use in [
        ("y", lambda: additive().fit(X, vector)),
        ("sample_weight", lambda: model.score(X, frame.y, vector)),
        ("offset", lambda: model.with_predictions(X, offset=vector)),
    ]:
        with pytest.raises(ValueError, match=f"{name} .* shuffle, such as a merge.* Persist"):
            use()


def test_so_is_a_shuffled_vector_beside_any_other_x_and_groups_beside_a_shuffled_x():
    frame = merged(dd.from_pandas(table_of(), 4))
    for y in (frame.y, frame.y.values):
        with pytest.raises(ValueError, match="shuffle, such as a merge"):
            additive().fit(frame[INPUTS].persist(), y)
    for X, y in ((frame.x.compute(), frame.y), (frame.x.values, frame.y.compute())):
        with pytest.raises(ValueError, match="y is computed apart from X"):
            additive().fit(X, y)
    with pytest.raises(ValueError, match="groups is computed apart from X"):
        additive().fit(frame[INPUTS], frame.y, groups=frame.k.compute())


@pytest.mark.parametrize("sort", ["set_index", "sort_values"])
def test_a_sort_by_distinct_keys_fixes_the_order(sort):
    table = table_of().assign(key=lambda rows: -rows.row)
    frame, rows = getattr(dd.from_pandas(table, 4), sort)("key"), table[::-1]
    vectors = (rows[name].to_numpy() for name in ("y", "w"))
    assert_is_exact(additive().fit(frame[INPUTS], *vectors, offset=frame.offset))
    assert not has_fixed_order(getattr(dd.from_pandas(table, 4), sort)("k"))


def test_an_offset_in_other_partitions_is_cut_to_match():
    table = table_of()
    model = additive().fit(table[INPUTS], table.y)

    def cut(rows, *ends):
        parts = [rows.iloc[start:stop] for start, stop in itertools.pairwise(ends)]
        return dd.concat([dd.from_pandas(part, 1) for part in parts])

    X, expected = cut(table[INPUTS], 0, 500, 900, N), model.predict(table[INPUTS]) + table.offset
    offset = cut(table.offset, 0, 300, 700, N)  # whose second partition is as long as X's
    for pair in ((X, offset), (X.clear_divisions(), offset.clear_divisions())):
        assert np.array_equal(model.predict(pair[0], offset=pair[1]).compute(), expected)
        scored = model.with_predictions(pair[0], offset=pair[1])
        assert np.array_equal(scored.partitions[1].prediction.compute(), expected[500:900])
    with pytest.raises(ValueError, match=f"X has {N} rows, but offset has {N - 1}"):
        model.predict(X, offset=cut(table.offset, 0, 300, 700, N - 1)).compute()


def test_a_partition_whose_index_is_in_another_order_warns():
    table = table_of()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        y = dd.from_pandas(table.y, 4).map_partitions(lambda part: part[::-1])
        additive().fit(dd.from_pandas(table[INPUTS], 4), y)
    assert "y has the index of X in another order" in str(caught[0].message)
