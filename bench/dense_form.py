"""Non-crossing quantiles in the paper's own finite form, for CVXPY. It shares no code with us."""

import itertools

import numpy as np

EPSILON = 1e-4


def solve_dense_form(X, y, levels, bandwidth, lambda_f, lambda_b, cells):
    """Cover the bounding box with balls, expand over all samples and centres, and solve."""
    import cvxpy as cp

    lower, width = X.min(axis=0), np.ptp(X, axis=0) / cells
    centres = lower + width * (
        np.array(list(itertools.product(range(cells), repeat=X.shape[1]))) + 0.5
    )
    points = np.vstack([X, centres])
    gram = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / (2 * bandwidth**2))
    values, vectors = np.linalg.eigh(gram + EPSILON * np.eye(len(points)))
    root = vectors * np.sqrt(values) @ vectors.T
    eta = np.sqrt(2 - 2 * np.exp(-(width @ width) / (8 * bandwidth**2)))

    A, b = cp.Variable((len(points), len(levels))), cp.Variable(len(levels))
    objective = lambda_f * cp.sum_squares(root @ A) + lambda_b * cp.sum_squares(b)
    for q, level in enumerate(levels):
        residuals = y - gram[: len(y)] @ A[:, q] - b[q]
        objective += cp.sum(cp.pos(residuals) + (level - 1) * residuals) / len(y)
    rows = []
    for q in range(len(levels) - 1):
        step = A[:, q + 1] - A[:, q]
        rows.append(eta * cp.norm(root @ step) <= gram[len(y) :] @ step + b[q + 1] - b[q])
    return cp.Problem(cp.Minimize(objective), rows).solve(solver=cp.CLARABEL, max_threads=1)
