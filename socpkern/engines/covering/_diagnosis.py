"""What to change when a search ends with its gap open."""

import math

from socpkern.coverings._regions import Box
from socpkern.engines.covering._search import Search
from socpkern.engines.covering._settings import SHARES
from socpkern.engines.covering.discretise._contacts import why_no_room
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.problem._report import Report

NEARLY = 0.9  # a budget counts as used up from this share of it


def advice(search: Search, report: Report, is_on_boxes: bool = False) -> str:
    """Return the text of a `GapWarning`; empty if there is nothing to warn of.

    `is_on_boxes` says that the fit has its shapes on the boxes around their regions.
    """
    best = search.certificate.best
    is_zero = best is not None and not any(t.coefficients.any() for t in best.functions.terms)
    zero_note = ["The fit's kernel part is zero."] * is_zero
    if report.status == "optimal":
        # The best that an analytic kernel can do with a plateau is seldom what was meant.
        is_plateau_spread = is_zero and _is_flat_in_part(search)
        return " ".join([*zero_note, why_no_room(search.statement)]) if is_plateau_spread else ""
    return search.certificate.warning(*zero_note, *_hints(search, report, is_on_boxes))


def _is_flat_in_part(search: Search) -> bool:
    """Say whether opposed shapes hold together on some of the data's range, but not on all."""
    points = search.statement.samples.points
    return any(
        not all(inequality.region.meets(points, points).all() for inequality in pair)
        for pair in search.statement.opposed_pairs
    )


def _is_out_of_budget(search: Search) -> bool:
    return search.reason_to_stop() == "out of budget"


def _hints(search: Search, report: Report, is_on_boxes: bool) -> list[str]:
    if about_contacts := why_no_room(search.statement):
        return [about_contacts]
    if is_on_boxes:
        return [
            "In this many inputs the shapes were imposed on the whole box around their region, "
            "which asks for more. The gap closes on a Box."
        ]
    if about_spanning := _about_spanning(search):
        return [about_spanning]
    rank_share = search.history.rank_loss / (report.objective - report.lower_bound)
    hints = [_about_rank(search, report)] if rank_share > SHARES.rank else []
    if rank_share < 1.0 - SHARES.rank or search.out_of_points or search.out_of_rows:
        hints += _about_covering(search, report)
    if _is_out_of_budget(search) and search.statement.space.kernel.smoothness < math.inf:
        hints.insert(0, "The gap falls too slowly to close: a smoother kernel needs far less.")
    return hints or ["Raise gap_tol or lambda_f."]


def _about_spanning(search: Search) -> str:
    """Say what would help if the basis cannot fill the box on which the shapes are to hold."""
    needed, limit = search.plan.spanning_rank(products_only=False), search.discretisation.rank_limit
    if search.options.covering is not None or needed < NEARLY * limit:
        return ""
    return (
        f"The shapes' box is too many bandwidths wide for rank {limit:,}: a good fit needs about "
        f"{2.0 * needed:,.0f}. Raise the bandwidth, narrow the domain, or raise max_rank and "
        'max_memory. trend="linear" gives monotone shapes room at any rank, and '
        "kernel=Additive(...) needs far less."
    )


def _about_rank(search: Search, report: Report) -> str:
    options = search.options
    if report.rank >= NEARLY * search.discretisation.rank_limit:
        return f"The rank, {report.rank}, is at its budget: raise max_rank and max_memory."
    if not (isinstance(options.rank_tol, str) and isinstance(options.epsilon, str)):
        return 'The basis is too coarse: lower rank_tol and epsilon, or leave them "auto".'
    if search.discretisation.is_finest and report.rank < NEARLY * search.discretisation.rank_cap:
        return "The basis is as fine as rounding allows: raise lambda_f."
    return "Much of the gap is due to the rank: raise lambda_f or the bandwidth."


def _about_covering(search: Search, report: Report) -> list[str]:
    plan = search.plan
    if report.covering_free:
        return [
            f"No covering of {' and '.join(report.covering_free)} fits max_points, so norms alone "
            "prove it, which is conservative. Use kernel=Additive(...), which covers one term at a "
            'time; trend="linear" also gives monotone shapes room. '
            "A wide Gaussian kernel can be covered in more inputs than any other."
        ]
    boxed = [
        inequality.name
        for inequality, indices in zip(plan.statement.inequalities, plan.uses, strict=True)
        if len(indices) > 1 and not isinstance(inequality.region, Box)
    ]
    if boxed:
        return [
            f"An additive kernel holds {' and '.join(dict.fromkeys(boxed))} on the whole box "
            "around its region. Use a Box, or a kernel that is not additive."
        ]
    if not plan.covers:
        return []
    if search.options.covering is not None:
        return ["Use a finer covering, or covering=None."]
    if search.out_of_rows:
        return [
            "The product covering is as fine as its budget allows: raise max_points and "
            "max_memory, the bandwidth or lambda_f."
        ]
    if not search.out_of_points:
        return ["A finer covering did not help: raise gap_tol or lambda_f."]
    hints = [
        f"The covering has {plan.n_points:,} points: raise max_points and max_memory, the "
        "bandwidth or lambda_f."
    ]
    if all(inequality.operators[0].order < DEGREE for inequality in plan.statement.inequalities):
        hints.append("The default model, without a given kernel, needs no covering on a box.")
    if any(cover.n_covered > 2 for cover in plan.covers):
        hints.append("In many inputs, kernel=Additive(...) needs far fewer.")
    if any(cover.n_covered > 2 and not cover.parts for cover in plan.covers):
        hints.append("So does a Gaussian kernel.")
    if any(cover.spare_smoothness < 2 for cover in plan.covers) and not _is_out_of_budget(search):
        hints.append("A smoother kernel needs far fewer.")
    return hints
