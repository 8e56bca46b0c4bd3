"""The cone program of a problem, for given bases and row sets."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.covering.discretise._loss_rows import (
    LossRows,
    LossTerm,
    SampleFeatures,
    add_loss,
)
from socpkern.engines.covering.discretise._newton import Centre, Parabola
from socpkern.engines.covering.discretise._plan import ShapeRows
from socpkern.engines.covering.discretise._shape_rows import RowSet
from socpkern.ipm._program import (
    BORDER,
    Block,
    Kind,
    Program,
    VariableLink,
    Variables,
    place_variables,
)
from socpkern.kernels._compiled_gaussian import evaluate
from socpkern.kernels._operators import along
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import Equation, Inequality, Mix, mix_of
from socpkern.problem._smooth_losses import SmoothLoss
from socpkern.problem._statement import Statement

Unknowns = tuple[list[Floats], Floats, Floats]  # w for each term, slopes, biases
# The gradient in an unpenalised variable is zero but for rounding. A lower bound charges what is
# left as if the variable could be this many times the largest in the solution.
FREE_RANGE = 1e3


def inputs_of(block: Block, x: Floats) -> Floats:
    """Return what the block's matrix multiplies."""
    inputs = np.zeros(len(block.offset) if block.matrix is None else block.matrix.shape[1])
    for column, run, coefficient in block.links:
        inputs[column : column + run.size] += coefficient * run.of(x)
    return inputs


