"""Every part of the general problem, against a CVXPY model that shares no code with it."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import eval_hermitenorm, xlogy

import socpkern as sk
from socpkern.problem._smooth_losses import SmoothedLoss
from tests.helpers import open_gap

pytestmark = open_gap

SIGMA, CELLS, BOX = 0.8, 30, sk.Box(-1.5, 1.5)
KERNEL = sk.Gaussian(SIGMA)
RNG = np.random.default_rng(1)
X = np.sort(RNG.uniform(-1.5, 1.5, 25))
Y = X + np.sin(3 * X) + 0.3 * RNG.standard_normal(25)
WEIGHTS = RNG.uniform(0.2, 2.0, 25)
VERTICES = np.linspace(-1.5, 1.5, CELLS + 1)
NODES, MASSES = np.polynomial.legendre.leggauss(20)
F_0 = np.array([-0.7, 0.4]), np.array([-1.0, 1.5])  # centres and coefficients


def gram(x, r, y, s):
    z = (x[:, None] - y) / SIGMA
    return (-1) ** r * eval_hermitenorm(r + s, z) * np.exp(-(z**2) / 2) / SIGMA ** (r + s)


def joint_gram(sets):
    """Return the Gram matrix of {name: (points, order)}, and each name's rows."""
    ends = np.cumsum([len(points) for points, _ in sets.values()])
    rows = {
        name: slice(end - len(members[0]), end)
        for (name, members), end in zip(sets.items(), ends, strict=True)
    }
    return np.block([[gram(*a, *b) for b in sets.values()] for a in sets.values()]), rows


SETS = {"data": (X, 0), 0: (VERTICES, 0), 1: (VERTICES, 1), 2: (VERTICES, 2)}
SETS |= {"f_0": (F_0[0], 0), "nodes": (NODES, 0)}
GRAM, ROWS = joint_gram(SETS)
VALUES, VECTORS = np.linalg.eigh(GRAM)
ALL = (VECTORS * np.sqrt(np.abs(VALUES)))[:, VALUES > 1e-11]
FEATURES = {name: ALL[rows] for name, rows in ROWS.items()}


def tightened(phi, order, level=0.0):
    eta = (
        (3.0 / CELLS) ** 2
        / 8
        * math.sqrt(math.prod(range(2 * order + 3, 0, -2)))
        / SIGMA ** (order + 2)
    )
    return eta * cp.norm(phi) <= FEATURES[order] @ phi + level


def mean(values):
    return WEIGHTS @ values / WEIGHTS.sum()


def pinball(level):
    return lambda e: cp.maximum(level * e, (level - 1) * e)


def optimum(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)


def check(expected, y=Y, **statement):
    problem = sk.Problem(X, y, kernel=KERNEL, sample_weight=WEIGHTS, **statement)
    solution = problem.solve(sk.VertexGrid(CELLS), rank_tol=1e-12)
    assert solution.report.objective == pytest.approx(expected, abs=1e-6)
    # The tightened optimum is above the true one, so it checks every lower bound too.
    for rank_tol in (1e-2, "auto"):
        assert problem.solve(rank_tol=rank_tol).report.lower_bound <= expected + 1e-8
    assert problem.solve().report.gap <= 1e-3
    return solution


def unknowns(count=1):
    return cp.Variable((ALL.shape[1], count)), cp.Variable(count)


@pytest.mark.parametrize(
    ("loss", "formula"),
    [
        (sk.SquaredLoss(), cp.square),
        (sk.PinballLoss(0.2), pinball(0.2)),
        (sk.AbsoluteLoss(), cp.abs),
        (sk.HuberLoss(0.3), lambda e: cp.huber(e, 0.3) / 2),
        (sk.EpsilonInsensitiveLoss(0.2), lambda e: cp.pos(cp.abs(e) - 0.2)),
        (sk.HingeLoss(), lambda e: cp.pos(1 - cp.multiply(np.sign(Y), np.sign(Y) - e))),
    ],
    ids=lambda value: type(value).__name__,
)
def test_losses(loss, formula):
    (w, b), y = unknowns(), np.sign(Y) if isinstance(loss, sk.HingeLoss) else Y
    objective = mean(formula(y - FEATURES["data"] @ w[:, 0] - b)) + 1e-2 * cp.sum_squares(w)
    expected = optimum(objective, [tightened(w[:, 0], 1)])
    check(
        expected,
        y,
        loss=loss,
        regularizer=sk.Regularizer(1e-2),
        constraints=[sk.Constraint(1, BOX)],
    )


COUNTS, AMOUNTS = np.round(np.exp(Y)), np.exp(Y)


