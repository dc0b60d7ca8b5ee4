"""The change of a PML's own terms g(p) Bᵀ (H − 1) D B, through D and through the profile in H.

H differs from point to point, so its convolutions are made products, at the p of a `Convolution`.
The profile follows each side's speed, and that the laws of stiffness and mass.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse

from tmu_fem.evolution.damping import Memory
from tmu_fem.gradients.controls import Control
from tmu_fem.gradients.temporal.band import Band
from tmu_fem.gradients.temporal.convolution import Convolution
from tmu_fem.gradients.temporal.loads import Loads
from tmu_fem.gradients.temporal.timeline import Stretch, Timeline
from tmu_fem.gradients.terms.laws import AtPoints, Ghosts, Law, add_forces
from tmu_fem.problem.layer import profile as profiles
from tmu_fem.problem.layer.extent import Side
from tmu_fem.problem.layer.patch import Patch
from tmu_fem.problem.layer.profile import EMPHASIS, Profile, on_diagonal
from tmu_fem.problem.layer.stretched import Block, Stretched
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array

AT_ONCE = 32  # values of p
STEP = 1e-5  # of the log of a speed: truncation and round-off are both about 1e-10


class _Slope(NamedTuple):
    """The derivative of an axis's s by the log of a side's speed, `where` it has one.

    It is a central difference, so that it holds for any profile.
    """

    side: int
    axis: int
    where: Array  # flat indices of points
    faster: profiles.Stretch
    slower: profiles.Stretch

    def at(self, p: complex) -> Array:
        return (self.faster.at(p) - self.slower.at(p)) / (2 * STEP)


class _Piece(NamedTuple):
    """A patch of a layer, with the memories whose g it is multiplied by."""

    law: Law
    blocks: list[Block]
    axes: dict[int, profiles.Stretch]  # those that are stretched
    slopes: list[_Slope]
    memories: list[Memory]

    def factors(self, p: complex) -> tuple[complex, list[Array], list[Array]]:
        """Return g, each block's g H, and each of the `slopes` as that of log s."""
        g, stretches = complex(sum(memory.g(p) for memory in self.memories)), {}
        for axis, stretch in self.axes.items():
            stretches[axis, 1] = stretch.at(p)
            stretches[axis, -1] = 1 / stretches[axis, 1]
        products: list[Any] = [
            math.prod((stretches[key] for key in _powers(block) if key in stretches), start=g)
            for block in self.blocks
        ]
        logs = [own.at(p) * stretches[own.axis, -1].take(own.where) for own in self.slopes]
        return g, products, logs


