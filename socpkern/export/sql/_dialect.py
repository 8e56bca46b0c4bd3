"""What a dialect of SQL must say, and what the three share.

Tables of numbers and of levels are constants that a row indexes. There is no join, so the rows
keep their order.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from socpkern._types import Floats
from socpkern.export._graph import REAL, Loop, Node, call
from socpkern.export._printing import Printer, verbatim
from socpkern.export._stages import in_stages

TEXT = "text"  # a kind of node that only SQL has
ROW = "socpkern_row"  # what the query calls a row of the table
LAST_STEP = "socpkern_steps"
# The assignments in a batch. A SELECT may have 1,664 columns in PostgreSQL, and 2,000 in SQLite.
BATCH = 800

NUMERAL = "[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9][0-9]?[0-9]?)?"


def fragment(template: str, *operands: Node, kind: str = REAL) -> Node:
    """Return a node that is printed by its own template."""
    return Node("fragment", operands, kind, template)


class Dialect(Printer):
    """Besides the operations, `templates` say how an entry of the table is read.

    - "number", "date", "zoned date" and "duration" give a double. It is NULL for a missing value,
      and infinite for an entry that `predict` would refuse.
    - "label" gives text, or NULL for a missing value, and "is number" says whether it was none.
    - "padded label", where there is one, gives text of a fixed length with its final spaces.
    - "value" gives the double that a label spells, or NULL. Its second operand is the entry.
    - "is single" says whether the entry's type is that of single precision.
    """

    name: ClassVar[str]
    fence: ClassVar[str] = "OFFSET 0"
    most_nested: ClassVar[int | None] = None  # steps that the planner may nest in each other
    templates: ClassVar[dict[str, str]] = Printer.templates | {
        "and": "{0} AND {1}",
        "or": "{0} OR {1}",
        "==": "{0} = {1}",
        "not": "(NOT ({0}))",
        "select": "CASE WHEN {0} THEN {1} ELSE {2} END",
        "min": "least({0}, {1})",
        "max": "greatest({0}, {1})",
        "abs": "abs({0})",
        "index": "CAST({0} AS INTEGER)",
        "is missing": "({0} IS NULL)",
    }

    @abstractmethod
    def number(self, value: float) -> str:
        """Return a constant of the type double. NaN is NULL."""

    @abstractmethod
    def string(self, text: str) -> str:
        """Return an expression of this text."""

    @abstractmethod
    def position(self, label: Node, labels: list[str]) -> Node:
        """Return the position of a label among many, or NULL. None of them holds a zero."""

    @abstractmethod
    def window(self, table: Floats, length: int) -> str:
        """Return the template of a window."""

    @abstractmethod
    def loop(self, body: str, rows: Floats) -> str:
        """Return the template of a sum over rows, whose entries `centre` names."""

    @abstractmethod
    def query(self, table: str, outputs: list[Node], names: list[str]) -> str:
        """Return the SELECT. The table and the names of the outputs are already quoted."""

    def entry_of(self, column: str) -> Node:
        """Return the row's entry in a column, whose name is already quoted."""
        return Node("column", kind=TEXT, data=column)

    def number_in(self, entry: Node) -> Node:
        """Return an entry as the template "number" describes."""
        return call("number", entry)

    def days_in(self, entry: Node, kind: str) -> Node:
        """Return an entry as the template of a date or a duration describes."""
        return call(kind, entry)

    def value_of(self, label: Node, entry: Node) -> Node:
        """Return a label as the template "value" describes."""
        return call("value", label, entry)

    def steps(
        self, outputs: list[Node], source: str | None = None, last: str = LAST_STEP
    ) -> tuple[str, list[str]]:
        """Return a WITH clause, and the outputs as expressions of its last table.

        With a source, whose one column is `ROW`, each step passes that column on. Without one the
        steps refer to the row of an outer query, and OFFSET keeps the planner from merging them,
        which would repeat every shared expression.
        """
        assignments, results = self.assignments(outputs, "v")
        stages = in_stages(assignments, results, BATCH)
        clauses, earlier = [], source
        for i, stage in enumerate(stages):
            kept = [", ".join(names)] if (names := [ROW] * bool(source) + stage.kept) else []
            columns = kept + [
                f"{assignment.text.code} AS {assignment.name}" for assignment in stage.assignments
            ]
            lines = ["  SELECT " + ",\n    ".join(columns)]
            lines += [f"  FROM {earlier}"] if earlier else []
            lines += [] if source else [f"  {self.fence}"]
            earlier = last if stage is stages[-1] else f"{last}{i}"
            is_planned_apart = self.most_nested and i % self.most_nested == self.most_nested - 1
            opening = f"{earlier} AS MATERIALIZED (" if is_planned_apart else f"{earlier} AS ("
            clauses.append("\n".join([opening, *lines, ")"]))
        return "WITH " + ",\n".join(clauses), [text.code for text in results]

    def centre(self, j: int) -> str:
        """Return an entry of a loop's row."""
        return f"column{j + 1}"

    def entry(self, position: int) -> str:
        """Return the template of an entry of a window."""
        return f"{{0}}[{position + 1}]"

    def search(self, knots: Floats) -> str:
        """Return the template of the number of knots that do not exceed the operand."""
        cases = " ".join(f"WHEN {{0}} < {self.number(at)} THEN {i}" for i, at in enumerate(knots))
        return f"CASE {cases} ELSE {len(knots)} END"

    def can_hold(self, text: str) -> bool:
        """Say whether an entry can be this text. Half a surrogate pair has no UTF-8."""
        return text.encode(errors="ignore").decode() == text

    def folded(self, name: str) -> bytes:
        """Return what is the same for two names of one column."""
        return name.encode().lower()

    def template(self, node: Node) -> str:
        match node.operation:
            case "constant":
                return self.number(node.data) if node.kind == REAL else str(node.data)
            case "column":
                return verbatim(node.data)
            case "fragment":
                return node.data
            case "argument":
                return f"{{{{{node.data}}}}}"  # this leaves a place for an operand of the sum
            case "centre":
                return self.centre(node.data)
            case "entry":
                return self.entry(node.data)
            case "window":
                return self.window(*node.data)
            case "search":
                return self.search(node.data)
            case "sum":
                return self._sum(*node.data)
            case "fmod":
                raise ValueError(
                    "a Periodic kernel cannot be written as SQL, which has no exact remainder of "
                    "doubles: use to_c, or fit with kernel=Spline()"
                )
        return self.templates[node.operation]

    def _sum(self, loop: Loop, q: int) -> str:
        product = loop.body * Node("centre", data=loop.centres.shape[1])
        _, (body,) = self.assignments([product], None)
        return self.loop(body.code, np.column_stack([loop.centres, loop.coefficients[:, q]]))


def quoted(text: str) -> str:
    """Return a string literal of standard SQL."""
    return "'" + text.replace("'", "''") + "'"


def listed(values: Any) -> str:
    """Return an array of doubles in square brackets."""
    return str(values.tolist()).replace(" ", "")
