"""Whatever type a database gives a column, the query scores what a client would read from it."""

import functools

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.export.targets import connect, every_target, fetch, predicted, run

CODES = [-99.9, 99_999_999.0]
TOWNS = ["Brno", "Praha", "Ostrava", "12"]
DOMAINS = [
    "CREATE DOMAIN pg_temp.amount AS numeric CHECK (VALUE > -1000)",
    "CREATE DOMAIN pg_temp.price AS pg_temp.amount",
    "CREATE DOMAIN pg_temp.ratio AS real",
    "CREATE DOMAIN pg_temp.flag AS boolean",
    "CREATE DOMAIN pg_temp.instant AS timestamptz",
    "CREATE DOMAIN pg_temp.span AS interval",
    "CREATE DOMAIN pg_temp.town AS char(9)",
]

pytestmark = pytest.mark.filterwarnings("ignore:.*unseen level:UserWarning")


def scored(dialect, model, sql_type, literals, *settings):
    """Return the predictions for a column x of this type."""
    with connect(dialect) as database:
        for command in [*DOMAINS * (dialect == "postgresql"), *settings]:
            database.execute(command)
        database.execute(f"CREATE TEMPORARY TABLE new (x {sql_type}, z INTEGER DEFAULT 0)")
        values = ", ".join("(NULL)" if text is None else f"('{text}')" for text in literals)
        database.execute(f"INSERT INTO new (x) VALUES {values}")
        database.execute(f"CREATE TEMPORARY TABLE scored AS {model.to_sql('new', dialect)}")
        if settings:
            database.execute("RESET ALL")
        return fetch(database, "SELECT prediction FROM scored", 1)[1]


def expected(model, entries):
    return predicted(model, pd.DataFrame({"x": entries, "z": 0})[model.feature_names_in_])


@functools.cache
def of_numbers():
    x = np.concatenate([np.linspace(-50, 120, 60), np.repeat([*CODES, np.nan], 10)])
    y = np.concatenate([np.linspace(0, 9, 60) ** 2, np.repeat([200.0, 300.0, 400.0], 10)])
    model = sk.ShapeConstrainedRidge(special_values={"x": CODES}, extrapolation="linear")
    return model.fit(pd.DataFrame({"x": x}), y)


@pytest.mark.parametrize("digits", [1, 0, -5])
@pytest.mark.parametrize(
    ("dialect", "sql_type", "dtype"),
    [
        *(("postgresql", name, "f8") for name in ("float8", "numeric", "pg_temp.price")),
        *(("postgresql", name, "f4") for name in ("real", "pg_temp.ratio")),
        *(("postgresql", name, "i8") for name in ("integer", "bigint", "numeric(12, 0)")),
        *(("duckdb", name, "f8") for name in ("DOUBLE", "DECIMAL(15, 6)")),
        ("duckdb", "FLOAT", "f4"),
        *(("duckdb", name, "i8") for name in ("INTEGER", "BIGINT", "HUGEINT")),
        ("sqlite", "REAL", "f8"),
        ("sqlite", "INTEGER", "i8"),
    ],
)
def test_numbers_of_any_type_keep_their_digits_and_their_codes(dialect, sql_type, dtype, digits):
    numbers = np.random.default_rng(digits + 5).uniform(-80, 200, 40).round(6)
    numbers = np.array([*CODES, 1e8, 0.0, *numbers]).astype(dtype)
    settings = [f"SET extra_float_digits = {digits}"] * (dialect == "postgresql")
    values = scored(dialect, of_numbers(), sql_type, [None, *numbers.tolist()], *settings)
    assert np.array_equal(values[1:], expected(of_numbers(), numbers))
    np.testing.assert_allclose(values[[0, 2], 0], [400, 300], atol=1)
    assert dtype == "i8" or values[1, 0] == pytest.approx(200, abs=1)


@pytest.mark.parametrize(
    ("sql_type", "extremes"),
    [
        ("float8", ["5e-324", "-2.2250738585072014e-308", "-0", "1.7976931348623157e308"]),
        ("real", ["1e-45", "-1.1754944e-38", "-0", "-3.4028235e38"]),
        ("numeric", ["1e-400", "-1e400", "1e300"]),
    ],
)
def test_no_number_ends_a_query_in_postgresql(sql_type, extremes):
    literals = [*extremes, "NaN", "Infinity", "-Infinity"]
    entries = np.array(literals, dtype="f4" if sql_type == "real" else "f8")
    values = scored("postgresql", of_numbers(), sql_type, literals)
    np.testing.assert_array_equal(values, expected(of_numbers(), entries))


@pytest.mark.parametrize("sql_type", ["boolean", "pg_temp.flag"])
def test_a_boolean_is_a_number_in_postgresql(sql_type):
    values = scored("postgresql", of_numbers(), sql_type, ["true", "false"])
    assert np.array_equal(values, expected(of_numbers(), [True, False]))


