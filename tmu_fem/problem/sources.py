"""What drives a wave: a shape in space times a signal in time. A signal is any load."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.loads.base import Load, check_load
from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array


@dataclass(frozen=True, eq=False)
class Source:
    """The load `shape`(x) × `signal`(t).

    The shape is a number or a vector, a UFL expression, a `dolfinx.fem.Function`, a callable of
    x with shape (3, n), or a linear form, such as `v * ds` for a flux through the boundary.
    """

    shape: Any
    signal: Any

    def __post_init__(self) -> None:
        check_load(self.signal)


class PointSource:
    """The load δ(· − `x`) × `signal`(t). In a vector-valued space it needs a `direction`."""

    def __init__(self, x: ArrayLike, signal: Any, direction: ArrayLike | None = None) -> None:
        self.x: Any = x
        self.signal = signal
        self.direction: Any = direction
        self._copied = _constants([x, direction])
        self._check()

    def _check(self) -> None:
        check_load(self.signal)
        self.x = _position("a point source", self.x)
        if self.direction is not None:
            self.direction = checks.measures("direction", self.direction)


class MomentSource:
    """The load `tensor` : ∇v(`x`) × `signal`(t): an earthquake's moment tensor, or a dipole.

    tensor[i, j] is a couple of forces along axis i, whose arm lies along axis j. So it has V's
    value shape and one more axis; for a scalar V it is a vector. Between cells, where ∇v jumps,
    each cell counts by its angle at x.
    """

    def __init__(self, x: ArrayLike, tensor: ArrayLike, signal: Any) -> None:
        self.x: Any = x
        self.tensor: Any = tensor
        self._copied = _constants([x, tensor])
        self.signal = signal
        self._check()

    def _check(self) -> None:
        check_load(self.signal)
        self.x = _position("a MomentSource", self.x)
        self.tensor = np.atleast_1d(checks.measures("a MomentSource's tensor", self.tensor))


@dataclass(frozen=True, eq=False)
class DrivenBoundary:
    """The Dirichlet condition u = (the values of `bc`) × `signal`(t), or u = `field`(x, t).

    A field takes points x with shape (3, n) and one time t. It has the value shape of the space
    that `bc` is on, and of `bc` only the degrees of freedom count. It is compressed to separable
    terms, as a callable source is.

    The values must be continuous in time. On its degrees of freedom this replaces any fixed one.
    Several on the same ones add up; where they only overlap, as at a corner, the last one holds.
    """

    bc: fem.DirichletBC
    signal: Any = None
    _: KW_ONLY
    field: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.bc, fem.DirichletBC):
            raise ValueError(f"bc must be a dolfinx.fem.DirichletBC, got {type(self.bc).__name__}")
        if (self.signal is None) == (self.field is None):
            raise ValueError("a DrivenBoundary takes either a signal of t, or field=g for g(x, t)")
        if self.field is None:
            check_load(self.signal)
        elif not callable(self.field) or isinstance(
            self.field, Load | ufl.core.expr.Expr | ufl.Form
        ):
            raise ValueError(
                "a DrivenBoundary's field must be a callable g(x, t), got "
                f"{type(self.field).__name__}"
            )


def _constants(values: Any) -> list[Any]:
    """Return those among some numbers. They are read once, so a gradient refuses them."""
    if isinstance(values, list | tuple):
        return [constant for value in values for constant in _constants(value)]
    return [values] if isinstance(values, ufl.core.expr.Expr) else []


def _position(name: str, x: ArrayLike) -> Array:
    position = np.atleast_1d(checks.measures(f"{name}'s position", x))
    if position.ndim != 1:
        raise ValueError(f"{name} has one position, got shape {position.shape}")
    return position
