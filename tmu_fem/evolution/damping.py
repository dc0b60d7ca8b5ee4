"""The term C u̇ of a system, and the memory of an absorbing layer."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tmu_fem.algebra.operator import Operator
from tmu_fem.runtime.checks import Array


class Layer(Protocol):
    """A force that remembers the past, at many points.

    With B u the values that `read` gives, ψ' + `decay` ψ = B u and χ' = ψ from zero, and the force
    is Bᵀ(`first` ψ + `second` χ). All arrays have the shape of B u. The methods are collective.
    """

    damping: Operator  # its part of the damping's matrix, which is zero outside it
    decay: Array
    first: Array
    second: Array | None  # None stands for zero

    def read(self, u: Array) -> Array:
        """Return B u, for a vector of all entries."""

    def spread(self, values: Array) -> Array:
        """Return Bᵀ × values."""

    def matrix(self, weights: Array, cleanup: ExitStack) -> Operator:
        """Return Bᵀ diag(weights) B."""


@dataclass(frozen=True, eq=False)
class Damping:
    """C = `alpha` M + `beta` K + `ratio` of critical in every mode + `matrix`, on all entries.

    A `layer` comes with the `spring` that belongs to it, which is added to K but holds no energy.
    """

    alpha: float = 0.0
    beta: float = 0.0
    ratio: float = 0.0
    matrix: Operator | None = None
    layer: Layer | None = None
    spring: Operator | None = None
    viscous: Callable[[Array], Array] | None = None  # `matrix` × x from the strains of x

    @property
    def is_modal(self) -> bool:
        """Tell whether the undamped modes stay uncoupled."""
        return self.matrix is None and self.layer is None

    def resistance(self, x: Array, accurately: bool) -> Array:
        """Return the `matrix` × x on all entries; `accurately` as `Matrices.force` is."""
        if accurately and self.viscous:
            return self.viscous(x)
        return np.zeros(x.size) if self.matrix is None else self.matrix @ x

    def of_modes(self, omega: Array) -> Array | None:
        """Return each mode's c in ÿ + cẏ + ω²y without the `matrix`, or None if there is none."""
        if not (self.alpha or self.beta or self.ratio):
            return None
        return self.alpha + self.beta * omega**2 + 2 * self.ratio * omega