@every_target
def test_a_code_that_was_once_in_single_precision_is_found_among_doubles(target):
    rows = pd.DataFrame({"x": np.float32(CODES).astype(float)})
    values = run(target, of_numbers(), rows)
    assert np.array_equal(values, predicted(of_numbers(), rows))
    assert values[0] == expected(of_numbers(), CODES)[0]
    assert values[1] > 1e6  # 10⁸ is a number in its own right


@functools.cache
def of_levels(*levels):
    frame = pd.DataFrame({"x": pd.Categorical(levels * 3), "z": 0.0})
    return sk.ShapeConstrainedRidge(interactions=0).fit(frame, list(range(len(levels))) * 3)


@pytest.mark.parametrize("more", [0, 40], ids=["compared", "searched"])
@pytest.mark.parametrize("sql_type", ["char(9)", "pg_temp.town", "varchar(9)", "name"])
@pytest.mark.parametrize("width", [0, 9], ids=["fitted_bare", "fitted_padded"])
def test_text_of_a_fixed_length_finds_its_level_with_or_without_spaces(width, sql_type, more):
    towns = [*TOWNS, *(f"town {i}" for i in range(more))]
    model = of_levels(*(town.ljust(width) for town in towns), "other")
    entries = [town.ljust(width) for town in [*towns, "nowhere"]]
    is_padded = sql_type in ("char(9)", "pg_temp.town")
    literals = [*towns, "nowhere"] if is_padded else entries
    assert np.array_equal(scored("postgresql", model, sql_type, literals), expected(model, entries))


@pytest.mark.parametrize(("sql_type", "dtype"), [("float8", "f8"), ("pg_temp.ratio", "f4")])
def test_levels_that_are_floats_survive_a_rounded_output(sql_type, dtype):
    levels = np.array([1234567.0, 1234568.0, 0.1 + 0.2, 1 / 3], dtype=dtype).tolist()
    model = of_levels(*levels, 5.0)
    values = scored("postgresql", model, sql_type, levels, "SET extra_float_digits = 0")
    assert np.array_equal(values, expected(model, np.array(levels, dtype=dtype)))


@functools.cache
def of_times(kind):
    days = pd.to_timedelta(np.arange(40), "D")
    start = {"naive": pd.Timestamp("2020-01-01"), "zoned": pd.Timestamp("2020-01-01", tz="UTC")}
    frame = pd.DataFrame({"x": days + start[kind] if kind in start else days})
    return sk.ShapeConstrainedRidge(extrapolation="linear").fit(frame, np.arange(40.0) ** 1.5)


@pytest.mark.parametrize(
    ("dialect", "sql_type", "unit"),
    [
        *(("duckdb", f"TIMESTAMP_{unit}", unit) for unit in ("s", "ms", "ns")),
        *((dialect, "DATE", "D") for dialect in ("duckdb", "postgresql")),
        *((dialect, "TIMESTAMP", "us") for dialect in ("duckdb", "postgresql", "sqlite")),
    ],
)
def test_dates_of_any_resolution_may_be_far(dialect, sql_type, unit):
    near = np.array(["2020-01-10T03:04:05.123456789", "1969-12-31T23:59:59.5"], "M8[ns]")
    far = np.array(["9999-12-31", "1500-06-01"][: 2 * (unit != "ns")], f"M8[{unit}]")
    dates = np.concatenate([near.astype(far.dtype), far])
    values = scored(dialect, of_times("naive"), sql_type, dates.astype(str))
    np.testing.assert_allclose(values, expected(of_times("naive"), dates), rtol=1e-14)


@pytest.mark.parametrize(
    ("kind", "sql_type", "literal", "entry"),
    [
        ("zoned", "pg_temp.instant", "2020-01-09 12:00+03", pd.Timestamp("2020-01-09 09:00Z")),
        ("duration", "pg_temp.span", "3 days 02:00", pd.Timedelta(hours=74)),
    ],
)
def test_a_domain_of_times_is_read_as_its_base(kind, sql_type, literal, entry):
    values = scored("postgresql", of_times(kind), sql_type, [literal])
    assert np.array_equal(values, expected(of_times(kind), [entry]))


@pytest.mark.parametrize("dialect", ["duckdb", "postgresql"])
def test_a_time_of_day_and_an_endless_date_give_null(dialect):
    assert np.isnan(scored(dialect, of_times("naive"), "TIME", ["12:00"])).all()
    assert np.isnan(scored(dialect, of_times("naive"), "DATE", ["infinity"])).all()


def test_sqlite_reads_each_way_to_write_an_offset():
    clocks = ["12:00", "12:00:30", "12:00:30.25", "12:00:30,25"]
    zones = ["", "Z", "+01:00", "+01", "-03", "+0530", "-0930", " +0100"]
    stamps = [f"2020-01-20{gap}{clock}{zone}" for gap in "T " for clock in clocks for zone in zones]
    instants = [pd.to_datetime(stamp.replace(",", "."), utc=True) for stamp in stamps]
    values = scored("sqlite", of_times("zoned"), "TEXT", stamps)
    assert np.array_equal(values, expected(of_times("zoned"), instants))
