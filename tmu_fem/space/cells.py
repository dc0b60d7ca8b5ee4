"""The same reference points on many cells."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from tmu_fem.runtime.checks import Array

_CHUNK = 2**17  # points in flight


class CellPoints:
    """The same reference points on several cells: by default, all that this rank owns."""

    def __init__(self, mesh: Mesh, points: Array, cells: Array | None = None) -> None:
        self.mesh, self.points = mesh, points
        count = mesh.topology.index_map(mesh.topology.dim).size_local
        self._cells = (np.arange(count) if cells is None else cells).astype(np.int32)

    def at(self, points: Array) -> "CellPoints":
        """Return other reference points on the same cells."""
        return CellPoints(self.mesh, points, self._cells)

    def x(self, cells: slice = slice(None)) -> Array:
        """Return the points of some cells, with shape (3, n)."""
        table, nodes = self._map(0)[0], self.mesh.geometry.dofmaps[0][self._cells[cells]]
        return np.array([(axis[nodes] @ table.T).ravel() for axis in self.mesh.geometry.x.T])

    def jacobians(self) -> Array:
        """Return the derivatives of the cells' maps, with shape (cells, points, gdim, tdim)."""
        geometry = self.mesh.geometry
        nodes = geometry.x[geometry.dofmaps[0][self._cells], : geometry.dim]
        return np.einsum("tpn,cng->cpgt", self._map(1)[1:], nodes - nodes[:, :1], optimize=True)

    def _map(self, order: int) -> Array:
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        return element.tabulate(order, self.points)[..., 0]

    def chunks(self) -> Iterator[tuple[slice, slice]]:
        """Yield slices of the cells and of their points, equally many on every rank."""
        n = len(self.points)
        step = max(_CHUNK // n, 1)
        for start in range(0, self.mesh.comm.allreduce(self._cells.size, MPI.MAX), step):
            yield slice(start, start + step), slice(start * n, (start + step) * n)

    def evaluate(
        self, expression: Any, cells: slice = slice(None), options: dict[str, Any] | None = None
    ) -> Array:
        """Return a UFL expression with shape (cells, points) + its own. Collective.

        `options` are for the form compiler.
        """
        compiled = fem.Expression(expression, self.points, self.mesh.comm, options)
        values = compiled.eval(self.mesh, self._cells[cells])
        return values.reshape(self._cells[cells].size, len(self.points), *expression.ufl_shape)

    def volumes(self) -> Array:
        """Return the volume of each cell, were its map as at each point, as (cells, points)."""
        is_affine = self.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        J = self.at(self.points[: 1 if is_affine else None]).jacobians()
        volumes = np.abs(determinants(J)) * basix.cell.volume(self.mesh.basix_cell())
        return np.broadcast_to(volumes, (self._cells.size, len(self.points)))


def determinants(J: Array) -> Array:
    """Return those of Jacobians (..., gdim, tdim). On a surface they have no sign."""
    return np.linalg.det(J) if J.shape[-2] == J.shape[-1] else np.sqrt(np.linalg.det(J.mT @ J))
