"""The features of a pair of columns: products of their components, or a curve for each level."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.kernels.splines._factors import Factor, Levels, Loadings, Numbers

# Products whose deviation is below this share of the strongest one's are left out. Each doubling of
# a pair's components lowers the limit as far as a Matérn kernel's deviations fall over it.
FAINTEST_PRODUCT, PER_DOUBLING = 5e-3, 1 / 8

PairFeatures = tuple[tuple[Loadings, ...], Mask]  # each column's loadings, and the products kept


class Curves(NamedTuple):
    """A pair in which each level of a text column has these features of a numeric one."""

    text: Levels
    loadings: Floats
    powers: Floats  # for each feature, the power of the bend that scales it; 0 for the line

    def scales(self, bend: float) -> Floats:
        """Return a factor for each feature."""
        return bend**self.powers


def curves_of(first: Factor, second: Factor, doublings: int = 0) -> Curves | None:
    """Return a pair's curves, if it has one for each level."""
    for text, numeric in ((first, second), (second, first)):
        if isinstance(text, Levels) and text.curve_rank and isinstance(numeric, Numbers):
            loadings = numeric.level_curve(min(numeric.rank, text.curve_rank) << doublings)
            powers = np.arange(loadings.shape[1], dtype=np.float64)
            # Beyond a few features, a geometric decay would leave the last ones nothing.
            is_long = doublings or numeric.landmarks
            return Curves(text, loadings, np.log2(1.0 + powers) if is_long else powers)
    return None


def can_pair(first: Factor, second: Factor) -> bool:
    """Say whether a pair of these columns would have any features."""
    if curves := curves_of(first, second):
        return bool(curves.loadings.size)
    return all(
        factor.principal_components(factor.rank).deviations.size for factor in (first, second)
    )


def curve_features(first: Factor, curves: Curves, bend: float) -> PairFeatures:
    """Return the features of a curve for each level."""
    sides = curves.text.indicators, curves.loadings * curves.scales(bend)
    loadings = sides if curves.text is first else sides[::-1]
    return loadings, np.ones([side.shape[1] for side in loadings], dtype=bool)


def product_features(first: Factor, second: Factor, doublings: int) -> PairFeatures:
    """Return the products of two columns' components. A shape needs all those of its column."""
    loadings, strengths = [], []
    for factor in (first, second):
        components, deviations = factor.principal_components(factor.rank << doublings)
        loadings.append(components)
        strengths.append(np.ones_like(deviations) if factor.is_shaped else deviations)
    products = np.outer(*strengths)
    least = FAINTEST_PRODUCT * PER_DOUBLING**doublings * products.max(initial=0.0)
    return tuple(loadings), products >= least


def with_main_effects(features: PairFeatures, variances: Sequence[float]) -> PairFeatures:
    """Add the functions of either column alone, with these variances beside the products' 1.

    They are the products with a constant, which becomes the last of each column's loadings.
    """
    sides, kept = features
    constants = (math.sqrt(variance) for variance in variances[::-1])
    loadings = tuple(
        np.column_stack([side, np.full(len(side), constant)])
        for side, constant in zip(sides, constants, strict=True)
    )
    kept = np.pad(kept, (0, 1), constant_values=True)
    kept[-1, -1] = False
    return loadings, kept
