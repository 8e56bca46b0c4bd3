"""The large steps of large fits: their operations, and their time over that of a matrix product.

    OPENBLAS_NUM_THREADS=1 python -m bench.arithmetic

Products are those of `socpkern._blas`. NumPy's own, and the compiled solvers, are in "the rest".
"""

import collections
import contextlib
import functools
import math
import warnings
from unittest import mock

import numpy as np
from scipy.linalg import get_lapack_funcs

import socpkern as sk
from bench.large import HIGH_RANKS, NAMES, LargeTable, timed
from bench.surfaces import SURFACES
from bench.timing import duration, print_table
from socpkern import _blas
from socpkern.ipm.large import _cholesky
from socpkern.kernels import _ridge_system
from socpkern.kernels.splines._design import CompiledDesign
from socpkern.tuning.terms import _gram

PRODUCTS, FACTORISATIONS, PASSES = STEPS = "matrix products", "factorisations", "passes over rows"


@functools.cache
def rate(precision):
    """Return the operations a second of a large matrix product."""
    matrix = np.ones((2000, 2000), precision)
    return 2 * len(matrix) ** 3 / min(timed(np.dot, matrix, matrix.copy())[1] for _ in range(5))


def of_product(routine, dtype, *arguments):
    sizes = [argument for argument in arguments if type(argument) is int]
    return math.prod(sizes) * {"gemm": 2, "syrk": sizes[0], "trsm": sizes[1]}[routine], dtype.char


def of_factorisation(matrix):
    """Cholesky's factorisation takes as many operations as the inversion of its factor."""
    return len(matrix) ** 3 / 3, matrix.dtype.char


def of_pass(design, vectors):
    """A row has four B-splines in each numeric input of a term, and one level in any other."""
    table = design.table
    entries = sum(
        math.prod(1 if table.factor(j).coding.levels else 4 for j in group)
        for group in table.groups
    )
    return 2 * entries * len(design.points) * len(vectors), "d"


@contextlib.contextmanager
def counting():
    """Yield each step's operations, its seconds, and the seconds that a product would take."""
    totals = collections.defaultdict(lambda: np.zeros(3))

    def counted(step, count, function):
        def call(*arguments, **options):
            result, seconds = timed(lambda: function(*arguments, **options))
            operations, precision = count(*arguments)
            totals[step] += operations, seconds, operations / rate(precision)
            return result

        return call

    def lapack(*arguments):
        return counted(FACTORISATIONS, of_factorisation, get_lapack_funcs(*arguments))

    patches = [(_blas, "_call", counted(PRODUCTS, of_product, _blas._call))]
    patches += [
        (module, "get_lapack_funcs", lapack) for module in (_ridge_system, _gram, _cholesky)
    ]
    for name in ("predict", "raw_sums"):
        patches += [(CompiledDesign, name, counted(PASSES, of_pass, getattr(CompiledDesign, name)))]
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield totals


def row_of(name, model, data):
    with counting() as totals, warnings.catch_warnings(action="ignore", category=sk.GapWarning):
        whole = timed(model.fit, *data)[1]
    cells = dict.fromkeys(STEPS, "") | {
        step: f"{operations / 1e9:.3g}, {duration(seconds)}, {seconds / least:.1f}"
        for step, (operations, seconds, least) in totals.items()
    }
    return [name, *cells.values(), duration(whole - sum(total[1] for total in totals.values()))]


def main():
    sk.precompile()
    print(f"A product does {rate('d') / 1e9:.0f} Gflop/s, or {rate('f') / 1e9:.0f} in single.")
    tables = {name: LargeTable.load(name) for name in NAMES}
    rows = [row_of(name, table.estimator(), table.train) for name, table in tables.items()]
    rows += [row_of(name, SURFACES[name].estimator(), SURFACES[name].load()) for name in HIGH_RANKS]
    print_table(["fit", *STEPS, "the rest"], rows)
    print("\nEach cell: Gflop, time, and that over a large product's time for as many.")


if __name__ == "__main__":
    main()
