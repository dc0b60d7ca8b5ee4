"""A mesh that keeps its tags, of any dimension, while it is split and spread over the ranks."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh, MeshTags

from tmu_fem.runtime.checks import Array
from tmu_fem.space.refinement.splitting import Children, cell_entities, entity_vertices


class CellwiseTags(NamedTuple):
    """Tags as arrays (cells, a cell's entities), which need no numbering of the entities."""

    name: str
    dim: int
    tagged: Array
    values: Array

    @classmethod
    def of(cls, mesh: Mesh, tags: MeshTags) -> "CellwiseTags":
        entities = cell_entities(mesh, tags.dim)
        tagged, values = _shared(mesh, tags.dim, tags.indices, tags.values)
        return cls(tags.name, tags.dim, tagged[entities], values[entities])

    def on(self, mesh: Mesh) -> MeshTags:
        listed = cell_entities(mesh, self.dim)[self.tagged]
        tagged, values = _shared(mesh, self.dim, listed, self.values[self.tagged])
        mesh.topology.create_connectivity(self.dim, mesh.topology.dim)
        tags = meshes.meshtags(mesh, self.dim, np.flatnonzero(tagged), values[tagged])
        tags.name = self.name
        return tags

    def inherited(self, children: Children) -> "CellwiseTags":
        """An entity takes the tag of the parent's entity, of its dimension, that it lies in."""
        entities = entity_vertices(children.mesh.basix_cell(), self.dim)
        spanned = entities @ children.between
        lies_in = (spanned[:, :, None] == entities).all(axis=3)
        source = children.parents[:, None], lies_in.argmax(axis=2)
        tagged = self.tagged[source] & lies_in.any(axis=2)
        return self._replace(tagged=tagged, values=self.values[source])


class Descendant(NamedTuple):
    """A refined mesh with its tags, and where each of this rank's cells lies in the first mesh."""

    mesh: Mesh
    tags: tuple[MeshTags, ...]
    roots: Array  # the global numbers of the first mesh's cells
    corners: Array  # (cells, vertices, tdim), in the reference coordinates of those

    @classmethod
    def itself(cls, mesh: Mesh, tags: tuple[MeshTags, ...]) -> "Descendant":
        cells, vertices = (
            mesh.topology.index_map(mesh.topology.dim),
            basix.geometry(mesh.basix_cell()),
        )
        roots = np.append(np.arange(*cells.local_range), cells.ghosts)
        return cls(mesh, tags, roots, np.broadcast_to(vertices, (roots.size, *vertices.shape)))


class TaggedMesh:
    """A mesh on its way to a `Descendant`. All is collective."""

    def __init__(self, mesh: Mesh, tags: tuple[MeshTags, ...]) -> None:
        self.mesh, self._tags = mesh, [CellwiseTags.of(mesh, each) for each in tags]
        _, _, self._roots, self._corners = Descendant.itself(mesh, tags)
        ghosts = mesh.comm.allreduce(mesh.topology.index_map(mesh.topology.dim).num_ghosts)
        self._ghosts = meshes.GhostMode.shared_facet if ghosts else meshes.GhostMode.none
        self._element = mesh.ufl_domain().ufl_coordinate_element()

    def descend(self, children: Children) -> None:
        """Go on to the children's mesh."""
        self.mesh, self._roots = children.mesh, self._roots[children.parents]
        self._corners = children.weights() @ self._corners[children.parents]
        self._tags = [tags.inherited(children) for tags in self._tags]

    def finished(self) -> Descendant:
        """Return the last children, balanced, and with ghosts if the first mesh had them."""
        comm = self.mesh.comm
        # DOLFINx gives the children of flat quadrilaterals a third coordinate.
        is_new = comm.size > 1 or (self.mesh.geometry.dim,) != self._element.reference_value_shape
        mesh = _partitioned(self.mesh, self._element, self._ghosts) if is_new else self.mesh
        topology = mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)  # as Gmsh's meshes have it

        def moved(rows: Array) -> Array:
            return fetch(comm, rows, topology.original_cell_index) if is_new else rows

        tags = tuple(
            each._replace(tagged=moved(each.tagged), values=moved(each.values)).on(mesh)
            for each in self._tags
        )
        return Descendant(mesh, tags, moved(self._roots), moved(self._corners))


def _shared(mesh: Mesh, dim: int, entities: Array, values: Array) -> tuple[Array, Array]:
    """Return a mask and values over this rank's entities, from those that any rank lists."""
    vector = la.vector(mesh.topology.index_map(dim), 2)
    pairs = vector.array.reshape(-1, 2)
    pairs[entities, 0], pairs[entities, 1] = 1.0, values
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    counts, sums = pairs.T
    return counts > 0, (sums / np.maximum(counts, 1)).astype(values.dtype)


def _partitioned(mesh: Mesh, element: Any, ghosts: meshes.GhostMode) -> Mesh:
    """Return a mesh without ghosts, shared out anew. Its cells keep the order of their nodes."""
    geometry, nodes = mesh.geometry, mesh.geometry.index_map()
    cells = geometry.dofmaps[0]
    cells = nodes.local_to_global(cells.ravel()).reshape(cells.shape)
    x = geometry.x[: nodes.size_local, : element.reference_value_size]
    partitioner = meshes.create_cell_partitioner(ghosts, 2) if mesh.comm.size > 1 else None
    return meshes.create_mesh(mesh.comm, cells, element, x, partitioner)


def fetch(comm: MPI.Intracomm, rows: Array, wanted: Array) -> Array:
    """Return the `wanted` ones of all ranks' rows, which are numbered rank by rank."""
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    holders = np.searchsorted(starts, wanted, side="right") - 1
    asked = comm.alltoall([wanted[holders == rank] - starts[rank] for rank in range(comm.size)])
    result = np.empty((wanted.size, *rows.shape[1:]), rows.dtype)
    for rank, answer in enumerate(comm.alltoall([rows[index] for index in asked])):
        result[holders == rank] = answer
    return result
