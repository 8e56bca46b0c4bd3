"""Finer axes for the product coverings, where a solved relaxation says that they pay."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from socpkern._types import TINY
from socpkern.coverings._product import Product, product_near
from socpkern.engines.covering._settings import PRODUCTS
from socpkern.engines.covering.discretise._plan import Plan, ProductPlace
from socpkern.engines.covering.discretise._solving import Solved
from socpkern.engines.covering.products._axes import Prices
from socpkern.kernels._operators import differentiate
from socpkern.problem._functions import Functions


class ProductCosts:
    """What each product covering of a plan costs, by the multipliers of its relaxation."""

    def __init__(self, plan: Plan, relaxed: Solved) -> None:
        self.plan, functions = plan, relaxed.functions()
        self.prices = [_prices(plan, relaxed, functions, place) for place in plan.products]
        self.costs = []
        for place, prices in zip(plan.products, self.prices, strict=True):
            cover = plan.covers[place.cover]
            assert isinstance(cover.mesh, Product)
            self.costs.append(cover.axis_chooser.cost(cover.mesh.axes, prices))

    def refined(self, wanted: float, most_rows: float) -> tuple[Plan, bool]:
        """Return a plan whose products cost `wanted` in all, and whether the budget sufficed.

        The plan is the same object if no product could gain much.
        """
        plan, covers, total = self.plan, list(self.plan.covers), 0.0
        # Rows grow with a power of the accuracy, so a dear product gets a larger share.
        shares = np.sqrt(self.costs) / max(float(np.sqrt(self.costs).sum()), TINY)
        for (_, _, index), prices, cost, share in zip(
            plan.products, self.prices, self.costs, shares, strict=True
        ):
            cover, chooser = covers[index], covers[index].axis_chooser
            axes = (
                chooser.choose(prices, share * wanted, most_rows) if cost > wanted * share else None
            )
            if axes and (lower := chooser.cost(axes, prices)) < PRODUCTS.least_gain * cost:
                assert isinstance(cover.mesh, Product)
                finer = replace(product_near(axes, cover.mesh.points), cushion=cover.mesh.cushion)
                covers[index], cost = cover.with_mesh(finer), lower
            total += cost
        changed = covers != list(plan.covers)
        sufficed = total * PRODUCTS.least_gain <= wanted
        return replace(plan, covers=tuple(covers)) if changed else plan, sufficed


def _prices(plan: Plan, relaxed: Solved, functions: Functions, place: ProductPlace) -> Prices:
    """Return the prices of one product covering, at the relaxation's solution `functions`."""
    assembly, cover = relaxed.assembly, plan.covers[place.cover]
    i, k = place.inequality, place.row_set
    term = plan.statement.inequalities[i].phi(functions).terms[cover.term]
    z = assembly.multipliers(assembly.shape_blocks[i][k], relaxed.result.z)
    points, chooser = assembly.row_sets[i][k].points, cover.axis_chooser
    error = max(float(z.sum() * term.norms()[0]) * cover.size, math.sqrt(TINY))
    # The shape may bind elsewhere after refinement, so no input counts as free of curvature.
    variances = PRODUCTS.least_curvature * error * chooser.typical_prices().variances
    for j in np.flatnonzero(chooser.lengths).tolist():
        inner = (chooser.lower[j] < points[:, j]) & (points[:, j] < chooser.upper[j])
        bends = term.evaluate(differentiate(cover.operators[0], j, j), points[inner])[:, 0]
        variances[j] += 0.5 * (z[inner] @ np.maximum(bends, 0.0)) / chooser.rates[j] ** 2
    return Prices(error, variances)
