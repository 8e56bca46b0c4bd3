"""An estimate of a solve's working memory, made before any of it is taken."""

import bisect
import math
from collections.abc import Sequence

from socpkern.engines.covering._settings import PRODUCTS
from socpkern.engines.covering.discretise._clusters import MANY_SAMPLES
from socpkern.engines.covering.discretise._plan import Plan
from socpkern.problem._options import Options
from socpkern.problem._requirements import side_of

VECTORS = 24  # with an entry for each row, that the interior-point method keeps
COPIES = 4  # of a row_set's matrix: tightened, relaxed, packed, and one being built


def memory_needed(plan: Plan, points: Sequence[float], rank: float) -> float:
    """Return the bytes for coverings of these sizes, with this rank summed over the terms."""
    statement = plan.statement
    space, samples = statement.space, statement.samples
    width = rank / len(space.terms) + space.n_inputs + 2
    entries, blocks = 0.0, 0
    for index, (cover, count) in enumerate(zip(plan.covers, points, strict=True)):
        users, k = sum(index in own for own in plan.uses), side_of(cover.operators)
        rows = count * max(3 * math.comb(k, 2), 1)
        entries += rows * (COPIES * width * (users if k > 2 else 1) + VECTORS * users)
        blocks += 2 * users
    tensors = [product.shape for product in plan.product_meshes]
    entries += max(map(math.prod, tensors), default=0) * PRODUCTS.bytes_per_row / 8.0
    entries += blocks * width**2 + (3 * space.n_functions + 4) * rank**2
    if statement.has_kinks:
        rows = min(len(samples), 4 * MANY_SAMPLES)
        entries += 2 * rows * (rank + VECTORS * space.n_functions)
    return 8.0 * entries


def affordable_product_rows(options: Options) -> float:
    """Return how many rows a product covering may have. It gets a quarter of the memory."""
    by_memory = 0.25 * options.max_memory / PRODUCTS.bytes_per_row
    return min(PRODUCTS.rows_per_point * options.max_points, by_memory)


def affordable_rank(plan: Plan, points: Sequence[float], budget: float, most: int) -> int:
    """Return the highest rank, up to `most`, that the budget allows; −1 if none does."""
    if memory_needed(plan, points, most) <= budget:
        return most
    return bisect.bisect(range(most), budget, key=lambda r: memory_needed(plan, points, r)) - 1


def affordable_points(plan: Plan, rank: int, budget: float, most: int) -> int:
    """Return how many points, up to `most`, the budget allows, wherever they go."""
    count = len(plan.covers)
    base = memory_needed(plan, [0.0] * count, rank)
    each = max(
        memory_needed(plan, [float(i == j) for j in range(count)], rank) for i in range(count)
    )
    return int(min(most, max(budget - base, 0.0) / (each - base)))
