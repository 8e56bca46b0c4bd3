"""The data sets and problems that benchmarks and tests share.

Private modules are imported late, so that asv can time whole fits at any revision.
"""

import os
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import socpkern as sk
from socpkern.datasets import load_engel

LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)


class MissingData(NotImplementedError):  # asv skips a benchmark that raises NotImplementedError
    """The data folder is not available."""


def shared_file(name):
    """Return a path in the folder that SOCPKERN_DATA names, or in its data/ folder."""
    if not (folder := os.environ.get("SOCPKERN_DATA")):
        raise MissingData(f"skipped {name}: SOCPKERN_DATA is not set")
    root = Path(folder)
    for path in (root / name, root / "data" / name, root.parent / name):
        if path.exists():
            return path
    raise MissingData(f"skipped {name}: it is not in SOCPKERN_DATA")


def load(name):
    """Return X as (n, d) and y."""
    if name == "engel":
        table = np.column_stack(load_engel())
    else:
        table = np.loadtxt(shared_file(f"{name}.csv"), delimiter=",", skiprows=1)
    return table[:, :-1], table[:, -1]


def available(names):
    """Return the names whose data is at hand, and say which are skipped."""
    with_data = []
    for name in names:
        try:
            load(name)
        except MissingData as reason:
            print(reason)
        else:
            with_data.append(name)
    return with_data


def standardized(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


class Case(NamedTuple):
    name: str
    levels: tuple | None
    shapes: tuple  # of (multi-index, sign)
    bandwidth: float
    lambda_f: float
    cells: int
    rank_tol: float = 1e-8

    @property
    def lambda_b(self):
        return 1e-6 if self.levels else 0.0

    def estimator(self, **changes):
        shapes = [sk.DerivativeBound(sign * sk.partial(*r), lower=0) for r, sign in self.shapes]
        given = {"kernel": sk.Gaussian(self.bandwidth), "lambda_f": self.lambda_f}
        given |= {"constraints": shapes, "lambda_b": self.lambda_b, **changes}
        if self.levels is None:
            return sk.ShapeConstrainedRidge(**given)
        return sk.JointQuantileRegressor(self.levels, **given)

    def fixed(self):
        """Return the estimator's settings for the covering and the basis of `program`."""
        return {"covering": sk.VertexGrid(self.cells), "rank_tol": self.rank_tol}

    def problem(self):
        X, y = map(standardized, load(self.name))
        box, rows = sk.Box(X.min(axis=0), X.max(axis=0)), np.eye(len(self.levels or [0]))
        constraints = [sk.Constraint(r, box, W=sign * W) for r, sign in self.shapes for W in rows]
        constraints += [sk.Constraint(0, box, W=W, U=W) for W in np.diff(rows, axis=0)]
        return sk.Problem(
            X,
            y,
            kernel=sk.Gaussian(self.bandwidth),
            regularizer=sk.Regularizer(self.lambda_f, self.lambda_b),
            loss=self.levels and [sk.PinballLoss(level) for level in self.levels],
            constraints=constraints,
        )

    def program(self):
        return reduced_program(self.problem(), sk.VertexGrid(self.cells), self.rank_tol)

    def solved_programs(self):
        """Return the programs that the adaptive fit hands to the solver, in their order."""
        from socpkern.engines.covering.discretise import _solving

        with mock.patch.object(
            _solving, "StructuredSystem", wraps=_solving.StructuredSystem
        ) as spy:
            self.estimator().fit(*load(self.name))
        return [call.args[0] for call in spy.call_args_list]


def reduced_program(problem, covering, rank_tol):
    """Return the cone program that `problem.solve` would hand to the solver."""
    from socpkern.engines.covering.discretise._discretisation import Discretisation
    from socpkern.problem._options import Options

    options = Options(covering, rank_tol=rank_tol)
    reduced = Discretisation(problem.statement, options, rank_tol, options.max_rank)
    return reduced.assemble(reduced.plan.row_sets(tightened=True)).program


CASES = {
    case.name: case
    for case in (
        Case("mcycle", LEVELS, (), 0.4, 1e-3, 100),
        Case("engel", LEVELS, (((1,), 1), ((2,), -1)), 1.0, 1e-3, 200),
        Case("caution", LEVELS, (), 1.2, 1e-3, 10),
        Case("GAGurine", None, (((1,), -1), ((2,), 1)), 0.8, 1e-4, 200),
        Case("ufc", LEVELS, (), 2.0, 1e-3, 6, rank_tol=1e-4),
        Case("aircraft", LEVELS, (((1,), 1),), 0.2, 1e-5, 200),
    )
}


def synthetic(n_rows, n_inputs=1, seed=0):
    """Return distinct rows of a noisy function that rises in its first input, with a flat part."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2.0, 2.0, (n_rows, n_inputs))
    mean = np.tanh(2.0 * X[:, 0]) + 0.3 * np.sin(X[:, 1:]).sum(axis=1)
    return X, mean + (0.3 + 0.05 * X[:, 0]) * rng.standard_normal(n_rows)
