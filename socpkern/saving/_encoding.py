"""Parameters as JSON values and back. Only the classes listed here can be built from a file."""

import math
from collections.abc import Collection, Mapping, Set
from dataclasses import fields
from typing import Any

import numpy as np

from socpkern.coverings._fixed import BallGrid, Balls, VertexGrid
from socpkern.coverings._regions import Ball, Between, Box, Polytope, Union
from socpkern.kernels._additive import Additive
from socpkern.kernels._base import Scaled, Sum
from socpkern.kernels._operators import Operator
from socpkern.kernels._periodic import Periodic
from socpkern.kernels._polynomial import Polynomial
from socpkern.kernels._radial import Gaussian, Laplacian, Matern
from socpkern.kernels.splines._factors import Levels, Numbers
from socpkern.kernels.splines._spline import Spline, Warp
from socpkern.kernels.splines._table import Table
from socpkern.model import _shapes
from socpkern.model._equalities import Integral, PassesThrough
from socpkern.model._turning import SShaped, Unimodal, UShaped
from socpkern.problem._report import Report
from socpkern.reading._columns import Column

# Their names and the names of their fields are part of the file format.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Gaussian, Matern, Laplacian, Periodic, Polynomial, Sum, Scaled, Additive),
        *(Box, Ball, Polytope, Union, VertexGrid, BallGrid, Balls, Operator, Report),
        *(_shapes.Increasing, _shapes.Decreasing, _shapes.Convex, _shapes.Concave),
        *(_shapes.NonNegative, _shapes.Bounded, _shapes.DerivativeBound, _shapes.NonCrossing),
        *(_shapes.NMonotone, _shapes.AlternatingMonotone, _shapes.WeakMajorizationMonotone),
        *(_shapes.Supermodular, PassesThrough, Integral, Unimodal, UShaped, SShaped),
        *(Spline, Warp, Table, Numbers, Levels, Between, Column),
    )
}
_PACKED = "socpkern"


def encode(value: Any) -> Any:
    """Return the value in JSON's types."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Set):
        value = sorted(value, key=repr)  # so that the file is the same in every process
    if isinstance(value, Collection) and not isinstance(value, Mapping | bytes):
        return [encode(member) for member in value]
    if isinstance(value, Mapping):
        if "type" in value or not all(isinstance(key, str) for key in value):
            return {"type": "dict", "items": encode(list(value.items()))}
        return {name: encode(member) for name, member in value.items()}
    if _CLASSES.get(type(value).__name__) is not type(value):
        raise TypeError(f"{value!r} cannot be saved: the format has no {type(value).__name__}")
    public = [field.name for field in fields(value) if not field.name.startswith("_")]
    return {"type": type(value).__name__, **{name: encode(getattr(value, name)) for name in public}}


def decode(value: Any) -> Any:
    """Invert `encode`. Sequences come back as tuples."""
    if isinstance(value, list):
        return tuple(map(decode, value))
    if not isinstance(value, dict):
        return value
    members = {name: decode(member) for name, member in value.items() if name != "type"}
    if "type" not in value:
        return members
    if value["type"] == "dict":
        return dict(members["items"])
    return (
        float(members["value"]) if value["type"] == "float" else _CLASSES[value["type"]](**members)
    )


def pack(value: Any) -> Any:
    """Encode socpkern's objects for a pickle, which can hold all else as it is."""
    if type(value) in (list, tuple):
        return type(value)(map(pack, value))
    return {_PACKED: encode(value)} if type(value) in _CLASSES.values() else value


def unpack(value: Any) -> Any:
    """Invert `pack`."""
    if type(value) in (list, tuple):
        return type(value)(map(unpack, value))
    return decode(value[_PACKED]) if type(value) is dict and _PACKED in value else value
