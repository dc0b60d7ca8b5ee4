"""Points on every cell, and coefficients that are known only at quadrature points."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from tmu_fem import parallel
from tmu_fem.checks import Array
from tmu_fem.wave.fields import Shape, owned, values_at

_CHUNK = 2**17  # points in flight


class CellPoints:
    """The same reference points on several cells: by default, all that this rank owns."""

    def __init__(self, mesh: Mesh, points: Array, cells: Array | None = None) -> None:
        self.mesh, self.points = mesh, points
        count = mesh.topology.index_map(mesh.topology.dim).size_local
        self._cells = (np.arange(count) if cells is None else cells).astype(np.int32)

    def x(self, cells: slice = slice(None)) -> Array:
        """Return the points of some cells, with shape (3, n)."""
        geometry = self.mesh.geometry
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        table = element.tabulate(0, self.points)[0, :, :, 0]
        nodes = geometry.dofmaps[0][self._cells[cells]]
        return np.array([(axis[nodes] @ table.T).ravel() for axis in geometry.x.T])

    def chunks(self) -> Iterator[tuple[slice, slice]]:
        """Yield slices of the cells and of their points, equally many on every rank."""
        n = len(self.points)
        step = max(_CHUNK // n, 1)
        for start in range(0, self.mesh.comm.allreduce(self._cells.size, MPI.MAX), step):
            yield slice(start, start + step), slice(start * n, (start + step) * n)

    def evaluate(self, expression: Any, cells: slice = slice(None)) -> Array:
        """Return a UFL expression with shape (cells, points) + its own. Collective."""
        compiled = fem.Expression(expression, self.points, self.mesh.comm)
        values = compiled.eval(self.mesh, self._cells[cells])
        return values.reshape(self._cells[cells].size, len(self.points), *expression.ufl_shape)

    def volumes(self) -> Array:
        """Return the volume of each cell, were its map as at each point. Collective."""
        reference = basix.cell.volume(self.mesh.basix_cell())
        return self.evaluate(abs(ufl.JacobianDeterminant(self.mesh))) * reference


class Quadrature(CellPoints):
    """A quadrature rule, and coefficients that are known only at its points."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        points, self.reference_weights = basix.make_quadrature(mesh.basix_cell(), degree)
        super().__init__(mesh, points)
        self.degree = degree
        self.dx = ufl.Measure("dx", domain=mesh, metadata={"quadrature_degree": degree})

    def weights(self) -> Array:
        """Return the weights of the points. Collective."""
        return (self.volumes() * self.reference_weights / self.reference_weights.sum()).ravel()

    def coefficient(self, shape: Shape) -> tuple[fem.Function, Array]:
        """Return a function for use with `dx`, and a view of its values with shape (n, size)."""
        element = basix.ufl.quadrature_element(self.mesh.basix_cell(), shape, degree=self.degree)
        function = fem.Function(fem.functionspace(self.mesh, element))
        dofs = function.function_space.dofmap.list[self._cells].ravel()
        if not np.array_equal(dofs, np.arange(dofs.size)):
            raise RuntimeError("DOLFINx did not number the quadrature points cell by cell")
        return function, owned(function.x).reshape(-1, math.prod(shape))

    def sampled(self, field: Callable[..., Any], shape: Shape, name: str) -> fem.Function:
        """Return a callable of x as a function for use with `dx`. Collective."""
        function, values = self.coefficient(shape)
        for cells, rows in self.chunks():
            with parallel.together(self.mesh.comm):
                values[rows] = values_at(field, self.x(cells), shape, name)
        return function


def quadrature_for(V: fem.FunctionSpace) -> Quadrature:
    """Return the rule with which callables are integrated against V."""
    return Quadrature(V.mesh, 2 * V.ufl_element().embedded_superdegree + 2)
