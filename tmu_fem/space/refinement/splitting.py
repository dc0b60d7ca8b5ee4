"""Split a mesh's cells once, straight or curved, and know where each child lies in its parent."""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh

from tmu_fem.runtime.checks import Array

SIMPLICES = ("interval", "triangle", "tetrahedron")
BOXES = ("quadrilateral", "hexahedron")  # DOLFINx splits all of these, or none
_SAME_LENGTH = 1e-9  # relative, of the squares


class Children(NamedTuple):
    """A finer mesh without ghosts, whose cells are on the ranks of their parents."""

    mesh: Mesh
    parents: Array
    between: Array  # (cells, vertices, parent's vertices): a vertex is the middle of those marked

    def weights(self) -> Array:
        """Return each vertex as a mean of the parent's, with the shape of `between`."""
        return _weights(self.between)


def split(mesh: Mesh, edges: Array | None) -> Children:
    """Halve some edges of simplices, or with None all of any mesh. Collective.

    DOLFINx splits straight cells only. Curved children follow their parents' maps, so the domain
    stays as it is.
    """
    cmap, topology = mesh.geometry.cmaps[0], mesh.topology
    straight = mesh
    if cmap.degree > 1:
        straight = fem.interpolate_geometry(mesh, fem.coordinate_element(topology.cell_type, 1))
    for dim in range(1, topology.dim):
        topology.create_entities(dim)
    if topology.cell_name() in BOXES:
        finer = meshes.uniform_refine(straight)
        parents = _as_made(finer) // 2**topology.dim
    else:
        finer, parents, _ = meshes.refine(straight, edges, partitioner=None)
        parents = parents[_as_made(finer)]

    middles = _middles(mesh.basix_cell())
    candidates = _weights(middles) @ corners(straight)[parents]
    nearest = [
        np.square(candidates - vertex[:, None]).sum(axis=2).argmin(axis=1)
        for vertex in corners(finer).swapaxes(0, 1)
    ]
    children = Children(finer, parents, middles[np.transpose(nearest)])
    return children._replace(mesh=_curved(children, mesh)) if cmap.degree > 1 else children


def corners(mesh: Mesh) -> Array:
    """Return the vertices of this rank's cells, with shape (cells, vertices, 3)."""
    count = len(basix.geometry(mesh.basix_cell()))
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:, :count]]


def cell_entities(mesh: Mesh, dim: int) -> Array:
    """Return the numbers of each cell's vertices, edges or faces, or its own. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    count = len(basix.topology(mesh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, count)


def longest_edges(mesh: Mesh, cells: Array) -> Array:
    """Return each cell's longest edges. Splitting the others too would waste unknowns."""
    pairs = basix.topology(mesh.basix_cell())[1]
    ends = mesh.geometry.x[mesh.geometry.dofmaps[0][cells][:, pairs]]
    squares = (np.diff(ends, axis=2) ** 2).sum(axis=(2, 3))
    longest = squares >= (1 - _SAME_LENGTH) * squares.max(axis=1, keepdims=True)
    return np.unique(cell_entities(mesh, 1)[cells][longest])


def entity_vertices(cell: basix.CellType, dim: int) -> Array:
    """Return a mask (entities, vertices) of the reference cell."""
    vertices = np.arange(len(basix.geometry(cell)))
    return np.array([np.isin(vertices, entity) for entity in basix.topology(cell)[dim]])


@cache
def _middles(cell: basix.CellType) -> Array:
    """Return the places where a child may have a vertex, as masks of the parent's vertices."""
    top = len(basix.topology(cell)) if cell.name in BOXES else 2
    return np.vstack([entity_vertices(cell, dim) for dim in range(top)])


def _weights(masks: Array) -> Array:
    return masks / masks.sum(axis=-1, keepdims=True)


def _as_made(finer: Mesh) -> Array:
    """Return the place of each cell in the order in which DOLFINx made it, before sorting."""
    topology = finer.topology
    return topology.original_cell_index - topology.index_map(topology.dim).local_range[0]


def _curved(children: Children, coarse: Mesh) -> Mesh:
    """Return the children's mesh, with its nodes where the parents' maps put them."""
    cell, element = coarse.basix_cell(), coarse.ufl_domain().ufl_coordinate_element().basix_element
    finer = fem.interpolate_geometry(children.mesh, coarse.geometry.cmaps[0])
    linear = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, element.points)
    nodes = coarse.geometry.x[coarse.geometry.dofmaps[0][children.parents]]
    kinds, kind_of = np.unique(children.between, axis=0, return_inverse=True)
    for kind, between in enumerate(kinds):
        reference = linear[0, ..., 0] @ _weights(between) @ basix.geometry(cell)
        own = np.flatnonzero(kind_of.ravel() == kind)
        table = element.tabulate(0, reference)[0, ..., 0]
        finer.geometry.x[finer.geometry.dofmaps[0][own]] = table @ nodes[own]
    return finer
