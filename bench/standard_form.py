"""A structured program as the sparse matrices that general solvers take."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from socpkern.ipm._program import lay_out_variables


class StandardForm(NamedTuple):
    """min ½xᵀPx + qᵀx + constant, with b − Ax in {0}^zero × R₊^nonneg × second-order cones."""

    P: sparse.csc_matrix
    q: np.ndarray
    A: sparse.csc_matrix
    b: np.ndarray
    zero: int
    nonneg: int
    soc: list
    constant: float


def _selector(links, width, n):
    S = sparse.lil_matrix((width, n))
    for column, run, coefficient in links:
        for i in range(run.size):
            S[column + i, run.start + i] += coefficient
    return S.tocsr()


def standard_form(program, lifted=False):
    """Write out the program.

    With `lifted`, differences of functions and values at repeated inputs become variables of their
    own. That makes the matrices sparser and the program larger; some solvers prefer each.
    """
    n = int(lay_out_variables(program)[0][-1])
    ridge, q = np.zeros(n), np.zeros(n)
    for run in program.variables:
        run.of(ridge)[:] = 2.0 * run.ridge
    for slope, links in program.slopes:
        q += slope @ _selector(links, len(slope), n)
    P = sparse.diags(ridge)
    for square in program.squares:
        root = sparse.csr_matrix(square.matrix) @ _selector(square.links, square.matrix.shape[1], n)
        P = P + root.T @ root

    rows = {"equality": [], "linear": [], "cone": []}  # (M, offset): M x + offset is in the cone
    slopes, curvatures, soc = [q], [], []

    def wide(M, width):
        M = sparse.csr_matrix(M)
        return sparse.csr_matrix((M.data, M.indices, M.indptr), shape=(M.shape[0], width))

    def new_variables(slope, curvature):
        start = sum(map(len, slopes))
        slopes.append(slope)
        curvatures.append(curvature)
        return sparse.eye(len(slope), start + len(slope), start, format="csr")

    def named(M):
        new = new_variables(np.zeros(M.shape[0]), np.zeros(M.shape[0]))
        rows["equality"].append((wide(M, new.shape[1]) - new, np.zeros(M.shape[0])))
        return new

    for block in program.blocks:
        width = len(block.offset) if block.matrix is None else block.matrix.shape[1]
        M = _selector(block.links, width, n)
        if block.matrix is not None:
            M = sparse.csr_matrix(block.matrix) @ (named(M) if lifted and M.nnz > width else M)
        if block.repeats is not None:
            M = (named(M) if lifted else M)[
                np.repeat(np.arange(M.shape[0]), np.diff(block.repeats))
            ]
        if block.kind == "soft":
            u = new_variables(block.cap, np.zeros(len(block.cap)))
            rows["linear"].append((u, np.zeros(len(block.cap))))
            M = wide(M, u.shape[1]) + u
            if block.kappa is not None:
                v = new_variables(np.zeros(len(block.cap)), 1.0 / block.kappa)
                M = wide(M, v.shape[1]) + v
        kind = {"soft": "linear", "small_cones": "cone"}.get(block.kind, block.kind)
        rows[kind].append((M, block.offset))
        soc += {"cone": [M.shape[0]], "small_cones": [3] * (M.shape[0] // 3)}.get(block.kind, [])

    q = np.concatenate(slopes)
    ordered = [pair for kind in rows.values() for pair in kind]
    A = -sparse.vstack([wide(M, len(q)) for M, _ in ordered], format="csc")
    P = sparse.block_diag([P, *map(sparse.diags, curvatures)], format="csc")
    P.eliminate_zeros()
    zero, nonneg = (sum(len(b) for _, b in rows[kind]) for kind in ("equality", "linear"))
    b = np.concatenate([offset for _, offset in ordered])
    return StandardForm(P, q, A, b, zero, nonneg, soc, program.constant)
