"""Names and levels stay text, and a label finds the level that it has in Python."""

import contextlib
import ctypes
import functools
import re
import subprocess

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from socpkern.export.c._names import check_name
from tests.export.targets import (
    compiled,
    compiler,
    connect,
    every_dialect,
    every_target,
    fetch,
    predicted,
    run,
    run_sql,
    store,
)
from tests.helpers import GIVEN, wavy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AWKWARD = ["it's", 'say "a"', "end\\", "\\'", "*/ x /*", "-- a", "what??/", "select", "NULL"]
AWKWARD += [
    "a\nb",
    "a.b",
    "{0}",
    "{",
    "%s",
    "?",
    "$1",
    "$$",
    ";",
    "größe",
    "東京",
    "😀",
    "a\u00a0b",
]
HELPERS = ["v0", "v1", "socpkern_row", "socpkern_steps", "centre", "column1", "prediction"]


def on_levels(levels, ordered=False):
    """Return a model in which each level has its own value."""
    column = pd.Categorical(levels * 2, levels, ordered=ordered)
    frame = pd.DataFrame({"level": column, "x": np.repeat([0.0, 1.0], len(levels))})
    y = np.tile(np.sqrt(np.arange(len(levels))), 2)
    return sk.ShapeConstrainedRidge(interactions=0).fit(frame, y)


def check_levels(target, model, entries):
    frame = pd.DataFrame({"level": entries, "x": 0.0})
    expected = predicted(model, frame)
    np.testing.assert_array_equal(run(target, model, frame), expected)
    return expected[:, 0]


@functools.cache
def with_awkward_names():
    names = [*AWKWARD, *HELPERS, "long" * 30]
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (60, len(names))), columns=names)
    model = sk.ShapeConstrainedRidge([sk.Increasing("*/ x /*")], interactions=0)
    return model.fit(frame, frame.sum(axis=1).rename("*/ y\\")), frame[:9]


@every_target
def test_names_cannot_change_the_code(target):
    model, frame = with_awkward_names()
    assert np.array_equal(run(target, model, frame), predicted(model, frame))


@every_dialect
@pytest.mark.parametrize("table", ['a "b"; --', "socpkern_steps0", "socpkern_steps", "{0}"])
def test_a_table_may_have_any_name(dialect, table):
    model, frame = sk.ShapeConstrainedRidge().fit(*wavy(20)), pd.DataFrame({"x": [1.0, 2.0]})
    assert np.array_equal(run_sql(dialect, model, frame, table=table), predicted(model, frame))


@every_target
@pytest.mark.parametrize("more", [0, 40], ids=["compared", "searched"])
def test_levels_cannot_change_the_code(target, more):
    levels = [*AWKWARD, "", "A", "a", "é" * 3000, *(f"level {i}" for i in range(more))]
    if target in ("sqlite", "duckdb"):
        levels.append("a\0b")
    expected = check_levels(target, on_levels([*levels, "b\0"]), [*levels, "a ", "b", "~", None])
    assert len(np.unique(expected[: len(levels)])) == len(levels)


@every_target
@pytest.mark.parametrize("more", [0, 40], ids=["compared", "searched"])
def test_a_numeral_finds_the_level_of_its_value(target, more):
    levels = ["1", "01", "02", "0.10", "-0", "1e3", "inf", "x", str(2**60 + 1)]
    model = on_levels([*levels, *(f"{100 + i}.0" for i in range(more))])
    spelled = ["1.0", "2", "+2.", "20e-1", ".1", "0", "1000", "Inf", "102", "0102", "102.5"]
    others = [" 2", "2e", "2e0000", ".", "-", "0x2", "-1e999", "1e-999x", "nan", str(2**60)]
    expected = check_levels(target, model, [*levels, *spelled, *others])
    assert np.isnan(expected).sum() == 1  # "1.0" may be "1" or "01"
    if target != "c":  # where a label is always text
        check_levels(target, model, [1, 2, 3, 102, 1000, 2**60 + 1, 2**60])
        check_levels(target, model, [1.0, 2.0, 0.1, 0.5, -0.0, 102.0, 1e300, np.nan])
        check_levels(target, model, np.array([0.1, 2.0], dtype=np.float32))
        check_levels(target, model, [False, True])


@every_target
def test_an_interval_finds_its_level(target):
    model = on_levels(list(pd.IntervalIndex.from_breaks([-np.inf, 0.0, 2.5, 9.0])), ordered=True)
    labels = ["(0.0, 2.5]", "(0, 2.5]", "(2.5,9]", "(-Inf,0]", "[0, 2.5]"]
    assert np.isnan(check_levels(target, model, labels)).tolist() == [False] * 4 + [True]


