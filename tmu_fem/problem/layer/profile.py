"""The stretching s = 1 + head/p + tail/(p + shift) of each axis, from a layer's sides and speeds.

A wave at the angle θ comes back with exp(−2 cos θ ∫head/c) of its size, however long it is. But a
steep profile reflects from a coarse mesh by itself, so the head is gentle. A steep tail behind it
takes the grazing waves of a long side. Its shift also stretches the real axis, for the evanescent
waves that travel with them. The numbers are fitted to the discrete reflection of a point source.

In a solid the sides also have a `rear`, which stretches the other axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from tmu_fem.evolution.damping import Section
from tmu_fem.problem.layer import rear
from tmu_fem.problem.layer.extent import Side
from tmu_fem.problem.layer.patch import Patch
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array

HEAD_PER_NODE, LEAST_HEAD, MOST_HEAD = 2 / 3, 4.0, 8.0  # ∫head/c, by the nodes across the layer
TAIL_PER_DEPTH, TAIL_POWER = 0.4, 8  # ∫tail/c, for each depth in the side's length
FULL_TAIL, NO_TAIL = 6.0, 3.0  # nodes across the layer: few cannot follow a tail
SHIFT = 3.0  # times c/depth: the ω of a wave that is twice as long as the layer is deep
HEAD_POWER, SOLID_HEAD_POWER = (
    2.0,
    2.5,
)  # a solid's shear waves are shorter, and want a gentler start
EMPHASIS = 4  # of the fastest cells in a side's speed


class Stretch(NamedTuple):
    """That of one axis, at many points."""

    head: Array
    tail: Array
    shift: Array

    def at(self, p: complex) -> Array:
        """Return s."""
        return 1 + self.head / p + self.tail / (p + self.shift)

    def sections(self) -> list[Section]:
        """Return filters whose product is s: (p + slow)/p and (p + fast)/(p + shift)."""
        head, tail, shift = self
        if not tail.any():
            return [Section(head, 0 * head)] if head.any() else []
        root = np.sqrt((shift - head) ** 2 + tail * (tail + 2 * (shift + head)))
        fast = (shift + head + tail + root) / 2
        slow = np.divide(head * shift, fast, out=np.zeros_like(fast), where=fast > 0)
        return [Section(slow, 0 * slow), Section(fast - shift, shift)]


@dataclass
class Profile:
    """The stretching by some `sides`. Each adds its speed times a fixed shape."""

    sides: Sequence[Side]
    speeds: Array
    dim: int
    guides: Array | None  # in a solid, the strength of each side's `rear`
    cross: float  # the share of its head that a side gives to the other axes

    @classmethod
    def of(
        cls,
        mesh: Mesh,
        sides: Sequence[Side],
        stiffness: list[Patch],
        mass: list[Patch],
        cross: float,
    ) -> "Profile":
        """Return the one for these laws. Collective."""
        squares = [_squared_speeds(side, stiffness, mass) for side in sides]
        speeds, guides = np.array([_speed(mesh.comm, own) for own in squares]), None
        if rear.is_solid(mesh.comm, stiffness):
            guides = np.array(list(map(partial(rear.guide, mesh.comm), sides, squares)))
        return cls(sides, speeds, mesh.topology.dim, guides, cross)

    @property
    def is_solid(self) -> bool:
        return self.guides is not None

    def at(self, x: Array) -> list[Stretch]:
        """Return that of each axis, at points (3, ...)."""
        values = np.zeros((self.dim, 3, *x.shape[1:]))
        for number, (side, speed) in enumerate(zip(self.sides, self.speeds, strict=True)):
            own = self._shape(side, x)
            across = self.cross * own[0]
            if self.guides is not None:
                across += rear.shape(side, self.guides[number], x)
            values[side.axis] += speed / side.depth * own
            values[np.arange(self.dim) != side.axis, 0] += speed / side.depth * across
        return [Stretch(*own) for own in values]

    def _shape(self, side: Side, x: Array) -> Array:
        """Return a side's `Stretch` in units of c/depth. It is zero before the side."""
        share, power = side.share(x), SOLID_HEAD_POWER if self.is_solid else HEAD_POWER
        head = np.clip(HEAD_PER_NODE * side.nodes, LEAST_HEAD, MOST_HEAD)
        tail = TAIL_PER_DEPTH * side.length / side.depth
        tail *= np.clip((side.nodes - NO_TAIL) / (FULL_TAIL - NO_TAIL), 0.0, 1.0)
        head, tail = (power + 1) * head * share**power, (TAIL_POWER + 1) * tail * share**TAIL_POWER
        return np.array([head, tail, SHIFT * (share > 0)])


def _squared_speeds(side: Side, stiffness: list[Patch], mass: list[Patch]) -> Array:
    """Return r = stiffness / mass on the way out, for each of this rank's cells and components."""
    k, m = on_diagonal(stiffness, side, side.axis), on_diagonal(mass, side, None)
    return np.concatenate([[], *(k[c][m[c] > 0] / m[c][m[c] > 0] for c in k.keys() & m.keys())])


def _speed(comm: MPI.Intracomm, squares: Array) -> float:
    """Return nearly the fastest speed, as a smooth function of them: the root of Σ rⁿ⁺¹ / Σ rⁿ."""
    top = comm.allreduce(squares.max(initial=0.0), MPI.MAX)
    shares = np.maximum(squares, 0.0) / (top or 1.0)
    upper, lower = parallel.total(comm, [(shares**n).sum() for n in (EMPHASIS + 1, EMPHASIS)])
    return float(np.sqrt(top * upper / lower)) if top else 0.0


def on_diagonal(patches: list[Patch], side: Side, axis: int | None) -> dict[int, Array]:
    """Return by component the law of ∂u/∂x[axis], or of u, integrated over the side's cells."""
    integrals: dict[int, Array] = {}
    for patch in (patch for patch in patches if patch.across is None):
        _, own, places = np.intersect1d(patch.cells, side.cells, return_indices=True)
        for (a, b), D in patch.law.items():
            component, row = divmod(a, patch.dim + 1)
            if a == b and row == (patch.dim if axis is None else axis):
                total = integrals.setdefault(component, np.zeros(side.cells.size))
                total[places] += D[own].sum(axis=1)
    return integrals
