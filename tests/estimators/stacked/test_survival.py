import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid, trapezoid

import socpkern as sk
from bench.stacked import simulations
from bench.stacked.simulations import BASE, SHAPES, STEPS, linear_times
from socpkern.estimators.stacked._concordance import concordance
from socpkern.model.stacked._times import Spells


def rng(seed=0):
    return np.random.default_rng(seed)


def kaplan_meier(time, event, entry, times):
    ends, counts = np.unique(time[event], return_counts=True)
    at_risk = (((entry < ends[:, None]) | (entry == 0)) & (time >= ends[:, None])).sum(axis=1)
    return np.append(1.0, np.cumprod(1.0 - counts / at_risk))[np.searchsorted(ends, times, "right")]


@pytest.mark.parametrize("options", [{}, {"is_late": True}, {"spacing": 0.1}], ids=str)
def test_linear_effects_agree_with_cox(options):
    regression = pytest.importorskip("statsmodels.duration.hazard_regression")
    X, time, event, entry = linear_times(rng(), 2000, **options)
    theirs = regression.PHReg(time, X, event, entry if entry.any() else None, ties="efron").fit()
    model = sk.ShapeConstrainedSurvival(SHAPES, interactions=0).fit(X, time, event, entry)
    contrasts = model.contrast(STEPS, BASE)
    np.testing.assert_allclose(contrasts[:, 0], theirs.params, atol=0.08)
    np.testing.assert_allclose(contrasts[2, 1:], theirs.conf_int()[2], atol=0.03)


def test_twice_the_pieces_move_no_hazard_ratio():
    data = linear_times(rng(), 600)
    fits = (sk.ShapeConstrainedSurvival(SHAPES, time_pieces=count).fit(*data) for count in (24, 48))
    assert np.abs(np.subtract(*(fit.contributions(STEPS, BASE) for fit in fits))).max() < 0.02


def test_crossing_hazards_are_recovered():
    model = sk.ShapeConstrainedSurvival().fit(*simulations.crossing_times(rng(), 2000))
    arms, times = pd.DataFrame({"arm": ["a", "b"], "noise": 0.0}), np.linspace(0.05, 2, 20)
    assert np.abs(model.predict_survival(arms, times) - np.exp([-times, -(times**2)])).max() < 0.04
    early, late = model.contrast(arms[1:], arms[:1], at=[0.15, 1.2])
    assert early[2] < 0.0 < late[1]


@pytest.mark.parametrize(
    "record",
    [
        lambda life: life,
        lambda life: life**3,  # a hazard that is infinite at 0
        lambda life: np.expm1(3 * life),  # it falls by seven decades
        lambda life: np.where(life == life.max(), 1e5, life),
        lambda life: 100 + life,  # no event for a long time
        lambda life: np.ceil(3 * life),  # a third of those at risk tie
        lambda life: np.floor(3 * life),  # many events at time 0
        lambda life: 1e-9 * life,
        lambda life: 1e12 * life,
    ],
)
def test_without_columns_the_curve_is_kaplan_and_meiers(record):
    life, end = rng().exponential(size=1500), rng(1).uniform(0, 6, 1500)
    time, event = record(np.minimum(life, end)), life < end
    times = np.quantile(time[time > 0], [0.05, 0.2, 0.5, 0.8, 0.95], method="lower")
    model = sk.ShapeConstrainedSurvival().fit(np.zeros(1500), time, event)
    expected = kaplan_meier(time, event, np.zeros(1500), times)
    np.testing.assert_allclose(model.predict_survival([0], times)[0], expected, atol=0.03)


@pytest.mark.parametrize("clock", [np.sqrt, lambda t: np.expm1(4 * t), lambda t: 100 + t])
def test_hazard_ratios_do_not_depend_on_the_clock(clock):
    X, time, event, _ = linear_times(rng(), 600)
    fits = (sk.ShapeConstrainedSurvival(SHAPES).fit(X, y, event) for y in (time, clock(time)))
    assert np.abs(np.subtract(*(fit.contributions(STEPS, BASE) for fit in fits))).max() < 0.1


