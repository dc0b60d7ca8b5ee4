"""The term C u̇ of a system, and the terms that remember the past: attenuation, and a layer's."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from tmu_fem.algebra.operator import Operator
from tmu_fem.runtime.checks import Array


class Section(NamedTuple):
    """The filter 1 + gain / (p + decay) in the Laplace variable p, with values at many points."""

    gain: Array
    decay: Array


class Layer(Protocol):
    """What a layer adds to a matrix: Σ Bᵀ (H − 1) D B over some blocks of the material law D.

    A block's H is the product of its `filters`. The methods are collective.
    """

    touched: Array  # marks the entries that it acts on

    @property
    def filters(self) -> Sequence[Sequence[Section]]: ...

    def read(self, u: Array) -> list[Array]:
        """Return each block's D B u, for a vector of all entries. The points' axes come last."""

    def spread(self, stresses: Sequence[Array]) -> Array:
        """Return Σ Bᵀ × stresses."""

    def matrix(self, weights: Sequence[Array], cleanup: ExitStack) -> Operator:
        """Return Σ Bᵀ weights D B."""


def stretch(filters: Sequence[Section], p: complex | Array) -> Array:
    """Return a block's H − 1."""
    excess: Array = np.zeros(())
    for gain, decay in filters:
        excess = excess + (1 + excess) * gain / (p + decay)
    return excess


@dataclass(frozen=True, eq=False)
class Memory:
    """The term g(p) × (`matrix` + `layer`) of the equation. One of the two may be missing.

    g(p) = `inertia` p² + `dashpot` p + `spring` + Σ `strengths` p / (p + `rates`).
    An inertia comes alone, and only with a layer.
    """

    matrix: Operator | None
    layer: Layer | None
    inertia: float = 0.0
    dashpot: float = 0.0
    spring: float = 0.0
    strengths: Array = field(default_factory=lambda: np.zeros(0))
    rates: Array = field(default_factory=lambda: np.zeros(0))
    elastic: Callable[[Array], Array] | None = None  # `matrix` × x from the strains of x

    def product(self, x: Array, accurately: bool = True) -> Array:
        """Return the `matrix` × x on all entries; `accurately` as `Matrices.force` is."""
        if accurately and self.elastic:
            return self.elastic(x)
        return np.zeros(x.size) if self.matrix is None else self.matrix @ x

    def g(self, p: complex | Array) -> Array:
        relaxing = p * (self.strengths / np.add.outer(p, self.rates)).sum(axis=-1)
        return np.asarray((self.inertia * p + self.dashpot) * p + self.spring + relaxing)

    def matrices(
        self, p: complex, part: Callable[[Array], Array], cleanup: ExitStack
    ) -> list[tuple[float, Operator]]:
        """Return the real or the imaginary `part` of the term at p, for `Operator.sum`."""
        g, layer = self.g(p), self.layer
        terms = [] if self.matrix is None else [(float(part(g)), self.matrix)]
        if layer is not None:
            weights = [part(g * stretch(filters, p)) for filters in layer.filters]
            terms.append((1.0, layer.matrix(weights, cleanup)))
        return terms

    def drag(self, velocity: Array) -> Array:
        """Return roughly the force that opposes a wave: in mid-band, and in a layer's mass."""
        if self.matrix is not None:
            middle = np.exp(np.log(self.rates).mean())
            return self.g(1j * middle).imag / middle * (self.matrix @ velocity)
        if self.layer is None or not self.inertia:
            return np.zeros(velocity.size)
        blocks = zip(self.layer.filters, self.layer.read(velocity), strict=True)
        return self.layer.spread([sum(f.gain for f in filters) * x for filters, x in blocks])


@dataclass(frozen=True, eq=False)
class Damping:
    """C = `alpha` M + `beta` K + `ratio` of critical in every mode + `matrix`, on all entries.

    The `memories` are further terms. They act on u − u0: before t = 0 the body has relaxed at u0.
    """

    alpha: float = 0.0
    beta: float = 0.0
    ratio: float = 0.0
    matrix: Operator | None = None
    skew: Operator | None = None  # the `matrix`'s skew part, if it has one
    memories: Sequence[Memory] = ()
    viscous: Callable[[Array], Array] | None = None  # `matrix` × x from the strains of x

    @property
    def is_modal(self) -> bool:
        """Tell whether the undamped modes stay uncoupled."""
        return self.matrix is None and not self.memories

    @property
    def is_viscous(self) -> bool:
        """Tell whether it is no more than a symmetric C."""
        return self.skew is None and not self.memories

    @property
    def has_layer(self) -> bool:
        return any(memory.layer is not None for memory in self.memories)

    @property
    def relaxing(self) -> list[Memory]:
        """The memories of attenuation."""
        return [memory for memory in self.memories if memory.matrix is not None]

    def creep(self, x: Array) -> Array:
        """Return what relaxation adds to K x, on all entries, if x is held for ever. Collective."""
        return sum((m.spring * m.product(x) for m in self.relaxing), np.zeros(x.size))

    def resistance(self, x: Array, accurately: bool) -> Array:
        """Return the `matrix` × x on all entries; `accurately` as `Matrices.force` is."""
        if accurately and self.viscous:
            return self.viscous(x)
        return np.zeros(x.size) if self.matrix is None else self.matrix @ x

    def drag(self, velocity: Array) -> Array:
        """Return the `resistance`, and roughly that of the memories. Collective."""
        return self.resistance(velocity, False) + sum(m.drag(velocity) for m in self.memories)

    def stretched(self, size: int) -> Array:
        """Mark the entries on which a layer acts."""
        layers = [memory.layer.touched for memory in self.memories if memory.layer is not None]
        return np.any([np.zeros(size, bool), *layers], axis=0)

    def of_modes(self, omega: Array) -> Array | None:
        """Return each mode's c in ÿ + cẏ + ω²y without the `matrix`, or None if there is none."""
        if not (self.alpha or self.beta or self.ratio):
            return None
        return self.alpha + self.beta * omega**2 + 2 * self.ratio * omega
