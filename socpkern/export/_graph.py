"""Expressions without branches or side effects, from which each language is printed.

An operation is named by a string, and means what its template in `_printing.py`, `c/` or `sql/`
says. Nothing is reordered, so an expression rounds as it is written.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Floats

REAL, INDEX, TRUTH, WINDOW = "real", "index", "truth", "window"  # what a node's value is


@dataclass(frozen=True, eq=False)
class Node:
    """An operation on earlier nodes. Arithmetic and comparisons on nodes give new nodes."""

    operation: str
    operands: tuple[Node, ...] = ()
    kind: str = REAL
    data: Any = None  # what is known before any row is: a constant, a table or a position
    serial: int = field(default_factory=itertools.count().__next__)  # the order of evaluation

    def _with(self, operation: str, other: Node | float, kind: str | None = None) -> Node:
        return Node(operation, (self, as_node(other, self.kind)), kind or self.kind)

    def __add__(self, other: Node | float) -> Node:
        return self._with("+", other)

    def __sub__(self, other: Node | float) -> Node:
        return self._with("-", other)

    def __mul__(self, other: Node | float) -> Node:
        return self._with("*", other)

    def __truediv__(self, other: Node | float) -> Node:
        return self._with("/", other)

    def __le__(self, other: Node | float) -> Node:
        return self._with("<=", other, TRUTH)

    def __ge__(self, other: Node | float) -> Node:
        return self._with(">=", other, TRUTH)

    def __and__(self, other: Node) -> Node:
        return other if self is TRUE else self if other is TRUE else self._with("and", other)

    def __or__(self, other: Node) -> Node:
        if TRUE in (self, other):
            return TRUE
        return other if self is FALSE else self if other is FALSE else self._with("or", other)

    def __invert__(self) -> Node:
        return TRUE if self is FALSE else Node("not", (self,), TRUTH)

    def __getitem__(self, position: int) -> Node:
        """Return an entry of a window."""
        return Node("entry", (self,), data=position)

    def equals(self, other: Node | float) -> Node:
        """Return the test for equality."""
        return self._with("==", other, TRUTH)

    def between(self, lower: float, upper: float) -> Node:
        """Return the test for a closed interval."""
        return (self >= lower) & (self <= upper)


TRUE, FALSE = Node("constant", kind=TRUTH, data=1), Node("constant", kind=TRUTH, data=0)


class Window(NamedTuple):
    """The data of a node that holds `length` entries of a table, from its operand's position on."""

    table: Floats
    length: int


@dataclass(frozen=True, eq=False)
class Loop:
    """The sums over m of  body(arguments, centres[m]) · coefficients[m, q],  one for each q.

    The body's leaves are the operations "argument" and "centre", whose data are positions. A node
    of the operation "sum" has the arguments as its operands, and (loop, q) as its data.
    """

    body: Node
    centres: Floats
    coefficients: Floats


def as_node(value: Node | float, kind: str = REAL) -> Node:
    """Return a node as it is, and a number as a constant."""
    if isinstance(value, Node):
        return value
    return Node("constant", kind=kind, data=float(value) if kind == REAL else int(value))


def call(operation: str, *operands: Node | float, kind: str = REAL) -> Node:
    """Return an operation on real numbers."""
    return Node(operation, tuple(map(as_node, operands)), kind)


def select(condition: Node, first: Node | float, second: Node | float, kind: str = REAL) -> Node:
    """Return the first value where the condition holds, and the second elsewhere."""
    first, second = as_node(first, kind), as_node(second, kind)
    if condition in (TRUE, FALSE):
        return first if condition is TRUE else second
    return Node("select", (condition, first, second), kind)


def clip(value: Node, lower: float, upper: float) -> Node:
    """Return the nearest point of an interval."""
    return call("min", call("max", value, lower), upper)


def variable(value: Node) -> Node:
    """Return a value that is stored at once, so that what it was made of need not be kept."""
    return value if value in (TRUE, FALSE) else Node("variable", (value,), value.kind)


def window(table: Floats, start: Node, length: int) -> Node:
    """Return consecutive entries of a flat table."""
    return Node("window", (start,), WINDOW, Window(np.ravel(table), length))


def total(terms: Iterable[Node]) -> Node:
    """Add from left to right."""
    return functools.reduce(operator.add, terms)


def horner(coefficients: Sequence[Node | float], x: Node) -> Node:
    """Return a polynomial, whose coefficients start with the constant."""
    value = as_node(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def in_order(outputs: Sequence[Node]) -> list[Node]:
    """Return the nodes that the outputs need, in the order in which they were made."""
    needed, waiting = set(outputs), list(outputs)
    while waiting:
        new = set(waiting.pop().operands) - needed
        needed |= new
        waiting += new
    return sorted(needed, key=lambda node: node.serial)


def rewritten(outputs: Sequence[Node], rules: Mapping[str, Callable[[Node], Node]]) -> list[Node]:
    """Return the outputs with some operations replaced. The bodies of loops stay as they are."""
    copies: dict[Node, Node] = {}
    for node in in_order(outputs):
        operands = tuple(copies[operand] for operand in node.operands)
        copy = Node(node.operation, operands, node.kind, node.data)
        copies[node] = rules[node.operation](copy) if node.operation in rules else copy
    return [copies[node] for node in outputs]
