"""A space-time solution as plain arrays, and as the DOLFINx objects that are built from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space.elements import cell_dofs
from tmu_fem.space.points import Locator


@dataclass(eq=False)
class Functions:
    """u_h and its errors, on one mesh."""

    u: fem.Function
    errors: fem.Function


@dataclass(eq=False)
class Copy:
    """u_h on a mesh that no user holds, and so none can change."""

    u: fem.Function

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.u.function_space.mesh)


class Stored:
    """All of the mesh and of `functions`, cell by cell, on every rank. Making it is collective.

    If the mesh is the user's, then the functions are built on that again.
    """

    def __init__(self, functions: Functions, users_mesh: bool) -> None:
        mesh = functions.u.function_space.mesh
        comm, geometry, points = mesh.comm, mesh.geometry, mesh.geometry.index_map()
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        corners = geometry.dofmaps[0][:owned]
        cells = points.local_to_global(corners.ravel()).reshape(corners.shape)
        self._mesh = mesh if users_mesh else None
        self._element = mesh.ufl_domain().ufl_coordinate_element()
        self._cells = parallel.gather(comm, cells)
        self._x = parallel.gather(comm, geometry.x[: points.size_local, : geometry.dim].copy())
        self._parts = []
        for function in (functions.u, functions.errors):
            values = function.x.array[cell_dofs(function.function_space, np.arange(owned))]
            self._parts.append(
                (function.name, function.ufl_element(), parallel.gather(comm, values))
            )

    def build(self, comm: MPI.Intracomm) -> Functions:
        """Return the functions, distributed over `comm`. Collective."""
        if self._mesh is not None and self._mesh.comm.size == comm.size:
            mesh = self._mesh
            cells = mesh.topology.index_map(mesh.topology.dim)
            local = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
            rows = cells.local_to_global(local)
        else:
            mesh = self._new_mesh(comm)
            rows = mesh.topology.original_cell_index
        return Functions(*(_function(mesh, rows, *part) for part in self._parts))

    def copy(self, comm: MPI.Intracomm) -> Copy:
        """Return u_h on a new mesh, distributed over `comm`. Collective."""
        mesh = self._new_mesh(comm)
        return Copy(_function(mesh, mesh.topology.original_cell_index, *self._parts[0]))

    def _new_mesh(self, comm: MPI.Intracomm) -> Mesh:
        cells, x = (a[parallel.share(len(a), comm)] for a in (self._cells, self._x))
        ghosted = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, 2)
        return meshes.create_mesh(comm, cells, self._element, x, ghosted if comm.size > 1 else None)


def _function(mesh: Mesh, rows: Array, name: str, element: Any, values: Array) -> fem.Function:
    function = fem.Function(fem.functionspace(mesh, element), name=name)
    function.x.array[cell_dofs(function.function_space, np.arange(len(rows)))] = values[rows]
    return function
