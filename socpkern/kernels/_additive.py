"""Additive kernels, and the split of any kernel into terms."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from socpkern._checks import store
from socpkern._types import Floats
from socpkern.kernels._base import Combination, Kernel, Scaled, Sum
from socpkern.kernels._operators import MultiIndex, Operator, restrict
from socpkern.kernels._radial import Gaussian

Feature = int | str


@dataclass(frozen=True)
class OnInputs(Kernel):
    """A kernel that sees only some of the inputs."""

    kernel: Kernel
    inputs: tuple[int, ...]

    @property
    def smoothness(self) -> float:
        return self.kernel.smoothness

    def check_inputs(self, n_inputs: int) -> None:
        self.kernel.check_inputs(len(self.inputs))

    def acts(self, operator: Operator) -> bool:
        return self.kernel.acts(restrict(operator, self.inputs))

    def derivative(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        inputs = list(self.inputs)
        inner_r, inner_s = tuple(r[j] for j in inputs), tuple(s[j] for j in inputs)
        if sum(inner_r) + sum(inner_s) < sum(r) + sum(s):
            return np.zeros(np.broadcast_shapes(x.shape, y.shape)[1:])
        return self.kernel.derivative(x[inputs], y[inputs], inner_r, inner_s)

    def _narrow(self, *arrays: Floats) -> list[Floats]:
        return [array[:, list(self.inputs)] for array in arrays]

    def sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        return self.kernel.sup_norm(restrict(operator, self.inputs), *self._narrow(lower, upper))

    def ball_eta(self, operator: Operator, centres: Floats, axes: Floats, norm: float) -> Floats:
        centres, axes = self._narrow(centres, axes)
        return self.kernel.ball_eta(restrict(operator, self.inputs), centres, axes, norm)

    def modulus(
        self, operator: Operator, lower: Floats, upper: Floats, axes: Floats, norm: float
    ) -> Floats:
        lower, upper, axes = self._narrow(lower, upper, axes)
        return self.kernel.modulus(restrict(operator, self.inputs), lower, upper, axes, norm)


@dataclass(frozen=True)
class Additive(Combination):
    """A sum of terms, each a function of one input or of a small group of inputs.

    Shapes are covered term by term, so their cost grows with the number of terms and not
    exponentially with the number of inputs. Groups that share an input are covered together.

    Parameters
    ----------
    kernel : Kernel or sequence with one Kernel per group
    groups : sequence, optional
        Each entry is an input or a sequence of inputs, by index or (in the estimators) by column
        name. Inputs in no group are left to the trend. Default: each input alone.

    Examples
    --------
    >>> from socpkern import Additive, Gaussian
    >>> kernel = Additive(Gaussian(1.0), groups=[0, (1, 2)])
    >>> kernel([[0, 0, 0]], [[9, 0, 0]]).round(3)
    array([[1.]])
    """

    kernel: Kernel | tuple[Kernel, ...] = field(default_factory=Gaussian)
    groups: tuple[tuple[Feature, ...], ...] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.kernel, list):
            store(self, kernel=tuple(self.kernel))
        if not self._kernels or not all(isinstance(term, Kernel) for term in self._kernels):
            raise TypeError(f"kernel must be a kernel or one for each group, got {self.kernel!r}")
        if self.groups is not None:
            if isinstance(self.groups, str) or not isinstance(self.groups, Iterable):
                raise TypeError(f"groups must be a sequence, got {self.groups!r}")
            store(self, groups=tuple(_read_group(group) for group in self.groups))
            if not self.groups:
                raise ValueError("groups is empty")

    @property
    def _kernels(self) -> tuple[Kernel, ...]:
        return self.kernel if isinstance(self.kernel, tuple) else (self.kernel,)

    @property
    def smoothness(self) -> float:
        return min(kernel.smoothness for kernel in self._kernels)

    def with_bandwidth(self, bandwidth: float) -> Kernel:
        kernels = tuple(kernel.with_bandwidth(bandwidth) for kernel in self._kernels)
        return replace(self, kernel=kernels if isinstance(self.kernel, tuple) else kernels[0])

    def parts(self, n_inputs: int) -> Sequence[tuple[float, Kernel]]:
        groups = self.groups or tuple((j,) for j in range(n_inputs))
        kernels = self.kernel if isinstance(self.kernel, tuple) else (self.kernel,) * len(groups)
        if len(kernels) != len(groups):
            raise ValueError(f"Additive has {len(kernels)} kernels for {len(groups)} groups")
        parts = []
        for kernel, group in zip(kernels, groups, strict=True):
            inputs = tuple(j for j in group if isinstance(j, int) and 0 <= j < n_inputs)
            if inputs != group:
                raise ValueError(f"groups has {group}, but the inputs are 0 to {n_inputs - 1}")
            parts.append((1.0, OnInputs(kernel, inputs)))
        return parts


def _read_group(group: object) -> tuple[Feature, ...]:
    members = (
        tuple(group) if isinstance(group, Iterable) and not isinstance(group, str) else (group,)
    )
    if not all(isinstance(member, numbers.Integral | str) for member in members):
        raise TypeError(f"groups must hold indices or column names, got {group!r}")
    if not members or len(set(members)) < len(members):
        raise ValueError(f"each of groups must name distinct inputs, got {group!r}")
    return tuple(member if isinstance(member, str) else int(member) for member in members)


def split_terms(kernel: Kernel, n_inputs: int) -> list[tuple[tuple[int, ...], Kernel]]:
    """Write the kernel as a sum of terms over disjoint sets of inputs."""
    if isinstance(kernel, OnInputs):
        return [(tuple(sorted(kernel.inputs)), kernel)]
    if not isinstance(kernel, Combination):
        return [(tuple(range(n_inputs)), kernel)]
    terms: list[tuple[tuple[int, ...], Kernel]] = []
    for weight, part in kernel.parts(n_inputs):
        for inputs, term in split_terms(part, n_inputs):
            joined = [other for other in terms if set(other[0]) & set(inputs)]
            terms = [other for other in terms if other not in joined]
            joined.append((inputs, term if weight == 1.0 else Scaled(term, weight)))
            union = tuple(sorted({j for seen, _ in joined for j in seen}))
            kernels = tuple(summand for _, summand in joined)
            terms.append((union, Sum(kernels) if len(kernels) > 1 else kernels[0]))
    return terms
