"""No point of a region needs more than the η of its covering."""

import functools

import numpy as np
import pytest

import socpkern as sk
from socpkern.coverings._cells import grid

KERNELS = [
    sk.Gaussian(0.6),
    sk.Laplacian(0.8),
    *(sk.Matern(0.9, nu) for nu in (1.5, 2.5, 3.5)),
    sk.Periodic(1.7, 0.9),
    sk.Polynomial(4, 0.5),
    3 * sk.Matern(0.7, 1.5) + sk.Gaussian(0.5),
    sk.Additive(sk.Gaussian(0.7)),
]
OPERATORS = [
    *(sk.partial(order) for order in range(4)),
    sk.partial(2) - 3 * sk.partial(0),
    sk.partial(0, 0),
    sk.partial(1, 0) - 2 * sk.partial(0, 1),
    sk.partial(1, 1),
    sk.partial(0, 1, 0),
]
pairs = pytest.mark.parametrize(
    ("kernel", "operator"),
    [(k, op) for k in KERNELS for op in OPERATORS if op.order <= k.smoothness],
    ids=repr,
)


def box_for(operator, side):
    d = len(operator.terms[0][0])
    return sk.Box(np.full(d, 0.2), 0.2 + side * np.array([1.0, 0.6, 1.4])[:d])


def norms(kernel, operator, points, weights):
    """Return ‖Σ weights[i, m] Φ(points[m])‖ for each i, less the rounding in its square."""
    gram = kernel(points, points, operator, operator)
    squares = np.einsum("im,im->i", weights @ gram, weights)
    return np.sqrt(np.maximum(squares - 1e-13 * gram.max(), 0.0))


@pairs
@pytest.mark.parametrize("side", [0.1, 0.7, 3.0])
def test_a_cell_is_within_eta_of_its_interpolant(kernel, operator, side):
    lower, upper = box_for(operator, side).bounds
    t = np.vstack([np.random.default_rng(0).random((60, len(lower))), np.full(len(lower), 0.5)])
    for degree in (1, 2) if kernel.smoothness >= operator.order + 3 else (1,):
        cell = grid(lower, upper, 1, degree)
        bernstein = [1 - t, t] if degree == 1 else [(1 - t) ** 2, 2 * t * (1 - t), t**2]
        # Convex weights of the rows: the interpolant is then at least the least row.
        convex = np.array(
            [functools.reduce(np.kron, by_axis.T) for by_axis in np.stack(bernstein, axis=1)]
        )
        weights = convex if degree == 1 else convex @ (cell.stencil() @ np.eye(len(cell.points)))
        points = np.vstack([cell.points, lower + t * (upper - lower)])
        needed = norms(kernel, operator, points, np.hstack([weights, -np.eye(len(t))]))
        assert needed.max() <= cell.eta(kernel, operator).min()


@pairs
@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("style", ["coarse", "fine", "recycled", "own"])
def test_each_point_is_within_eta_of_a_centre(kernel, operator, norm, style):
    rng, box = np.random.default_rng(0), box_for(operator, 2.5)
    lower, upper = box.bounds
    samples = rng.uniform(lower, upper, (5, len(lower)))
    covering = {
        "coarse": sk.BallGrid(1, norm),
        "fine": sk.BallGrid(4, norm),
        "recycled": sk.BallGrid(2, norm, recycle=True),
        "own": sk.Balls([lower, upper], [7.0, 6.0], norm),
    }[style]
    balls = covering.mesh_for(box, samples)
    points = np.vstack([rng.uniform(lower, upper, (100, len(lower))), grid(lower, upper, 2).points])
    inside = (
        np.linalg.norm((points[:, None] - balls.points) / balls.axes, norm, axis=2) <= 1 + 1e-12
    )
    assert inside.any(axis=1).all()
    point, ball = np.nonzero(inside)
    both = np.vstack([points, balls.points])
    weights = np.eye(len(both))[point] - np.eye(len(both))[len(points) + ball]
    assert (norms(kernel, operator, both, weights) <= balls.eta(kernel, operator)[ball]).all()


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("radius", [0.01, 0.5, 4.0])
def test_the_gaussian_ball_eta_is_the_supremum(order, radius):
    """For a derivative and a large ball, the supremum is not on the edge."""
    kernel, u = sk.Gaussian(1.0), np.linspace(0.0, radius, 20_001)
    inner = kernel([0.0], u, order, order)[0]
    cover = sk.BallGrid(1).mesh_for(sk.Box(-radius, radius), np.zeros((1, 1)))
    eta = cover.eta(kernel, sk.partial(order))[0]
    assert eta == pytest.approx(np.sqrt(2 * (inner[0] - inner.min())), rel=1e-6)


@pytest.mark.parametrize("degree", [1, 2])
def test_cells_of_unequal_size_each_get_their_own_rows(degree):
    rng, cells = np.random.default_rng(0), grid(np.zeros(2), np.ones(2), 3, degree)
    for _ in range(5):
        chosen = rng.random(len(cells)) < 0.3
        cells = cells[~chosen] + cells[chosen].split(rng.integers(0, 2, chosen.sum()))
    kernel, operator = sk.Gaussian(1.0), sk.partial(0, 0)

    def rows(part):
        values = np.sin(part.points @ [3.1, 7.3])
        return values if degree == 1 else part.stencil() @ values

    together, eta = rows(cells), cells.eta(kernel, operator)
    for i in range(len(cells)):
        alone = cells[[i]]
        match = np.abs(rows(alone)[:, None] - together) < 1e-12
        assert ((match * eta).max(axis=1) >= alone.eta(kernel, operator)).all()
