"""Special values that single precision has rounded, as `Column.place_special` reads them."""

from socpkern.export._graph import FALSE, TRUE, Node, select
from socpkern.reading._columns import Column


def with_exact_codes(x: Node, column: Column, is_single: Node = FALSE) -> Node:
    """Return a number, or the special value whose twin it is."""
    exact, always = x, column.twins(are_single=False)
    for twin, value in column.twins(are_single=is_single is not FALSE).items():
        exact = select(x.equals(twin) & (TRUE if twin in always else is_single), value, exact)
    return exact
