"""The arithmetic that all loads share."""

import numbers
from dataclasses import dataclass
from typing import Any

from tmu_fem import checks


class Load:
    """A load that can be scaled, and added to other loads, numbers, callables and UFL."""

    __array_ufunc__ = None  # NumPy scalars then leave `np.float64(2) * load` to us

    def __add__(self, other: Any) -> "Sum":
        return Sum(_terms(self) + _terms(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Sum":
        return Sum(_terms(self) + _terms(other, -1.0))

    def __rsub__(self, other: Any) -> "Sum":
        return Sum(_terms(other) + _terms(self, -1.0))

    def __neg__(self) -> "Sum":
        return self * -1.0

    def __mul__(self, factor: float) -> "Sum":
        return Sum(_terms(self, checks.real("a load's factor", factor)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Sum":
        return self * (1 / checks.real("a load's divisor", divisor))


@dataclass(frozen=True)
class Sum(Load):
    """Σ factor × load, over the pairs in `terms`."""

    terms: tuple[tuple[float, Any], ...]


def check_load(f: Any) -> None:
    """Refuse what cannot be a load. UFL expressions pass, being callable."""
    if isinstance(f, Load) or callable(f):
        return
    if isinstance(f, numbers.Complex) and not isinstance(f, numbers.Real):
        raise ValueError(f"the load is complex ({f}); solve for its real and imaginary parts")
    if not isinstance(f, numbers.Real) and getattr(f, "shape", None) != ():
        raise ValueError(
            "a load is a number, a callable, a UFL expression, Piecewise, Impulse, "
            f"WeakDerivative, Samples or a sum of these, got {type(f).__name__}"
        )
    checks.real("a constant load", f)


def _terms(f: Any, factor: float = 1.0) -> tuple[tuple[float, Any], ...]:
    check_load(f)
    if isinstance(f, Sum):
        return tuple((factor * weight, term) for weight, term in f.terms)
    return ((factor, f),)