def tweedie(p):
    y = COUNTS
    return 2 * cp.multiply(y, cp.exp(-p / 2)) + 2 * cp.exp(p / 2) - 4 * np.sqrt(y)


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize(
    ("loss", "y", "formula"),
    [
        (sk.LogisticLoss(), Y > 0, lambda p: cp.logistic(p) - cp.multiply(Y > 0, p)),
        (
            sk.PoissonLoss(),
            COUNTS,
            lambda p: cp.exp(p) - cp.multiply(COUNTS, p + 1) + xlogy(COUNTS, COUNTS),
        ),
        (sk.GammaLoss(), AMOUNTS, lambda p: cp.exp(Y - p) - 1 - Y + p),
        (sk.TweedieLoss(1.5), COUNTS, tweedie),
        (
            SmoothedLoss(sk.PinballLoss(0.8), 0.1),
            Y,
            lambda p: 0.3 * (Y - p) + cp.norm(cp.vstack([Y - p, 0.1 + 0 * Y]), axis=0) / 2,
        ),
    ],
    ids=["logistic", "Poisson", "gamma", "Tweedie", "smooth pinball"],
)
def test_smooth_losses(loss, y, formula, trend):
    (w, b), slope = unknowns(), cp.Variable() if trend else 0.0
    objective = mean(formula(FEATURES["data"] @ w[:, 0] + b + slope * X)) + 1e-2 * cp.sum_squares(w)
    expected = optimum(objective, [tightened(w[:, 0], 1, slope)])
    statement = {"regularizer": sk.Regularizer(1e-2), "constraints": [sk.Constraint(1, BOX)]}
    check(expected, 1.0 * y, loss=loss, trend=trend, **statement)


def test_a_smooth_loss_beside_one_with_a_kink():
    w, b = unknowns(2)
    first, second = (FEATURES["data"] @ w[:, q] + b[q] for q in range(2))
    loss = mean(cp.exp(Y - first) - 1 - Y + first) + mean(cp.abs(Y - second))
    rows = [tightened(w[:, 1] - w[:, 0], 0, b[1] - b[0])]
    check(
        optimum(loss + 1e-2 * cp.sum_squares(w), rows),
        np.column_stack([AMOUNTS, Y]),
        loss=[sk.GammaLoss(), sk.AbsoluteLoss()],
        regularizer=sk.Regularizer(1e-2),
        constraints=[sk.Constraint(0, BOX, W=[-1, 1], U=[-1, 1])],
    )


def two_quantiles(w, b):
    fits = [Y - FEATURES["data"] @ w[:, q] - b[q] for q in range(2)]
    loss = mean(pinball(0.25)(fits[0])) + mean(pinball(0.75)(fits[1]))
    return loss, [tightened(w[:, 1] - w[:, 0], 0, b[1] - b[0]), tightened(-w[:, 0], 2)]


TWO_QUANTILES = {
    "loss": [sk.PinballLoss(0.25), sk.PinballLoss(0.75)],
    "constraints": [
        sk.Constraint(0, BOX, W=[-1, 1], U=[-1, 1]),
        sk.Constraint(-sk.partial(2), BOX, W=[1, 0]),
    ],
}


@pytest.mark.parametrize(
    ("regularizer", "bounds"),
    [
        (sk.Regularizer(1e-2, 0.3), lambda w, b: []),
        (sk.Regularizer(norm_bound=1.5), lambda w, b: [cp.norm(w, "fro") <= 1.5]),
        (
            sk.Regularizer(norm_bound=1.0, per_function=True),
            lambda w, b: [cp.norm(w, axis=0) <= 1.0],
        ),
        (sk.Regularizer(1e-2, bias_bound=0.2), lambda w, b: [cp.norm(b) <= 0.2]),
        (
            sk.Regularizer(1e-2, 0.1, norm_bound=1.0, bias_bound=0.2),
            lambda w, b: [cp.norm(w, "fro") <= 1.0, cp.norm(b) <= 0.2],
        ),
    ],
)
def test_regularizers(regularizer, bounds):
    w, b = unknowns(2)
    loss, rows = two_quantiles(w, b)
    penalty = regularizer.lambda_f * cp.sum_squares(w) + regularizer.lambda_b * cp.sum_squares(b)
    check(optimum(loss + penalty, rows + bounds(w, b)), regularizer=regularizer, **TWO_QUANTILES)


@pytest.mark.parametrize(
    ("bias_set", "bounds"),
    [
        (sk.BiasSet(0, 0), lambda b: [b == 0]),
        (sk.BiasSet([0.1, -np.inf], [np.inf, 0.2]), lambda b: [b[0] >= 0.1, b[1] <= 0.2]),
        (
            sk.BiasSet(A=[[1, -1], [1, 1]], c=[-2, -1]),
            lambda b: [b[1] - b[0] >= 2, cp.sum(b) <= -1],
        ),
    ],
)
def test_bias_sets(bias_set, bounds):
    w, b = unknowns(2)
    loss, rows = two_quantiles(w, b)
    expected = optimum(loss + 1e-2 * cp.sum_squares(w), rows + bounds(b))
    check(expected, regularizer=sk.Regularizer(1e-2), bias_set=bias_set, **TWO_QUANTILES)


