"""General solvers on a `StandardForm`. Each returns its objective and its own reported time."""

import functools
import math

import numpy as np
from scipy import sparse

TOL = 1e-8
SCS_SECONDS = 10.0


def clarabel_solution(form, method="qdldl", tol=TOL):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, method
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
    cones = [clarabel.ZeroConeT(form.zero), clarabel.NonnegativeConeT(form.nonneg)]
    cones += [clarabel.SecondOrderConeT(size) for size in form.soc]
    P, A = sparse.triu(form.P, format="csc"), sparse.csc_matrix(form.A)
    return clarabel.DefaultSolver(P, form.q, A, form.b, cones, settings).solve()


def run_clarabel(form, method):
    solution = clarabel_solution(form, method)
    return solution.obj_val + form.constant, solution.solve_time


def _split(form):
    """Return G, h of the cones and A, b of the equalities."""
    A, zero = form.A.tocsr(), form.zero
    equalities = (A[:zero].tocsc(), form.b[:zero]) if zero else (None, None)
    return A[zero:].tocsc(), form.b[zero:], *equalities


def run_ecos(form):
    """ECOS has no quadratic objective, so ½‖Rx‖² ≤ t becomes the cone (t + ½, t − ½, Rx)."""
    import ecos

    n, used = len(form.q), np.flatnonzero(form.P.diagonal())
    root = sparse.csr_matrix(np.linalg.cholesky(form.P[used][:, used].toarray()).T)
    G, h, A, b = _split(form)
    t = sparse.csr_matrix([[1.0], [1.0]])
    blocks = [[G, None], [None, -t], [-root @ sparse.eye(n, format="csr")[used], None]]
    G, h = sparse.bmat(blocks, format="csc"), np.concatenate([h, [0.5, -0.5], np.zeros(len(used))])
    equalities = () if A is None else (sparse.hstack([A, A[:, :1] * 0], format="csc"), b)
    cones = {"l": form.nonneg, "q": [*form.soc, len(used) + 2]}
    options = {"verbose": False, "abstol": TOL, "reltol": TOL, "feastol": TOL}
    info = ecos.solve(np.append(form.q, 1.0), G, h, cones, *equalities, **options)["info"]
    return info["pcost"] + form.constant, info["timing"]["runtime"]


def run_qoco(form):
    import qoco

    G, h, A, b = _split(form)
    solver = qoco.QOCO()
    sizes = len(form.q), len(h), form.zero
    cones = form.nonneg, len(form.soc), form.soc
    P = sparse.triu(form.P, format="csc")
    solver.setup(*sizes, P, form.q, A, b, G, h, *cones, abstol=TOL, reltol=TOL, verbose=False)
    result = solver.solve()
    return result.obj + form.constant, result.setup_time_sec + result.solve_time_sec


def run_scs(form):
    import scs

    data = {"P": sparse.triu(form.P, format="csc"), "A": form.A, "b": form.b, "c": form.q}
    cones = {"z": form.zero, "l": form.nonneg, "q": form.soc}
    options = {"eps_abs": TOL, "eps_rel": TOL, "time_limit_secs": SCS_SECONDS, "max_iters": 10**7}
    info = scs.SCS(data, cones, verbose=False, **options).solve()["info"]
    seconds = (info["setup_time"] + info["solve_time"]) / 1e3
    return info["pobj"] + form.constant, seconds if info["status"] == "solved" else math.inf


# Each peer's variants. Every one is tried on every formulation, and the fastest counts.
PEERS = {
    "Clarabel": [functools.partial(run_clarabel, method=method) for method in ("qdldl", "faer")],
    "ECOS": [run_ecos],
    "QOCO": [run_qoco],
    "SCS": [run_scs],
}
