"""Turns NumPy code into an expression, by running it on stand-ins for arrays.

Kernels and links are exported this way, so each of their formulas is written only once.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from socpkern.export._graph import Node, as_node, call

_OPERATIONS = {
    np.add: "+",
    np.subtract: "-",
    np.multiply: "*",
    np.true_divide: "/",
    np.negative: "negative",
    np.minimum: "min",
    np.maximum: "max",
    np.exp: "exp",
    np.sqrt: "sqrt",
    np.sin: "sin",
    np.cos: "cos",
    np.fmod: "fmod",
}


class Traced(NDArrayOperatorsMixin):
    """Acts as an array without axes, and records what is done to it, also in place."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = (None,)) -> Traced:
        operands = [node_of(operand) for operand in inputs]
        if ufunc in (np.square, np.power):
            factors = [operands[0]] * (2 if ufunc is np.square else operator.index(inputs[1]))
            result = functools.reduce(operator.mul, factors) if factors else as_node(1.0)
        else:
            result = call(_OPERATIONS[ufunc], *operands)
        target = out[0] if isinstance(out[0], Traced) else Traced(result)
        target.node = result
        return target

    def clip(self, lower: float, upper: float, out: Any = None) -> Traced:
        """Do what an array's method does."""
        array: Any = self
        return np.minimum(np.maximum(array, lower), upper, out=out)


def traced_point(coordinates: Iterable[Node]) -> Any:
    """Return an array with a stand-in for each input."""
    return np.array([Traced(node) for node in coordinates], dtype=object)


def node_of(value: Any) -> Node:
    """Return the expression of what traced code has computed."""
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.node if isinstance(value, Traced) else as_node(value)
