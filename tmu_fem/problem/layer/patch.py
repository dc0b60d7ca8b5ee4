"""A form at the quadrature points of some cells: its material law D, and products with B and Bᵀ.

Row r of B u is the derivative by x[r % (dim + 1)], or else the value, of component r // (dim + 1).
Arrays at points have the shape (cells, points). Nothing here is collective.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from tmu_fem.problem.layer.rules import rule_of
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.evaluation import Evaluator
from tmu_fem.space.material_law import Entry, reference_normals, values_of

ROUNDING = 1e-13  # of its largest neighbour: a smaller entry of a table or of a map is a zero
AT_ONCE = 2**21  # entries of cells' matrices


class Component(NamedTuple):
    """One scalar component of the space."""

    dofs: Array  # (cells, nodes)
    table: Array  # (the reference derivatives and then the value, points, nodes)


class Patch:
    """The points of an `integral` in its `cells`, or on one local `facet` of each.

    Attributes:
        x: the points, with shape (3, cells, points).
        measure: their weights.
        normals: those of the facets, with shape (cells, points, dim).
        law: the entries of D, times the measure.
        across: the axis to which the facets are most nearly normal; None inside cells.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        integral: ufl.Integral,
        entries: dict[Entry, Any],
        cells: Array,
        facet: int | None = None,
    ) -> None:
        mesh, self.dim = V.mesh, V.mesh.topology.dim
        self._V, self.integral, self.entries, self.cells = V, integral, entries, cells
        self.reference, weights = rule_of(integral, mesh, facet)
        points = CellPoints(mesh, self.reference, cells)
        self.x = points.x().reshape(3, cells.size, len(weights))
        jacobians = points.jacobians()
        inverse = np.linalg.inv(jacobians)
        self.measure = np.abs(np.linalg.det(jacobians)) * weights
        self.normals, self.across = None, None
        if facet is not None:
            normals = reference_normals(mesh.basix_cell())[facet] @ inverse
            lengths = np.linalg.norm(normals, axis=-1)
            self.measure, self.normals = self.measure * lengths, normals / lengths[..., None]
            self.across = int(np.abs(self.normals).sum(axis=(0, 1)).argmax())

        # By physical axis: the reference axes that make up its derivative, and their factors.
        inverse = _rounded(inverse, (2, 3))
        self._chain = [
            [(t, inverse[..., t, i].copy()) for t in range(self.dim) if inverse[..., t, i].any()]
            for i in range(self.dim)
        ]
        self._components = list(_components(V, cells, self.reference))
        self.law = {entry: D * self.measure for entry, D in self.evaluate(entries).items()}

    def evaluate[Key](self, expressions: dict[Key, Any]) -> dict[Key, Array]:
        """Return scalar UFL expressions at the points."""
        mesh, (count, each) = self._V.mesh, self.measure.shape
        given = {}
        if self.normals is not None:
            given[ufl.FacetNormal(mesh)] = self.normals.reshape(count * each, -1)
        for f in ufl.algorithms.extract_coefficients(self.integral):
            if f.ufl_element().is_quadrature:
                values = f.x.array[elements.cell_dofs(f.function_space, self.cells)]
                given[f] = values.reshape(count * each, -1)
        at = Evaluator(mesh, np.repeat(self.cells, each), np.tile(self.reference, (count, 1)))
        values = values_of(expressions, at, given).T.reshape(-1, count, each)
        return dict(zip(expressions, values, strict=True))

    def strains(self, u: Array, rows: set[int]) -> dict[int, Array]:
        """Return some rows of B u, from the array of a function with its ghosts."""
        strains = {}
        for number, (dofs, table) in enumerate(self._components):
            nodal, slopes = u[dofs], None
            for axis, row in self._rows(number, rows):
                if axis == self.dim:
                    strains[row] = nodal @ table[axis].T
                    continue
                slopes = nodal @ table[:-1].mT if slopes is None else slopes
                strains[row] = _sum(factor * slopes[t] for t, factor in self._chain[axis])
        return strains

    def add_forces(self, stresses: dict[int, Array], forces: Array) -> None:
        """Add Bᵀ × some rows to the array of a function with its ghosts."""
        for number, (dofs, table) in enumerate(self._components):
            nodal = [
                (stresses[row] if factor is None else factor * stresses[row]) @ table[t]
                for axis, row in self._rows(number, stresses.keys())
                for t, factor in self._parts(axis)
            ]
            if nodal:
                np.add.at(forces, dofs.ravel(), _sum(nodal).ravel())

    @property
    def nodes_per_row(self) -> float:
        """How many entries the fullest table of B has for each point."""
        return max(np.count_nonzero(c.table, axis=2).mean(axis=1).max() for c in self._components)

    def row(self, row: int, weights: Array | float, size: int) -> sparse.csr_array:
        """Return `weights` × a row of B at all points, for a function with its ghosts."""
        component, axis = divmod(row, self.dim + 1)
        (dofs, table), (count, each), parts = self._components[component], self.measure.shape, []
        for t, factor in self._parts(axis):
            point, node = np.nonzero(table[t])
            factors = np.broadcast_to(weights * (1.0 if factor is None else factor), (count, each))
            starts = np.append(0, np.cumsum(np.tile(np.count_nonzero(table[t], axis=1), count)))
            values = (factors[:, point] * table[t][point, node]).ravel()
            places = dofs[:, node].ravel().astype(np.int32), starts.astype(np.int32)
            parts.append(sparse.csr_array((values, *places), (count * each, size)))
        return sum(parts[1:], parts[0])

    def matrix(self, law: dict[Entry, Array], size: int) -> sparse.csr_array:
        """Return Bᵀ `law` B between the entries of a function with its ghosts."""
        terms: dict[tuple[int, int], dict[tuple[int, int], Array]] = {}
        for entry, D in law.items():
            (test, i), (trial, j) = (divmod(row, self.dim + 1) for row in entry)
            own = terms.setdefault((test, trial), {})
            for t, left in self._parts(i):
                for r, right in self._parts(j):
                    weights = D * (1 if left is None else left) * (1 if right is None else right)
                    own[t, r] = own.get((t, r), 0) + weights
        total = sparse.csr_array((size, size))
        for (test, trial), own in terms.items():
            for block in _blocks(self._components[test], self._components[trial], own, size):
                total += block
        return total

    def _rows(self, component: int, wanted: Any) -> Iterator[tuple[int, int]]:
        first = component * (self.dim + 1)
        return ((axis, first + axis) for axis in range(self.dim + 1) if first + axis in wanted)

    def _parts(self, axis: int) -> list[tuple[int, Array]] | list[tuple[int, None]]:
        """Return the rows of a table that make up a derivative or the value, and their factors."""
        return self._chain[axis] if axis < self.dim else [(axis, None)]


