"""What drives a wave: a shape in space times a signal in time. A signal is any load."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.loads.base import check_load
from tmu_fem.runtime import checks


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
        self._check()

    def _check(self) -> None:
        check_load(self.signal)
        self.x = np.atleast_1d(checks.measures("a point source's position", self.x))
        if self.x.ndim != 1:
            raise ValueError(f"a point source has one position, got shape {self.x.shape}")
        if self.direction is not None:
            self.direction = checks.measures("direction", self.direction)


@dataclass(frozen=True, eq=False)
class DrivenBoundary:
    """The Dirichlet condition u = (the values of `bc`) × `signal`(t).

    The signal must be continuous. On its degrees of freedom this replaces any fixed condition.
    Several on the same ones add up; where they only overlap, as at a corner, the last one holds.
    """

    bc: fem.DirichletBC
    signal: Any

    def __post_init__(self) -> None:
        if not isinstance(self.bc, fem.DirichletBC):
            raise ValueError(f"bc must be a dolfinx.fem.DirichletBC, got {type(self.bc).__name__}")
        check_load(self.signal)
