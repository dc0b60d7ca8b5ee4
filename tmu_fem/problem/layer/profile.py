"""The stretching sᵢ = 1 + σᵢ/(p + aᵢ) of a layer, from its sides and the speeds in them.

A wave at the angle θ comes back with exp(−2 cos θ ∫σ/c) of its size, but a steep σ reflects from a
coarse mesh by itself. So σ has a gentle head for all waves, and a steep tail for grazing ones.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from tmu_fem.evolution.damping import Section
from tmu_fem.problem.layer.extent import Side
from tmu_fem.problem.layer.patch import Patch
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array

HEAD_PER_NODE, LEAST_HEAD, MOST_HEAD = 2 / 3, 4.0, 8.0
GRAZING, TAIL_POWER = 2.5, 9
SHIFT = 0.0
HT = 0.07
EMPHASIS = 4


class Profile:
    """σ and a on some `sides`. Each is that side's speed times a fixed shape."""

    def __init__(self, sides: Sequence[Side], speeds: Array, dim: int) -> None:
        self.sides, self.speeds, self._dim = sides, speeds, dim

    def at(self, x: Array) -> list[Section]:
        """Return σ and a for each axis, at points (3, ...)."""
        values = np.zeros((self._dim, 2, *x.shape[1:]))
        for side, speed in zip(self.sides, self.speeds, strict=True):
            values[side.axis] += speed * shape(side, x)
        return [Section(*own) for own in values]


def shape(side: Side, x: Array) -> Array:
    """Return a side's σ and a for the speed 1. They are zero before it."""
    share = side.share(x)
    head = np.clip(HEAD_PER_NODE * side.nodes, LEAST_HEAD, MOST_HEAD)
    cosine = 2 * side.depth / np.hypot(side.length, 2 * side.depth)
    tail = max(GRAZING / cosine - head, 0.0)
    head = max(head, 0.0) + HT * min(tail, 40)
    sigma = 3 * head * share**2 + tail * (TAIL_POWER + 1) * share**TAIL_POWER
    shift = SHIFT * (share > 0) * (1 - share)
    return np.array([sigma, shift]) / side.depth


def speeds(
    comm: MPI.Intracomm, sides: Sequence[Side], stiffness: list[Patch], mass: list[Patch]
) -> Array:
    """Return nearly the fastest speed out through each side, as a smooth function of the laws.

    Each cell and component has the square r = stiffness / mass. The mean is Σ rⁿ⁺¹ / Σ rⁿ.
    """
    found = []
    for side in sides:
        k, m = on_diagonal(stiffness, side, side.axis), on_diagonal(mass, side, None)
        squares = np.concatenate(
            [[], *(k[c][m[c] > 0] / m[c][m[c] > 0] for c in k.keys() & m.keys())]
        )
        top = comm.allreduce(squares.max(initial=0.0), MPI.MAX)
        shares = np.maximum(squares, 0.0) / (top or 1.0)
        upper, lower = parallel.total(comm, [(shares**n).sum() for n in (EMPHASIS + 1, EMPHASIS)])
        found.append(np.sqrt(top * upper / lower) if top else 0.0)
    return np.array(found)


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