def _components(V: fem.FunctionSpace, cells: Array, points: Array) -> Iterator[Component]:
    dofs, first = elements.cell_dofs(V, cells), 0
    for part in elements.parts(V.ufl_element()):
        table = np.roll(part.basix_element.tabulate(1, points)[..., 0], -1, axis=0)
        own, first = dofs[:, first : first + part.dim], first + part.dim
        for k in range(part.block_size):
            yield Component(own[:, k :: part.block_size].copy(), _rounded(table, (1, 2)))


def _blocks(
    test: Component, trial: Component, weights: dict[tuple[int, int], Array], size: int
) -> Iterator[sparse.csr_array]:
    """Yield the matrix between two components for a few cells at a time, without its zeros."""
    step = AT_ONCE // (test.table[0].size + test.dofs.shape[1] * trial.dofs.shape[1]) + 1
    for start in range(0, len(test.dofs), step):
        cells = slice(start, start + step)
        local = _sum(
            (test.table[t].T * D[cells, None]) @ trial.table[r] for (t, r), D in weights.items()
        )
        cell, row, column = where = np.nonzero(local)
        places = test.dofs[cells][cell, row], trial.dofs[cells][cell, column]
        yield sparse.csr_array((local[where], places), (size, size))


def _rounded(values: Array, axes: tuple[int, ...]) -> Array:
    largest = np.abs(values).max(axis=axes, keepdims=True)
    return np.where(np.abs(values) > ROUNDING * largest, values, 0.0)


def _sum(fresh: Any) -> Array:
    """Add up arrays that nothing else holds, in place."""
    total, *others = fresh
    for other in others:
        total += other
    return np.asarray(total)