class Assembly:
    """The program, and where each unknown and each constraint stands in it.

    Function q and whatever belongs to it form stage q, so non-crossing makes a chain.
    `margins` raises each inequality's b_0. Smooth losses are expanded `around` predictions.
    """

    def __init__(
        self,
        statement: Statement,
        sampled: SampleFeatures,
        rows: LossRows | None,
        row_sets: ShapeRows,
        margins: Floats | None = None,
        around: Centre | None = None,
    ) -> None:
        self.statement = statement
        self.sampled, self.bases = sampled, sampled.bases
        self.row_sets = row_sets
        space, ridge = statement.space, statement.regularizer
        self.program = Program(statement.unit, statement.cost_unit, statement.small_cost)
        new, functions = self.program.add_variables, range(space.n_functions)
        self.w = [[new(basis.rank, q, ridge.lambda_f) for basis in self.bases] for q in functions]
        self.slopes = [[new(1, q) for _ in range(space.n_inputs * space.trend)] for q in functions]
        self.biases = [new(1, stage, ridge.lambda_b) for stage in self._bias_stages()]
        self.floors: list[Variables] = []
        self._norms: dict[tuple[object, ...], Variables] = {}

        self.loss_terms: list[LossTerm] = []
        self.parabolas: list[Parabola] = []
        everything = range(len(self.bases)), range(len(self.slopes[0]))
        for q in functions:
            links = self._links([(q, 1.0)], *everything, mix_of(statement.intercepts[q]))[0]
            if isinstance(loss := statement.losses[q], SmoothLoss):
                assert around is not None
                self.parabolas.append(Parabola(sampled, loss, q, around))
                self.parabolas[-1].add_to(self.program, links)
            self.loss_terms += add_loss(self.program, sampled, rows, loss, q, links)
        self.margins = np.zeros(len(row_sets)) if margins is None else margins
        self.shape_blocks = list(
            map(self._add_inequality, statement.inequalities, row_sets, self.margins.tolist())
        )
        self.equation_blocks = list(map(self._add_equation, statement.equations))
        self._add_bias_set()
        self._add_bounds()
        # For each block of which the program has only some rows: their block, and their positions.
        self._restricted: dict[Block, tuple[Block, Indices]] = {}

    def restricted(self, rows: dict[Block, Indices]) -> Assembly:
        """Return the assembly with only these rows of some shape blocks."""
        other, restricted = copy.copy(self), {}
        for block, kept in rows.items():
            assert block.matrix is not None
            restricted[block] = (
                replace(block, matrix=block.matrix[kept], offset=block.offset[kept]),
                kept,
            )
        blocks = [
            restricted[block][0] if block in restricted else block for block in self.program.blocks
        ]
        other.program, other._restricted = replace(self.program, blocks=blocks), restricted
        return other

    def set_ridge(self, lambda_f: float) -> None:
        """Change the penalty on the functions' norms."""
        for run in itertools.chain(*self.w):
            run.ridge = lambda_f

    def continues(self, earlier: Assembly) -> bool:
        """Say whether both have the same bases, and the same rows in all blocks without keys."""
        if self.sampled is not earlier.sampled or self._restricted or earlier._restricted:
            return False
        pairs = zip(self.program.blocks, earlier.program.blocks, strict=True)
        return all(new.keys is not None or len(new.offset) == len(old.offset) for new, old in pairs)

    def multipliers(self, block: Block, z: Floats) -> Floats:
        """Return a shape block's part of z, with zeros for the rows that were left out."""
        if block not in self._restricted:
            return block.of(z)
        (part, rows), whole = self._restricted[block], np.zeros(len(block.offset))
        whole[rows] = part.of(z)
        return whole

    def _bias_stages(self) -> list[int]:
        """Put a bias with the one function whose intercept it is, or else in the border."""
        statement = self.statement
        coupled = statement.regularizer.bias_bound is not None or len(statement.bias_set[3])
        mixes = map(mix_of, statement.intercepts.T)
        return [mix[0][0] if len(mix) == 1 and not coupled else BORDER for mix in mixes]

    def _links(
        self, W: Mix, terms: Sequence[int], trend: Sequence[int], U: Mix
    ) -> tuple[list[VariableLink], int]:
        """Link [features | trend | 1] to W·f and U·b; also return the column of the 1."""
        links, column = [], 0
        for term in terms:
            links += [VariableLink(column, self.w[q][term], weight) for q, weight in W]
            column += self.bases[term].rank
        for j in trend:
            links += [VariableLink(column, self.slopes[q][j], weight) for q, weight in W]
            column += 1
        if U:
            links += [VariableLink(column, self.biases[p], weight) for p, weight in U]
        return links, column

    def _add_inequality(
        self, inequality: Inequality, row_sets: list[RowSet], margin: float
    ) -> list[Block]:
        """Every row set but the last stays above a floor; the last makes up for the floors."""
        stage = inequality.on_functions[-1][0] if inequality.on_functions else 0
        floors = [self.program.add_variables(1, stage) for _ in row_sets[1:]]
        self.floors += floors
        blocks = []
        for index, row_set in enumerate(row_sets):
            last = index == len(floors)
            terms = () if row_set.norm_only else row_set.terms
            links, one = self._links(
                inequality.on_functions, terms, row_set.trend, inequality.on_biases * last
            )
            links += (
                [VariableLink(one, floor) for floor in floors]
                if last
                else [VariableLink(one, floors[index], -1.0)]
            )
            if row_set.eta is not None:
                links.append(VariableLink(one + 1, self._norm(inequality, row_set.terms[0], stage)))
            matrix = row_set.matrix(self.bases)
            offset = -(inequality.b_0 + margin if last else 0.0) * matrix[:, one]
            if inequality.f_0 is not None:
                offset -= row_set.to_rows(row_set.entries(inequality.f_0))[:, 0]
            kind: Kind = "linear" if row_set.mix is None else "small_cones"
            block = Block(kind, matrix, links, offset, size=row_set.size, keys=row_set.keys)
            blocks.append(self.program.add(block))
        return blocks

    def _norm(self, inequality: Inequality, term: int, stage: int) -> Variables:
        """Return t ≥ ‖φ‖ for one term. Constraints on the same ±φ share it."""
        W = inequality.on_functions
        sign = math.copysign(1.0, W[-1][1]) if W and inequality.f_0 is None else 1.0
        key = term, inequality.f_0, *[(q, sign * weight) for q, weight in W]
        if key not in self._norms:
            self._norms[key] = t = self.program.add_variables(1, stage)
            basis = self.bases[term]
            offset = np.zeros(1 + basis.rank)
            if inequality.f_0 is not None:
                # ‖W·f − f_0‖² ≤ ‖W·w − w_0‖² + ‖f_0‖² − ‖w_0‖²
                w_0 = basis.project(inequality.f_0.expansions[term])[:, 0]
                missed = inequality.f_0.expansions[term].norms()[0] ** 2 - w_0 @ w_0
                offset = np.concatenate([[0.0], -w_0, [np.sqrt(max(missed, 0.0))]])
            links = [VariableLink(1, self.w[q][term], weight) for q, weight in W]
            self.program.add(Block("cone", None, [VariableLink(0, t), *links], offset))
        return self._norms[key]

    def _add_equation(self, equation: Equation) -> Block:
        everything = tuple(range(len(self.bases))), tuple(range(len(self.slopes[0])))
        row = equation.weights @ RowSet((equation.operator,), *everything, equation.points).matrix(
            self.bases
        )
        links = self._links(mix_of(equation.W), *everything, mix_of(equation.U))[0]
        return self.program.add(Block("equality", row[None, :], links, np.array([-equation.value])))

    def _add_bias_set(self) -> None:
        lower, upper, A, c = self.statement.bias_set
        for bias, low, high in zip(self.biases, lower.tolist(), upper.tolist(), strict=True):
            kind: Kind = "equality" if low == high else "linear"
            for sign, bound in [(1.0, low), (-1.0, high)][: 1 + (low < high)]:
                if math.isfinite(bound):
                    offset = np.array([-sign * bound])
                    self.program.add(
                        Block(kind, np.array([[sign]]), [VariableLink(0, bias)], offset)
                    )
        if len(c):
            links = [VariableLink(p, bias) for p, bias in enumerate(self.biases)]
            self.program.add(Block("linear", np.ascontiguousarray(-A), links, c))

    def _add_bounds(self) -> None:
        bounds = self.statement.regularizer
        if bounds.bias_bound is not None and self.biases:
            self._add_ball(self.biases, bounds.bias_bound)
        if bounds.norm_bound is None:
            return
        if bounds.per_function or len(self.w) == 1:
            for runs in self.w:
                self._add_ball(runs, bounds.norm_bound)
            return
        # One cone over all functions would couple every stage; their norms couple only the border.
        norms = [self.program.add_variables(1, BORDER) for _ in self.w]
        for runs, norm in zip(self.w, norms, strict=True):
            self._add_ball(runs, norm)
        self._add_ball(norms, bounds.norm_bound)

    def _add_ball(self, runs: list[Variables], radius: float | Variables) -> None:
        columns = np.cumsum([1, *(run.size for run in runs)]).tolist()
        links = [VariableLink(column, run) for column, run in zip(columns, runs, strict=False)]
        offset = np.zeros(columns[-1])
        if isinstance(radius, Variables):
            links.append(VariableLink(0, radius))
        else:
            offset[0] = radius
        self.program.add(Block("cone", None, links, offset))

    def unpack(self, x: Floats) -> Unknowns:
        """Return w as (rank, Q) for each term, the slopes as (d, Q), and the biases."""
        w = [np.array([run.of(x) for run in runs]).T for runs in zip(*self.w, strict=True)]
        slopes = np.zeros((self.statement.space.n_inputs, len(self.w)))
        if self.statement.space.trend:
            slopes[:] = x[[[run.start for run in runs] for runs in self.slopes]].T
        return w, slopes, x[[run.start for run in self.biases]]

    def guess(self, earlier: Assembly, x: Floats) -> Floats:
        """Turn a solution of an earlier program into values of this one's variables."""
        guess = np.zeros(place_variables(self.program))
        for term, (old, new) in enumerate(zip(earlier.bases, self.bases, strict=True)):
            w = np.array([runs[term].of(x) for runs in earlier.w]).T
            w = w if old is new else new.project(old.expansion(w))
            for runs, coordinates in zip(self.w, w.T, strict=True):
                runs[term].of(guess)[:] = coordinates
        for ours, theirs in zip(self._scalars(), earlier._scalars(), strict=False):
            guess[ours.start] = x[theirs.start]
        for block in self.program.blocks:  # a norm's variable starts on its cone
            if block.kind == "cone" and (heads := [run for at, run, _ in block.links if not at]):
                tail = (block.offset + inputs_of(block, guess))[1:]
                guess[heads[0].start] = math.sqrt(tail @ tail)
        return guess

    def _scalars(self) -> list[Variables]:
        return [*self.biases, *(run for runs in self.slopes for run in runs), *self.floors]

    def functions(self, w: list[Floats], slopes: Floats) -> Functions:
        """Return the functions with these coordinates."""
        terms = tuple(
            basis.expansion(coordinates) for basis, coordinates in zip(self.bases, w, strict=True)
        )
        return Functions(self.statement.space.kernel, terms, slopes)

    def predictions(self, x: Floats) -> Floats:
        """Return the (n_points, Q) predictions at the distinct inputs."""
        w, slopes, biases = self.unpack(x)
        if not self.statement.is_summarised:
            return self.sampled.predict(self.design_inputs(w, slopes, biases))
        # The features are not kept, and take far longer to make again than the kernel's values.
        points, value = self.statement.samples.points, along(len(slopes))
        terms = [evaluate(term, value, points) for term in self.functions(w, slopes).terms]
        return np.asarray(sum(terms) + points @ slopes + self.statement.intercepts @ biases)

    def buffer_price(self, x: Floats, z: Floats) -> float:
        """Return what the buffers cost at the solution's multipliers."""
        pairs = zip(
            itertools.chain(*self.row_sets), itertools.chain(*self.shape_blocks), strict=True
        )
        return sum(
            float(rows.eta @ rows.on_identity(self.multipliers(block, z)))
            * float(block.links[-1].variables.of(x)[0])
            for rows, block in pairs
            if rows.eta is not None
        )

    def free_bound(self, x: Floats) -> float:
        """Return how large an unpenalised variable is taken to be, at most, at the optimum."""
        count = sum(run.size for run in self.program.variables)
        return FREE_RANGE * (self.statement.unit + float(np.abs(x[:count]).max(initial=0.0)))

    def design_inputs(self, w: list[Floats], slopes: Floats, biases: Floats) -> Floats:
        """Return the (width, Q) array that the design multiplies to give the predictions."""
        levels = (self.statement.intercepts @ biases)[None]
        return np.concatenate([*w, *[slopes] * self.sampled.trend, levels])
