"""The arithmetic that all loads share."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array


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
        divisor = checks.real("a load's divisor", divisor)
        if divisor == 0:
            raise ValueError("a load's divisor must not be 0")
        return self * checks.real("1 / a load's divisor", 1 / divisor)

    def _as_now(self) -> "Load":
        """Return a load that later changes to this one do not reach."""
        return self


@dataclass(frozen=True)
class Sum(Load):
    """Σ factor × load, over the pairs in `terms`."""

    terms: tuple[tuple[float, Any], ...]

    def __post_init__(self) -> None:
        try:
            pairs = [(factor, load) for factor, load in self.terms]
        except (TypeError, ValueError):
            raise ValueError("terms must be pairs of a factor and a load") from None
        terms = tuple((checks.real("a load's factor", factor), kept(f)) for factor, f in pairs)
        object.__setattr__(self, "terms", terms)


def check_load(f: Any) -> None:
    """Refuse what cannot be a load. UFL expressions pass, being callable."""
    if isinstance(f, type) and issubclass(f, Load):
        raise ValueError(f"the load is the class {f.__name__}; call it with its arguments")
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


def kept(f: Any) -> Any:
    """Check a load, and return it apart from any array that its owner could still change."""
    check_load(f)
    if isinstance(f, Load):
        return f._as_now()
    return f if callable(f) else float(f)


def as_times(t: ArrayLike) -> Array:
    """Return the times at which a load is called."""
    times = np.asarray(t)
    return times if times.dtype.kind in "iuf" else checks.measures("t", t)


def _terms(f: Any, factor: float = 1.0) -> tuple[tuple[float, Any], ...]:
    check_load(f)
    if isinstance(f, Sum):
        return tuple((factor * weight, term) for weight, term in f.terms)
    return ((factor, f),)
