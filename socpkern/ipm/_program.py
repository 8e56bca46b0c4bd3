"""A structured cone program, stated block by block."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np

from socpkern._types import Floats, Indices

Kind = Literal["equality", "soft", "linear", "cone", "small_cones"]
BORDER = 2**31  # the stage for the few variables that any other may be linked with


@dataclass(eq=False)
class Variables:
    """A run of variables. The layout sets `start`."""

    size: int
    stage: int
    ridge: float = 0.0  # the variables add ridge · ‖x‖² to the objective
    start: int = 0

    def of(self, x: Floats) -> Floats:
        """Return this run's part of a vector over all variables."""
        return x[self.start : self.start + self.size]


class VariableLink(NamedTuple):
    """Adds coefficient · variables to a block's inputs, from `column` on."""

    column: int
    variables: Variables
    coefficient: float = 1.0


@dataclass(eq=False)
class Block:
    """Rows  value = matrix · inputs + offset.  The layout sets `start`.

    By kind, the value is zero (equality), is not negative (linear), lies in one second-order
    cone (cone, where the matrix is the identity), or in a cone for each three rows
    (small_cones). Soft rows cost  max {−z · value − κz²/2 : 0 ≤ z ≤ cap}.
    """

    kind: Kind
    matrix: Floats | None
    links: Sequence[VariableLink]
    offset: Floats
    repeats: Indices | None = None  # matrix[i] serves rows repeats[i]:repeats[i + 1]
    cap: Floats | None = None
    kappa: Floats | None = None
    size: float = 1.0  # the natural size of a value, in the program's unit
    # Increasing numbers that identify the rows, so that a solve can resume with other rows.
    keys: Indices | None = None
    gram: Floats | None = None  # matrixᵀ matrix, if the block is a square in the objective
    start: int = 0

    def of(self, z: Floats) -> Floats:
        """Return this block's part of a vector over all rows."""
        return z[self.start : self.start + len(self.offset)]


@dataclass
class Program:
    """Variables, rows, and an objective: ridges, soft rows, squares and a linear part.

    Time is linear in the number of stages if each block links neighbouring stages and the border.
    """

    unit: float = 1.0  # the natural size of variables and rows
    cost_unit: float = 1.0  # the objective's size at x = 0
    small_cost: float = 1e-3  # below this objective, the gap counts as absolute
    constant: float = 0.0
    variables: list[Variables] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    squares: list[Block] = field(default_factory=list)
    slopes: list[tuple[Floats, Sequence[VariableLink]]] = field(default_factory=list)

    def add_variables(self, size: int, stage: int, ridge: float = 0.0) -> Variables:
        """Add a run of variables."""
        self.variables.append(Variables(size, stage, ridge))
        return self.variables[-1]

    def add(self, block: Block) -> Block:
        """Add rows. Blocks whose matrix is the same object share its storage."""
        self.blocks.append(block)
        return block

    def add_square(
        self, matrix: Floats, links: Sequence[VariableLink], gram: Floats | None = None
    ) -> None:
        """Add ½‖matrix · inputs‖² to the objective. `gram` is matrixᵀ matrix, if it is at hand."""
        self.squares.append(Block("linear", matrix, links, np.zeros(len(matrix)), gram=gram))

    def add_slope(self, slope: Floats, links: Sequence[VariableLink]) -> None:
        """Add slope · inputs to the objective."""
        self.slopes.append((slope, links))


def place_variables(program: Program) -> int:
    """Order the variables by stage, and return how many there are."""
    position = 0
    for run in sorted([run for run in program.variables if run.size], key=attrgetter("stage")):
        run.start = position
        position += run.size
    return position


def lay_out_variables(program: Program) -> tuple[Indices, Indices]:
    """Place the variables; return the stages' bounds and how far each one reaches."""
    position = place_variables(program)
    runs = sorted([(run.stage, run.start + run.size) for run in program.variables if run.size])
    ends = dict(runs)
    ends.pop(BORDER, None)
    reach = dict(ends)
    for block in program.blocks + program.squares:
        stages = {link.variables.stage for link in block.links} & ends.keys()
        if len(stages) > 1:
            reach[min(stages)] = max(reach[min(stages)], ends[max(stages)])
    bounds = np.array([0, *ends.values(), position], dtype=np.int64)
    return bounds, np.maximum.accumulate(np.array([*reach.values(), bounds[-2]], dtype=np.int64))