def ridge(w, b):
    return mean(cp.square(Y - FEATURES["data"] @ w[:, 0] - b[0])) + 1e-2 * cp.sum_squares(w)


@pytest.mark.parametrize(("order", "sign"), [(0, 1), (0, -1), (1, 1)])
def test_f_0_and_b_0(order, sign):
    w, b = unknowns()
    phi, U = sign * (w[:, 0] - F_0[1] @ FEATURES["f_0"]), sign * (order == 0)
    expected = optimum(ridge(w, b), [tightened(phi, order, U * b[0] - 0.05)])
    f_0, operator = sk.KernelExpansion(KERNEL, *F_0), 2.0 * sign * sk.partial(order)
    constraint = sk.Constraint(operator, BOX, U=[2.0 * U], b_0=0.1, f_0=f_0)
    check(expected, regularizer=sk.Regularizer(1e-2), constraints=[constraint])


def test_a_bias_that_only_constraints_use():
    """The second bias is a penalised bound on the slope."""
    w, b = cp.Variable((ALL.shape[1], 1)), cp.Variable(2)
    expected = optimum(ridge(w, b) + 0.1 * cp.sum_squares(b), [tightened(-w[:, 0], 1, b[1])])
    constraints = [sk.Constraint(1, BOX, W=[-1], U=[0, 1])]
    check(
        expected,
        regularizer=sk.Regularizer(1e-2, 0.1),
        intercepts=[[1, 0]],
        constraints=constraints,
    )


def test_equalities():
    w, b = unknowns()
    f = w[:, 0]
    rows = [FEATURES[0][[5, 20]] @ f + b[0] == [-1.0, 0.7], FEATURES[1][15] @ f == 1.5]
    rows += [MASSES @ (FEATURES["nodes"] @ f + b[0]) == -0.1, tightened(f, 1)]
    constraints = [
        sk.Equality(0, VERTICES[[5, 20]], [-1.0, 0.7], U=[1]),
        sk.Equality(1, 0.0, 1.5),
        sk.IntegralEquality(sk.Box(-1, 1), -0.1, U=[1]),
        sk.Constraint(1, BOX),
    ]
    solution = check(
        optimum(ridge(w, b), rows), regularizer=sk.Regularizer(1e-2), constraints=constraints
    )
    assert MASSES @ solution.predict(NODES)[:, 0] == pytest.approx(-0.1, abs=1e-8)


def test_a_trend_is_inside_the_shapes():
    (w, b), slope = unknowns(), cp.Variable()
    objective = mean(cp.square(Y - FEATURES["data"] @ w[:, 0] - b[0] - slope * X))
    rows = [tightened(w[:, 0], 1, slope), tightened(-w[:, 0], 0, 0.8 - b[0] - slope * VERTICES)]
    constraints = [sk.Constraint(1, BOX), sk.Constraint(0, BOX, W=[-1], U=[-1], b_0=-0.8)]
    expected = optimum(objective + 1e-2 * cp.sum_squares(w), rows)
    check(expected, regularizer=sk.Regularizer(1e-2), trend="linear", constraints=constraints)


def test_the_papers_literal_program():
    centres, half = (VERTICES[1:] + VERTICES[:-1]) / 2, np.array([1.5 / CELLS])
    G, rows = joint_gram({"data": (X, 0), 0: (centres, 0), 1: (centres, 1)})
    root = np.linalg.cholesky(G + 1e-4 * np.eye(len(G))).T
    A, b = cp.Variable((len(G), 2)), cp.Variable(2)

    def ball_rule(a, order, level):
        inner = gram(np.zeros(1), order, np.r_[0.0, half], order)[0]
        return (
            math.sqrt(2 * (inner[0] - inner[1])) * cp.norm(root @ a) <= G[rows[order]] @ a + level
        )

    loss = sum(
        mean(pinball(t)(Y - G[rows["data"]] @ A[:, q] - b[q])) for q, t in enumerate((0.25, 0.75))
    )
    shapes = [ball_rule(A[:, 1] - A[:, 0], 0, b[1] - b[0]), ball_rule(A[:, 0], 1, 0.0)]
    expected = optimum(loss + 1e-2 * cp.sum_squares(root @ A) + 1e-3 * cp.sum_squares(b), shapes)
    constraints = [TWO_QUANTILES["constraints"][0], sk.Constraint(1, BOX, W=[1, 0])]
    statement = {**TWO_QUANTILES, "constraints": constraints, "sample_weight": WEIGHTS}
    problem = sk.Problem(X, Y, kernel=KERNEL, regularizer=sk.Regularizer(1e-2, 1e-3), **statement)
    report = problem.solve(sk.BallGrid(CELLS), rank_tol=0, epsilon=1e-4).report
    assert (report.objective, report.rank) == (pytest.approx(expected, abs=1e-6), len(G))
