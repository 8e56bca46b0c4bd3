"""A fitted model: the solution, seen in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats
from socpkern.estimators._frame import Frame
from socpkern.estimators._shapes import Shape
from socpkern.estimators._tuning import Choice
from socpkern.kernels._base import check_kernel
from socpkern.kernels._operators import Operator, OperatorLike, as_operator, constant_term
from socpkern.problem._constraints import AnyConstraint
from socpkern.problem._solution import Solution
from socpkern.problem._verify import Verification

EXTRAPOLATIONS = ("clip", "kernel", "raise")


def check_extrapolation(mode: object) -> None:
    """Check the `extrapolation` argument."""
    if not isinstance(mode, str) or mode not in EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {EXTRAPOLATIONS}, got {mode!r}")


def constraints_of(shapes: Sequence[Shape], frame: Frame) -> list[AnyConstraint]:
    """Return the shapes as constraints of the standardised problem."""
    return [each for shape in shapes for each in shape._constraints(frame)]


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that `fit` learns. An estimator swaps it in whole, or not at all."""

    frame: Frame
    solution: Solution
    shapes: tuple[Shape, ...]
    quantiles: tuple[float, ...] | None
    choice: Choice
    preview: tuple[Floats, Floats] | None = None  # some of the data, for plots

    def operator(self, order: OperatorLike) -> Operator:
        """Check a user's order of derivative."""
        operator = as_operator(order, self.frame.n_inputs, "order")
        check_kernel(self.solution._space.kernel, self.frame.n_inputs, operator.order, "this order")
        return operator

    def place(self, X: Floats, mode: str) -> Floats:
        """Return the points at which the formula is evaluated."""
        check_extrapolation(mode)
        inside = X if mode == "kernel" else self.frame.domain._pull(X)
        if mode == "raise" and (inside != X).any():
            row = int((inside != X).any(axis=1).argmax())
            raise ValueError(
                f"X row {row}, {X[row].tolist()}, is outside the domain {self.frame.domain}"
            )
        return inside

    def evaluate(self, operator: Operator, X: Floats, mode: str) -> Floats:
        """Return D of each curve, as an (n, Q) array."""
        frame, inside = self.frame, self.place(X, mode)
        points, clipped = frame.points(inside), inside != X
        if not operator.order:
            # Scaling last keeps the curves in order: every step is monotone.
            plain = Operator(((operator.terms[0][0], 1.0),))
            values = self.solution._evaluate(plain, points)
            values *= frame.y_scale
            values += frame.y_shift
            return values if operator == plain else constant_term(operator) * values
        values = self.solution._evaluate(frame.operator(operator), points)
        if (outside := clipped.any(axis=1)).any():
            values[outside] = 0.0
            for (
                index,
                factor,
            ) in operator.terms:  # the clipped function is flat along clipped inputs
                rows = outside & ~clipped[:, np.flatnonzero(index)].any(axis=1)
                term = frame.operator(Operator(((index, factor),)))
                values[rows] += self.solution._evaluate(term, points[rows])
        return values + constant_term(operator) * frame.y_shift

    def verify(self, shapes: Sequence[Shape], mode: str, max_cells: int) -> Verification:
        """Examine the shapes, and give a witness in the user's units."""
        frame = self.frame
        for shape in shapes if mode != "kernel" else ():
            for region in shape._regions(frame.n_inputs):
                if not all(
                    frame.domain.contains(np.array(p._bounds)).all()
                    for p in region._pieces(frame.n_inputs)
                ):
                    raise ValueError(
                        f"{shape!r} reaches outside the domain {frame.domain}, where only "
                        'extrapolation="kernel" follows the formula that verify examines'
                    )
        outcome = self.solution.verify(constraints_of(shapes, frame), max_cells=max_cells)
        if outcome.witness is None:
            return outcome
        witness = frame.x_shift + frame.x_scale * outcome.witness
        return replace(
            outcome,
            witness=self.place(witness[None, :], "kernel" if mode == "kernel" else "clip")[0],
        )