class LayerTerms:
    """The derivatives of the `memories` that have a layer. All is collective."""

    def __init__(
        self, V: fem.FunctionSpace, memories: Sequence[Memory], controls: Sequence[Control]
    ) -> None:
        self._comm, self._ghosts = V.mesh.comm, Ghosts(V)
        layers: dict[Any, list[Memory]] = defaultdict(list)
        for memory in (memory for memory in memories if memory.layer is not None):
            layers[memory.layer].append(memory)
        (mass,) = (layer for layer, own in layers.items() if any(m.inertia for m in own))
        (stiffness,) = (
            layer
            for layer, own in layers.items()
            if any(m.matrix is None and m.spring for m in own)
        )
        with parallel.together(self._comm):
            try:
                self._laws = {p: Law(p, controls) for layer in layers for p in layer.patches}
            except ValueError as error:
                raise ValueError(f"the terms of a PML cannot be differentiated: {error}") from None

        own = any(self._laws[patch] for patch in (*stiffness.patches, *mass.patches))
        sides = zip(mass.profile.sides, mass.profile.speeds, strict=True)
        self._sides = [
            _speed_weights(self._comm, side, speed, stiffness, mass)
            for side, speed in (sides if self._comm.allreduce(own) else ())
        ]
        self._pieces = [
            piece
            for layer, memories in layers.items()
            for piece in _pieces(layer, memories, self._laws, len(self._sides))
            if piece.law or self._sides
        ]
        self._touched = np.any([layer.touched for layer in layers], axis=0)
        self.is_controlled = bool(self._comm.allreduce(len(self._pieces)))

    def pull(
        self, adjoint: list[Stretch], motion: list[Stretch], timeline: Timeline, band: Band
    ) -> None:
        """Add the derivatives of −∫ λ · L (u − u0) dt to the controls' sums."""
        convolution = Convolution(timeline, band)
        tests = self._transformed(adjoint, convolution.tests, timeline)
        trials = self._transformed(_displacements(motion), convolution.trials, timeline)
        weights: dict[Patch, Any] = {patch: defaultdict(float) for patch in self._laws}
        by_speeds = np.zeros(len(self._sides))
        for p, test, trial in zip(convolution.p, tests, trials, strict=True):
            for piece in self._pieces:
                patch, (g, products, slopes) = piece.law.patch, piece.factors(p)
                left = patch.strains(test, {a for a, _ in patch.law})
                right = patch.strains(trial, {b for _, b in patch.law})
                by_logs: dict[int, Any] = defaultdict(float)
                for block, gH in zip(piece.blocks, products, strict=True):
                    energy: Any = 0.0
                    excess = gH - g
                    for a, b in _entries(block):
                        strains = left[a] * right[b]
                        weights[patch][a, b] -= (excess * strains).real
                        energy += patch.law[a, b] * strains
                    energy = gH * energy
                    for axis in (axis for axis in piece.axes if block.powers[axis]):
                        by_logs[axis] += block.powers[axis] * energy
                for own, slope in zip(piece.slopes, slopes, strict=True):
                    if own.axis in by_logs:
                        by_speeds[own.side] -= (by_logs[own.axis].take(own.where) @ slope).real

        for by_log, shares in zip(parallel.total(self._comm, by_speeds), self._sides, strict=True):
            for (patch, entry), share in shares.items():
                weights[patch][entry] += by_log * share
        for patch, law in self._laws.items():
            law.pull(weights[patch])

    def push(self, motion: list[Stretch], timeline: Timeline, band: Band, loads: Loads) -> None:
        """Add the loads −L′ (u − u0)."""
        convolution = Convolution(timeline, band)
        changes = {patch: law.push() for patch, law in self._laws.items()}
        of_speeds = np.zeros(len(self._sides))
        for side, shares in enumerate(self._sides):
            parts = (np.sum(w * changes[patch].get(e, 0.0)) for (patch, e), w in shares.items())
            of_speeds[side] = self._comm.allreduce(sum(parts))

        trials = self._transformed(_displacements(motion), convolution.trials, timeline)
        images = np.empty((convolution.p.size, self._touched.sum()), complex)
        for p, trial, image in zip(convolution.p, trials, images, strict=True):
            forces = np.zeros(trial.size, complex)
            for piece in self._pieces:
                patch, (g, products, slopes), law = piece.law.patch, piece.factors(p), AtPoints()
                logs = {axis: np.zeros(patch.measure.shape, complex) for axis in piece.axes}
                for own, slope in zip(piece.slopes, slopes, strict=True):
                    logs[own.axis].reshape(-1)[own.where] += of_speeds[own.side] * slope
                for block, gH in zip(piece.blocks, products, strict=True):
                    moved = gH * sum(block.powers[axis] * own for axis, own in logs.items())
                    for entry in _entries(block):
                        change = changes[patch].get(entry, 0.0)
                        law[entry] = (gH - g) * change + moved * patch.law[entry]
                add_forces(patch, law, patch.strains(trial, {b for _, b in law}), forces)
            image[:] = self._ghosts.summed(forces)[self._touched]
        coefficients, rows = convolution.in_time(images)
        vectors = np.zeros((len(coefficients), self._touched.size))
        vectors[:, self._touched] = -coefficients
        loads.add(vectors, slice(None), rows)

    def _transformed(
        self, stretches: list[Stretch], transform: Any, timeline: Timeline
    ) -> Iterator[Array]:
        """Yield the vector at each p, with its ghosts. It is zero outside the layer."""
        picks = sparse.eye_array(self._touched.size, format="csr")[self._touched]
        factors, columns = [], []
        for window, rows, own in stretches:
            padded = np.zeros((timeline.count, own.shape[1]))
            padded[rows] = own
            factors.append(transform(padded))
            columns.append(window.columns(picks).T)
        mixes, vectors = np.hstack(factors), np.vstack(columns)
        del factors, columns
        whole = np.zeros(self._touched.size, complex)
        for first in range(0, len(mixes), AT_ONCE):
            some = mixes[first : first + AT_ONCE]
            for entries in some.real @ vectors + 1j * (some.imag @ vectors):
                whole[self._touched] = entries
                yield self._ghosts.added(whole)