def test_times_that_differ_by_rounding_are_tied():
    X, time, event, _ = linear_times(rng(), 200, spacing=0.3)
    rounded = (time + np.arange(200)) - np.arange(200)
    assert len(set(rounded)) > 2 * len(set(time))
    fits = (sk.ShapeConstrainedSurvival().fit(X, y, event) for y in (time, rounded))
    np.testing.assert_allclose(*(fit.predict(X) for fit in fits), rtol=1e-6)


def test_rows_that_all_enter_late_give_the_survival_from_the_first_entry():
    entry = rng().uniform(60, 70, 1500)
    time, times = entry + 10 * rng(1).exponential(size=1500), np.array([0, 60, 70, 90])
    model = sk.ShapeConstrainedSurvival().fit(np.zeros(1500), time, entry=entry)
    expected = np.exp(-np.maximum(times - 60, 0) / 10)
    np.testing.assert_allclose(model.predict_survival([0], times)[0], expected, atol=0.04)
    assert model.predict([0])[0] == pytest.approx(70, abs=1.0)


@pytest.mark.parametrize("seed", range(3))
def test_curves_never_rise_and_a_monotone_column_orders_them(seed):
    """The data's hazards cross, which the shape forbids."""
    x = rng(seed).uniform(0, 1, 400)
    time = rng(seed + 9).exponential(size=400) ** (1.5 - x)
    model = sk.ShapeConstrainedSurvival([sk.Increasing()], interactions=[(0, "time")]).fit(x, time)
    times = np.append(np.linspace(0, 1.5 * time.max(), 300), 1 + 2.3e-16 * np.arange(50))
    times, grid = np.sort(times), np.linspace(-0.2, 1.2, 40)
    curves = model.predict_survival(grid, times)
    assert (curves[:, 0] == 1.0).all()
    assert curves.min() >= 0.0 >= max(np.diff(curves, axis=1).max(), np.diff(curves, axis=0).max())
    assert np.diff(model.predict_hazard(grid, times), axis=0).min() >= 0.0
    assert np.diff(model.predict(grid)).max() <= 0.0
    np.testing.assert_array_equal(model.predict_survival(grid, times[::-1]), curves[:, ::-1])


def test_the_hazard_the_survival_and_the_mean_agree():
    X, time, event = simulations.crossing_times(rng(), 500)
    model = sk.ShapeConstrainedSurvival(interactions=[("arm", "time")]).fit(X, time, event)
    times = np.linspace(0, time.max(), 1000)
    curves, hazards = model.predict_survival(X[:5], times), model.predict_hazard(X[:5], times)
    integrals = cumulative_trapezoid(hazards, times, initial=0.0)
    np.testing.assert_allclose(curves, np.exp(-integrals), atol=5e-4)
    np.testing.assert_allclose(model.predict(X[:5]), trapezoid(curves, times), rtol=5e-4)
    later = model.predict_survival(X[:5], time.max() + 1.0)[:, 0]
    np.testing.assert_allclose(later, curves[:, -1] * np.exp(-hazards[:, -1]))


def test_shapes_bind_time_only_by_its_name():
    load = rng().uniform(0, 1, 1500)
    flaw, wear = rng(1).exponential(size=(2, 1500)) / np.exp(load)
    life, times = np.minimum(50 * flaw**2, 8 * wear**0.25), np.linspace(0, 12, 400)
    bathtub = sk.ShapeConstrainedSurvival([sk.Increasing(), sk.UShaped("time")]).fit(load, life)
    steps, turn = np.diff(bathtub.predict_hazard([0.5], times)[0]), bathtub.turning_points_["time"]
    assert 1.0 < turn < 3.5
    assert steps[times[1:] <= turn].max() < 0.0 <= steps[times[:-1] >= turn].min()
    assert bathtub.verify(sk.Increasing()).holds
    assert bathtub.verify(sk.Increasing("time")).holds is False
    rising = sk.ShapeConstrainedSurvival([sk.Increasing("time", on=sk.Between("time", 1.0))])
    steps = np.diff(rising.fit(load, life).predict_hazard([0.5], times)[0])
    assert steps[0] < 0.0 <= steps[times[:-1] >= 1.0].min()


