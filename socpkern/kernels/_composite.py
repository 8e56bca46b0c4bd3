"""Kernels made of kernels: sums, positive multiples, and additive models."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from socpkern._checks import positive, store
from socpkern._types import Floats
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import MultiIndex, Operator, restrict
from socpkern.kernels._radial import Gaussian

Feature = int | str


class _Combination(Kernel):
    """Σ weight · kernel. The feature map stacks the parts', so squared norms add."""

    @abstractmethod
    def _parts(self, n_inputs: int) -> Sequence[tuple[float, Kernel]]:
        """Return the weights and kernels."""

    def _check_inputs(self, n_inputs: int) -> None:
        for _, part in self._parts(n_inputs):
            part._check_inputs(n_inputs)

    def _acts(self, operator: Operator) -> bool:
        terms = operator.terms
        return bool(terms) and any(k._acts(operator) for _, k in self._parts(len(terms[0][0])))

    def _partial(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        return np.asarray(sum(w * k._partial(x, y, r, s) for w, k in self._parts(len(r))))

    def _sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        parts = self._parts(lower.shape[1])
        return np.sqrt(sum(w * k._sup_norm(operator, lower, upper) ** 2 for w, k in parts))

    def _ball_eta(self, operator: Operator, centres: Floats, axes: Floats, norm: float) -> Floats:
        parts = self._parts(axes.shape[1])
        return np.sqrt(sum(w * k._ball_eta(operator, centres, axes, norm) ** 2 for w, k in parts))

    def _modulus(
        self, operator: Operator, lower: Floats, upper: Floats, axes: Floats, norm: float
    ) -> Floats:
        # A plain sum, because the root of the summed squares would not be concave.
        parts = self._parts(axes.shape[1])
        bounds = (math.sqrt(w) * k._modulus(operator, lower, upper, axes, norm) for w, k in parts)
        return np.asarray(sum(bounds))


@dataclass(frozen=True)
class Sum(_Combination):
    """What ``kernel + kernel`` gives."""

    kernels: tuple[Kernel, ...]

    def _parts(self, n_inputs: int) -> Sequence[tuple[float, Kernel]]:
        return [(1.0, kernel) for kernel in self.kernels]

    @property
    def _smoothness(self) -> float:
        return min(kernel._smoothness for kernel in self.kernels)

    def _with_bandwidth(self, bandwidth: float) -> Kernel:
        return Sum(tuple(kernel._with_bandwidth(bandwidth) for kernel in self.kernels))

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, self.kernels))})"


@dataclass(frozen=True)
class Scaled(_Combination):
    """What ``number * kernel`` gives."""

    kernel: Kernel
    factor: float

    def __post_init__(self) -> None:
        store(self, factor=positive(self.factor, "a kernel's factor"))

    def _parts(self, n_inputs: int) -> Sequence[tuple[float, Kernel]]:
        return [(self.factor, self.kernel)]

    @property
    def _smoothness(self) -> float:
        return self.kernel._smoothness

    def _with_bandwidth(self, bandwidth: float) -> Kernel:
        return Scaled(self.kernel._with_bandwidth(bandwidth), self.factor)

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.kernel!r}"


@dataclass(frozen=True)
class OnInputs(Kernel):
    """A kernel that sees only some of the inputs."""

    kernel: Kernel
    inputs: tuple[int, ...]

    @property
    def _smoothness(self) -> float:
        return self.kernel._smoothness

    def _check_inputs(self, n_inputs: int) -> None:
        self.kernel._check_inputs(len(self.inputs))

    def _acts(self, operator: Operator) -> bool:
        return self.kernel._acts(restrict(operator, self.inputs))

    def _partial(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        own = list(self.inputs)
        own_r, own_s = tuple(r[j] for j in own), tuple(s[j] for j in own)
        if sum(own_r) + sum(own_s) < sum(r) + sum(s):
            return np.zeros(np.broadcast_shapes(x.shape, y.shape)[1:])
        return self.kernel._partial(x[own], y[own], own_r, own_s)

    def _narrow(self, *arrays: Floats) -> list[Floats]:
        return [array[:, list(self.inputs)] for array in arrays]

    def _sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        return self.kernel._sup_norm(restrict(operator, self.inputs), *self._narrow(lower, upper))

    def _ball_eta(self, operator: Operator, centres: Floats, axes: Floats, norm: float) -> Floats:
        centres, axes = self._narrow(centres, axes)
        return self.kernel._ball_eta(restrict(operator, self.inputs), centres, axes, norm)

    def _modulus(
        self, operator: Operator, lower: Floats, upper: Floats, axes: Floats, norm: float
    ) -> Floats:
        lower, upper, axes = self._narrow(lower, upper, axes)
        return self.kernel._modulus(restrict(operator, self.inputs), lower, upper, axes, norm)


@dataclass(frozen=True)
class Additive(_Combination):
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
        if not self._kernels or not all(isinstance(each, Kernel) for each in self._kernels):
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
    def _smoothness(self) -> float:
        return min(kernel._smoothness for kernel in self._kernels)

    def _with_bandwidth(self, bandwidth: float) -> Kernel:
        kernels = tuple(kernel._with_bandwidth(bandwidth) for kernel in self._kernels)
        return replace(self, kernel=kernels if isinstance(self.kernel, tuple) else kernels[0])

    def _parts(self, n_inputs: int) -> Sequence[tuple[float, Kernel]]:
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
    if not isinstance(kernel, _Combination):
        return [(tuple(range(n_inputs)), kernel)]
    terms: list[tuple[tuple[int, ...], Kernel]] = []
    for weight, part in kernel._parts(n_inputs):
        for inputs, term in split_terms(part, n_inputs):
            joined = [other for other in terms if set(other[0]) & set(inputs)]
            terms = [other for other in terms if other not in joined]
            joined.append((inputs, term if weight == 1.0 else Scaled(term, weight)))
            union = tuple(sorted({j for own, _ in joined for j in own}))
            kernels = tuple(each for _, each in joined)
            terms.append((union, Sum(kernels) if len(kernels) > 1 else kernels[0]))
    return terms
