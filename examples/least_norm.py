"""The function of least norm through three points that stays above a floor.

It is the first example of Aubin-Frankowski and Szabó, "Handling Hard Affine SDP Shape Constraints
in RKHSs" (JMLR 2022). The kernel is exp(−5|x − x′|), and the optimum's norm is 1.5446.
"""

import numpy as np
from matplotlib import pyplot

from socpkern import Box, Constraint, Equality, Laplacian, Problem, Regularizer

X, Y = [0.0, 0.5, 1.0], [0.0, 1.5, 0.0]


def solve(floor=0.5):
    """The equalities make the loss zero, so the objective is the squared norm."""
    constraints = [Equality(0, X, Y), Constraint(0, Box(0.2, 0.8), b_0=floor)]
    given = {"kernel": Laplacian(0.2), "regularizer": Regularizer(1.0), "constraints": constraints}
    return Problem(X, Y, intercepts=np.zeros((1, 0)), **given).solve(gap_tol=1e-2)


def main(path="least_norm.png"):
    grid, solution = np.linspace(0, 1, 1001), solve()
    norm, least = solution.function().norm, solution.report.lower_bound**0.5
    figure, ax = pyplot.subplots(layout="constrained")
    ax.fill_between([0.2, 0.8], 0.0, 0.5, color="0.87", label="forbidden")
    ax.plot(grid, solve(floor=0.0).predict(grid), "--", label="without the floor")
    ax.plot(grid, solution.predict(grid), label=f"norm {norm:.4f}; none is below {least:.4f}")
    ax.plot(X, Y, "ko")
    ax.set(xlabel="x", ylabel="f(x)")
    ax.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
