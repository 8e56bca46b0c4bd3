"""Fused passes over the iteration's vectors."""

from socpkern._types import Floats
from socpkern.ipm._jit import compiled, larger


@compiled
def combine(a: float, u: Floats, b: float, v: Floats, out: Floats) -> None:
    """Set out = a u + b v."""
    for i in range(len(out)):
        out[i] = a * u[i] + b * v[i]


@compiled
def accumulate(a: float, u: Floats, out: Floats) -> None:
    """Add a u to out."""
    for i in range(len(out)):
        out[i] += a * u[i]


@compiled
def largest(u: Floats) -> float:
    """Return ‖u‖∞."""
    norm = 0.0
    for i in range(len(u)):
        norm = larger(norm, abs(u[i]))
    return norm


@compiled
def residual(
    u: Floats, v: Floats, tau: float, data: Floats, partner: Floats, out: Floats
) -> tuple[float, float, float, float, float]:
    """Set out = u + v + τ data.

    Returns ‖out‖∞, ‖|u| + |v|‖∞, and the inner products of `partner` with
    u, data and out.
    """
    norm = size = with_u = with_data = with_out = 0.0
    for i in range(len(out)):
        entry = u[i] + v[i] + tau * data[i]
        out[i] = entry
        size = larger(size, abs(u[i]) + abs(v[i]))
        norm = larger(norm, abs(entry))
        with_u += partner[i] * u[i]
        with_data += partner[i] * data[i]
        with_out += partner[i] * entry
    return norm, size, with_u, with_data, with_out
