"""An estimate of a solve's working memory, made before any of it is taken."""

import bisect
import functools
import math
from collections.abc import Sequence

from socpkern.engines.covering._settings import PRODUCTS
from socpkern.engines.covering.discretise._clusters import MANY_SAMPLES
from socpkern.engines.covering.discretise._plan import Plan
from socpkern.problem._options import Options
from socpkern.problem._requirements import side_of

# The interior-point method keeps this many vectors with an entry for each row.
VECTORS = 24
# A row set's matrix exists this many times: tightened, relaxed, packed, and one being built.
COPIES = 4


def memory_needed(plan: Plan, points: Sequence[float], rank: float) -> float:
    """Return the bytes for coverings of these sizes, with this rank summed over the terms."""
    statement = plan.statement
    space, samples = statement.space, statement.samples
    width = rank / len(space.terms) + space.n_inputs + 2
    entries, blocks = 0.0, 0
    for index, (cover, count) in enumerate(zip(plan.covers, points, strict=True)):
        users, k = sum(index in indices for indices in plan.uses), side_of(cover.operators)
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


def affordable_rank(plan: Plan, options: Options) -> int:
    """Return the highest rank, up to `max_rank`, that `max_memory` allows; −1 if none does."""
    memory_at = functools.partial(memory_needed, plan, [cover.n_points for cover in plan.covers])
    if memory_at(options.max_rank) <= options.max_memory:
        return options.max_rank
    return bisect.bisect(range(options.max_rank), options.max_memory, key=memory_at) - 1


def affordable_points(plan: Plan, rank: int, options: Options) -> int:
    """Return how many points, up to `max_points`, `max_memory` allows, wherever they go."""
    count = len(plan.covers)
    base = memory_needed(plan, [0.0] * count, rank)
    with_one_point = max(
        memory_needed(plan, [float(i == j) for j in range(count)], rank) for i in range(count)
    )
    affordable = max(options.max_memory - base, 0.0) / (with_one_point - base)
    return int(min(options.max_points, affordable))
