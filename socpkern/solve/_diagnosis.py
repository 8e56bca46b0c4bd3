"""The report of a finished search, and what to change when its gap is open."""

from socpkern.solve._report import Report, distance
from socpkern.solve._search import RANK_SHARE, Incumbent, Search


def make_report(search: Search, best: Incumbent) -> Report:
    """Collect the certificate."""
    statement, plan = search.statement, best.plan
    objective, ridge = best.fit.objective, statement.regularizer
    lower = min(search.lower, objective)
    uncovered = [
        each.name
        for each, own in zip(statement.inequalities, plan.uses, strict=True)
        if any(plan.covers[index].mesh is None for index in own)
    ]
    buffers = [cover.tightened.eta for cover in plan.covers]
    return Report(
        status="optimal" if search.gap <= search.options.gap_tol else "suboptimal",
        objective=objective,
        lower_bound=lower,
        gap=search.gap,
        distance_bound=distance(objective - lower, ridge.lambda_f),
        bias_distance_bound=distance(objective - lower, ridge.lambda_b),
        rank=best.rank,
        n_points=plan.n_points,
        eta=max((float(eta.max()) for eta in buffers if eta is not None), default=0.0),
        covering_free=tuple(dict.fromkeys(uncovered)),
        iterations=best.iterations,
        total_iterations=search.finite.iterations,
    )


def advice(search: Search, report: Report) -> str:
    """Return the text of a `GapWarning`."""
    wanted = search.options.gap_tol
    opening = f"The shapes hold, but the gap is {report.gap:.2g}, above gap_tol={wanted:g}."
    if search.best and not any(term.coefficients.any() for term in search.best.fit.functions.terms):
        opening += " The fit's kernel part is zero."
    return " ".join([opening, *_hints(search, report)])


def _hints(search: Search, report: Report) -> list[str]:
    options, plan, hints = search.options, search.finite.plan, []
    if names := dict.fromkeys(each.name for each in search.statement.opposed):
        return [
            f"{' and '.join(names)} leave no room for a buffer where they meet. "
            'Leave a small space between their regions, or use trend="linear".'
        ]
    if search.rank_loss > RANK_SHARE * (report.objective - report.lower_bound):
        if report.rank >= 0.9 * search.finite.rank_limit:
            hints.append(
                f"The rank, {report.rank}, is at its budget: raise max_rank and max_memory."
            )
        elif isinstance(options.rank_tol, str) and isinstance(options.epsilon, str):
            hints.append("The basis is as fine as rounding allows: raise lambda_f.")
        else:
            hints.append(
                'The basis is too coarse: lower rank_tol and epsilon, or leave them "auto".'
            )
    if report.covering_free:
        hints.append(
            f"No covering of {' and '.join(report.covering_free)} fits max_points, so norms alone "
            "prove it, which is conservative. Use kernel=Additive(...), which covers one term at a "
            'time; trend="linear" also gives monotone shapes room.'
        )
    elif options.covering is not None and plan.covers:
        hints.append("Use a finer covering, or covering=None.")
    elif plan.covers:
        hints.append(
            f"The covering has {plan.n_points:,} points: raise max_points and max_memory, the "
            "bandwidth or lambda_f."
        )
        if any(cover.n_covered > 2 for cover in plan.covers):
            hints.append("In many inputs, kernel=Additive(...) needs far fewer.")
        if any(cover.kernel.smoothness < cover.operators[0].order + 2 for cover in plan.covers):
            hints.append("A smoother kernel needs far fewer.")
    if search.statement.equations:
        hints.append("An equality that touches a bound leaves no room for a buffer: part them.")
    return hints or ["Raise gap_tol or lambda_f."]
