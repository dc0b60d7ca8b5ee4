"""What a perfectly matched layer adds to a form of first order.

Coordinate i is stretched by the profile's sᵢ(p), where p is the Laplace variable. So a volume
gains the factor s₁s₂s₃, a facet that of its own axes, and each derivative ∂ᵢ loses sᵢ. The entries
of the material law that get the same factor H make a block.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Section
from tmu_fem.problem.layer.patch import Patch
from tmu_fem.problem.layer.profile import Profile
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements, fields
from tmu_fem.space.material_law import Entry, entries_of, exterior_mask, subdomain

THIN = 12  # nodes to a point: up to so many, a sparse B is quicker than the cells' tables


class Block(NamedTuple):
    """The entries of a patch's law that get H = Π sᵢ^`powers`[i]."""

    patch: Patch
    powers: tuple[int, ...]
    rows: dict[int, list[int]]  # for each row of the law that it has, its columns


class Stretched:
    """A `Layer` from the `patches` of a form. `like` has the layout of its matrix."""

    def __init__(
        self, V: fem.FunctionSpace, patches: list[Patch], profile: Profile, like: Operator
    ) -> None:
        self.patches, self.profile, self._V, self._like = patches, profile, V, like
        self._vector = fields.zero(V).x
        self.blocks: list[Block] = []
        self.filters: list[list[Section]] = []
        for patch in patches:
            axes = [stretch.sections() for stretch in profile.at(patch.x)]
            for block in _blocks(patch):
                if filters := list(_sections(axes, block.powers)):
                    self.blocks.append(block)
                    self.filters.append(filters)
        self._columns: dict[Patch, set[int]] = defaultdict(set)
        self._vector.array[:] = 0.0
        for patch, _, rows in self.blocks:
            self._columns[patch].update(*rows.values())
            self._vector.array[elements.cell_dofs(V, patch.cells)] = 1.0
        self.touched = self._total() > 0
        self._is_thin = bool(self.blocks) and all(p.nodes_per_row <= THIN for p in self._columns)

    def read(self, u: Array) -> list[Array]:
        fields.owned(self._vector)[:] = u
        self._vector.scatter_forward()
        if self._is_thin:
            row, stresses = self._sparse[0] @ self._vector.array, []
            for patch, _, rows in self.blocks:
                count = len(rows) * patch.measure.size
                stresses.append(row[:count].reshape(len(rows), *patch.measure.shape))
                row = row[count:]
            return stresses
        strains = {p: p.strains(self._vector.array, used) for p, used in self._columns.items()}
        stresses = []
        for patch, _, rows in self.blocks:
            stresses.append(np.empty((len(rows), *patch.measure.shape)))
            for stress, (a, (b, *others)) in zip(stresses[-1], rows.items(), strict=True):
                np.multiply(patch.law[a, b], strains[patch][b], out=stress)
                for b in others:
                    stress += patch.law[a, b] * strains[patch][b]
        return stresses

    def spread(self, stresses: Sequence[Array]) -> Array:
        if self._is_thin:
            self._vector.array[:] = self._sparse[1] @ np.concatenate(stresses, axis=None)
            return self._total()
        sums: dict[Patch, dict[int, Array]] = defaultdict(dict)
        for (patch, _, rows), own in zip(self.blocks, stresses, strict=True):
            for a, stress in zip(rows, own, strict=True):
                sums[patch][a] = sums[patch][a] + stress if a in sums[patch] else stress
        self._vector.array[:] = 0.0
        for patch, rows_of_patch in sums.items():
            patch.add_forces(rows_of_patch, self._vector.array)
        return self._total()

    def matrix(self, weights: Sequence[Array], cleanup: ExitStack) -> Operator:
        laws: dict[Patch, dict[Entry, Array]] = defaultdict(dict)
        for (patch, _, rows), weight in zip(self.blocks, weights, strict=True):
            laws[patch] |= {(a, b): weight * patch.law[a, b] for a in rows for b in rows[a]}
        size, dofs = self._vector.array.size, self._V.dofmap
        local = sum(
            (p.matrix(law, size) for p, law in laws.items()), sparse.csr_array((size, size))
        )
        nodes = dofs.index_map.local_to_global(np.arange(size // dofs.index_map_bs, dtype=np.int32))
        numbers = (dofs.index_map_bs * nodes[:, None] + np.arange(dofs.index_map_bs)).ravel()
        entries = local.tocoo()
        return self._like.with_entries(
            numbers[entries.row], numbers[entries.col], entries.data, cleanup
        )

    @cached_property
    def _sparse(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """D B and Bᵀ, with the rows of all blocks in a row."""
        size, stresses, strains = self._vector.array.size, [], []
        for patch, _, rows in self.blocks:
            for a, columns in rows.items():
                first, *others = (patch.row(b, patch.law[a, b], size) for b in columns)
                stresses.append(sum(others, first))
                strains.append(patch.row(a, 1.0, size))
        return sparse.vstack(stresses, "csr"), sparse.vstack(strains, "csr").T

    def _total(self) -> Array:
        self._vector.scatter_reverse(la.InsertMode.add)
        return fields.owned(self._vector).copy()


def patches_of(
    V: fem.FunctionSpace, form: ufl.Form, cells: Array, name: str, must: bool = True
) -> list[Patch]:
    """Return a form on these cells of a layer. Collective.

    An integral there that has no material law is refused if it `must` be stretched.
    """
    mesh, patches = V.mesh, []
    for integral in form.integrals():
        where, kind = subdomain(mesh, integral), integral.integral_type()
        if where is None and kind == "exterior_facet":
            where = exterior_mask(mesh)
        where = np.ones((cells.size, 1), bool) if where is None else where[cells]
        if not mesh.comm.allreduce(bool(where.any())):
            continue
        try:
            with parallel.together(mesh.comm):
                entries = entries_of(integral, form.arguments(), name)
                patches += _patches(V, integral, entries, cells, where) if entries else []
        except ValueError as error:
            if must:
                raise ValueError(f"a PML cannot stretch this problem: {error}") from None
            checks.warn(
                f"the PML leaves a term unstretched, which may reflect or grow: {error}. Write an "
                "interface's term by Gauss's theorem, over the cells (dx) and the boundary (ds) of "
                "one side",
                UserWarning,
            )
    return patches


def _patches(
    V: fem.FunctionSpace, integral: ufl.Integral, entries: dict, cells: Array, where: Array
) -> list[Patch]:
    """Group the facets by their number in the cell, and by the axis of their normal."""
    if integral.integral_type() == "cell":
        return [Patch(V, integral, entries, cells[where[:, 0]])] if where.any() else []
    patches = []
    for facet in np.flatnonzero(where.any(axis=0)).tolist():
        whole = Patch(V, integral, entries, cells[where[:, facet]], facet)
        across = np.abs(np.asarray(whole.normals)).sum(axis=1).argmax(axis=1)
        groups = [whole.cells[across == axis] for axis in np.unique(across)]
        patches += [Patch(V, integral, entries, group, facet) for group in groups]
    return patches


def _blocks(patch: Patch) -> list[Block]:
    blocks: dict[tuple[int, ...], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for a, b in patch.law:
        losses = [a % (patch.dim + 1), b % (patch.dim + 1), patch.across]
        blocks[tuple(1 - losses.count(axis) for axis in range(patch.dim))][a].append(b)
    return [Block(patch, powers, dict(rows)) for powers, rows in blocks.items()]


def _sections(axes: list[list[Section]], powers: tuple[int, ...]) -> Iterator[Section]:
    """Yield the factors of H, from those of each s. A section's inverse is a section."""
    for sections, power in zip(axes, powers, strict=True):
        yield from sections * power
        yield from [Section(-gain, decay + gain) for gain, decay in sections] * -power