def _displacements(motion: list[Stretch]) -> list[Stretch]:
    return [stretch._replace(factors=stretch.factors[0]) for stretch in motion]


def _powers(block: Block) -> Iterator[tuple[int, int]]:
    """Yield the factors of H as an axis and 1 or −1."""
    for axis, power in enumerate(block.powers):
        yield from [(axis, np.sign(power))] * abs(power)


def _entries(block: Block) -> Iterator[tuple[int, int]]:
    return ((a, b) for a, columns in block.rows.items() for b in columns)


def _pieces(
    layer: Stretched, memories: list[Memory], laws: dict[Patch, Law], sides: int
) -> Iterator[_Piece]:
    for patch in layer.patches:
        if blocks := [block for block in layer.blocks if block.patch is patch]:
            axes = {i: own for i, own in enumerate(layer.profile.at(patch.x)) if own.sections()}
            slopes = [own for side in range(sides) for own in _slopes(layer.profile, side, patch)]
            yield _Piece(laws[patch], blocks, axes, slopes, memories)


def _slopes(profile: Profile, side: int, patch: Patch) -> Iterator[_Slope]:
    def moved(step: float) -> list[profiles.Stretch]:
        other = copy.copy(profile)
        other.speeds = profile.speeds * np.exp(step * (np.arange(profile.speeds.size) == side))
        return other.at(patch.x.reshape(3, -1))

    for axis, pair in enumerate(zip(moved(STEP), moved(-STEP), strict=True)):
        if (where := np.flatnonzero(np.not_equal(*pair).any(axis=0))).size:
            faster, slower = (profiles.Stretch(*np.array(own)[:, where]) for own in pair)
            yield _Slope(side, axis, where, faster, slower)


def _speed_weights(
    comm: MPI.Intracomm, side: Side, speed: float, stiffness: Stretched, mass: Stretched
) -> dict[tuple[Patch, tuple[int, int]], Array]:
    """Return the derivatives of the log of a side's speed by the laws' entries, (cells, 1) each.

    Its square is Σ rⁿ⁺¹ / Σ rⁿ, over the ratios r = stiffness / mass of cells and components.
    """
    if not speed:
        return {}
    k, m = on_diagonal(stiffness.patches, side, side.axis), on_diagonal(mass.patches, side, None)
    inverses = {
        c: np.divide(1, m[c], np.zeros(m[c].size), where=m[c] > 0) for c in k.keys() & m.keys()
    }
    ratios, n = {c: np.maximum(k[c] * inverses[c], 0.0) / speed**2 for c in inverses}, EMPHASIS
    upper, lower = parallel.total(
        comm, [float(sum(np.sum(r**e) for r in ratios.values())) for e in (n + 1, n)]
    )
    if not np.isclose(upper, lower, rtol=1e-9, atol=0):
        raise RuntimeError("a PML's speed is not the mean that its gradient takes it for")

    weights = {}
    for component, r in ratios.items():
        slopes = ((n + 1) * r - n) * r ** (n - 1) * inverses[component] / (2 * lower)
        for layer, axis, own in (
            (stiffness, side.axis, slopes / speed**2),
            (mass, None, -slopes * r),
        ):
            for patch in (patch for patch in layer.patches if patch.across is None):
                row = component * (patch.dim + 1) + (patch.dim if axis is None else axis)
                _, cells, places = np.intersect1d(patch.cells, side.cells, return_indices=True)
                weights[patch, (row, row)] = np.zeros((patch.cells.size, 1))
                weights[patch, (row, row)][cells, 0] = own[places]
    return weights
