"""The derivative of a material law D by the controls, at the points of a `Patch`.

It is linear in a function's value and gradient there, so products with tables give all of it. For
elements of high degree that is also far quicker than a compiled form. Nothing here is collective,
but for what says so.
"""

import copy
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms.expand_indices import expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from tmu_fem.gradients.controls import Control, values
from tmu_fem.problem.layer.patch import Patch, _components
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements, fields
from tmu_fem.space.material_law import Entry, coefficients_of

AtPoints = dict[Entry, Array]


class Law:
    """D′ on a patch. It is false if that holds no control."""

    def __init__(self, patch: Patch, controls: Sequence[Control]) -> None:
        self.patch, self._slopes = patch, []
        for control in (c for c in controls if c.is_in(patch.integral.integrand())):
            if slopes := _slopes(patch, control):
                self._slopes.append((control, _Basis(patch, control), slopes))
        self.entries = sorted({entry for *_, slopes in self._slopes for entry, _ in slopes})

    def __bool__(self) -> bool:
        return bool(self._slopes)

    def pull(self, weights: AtPoints) -> None:
        """Add the derivatives of Σ weights × `patch.law` to the controls' sums."""
        for control, basis, slopes in self._slopes:
            rows: dict[int, Any] = defaultdict(float)
            for (entry, row), slope in slopes.items():
                if entry in weights:
                    rows[row] += weights[entry] * slope
            basis.add(rows, control.sums)

    def push(self) -> AtPoints:
        """Return the change of `patch.law` in the controls' directions."""
        change: dict[Entry, Any] = defaultdict(float)
        for control, basis, slopes in self._slopes:
            rows = basis.read(values(control.direction), {row for _, row in slopes})
            for (entry, row), slope in slopes.items():
                change[entry] += slope * rows[row]
        return dict(change)


class _Basis:
    """From a control's entries to rows at the points, and back. A constant has a row for each."""

    def __init__(self, patch: Patch, control: Control) -> None:
        self._tables = self._dofs = None
        if (space := control.space) and space.ufl_element().is_quadrature:
            dofs = elements.cell_dofs(space, patch.cells)
            self._dofs, self._width = dofs.reshape(*patch.measure.shape, -1), patch.dim + 1
        elif space:
            self._tables = copy.copy(patch)
            self._tables._components = list(_components(space, patch.cells, patch.reference))

    def read(self, entries: Array, rows: set[int]) -> dict[int, Array]:
        if self._tables:
            return self._tables.strains(entries, rows)
        if self._dofs is not None:
            return {row: entries[self._dofs[..., row // self._width]] for row in rows}
        return {row: entries[row] for row in rows}

    def add(self, rows: dict[int, Array], entries: Array) -> None:
        if self._tables:
            return self._tables.add_forces(rows, entries)
        for row, own in rows.items():
            if self._dofs is not None:
                entries[self._dofs[..., row // self._width]] += own
            else:
                entries[row] += own.sum()


class Tabulated:
    """The derivative of a bilinear form from its `laws`, like `Compiled`. All is collective."""

    def __init__(self, V: fem.FunctionSpace, laws: list[Law]) -> None:
        self._laws, self._ghosts = [law for law in laws if law], Ghosts(V)

    def pull(self, arguments: Iterable[Sequence[Array]]) -> None:
        sums: list[dict[Entry, Any]] = [dict.fromkeys(law.entries, 0.0) for law in self._laws]
        for pair in arguments:
            test, trial = map(self._ghosts.added, pair)
            for law, weights in zip(self._laws, sums, strict=True):
                left = law.patch.strains(test, {a for a, _ in weights})
                right = law.patch.strains(trial, {b for _, b in weights})
                for a, b in weights:
                    weights[a, b] += left[a] * right[b]
        for law, weights in zip(self._laws, sums, strict=True):
            law.pull(weights)

    def push(self, vectors: Array) -> Array:
        changes, images = [law.push() for law in self._laws], np.empty(vectors.shape)
        for vector, image in zip(vectors, images, strict=True):
            u = self._ghosts.added(vector)
            forces = np.zeros(u.size)
            for law, change in zip(self._laws, changes, strict=True):
                add_forces(law.patch, change, law.patch.strains(u, {b for _, b in change}), forces)
            image[:] = self._ghosts.summed(forces)
        return images


class Ghosts:
    """Between a rank's own entries of V, real or complex, and those with its ghosts. Collective."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._x, self._is_alone = fields.zero(V).x, V.mesh.comm.size == 1

    def added(self, entries: Array) -> Array:
        if self._is_alone:
            return entries
        if np.iscomplexobj(entries):
            return self.added(entries.real) + 1j * self.added(entries.imag)
        fields.owned(self._x)[:] = entries
        self._x.scatter_forward()
        return self._x.array.copy()

    def summed(self, entries: Array) -> Array:
        if self._is_alone:
            return entries
        if np.iscomplexobj(entries):
            return self.summed(entries.real) + 1j * self.summed(entries.imag)
        self._x.array[:] = entries
        self._x.scatter_reverse(la.InsertMode.add)
        return fields.owned(self._x).copy()


def add_forces(patch: Patch, law: AtPoints, strains: dict[int, Array], forces: Array) -> None:
    """Add Bᵀ × a law × strains."""
    stresses: dict[int, Any] = defaultdict(float)
    for (a, b), D in law.items():
        stresses[a] += D * strains[b]
    patch.add_forces(stresses, forces)


def has_tables(V: fem.FunctionSpace) -> bool:
    """Tell whether B is the same tables on every cell, but for the chain rule."""
    parts = elements.parts(V.ufl_element())
    is_plain = all(elements.has_point_dofs(part) and not part.is_symmetric for part in parts)
    return is_plain and V.mesh.topology.dim == V.mesh.geometry.dim


def _slopes(patch: Patch, control: Control) -> dict[tuple[Entry, int], Array]:
    """Return the derivatives of the law's entries by the rows of the control's `_Basis`."""
    own = {entry: D for entry, D in patch.entries.items() if control.is_in(D)}
    changes = {entry: expand_indices(control.change(D)) for entry, D in own.items()}
    if control.space is None:
        evaluated = (patch.evaluate(changes) if changes else {} for _ in control.each_entry())
        slopes = {(e, k): D for k, column in enumerate(evaluated) for e, D in column.items()}
    else:
        _check(control, list(changes.values()))
        rows = {e: coefficients_of(change, control.direction) for e, change in changes.items()}
        factors = {(e, row): factor for e in rows for row, factor in rows[e].items()}
        slopes = patch.evaluate(factors) if factors else {}
    return {key: slope * patch.measure for key, slope in slopes.items()}


def _check(control: Control, changes: list[Any]) -> None:
    assert control.space is not None
    if not has_tables(control.space) and not control.space.ufl_element().is_quadrature:
        raise ValueError(f"{control.name} must have a Lagrange, a DG or a quadrature element")
    for node in (node for change in changes for node in unique_pre_traversal(change)):
        is_second = isinstance(node, ufl.classes.Grad) and node.ufl_operands[0].ufl_operands
        if is_second and any(item is control.direction for item in unique_pre_traversal(node)):
            raise ValueError(f"a form holds second derivatives of {control.name}")
