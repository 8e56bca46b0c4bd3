"""Models as large as a fit may be, with random coefficients, so that no time goes to fitting."""

import copy
import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd

import socpkern as sk
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._factors import Levels, Numbers
from socpkern.kernels.splines._table import Table
from socpkern.problem._functions import Functions
from socpkern.reading._columns import Column


def large_model(n_numeric, n_pairs, n_levels, n_curves, n_knots=20, n_rows=200):
    """Return a quantile model with two text columns, one of them of numerals, and rows for it."""
    rng = np.random.default_rng(0)
    labels = [tuple(sorted(form.format(i) for i in range(n_levels))) for form in ("é {}", "{:06}")]
    factors = [Levels(levels, (1.0 / n_levels,) * (n_levels + 1)) for levels in labels]
    factors += [Numbers(sk.Spline(np.linspace(0, 1, n_knots), 1.0), True)] * n_numeric
    d = len(factors)
    pairs = [(2, 0), *itertools.islice(itertools.combinations(range(2, d), 2), n_pairs - 1)]
    groups = (*((j,) for j in range(d)), *pairs)
    table = Table(tuple(factors), groups, (1.0,) * len(groups)).raw
    size = sum(math.prod(table.raw_shape(group)) for group in groups)
    term = SplineExpansion(table, rng.standard_normal((size, n_curves)))

    estimator = sk.JointQuantileRegressor(np.linspace(0.1, 0.9, n_curves), non_crossing=False)
    estimator.set_params(kernel=sk.Spline([0, 1], 1.0), lambda_f=1.0)
    model = estimator.fit([0.0, 0.5, 1.0], [0.0, 2.0, 1.0])._fitted()
    solution = copy.copy(model.solution)
    solution.functions = Functions(table, (term,), np.zeros((d, n_curves)))
    units = replace(
        model.units,
        x_shift=np.zeros(d),
        x_scale=np.ones(d),
        domain=sk.Box([0] * d, [n_levels - 1] * 2 + [1] * n_numeric),
        labels=tuple(f"v{j}" for j in range(d)),
        known_columns=(
            *(Column("text", levels) for levels in labels),
            *[Column(has_gaps=True)] * (d - 2),
        ),
    )
    vars(estimator)["_model"] = replace(model, units=units, solution=solution, task=None)

    numbers = rng.uniform(-0.1, 1.1, (n_numeric, n_rows))
    numbers[rng.random(numbers.shape) < 0.05] = np.nan
    codes = rng.integers(0, n_levels * 11 // 10, (2, n_rows))
    codes[:, :2] = 0, n_levels - 1
    columns = [[f"é {i}" for i in codes[0]], codes[1], *numbers]
    return estimator, pd.DataFrame(dict(zip(units.labels, columns, strict=True)))