def test_all_ways_to_give_the_times_agree():
    X, time, event, _ = linear_times(rng(), 100, spacing=0.125)
    records = np.rec.fromarrays([event, time], names="status,days")
    ways = [(records,), (records[["days", "status"]],), (time.tolist(), event.astype(int))]
    ways.append((pd.Series(pd.to_timedelta(time, "D")), pd.Series(event, dtype="boolean")))
    model = sk.ShapeConstrainedSurvival().fit(X, time, event)
    for way in ways:
        assert sk.ShapeConstrainedSurvival().fit(X, *way).score(X, *way) == model.score(X, *ways[0])
    np.testing.assert_array_equal(
        model.predict_survival(X, pd.to_timedelta([12], "h")), model.predict_survival(X, 0.5)
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_concordance_counts_every_comparable_pair(seed):
    predicted, time, wait, event = rng(seed).integers(0, [[5], [9], [12], [2]], (4, 70))
    entry, weights = np.maximum(time - wait, 0), rng(seed).uniform(0, 2, 70)
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    is_at_risk = (entry < time[:, None]) | (entry == 0)
    pairs = np.outer(weights * event, weights) * (outlasts & is_at_risk)
    expected = np.average(0.5 + 0.5 * np.sign(predicted - predicted[:, None]), weights=pairs)
    spells = Spells(1.0 * time, event == 1, 1.0 * entry)
    assert concordance(predicted, spells, weights) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [1, -2, 3, 4]}, "y has a negative time in row 1"),
        ({"y": [1, np.inf, 3, 4]}, "y contains inf"),
        ({"y": [0, 0, 0, 0]}, "no row is ever at risk"),
        ({"y": pd.date_range("2020", periods=4)}, "y holds dates"),
        ({"y": np.zeros(4, "f8,f8")}, "a boolean event and a time"),
        ({"y": np.ones(4, "?,f8")}, "leave out event"),
        ({"entry": [0, 0, 3.5, 0]}, "entry is after the time in row 2"),
        ({"entry": [0, -1, 0, 0]}, "entry has a negative time"),
        ({"event": [0, 0, 0, 0]}, "there is no event"),
        ({"event": [0, 1, 0, 0], "sample_weight": [1, 0, 1, 1]}, "there is no event"),
        ({"event": [1, 2, 2, 1]}, "coded as 1 and 2"),
        ({"event": [0, 1, 2, 1]}, "it holds 0, 1, 2"),
        ({"event": ["dead", "alive"] * 2}, "it holds text"),
        ({"event": [1, None, 0, 1]}, "event contains NaN"),
        ({"event": [1, 0]}, "X has 4 rows, but event has 2"),
        ({"X": pd.DataFrame({"time": [1, 2, 3, 4]})}, 'column named "time"'),
        ({"X": pd.Series([1, 2, 3, 4], name="time")}, 'column named "time"'),
    ],
)
def test_bad_spells_are_named(changes, message):
    arguments = {"X": [1, 2, 3, 4], "y": [1, 2, 3, 4], "event": [1, 0, 1, 1]} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        sk.ShapeConstrainedSurvival().fit(**arguments)


def test_what_could_be_misread_is_not():
    X, time = pd.DataFrame({"load": [1, 2, 3, 4]}), pd.Series([4, 2, 3, 1])
    with pytest.warns(UserWarning, match="event.* order"):
        sk.ShapeConstrainedSurvival().fit(X, time, (time < 4)[::-1])
    with pytest.raises(ValueError, match=r"Between\('time', lower, upper\)"):
        sk.ShapeConstrainedSurvival([sk.Increasing("time", on=sk.Box(1, 2))]).fit(X, time)


def test_bad_times_to_predict_are_named():
    model = sk.ShapeConstrainedSurvival(extrapolation="raise").fit([1, 2, 3, 4], [1, 2, 3, 4])
    for times, message in [(-1, "negative"), ([[1]], "a list of times"), (5, "outside the domain")]:
        for predict in model.predict_survival, model.predict_hazard:
            with pytest.raises(ValueError, match=message):
                predict([2], times)
    with pytest.raises(TypeError, match="give times="):
        model.to_c()
