"""Which engine takes a statement."""

from socpkern.engines._engine import Engine
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement

_NEEDS_NUMBERS = (
    "special values, text, categories and missing values in X cannot be combined with trend, "
    "norm_bound, bias_bound, covering, fit_intercept=False, Integral, derivatives above the "
    "second, or regions other than boxes: leave these out, or give X as numbers without missing "
    "values"
)


def engine_for(statement: Statement, options: Options) -> Engine:
    """Return the spline engine if it accepts the statement, and otherwise the paper's method."""
    # The engines are imported late, as a saved model needs neither them nor Numba.
    from socpkern.engines.spline._engine import SplineEngine

    engine: Engine = SplineEngine(options)
    if not engine.accepts(statement):
        engine = covering_engine(options)
        if not engine.accepts(statement):
            raise ValueError(_NEEDS_NUMBERS)
    return engine


def covering_engine(options: Options) -> Engine:
    """Return the paper's method."""
    from socpkern.engines.covering._engine import CoveringEngine

    return CoveringEngine(options)
