"""With a fault in the fit's own rows and proof, `verify` still finds what dense sampling finds."""

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from socpkern.engines.spline import _groups, _states
from socpkern.engines.spline.proof import _final_check
from socpkern.kernels.splines._cubics import Cubics

R = sk.ShapeConstrainedRidge


@pytest.fixture
def verified_fits():
    """These fits are meant to be wrong, so the fixture that verifies every fit is left out."""


def curve():
    """Return a fit, rows to sample it at, and the values there that must not be negative."""
    x = np.linspace(0, 1, 200)
    kernel = sk.Spline(np.linspace(0, 1, 9), 0.3)
    model = R([sk.Increasing()], kernel=kernel, lambda_f=1e-6).fit(x, x + np.sin(9 * x))
    return model, np.linspace(0, 1, 20_001)[:, None], model.derivative


def table():
    """The data fall with a where b is missing or large, and the fit has the pair to follow them."""
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 600))
    b[:100] = np.nan
    y = a * np.where(np.isnan(b), -2.0, 2.0 - 3.0 * b) + 0.05 * rng.standard_normal(600)
    model = R([sk.Increasing("a")], interactions=[("a", "b")])
    model.fit(pd.DataFrame({"a": a, "b": b}), y)
    grid = np.meshgrid(np.linspace(0, 1, 200), np.append(np.linspace(0, 1, 200), np.nan))

    def slopes(rows):
        rows = np.where(np.isinf(rows), np.nan, rows)  # as a witness has a missing value
        return model.derivative(pd.DataFrame(rows, columns=["a", "b"]), feature="a")

    return model, np.reshape(grid, (2, -1)).T, slopes


# Each fault takes a function of the fit, and returns what stands in for it.


def values_for_coefficients(blossom):
    def wrong(self, piece, arguments, order):
        return blossom(self, piece, 0 * arguments + arguments.mean(axis=1, keepdims=True), order)

    return wrong


def a_weight_too_large(blossom):
    def wrong(self, piece, arguments, order):
        values, sizes = blossom(self, piece, arguments, order)
        return values * np.array([[1.0], [1.0], [1.0], [1.02]]), sizes

    return wrong


def half_the_region(subintervals):
    return lambda self, lower, upper: subintervals(self, lower, 0.5 * (lower + upper))


def without_the_missing_value(init):
    def wrong(self, *arguments):
        init(self, *arguments)
        self.upper = np.nextafter(self.upper, -np.inf)  # so that no column seems to be left free

    return wrong


def without_the_pairs(grow):
    def wrong(self):
        self.links = [link for link in self.links if len(link.nodes) == 1]
        self.inputs, self.orders = self.inputs[:1], {j: self.orders[j] for j in self.inputs[:1]}
        grow(self)

    return wrong


def changed(name, change):
    def fault(init):
        def wrong(self, *arguments):
            init(self, *arguments)
            setattr(self, name, change(getattr(self, name)))

        return wrong

    return fault


def stored_wrongly_and_not_checked(unproven):
    def wrong(statement, functions, *others):
        functions.terms[0].coefficients[4] += 1e-3
        return []

    return wrong


FAULTS = {
    "a blossom at the middle": (curve, Cubics, "blossom", values_for_coefficients),
    "a wrong blossom": (curve, Cubics, "blossom", a_weight_too_large),
    "dropped subintervals": (curve, Cubics, "subintervals", half_the_region),
    "a dropped state": (table, _states.Forest, "__init__", without_the_missing_value),
    "dropped pairs": (table, _states.Forest, "_grow", without_the_pairs),
    "a flipped sign": (curve, _groups.Group, "__init__", changed("W", np.negative)),
    "a lowered bound": (table, _groups.Group, "__init__", changed("b_0", lambda b: b - 1e-2)),
    "a proof that passes all": (curve, _final_check, "unproven", stored_wrongly_and_not_checked),
}


@pytest.mark.parametrize("fit", [curve, table])
def test_without_a_fault_both_agree_that_the_shape_holds(fit):
    model, rows, slopes = fit()
    assert slopes(rows).min() >= 0.0 and model.verify().holds


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(name, monkeypatch):
    fit, owner, attribute, fault = FAULTS[name]
    monkeypatch.setattr(owner, attribute, fault(getattr(owner, attribute)))
    if fault is values_for_coefficients:  # the fit's proof looks at other points than its rows
        monkeypatch.setattr(_final_check, "unproven", lambda *_: [])
    model, rows, slopes = fit()
    assert slopes(rows).min() < 0.0, "this fault no longer does harm: plant it elsewhere"
    outcome = model.verify()  # with the fault still in place
    assert outcome.holds is False
    assert slopes(outcome.witness[None])[0] == pytest.approx(outcome.margin, rel=1e-6)
