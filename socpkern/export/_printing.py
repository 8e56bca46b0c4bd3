"""What C and SQL share: expressions become a list of assignments, each of modest depth."""

from __future__ import annotations

import collections
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from socpkern.export._graph import WINDOW, Node, in_order

# How tightly each infix operation binds. Any other template can be an operand as it is.
_PRECEDENCE = {"or": 1, "and": 2, "==": 3, "<=": 3, ">=": 3, "+": 4, "-": 4, "*": 5, "/": 5}
_TIGHTEST = 6
_LEAVES = "constant", "argument", "centre", "column"  # cheap enough to repeat

MAX_NESTING = 10  # SQLite's parser has a stack of 100 symbols, and a CASE holds five
# A link of a + b + c deepens only the parsed tree, which SQLite and DuckDB limit to 1,000 levels.
CHAIN_NESTING = 1 / 16


class Text(NamedTuple):
    """A printed expression."""

    code: str
    precedence: int = _TIGHTEST
    nesting: float = 0.0
    needs: frozenset[str] = frozenset()  # the variables in it


class Assignment(NamedTuple):
    """A variable, and its value."""

    name: str
    node: Node
    text: Text


class Printer(ABC):
    """A language. A template has {0}, {1}, ... for the operands."""

    templates: ClassVar[dict[str, str]] = {
        **{operation: f"{{0}} {operation} {{1}}" for operation in _PRECEDENCE},
        **{name: f"{name}({{0}})" for name in ("exp", "sqrt", "sin", "cos")},
        "negative": "(-({0}))",
        "variable": "{0}",
        # PostgreSQL raises an error where others underflow or overflow. Only it needs these two.
        "flush": "{0}",  # zero, if it is negligible beside the second operand
        "is moderate": "(0 < 1)",  # whether it is not vastly larger than the second operand
    }

    @abstractmethod
    def template(self, node: Node) -> str:
        """Return the template of a node, with its data filled in."""

    def assignments(
        self, outputs: Sequence[Node], prefix: str | None
    ) -> tuple[list[Assignment], list[Text]]:
        """Return variables for what is used twice or nested deeply, and then the outputs.

        Without a prefix for their names there are no variables, and shared parts are repeated.
        """
        templates = {node: self.template(node) for node in in_order(outputs)}
        uses = collections.Counter(outputs)
        for node, template in templates.items():
            for i, operand in enumerate(node.operands):
                uses[operand] += template.count(f"{{{i}}}")
        assignments: list[Assignment] = []
        texts: dict[Node, Text] = {}
        for node, template in templates.items():
            text = _filled(node, template, [texts[operand] for operand in node.operands])
            is_shared = uses[node] > 1 and node.operation not in _LEAVES
            is_variable = node.operation == "variable" and text.nesting > 0.0
            is_deep = text.nesting > MAX_NESTING
            if prefix and (is_shared or is_variable or is_deep or node.kind == WINDOW):
                name = f"{prefix}{len(assignments)}"
                assignments.append(Assignment(name, node, text))
                text = Text(name, needs=frozenset([name]))
            texts[node] = text
        return assignments, [texts[node] for node in outputs]


def verbatim(code: str) -> str:
    """Return the template that prints as this code."""
    return code.replace("{", "{{").replace("}", "}}")


def _filled(node: Node, template: str, operands: list[Text]) -> Text:
    if template == "{0}":
        return operands[0]
    precedence = _PRECEDENCE.get(node.operation, _TIGHTEST)
    codes, nesting = [], 0.0
    for i, operand in enumerate(operands):
        is_chain = i == 0 and operand.precedence == precedence != _TIGHTEST
        # C compilers ask for parentheses around && within ||.
        is_loose = operand.precedence <= max(precedence, _PRECEDENCE["and"])
        is_wrapped = precedence != _TIGHTEST and is_loose and not is_chain
        codes.append(f"({operand.code})" if is_wrapped else operand.code)
        nesting = max(nesting, operand.nesting + (CHAIN_NESTING if is_chain else 1.0))
    needs = frozenset[str]().union(*(operand.needs for operand in operands))
    return Text(template.format(*codes), precedence, nesting, needs)