@every_dialect
def test_an_entry_of_the_wrong_kind_gives_null(dialect):
    days = pd.date_range("2020-01-01", periods=12, tz="UTC")
    frame = pd.DataFrame({"x": np.arange(12.0), "town": ["a", "b"] * 6, "day": days})
    model = sk.ShapeConstrainedRidge(interactions=0).fit(frame, np.arange(12.0) % 5)
    changes = [{"x": "1.5"}, {"town": 1}]
    changes += [{"day": 18_000} if dialect == "sqlite" else {"day": days.tz_localize(None)}]
    for change in changes:
        assert np.isnan(predicted(model, frame.assign(**change))).all()
        assert np.isnan(run(dialect, model, frame.assign(**change))).all()


@every_dialect
def test_the_query_keeps_other_columns_and_takes_a_schema(dialect):
    model = sk.JointQuantileRegressor([0.5]).fit(*wavy(20))
    frame = pd.DataFrame({"prediction_0": [7.0, 8.0], "x": [1.0, 2.0]})
    schema = "pg_temp" if dialect == "postgresql" else "temp"
    with connect(dialect) as database:
        store(database, dialect, frame)
        names, values = fetch(database, model.to_sql((schema, "new"), dialect, name="fit"), 3)
    assert names == ["prediction_0", "x", "fit_0"]
    assert np.array_equal(values, np.column_stack([frame, model.predict(frame.x.to_numpy())]))


def test_the_c_says_what_it_holds_and_can_be_joined_with_another():
    X, y = wavy(20)
    frame = pd.DataFrame({"dose": X[:, 0], "town": ["a", "b"] * 10})
    model = sk.ShapeConstrainedRidge([sk.Increasing("dose")]).fit(frame, y)
    source = model.to_c("first")
    comment = source[: source.index("*/")]
    assert all(text in comment for text in ("'town'", repr(float(X.max())), "Increasing(feature="))
    assert set(re.findall(r"#include <(.*)>", source)) == {"math.h", "stdlib.h", "string.h"}
    assert not re.findall(r"^\s*static (?!const |inline |double \w+\()", source, re.MULTILINE)
    library = compiled(source + model.to_c("second"), "-O2")
    out = (ctypes.c_double * 1)()
    for code, is_valid in ((1, True), (2, True), (3, False), (-1, False), (0.5, False)):
        library.second((ctypes.c_double * 2)(1.0, code), out)
        assert np.isfinite(out[0]) == is_valid


def test_bad_arguments_are_named():
    model = sk.ShapeConstrainedRidge(kernel=sk.Spline(), interactions=0)
    with pytest.raises(ValueError, match="not fitted"):
        model.to_c()
    X, y = wavy(20, 4)
    model.fit(pd.DataFrame(X, columns=["a", "A", "b" * 63, "b" * 64]), y)
    for name in ("two words", "1st", "", "double", "class", "größe", "gamma", "y0", "NULL"):
        with pytest.raises(ValueError, match="name must be ASCII"):
            model.to_c(name)
    with pytest.raises(ValueError, match="dialect must be one of"):
        model.to_sql("new", "mysql")
    for dialect, first in (("sqlite", "'a'"), ("duckdb", "'a'"), ("postgresql", "'bbb")):
        with pytest.raises(ValueError, match=f"{dialect} takes {first}.* for the same column"):
            model.to_sql("new", dialect)
    with pytest.raises(TypeError, match="table must be text"):
        model.fit(X, y).to_sql(None)


@pytest.mark.parametrize("language", ["c", "c++"])
def test_each_word_of_the_headers_is_refused_or_can_name_a_function(language):
    source = sk.ShapeConstrainedRidge().fit(*wavy(20)).to_c()
    headers = "".join(re.findall(r"#include.*\n", source))
    command = [compiler("cc" if language == "c" else "c++"), "-x", language]
    text = subprocess.run(
        [*command, "-E", "-dD", "-"], input=headers, text=True, capture_output=True
    )
    allowed = []
    for word in sorted(set(re.findall(r"\b[A-Za-z]\w*", text.stdout))):
        with contextlib.suppress(ValueError):
            check_name(word)
            allowed.append(word)
    linkage = 'extern "C" ' * (language == "c++")
    declarations = "".join(f"{linkage}void {word}(const double *, double *);\n" for word in allowed)
    done = subprocess.run(
        [*command, "-fsyntax-only", "-Werror", "-"],
        input=headers + declarations,
        text=True,
        capture_output=True,
    )
    assert allowed and not done.returncode, done.stderr[:2000]


def test_names_that_people_give_compile():
    names = ["motor_third_party_liability_frequency_" * 4, "x", "out", "offset", "v0", "label"]
    names += ["strength", "memory", "total", "issue", "price_t", "M_SCORE", "gamma_model", "time"]
    model = sk.ShapeConstrainedRidge(**GIVEN).fit(*wavy(20))
    library = compiled("".join(map(model.to_c, names)))
    assert all(hasattr(library, f"{name}_offset") for name in names)
