"""DOLFINx interval meshes: build our own, and read a user's in the order of time."""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh, create_geometry

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array


def create_time_mesh(nodes: Array, comm: MPI.Intracomm) -> Mesh:
    """Return the mesh on which each rank holds its `parallel.share` of the cells, in order.

    This avoids `create_mesh`, whose cell reordering takes quadratic time on an interval.
    Without its ghost cells, DOLFINx would count the ends of a rank's share in `ufl.ds`.
    """
    own = parallel.share(nodes.size - 1, comm)
    ends = [own.start, own.stop] if own.stop > own.start else []
    ghosts = [k for k in (own.start - 1, own.stop) if ends and 0 <= k < nodes.size - 1]
    owners = np.searchsorted(comm.allgather(own.stop), ghosts, side="right").astype(np.int32)
    index = np.append(np.arange(own.start, own.stop), np.array(ghosts, np.int64))
    vertices = np.column_stack([index, index + 1])
    boundary = np.array(ends, np.int64)
    # After 0.11, DOLFINx takes only contiguous arrays of just these types.
    topology = dolfinx.cpp.mesh.create_topology(
        comm, [CellType.interval], [vertices.ravel()], [index], [owners], boundary, 1
    )
    vertex_map = topology.index_map(0)
    dofmap = topology.connectivity(1, 0).array.reshape(-1, 2)
    node = np.empty(vertex_map.size_local + vertex_map.num_ghosts, np.int64)
    node[dofmap] = vertices
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(1,))
    coordinates = fem.coordinate_element(element.basix_element)
    geometry = create_geometry(vertex_map, dofmap, coordinates, nodes[node, None], node)
    mesh = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return Mesh(mesh, ufl.Mesh(element))


def create_time_function(nodes: Array, nodal: Array, comm: MPI.Intracomm) -> fem.Function:
    """Return the Lagrange function with the values `nodal` (cells, degree + 1). Collective."""
    mesh = create_time_mesh(nodes, comm)
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", nodal.shape[1] - 1)), name="u")
    function.x.array[function.function_space.dofmap.list] = nodal[mesh.topology.original_cell_index]
    return function


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a rank's cells, ghosts included, lie among the sorted nodes of the whole mesh."""

    nodes: Array
    position: Array
    backwards: Array

    @classmethod
    def of(cls, mesh: Mesh) -> "Layout":
        """Read an interval mesh of any cell order, orientation and partition. Collective."""
        if mesh.topology.dim != 1 or mesh.geometry.dim != 1:
            raise ValueError(
                f"the mesh must be an interval mesh in one dimension, got {mesh.geometry.dim}D "
                f"{mesh.topology.cell_name()} cells"
            )
        if mesh.geometry.cmaps[0].degree != 1 or mesh.geometry.x.dtype != np.float64:
            raise ValueError("the interval mesh must have a float64 geometry of degree 1")
        ends = mesh.geometry.x[:, 0][mesh.geometry.dofmaps[0]]
        backwards = ends[:, 0] > ends[:, 1]
        ends = np.sort(ends, axis=1)
        cells = parallel.gather(mesh.comm, ends[: mesh.topology.index_map(1).size_local])
        cells = cells[np.argsort(cells[:, 0], kind="stable")]
        bad = (cells[:, 0] == cells[:, 1]) | np.append(cells[1:, 0] != cells[:-1, 1], False)
        if bad.any():
            raise ValueError(
                f"the mesh has a gap, an overlap or an empty cell at {cells[bad][0, 1]}"
            )
        if mesh.topology.index_map(0).size_global != len(cells) + 1:
            raise ValueError("the mesh is not connected: it has repeated nodes")
        nodes = np.append(cells[:, 0], cells[-1, 1])
        return cls(nodes, np.searchsorted(nodes, ends[:, 0]), backwards)

    def oriented(self, series: Array) -> Array:
        """Turn Legendre series (n, local cells) from the cells' direction to time's, or back."""
        odd = (np.arange(len(series)) % 2 == 1)[:, None]
        return np.where(odd & self.backwards[: series.shape[1]], -series, series)
