"""Where a layer lies: its cells, and the start and the depth of each of its sides.

A side's depth is where the mesh ends soonest, so that no way out is left with too little σ.
"""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements
from tmu_fem.space.cells import CellPoints

SPARE_NODES = 12.0  # across a layer, with which it may start behind the cells that the box cuts
RISE_NODES = 3.0  # over which σ rises at least, where the mesh goes that far: 2 and 4 return more
FEWEST_NODES = 2.5  # across a layer, below which it absorbs little
FLUSH = 1e-3  # of a cell: a side that close to the mesh's boundary lies on it
FACING = 0.5  # the cosine of a facet's normal with the way out, above which it ends the layer
SPOKE = np.array([0.1, 0.35, 0.65, 0.9])  # where a facet is probed, from its middle to each corner
SIGNS = np.array([-1.0, 1.0])[:, None]  # of the way out, at the lower and the upper sides


class Side(NamedTuple):
    """The layer at one end of one axis."""

    axis: int
    sign: float  # of the way out
    start: float
    depth: float
    nodes: float  # across that depth
    length: float  # of the longest way along it within the box
    walls: list[tuple[int, float]]  # the axes and places of the other sides that have no layer
    cells: Array  # this rank's

    def share(self, x: Array) -> Array:
        """Return how far points (3, ...) are through it, from 0 to 1."""
        return np.clip(self.sign * (x[self.axis] - self.start) / self.depth, 0.0, 1.0)

    def __str__(self) -> str:
        return _name(self.sign > 0, self.axis)


class Extent:
    """The `sides` of the layer around a `box`, and its `cells` on this rank. Collective.

    The `inner_cells` hold a part of the box, and the mesh fills that to the `widths`.
    Arrays by side have the shape (2 ends, axes, ...).
    """

    def __init__(self, V: fem.FunctionSpace, box: Array, everywhere: CellPoints) -> None:
        self._mesh, self._box = V.mesh, box
        self._degree = min(part.embedded_subdegree for part in elements.parts(V.ufl_element()))
        self._reach = _reach(V.mesh, box)
        excess = self._excess(everywhere.x()).reshape(*box.shape, -1, len(everywhere.points))
        outside = excess.any(axis=(0, 1))
        if V.mesh.comm.allreduce(bool(outside.all()), MPI.LAND):
            raise ValueError(f"the box of the PML, {box.tolist()}, holds no part of the mesh")
        self.cells = np.flatnonzero(outside.any(axis=1)).astype(np.int32)
        self.inner_cells = np.flatnonzero(~outside.all(axis=1)).astype(np.int32)
        self._filled = self._filled_box()
        self.widths = self._filled[1] - self._filled[0]
        self._points = CellPoints(V.mesh, everywhere.points, self.cells)
        self._beyond = excess[:, :, self.cells]
        self.sides = self._sides()

    def _sides(self) -> list[Side]:
        comm, sides = self._mesh.comm, []
        extents = np.abs(self._points.jacobians()).max(axis=(1, 3), initial=0.0)  # by cell and axis
        (thinnest, places), gaps = self._thinnest(), self._gaps()
        for end, axis in np.argwhere(self._reach).tolist():
            beyond, depth = self._beyond[end, axis], thinnest[end, axis]
            own = beyond.any(axis=1)
            near = own & (beyond.min(axis=1) < depth + extents[:, axis])
            extent, count = parallel.total(comm, [extents[near, axis].sum(), near.sum()])
            density = self._degree * count / (extent or 1)  # nodes to a length
            if density * depth < FEWEST_NODES:
                _warn_thin(end, axis, depth, density * depth, places[end, axis])
            if density * depth < RISE_NODES:
                depth = min(RISE_NODES / (density or 1), self._reach[end, axis])
            gap = comm.allreduce(gaps[end, axis], MPI.MAX)
            gap = gap if density * (depth - gap) >= SPARE_NODES else 0.0
            sign, depth = float(SIGNS[end, 0]), float(depth - gap)
            start = float(self._box[end, axis] + sign * gap)
            length = float(np.linalg.norm(np.delete(self.widths, axis)))
            bare = np.argwhere(self._reach == 0).tolist()
            walls = [(i, float(self._filled[k, i])) for k, i in bare if i != axis]
            nodes, cells = density * depth, self.cells[own]
            sides.append(Side(axis, sign, start, depth, nodes, length, walls, cells))
        return sides

    def _filled_box(self) -> Array:
        """Return the corners of the part of the box that the mesh fills."""
        x = self._mesh.geometry.x.T[: self._box.shape[1]]
        ends = (SIGNS[..., None] * x).max(axis=2, initial=-np.inf)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        return np.asarray(SIGNS * np.minimum(ends, SIGNS * self._box))

    def _excess(self, x: Array) -> Array:
        """Return how far points (axes, n) lie beyond each side that has a layer, or zero."""
        excess = SIGNS[..., None] * (x[: self._box.shape[1]] - self._box[..., None])
        return np.maximum(excess, 0.0) * (self._reach > 0)[..., None]

    def _gaps(self) -> Array:
        """Return how far this rank's cells that hold a part of the box stick out of each side.

        A layer with nodes to spare starts there, since a start inside a cell spoils that cell.
        """
        cut = self.cells[~self._beyond.any(axis=(0, 1)).all(axis=1)]
        corners = CellPoints(self._mesh, basix.geometry(self._mesh.basix_cell()), cut)
        return self._excess(corners.x()).max(axis=2, initial=0.0)

    def _thinnest(self) -> tuple[Array, Array]:
        """Return each side's least depth, and the point where the mesh ends so soon.

        A facet counts for the side whose layer it is farthest through, if it faces outwards. A
        free surface that runs along the way out does not.
        """
        x, normals = _outline(self._mesh)
        excess = self._excess(x)
        way = (SIGNS[..., None] * excess).sum(axis=0)
        facing = (way * normals).sum(axis=0) > FACING * np.linalg.norm(way, axis=0)
        x, excess = (parallel.gather(self._mesh.comm, a[..., facing], -1) for a in (x, excess))
        shares = excess / np.where(self._reach > 0, self._reach, np.inf)[..., None]
        counts = shares == shares.max(axis=(0, 1))
        depths, places = self._reach.copy(), np.zeros((*self._box.shape, len(way)))
        for end, axis in np.argwhere(counts.any(axis=2)):
            facet = np.where(counts[end, axis], excess[end, axis], np.inf).argmin()
            depths[end, axis], places[end, axis] = excess[end, axis, facet], x[:, facet]
        return depths, places


def _reach(mesh: Mesh, box: Array) -> Array:
    """Return how far the mesh goes beyond each side: zero for one that has no layer."""
    dim = mesh.topology.dim
    excess = SIGNS[..., None] * (mesh.geometry.x.T[:dim] - box[..., None])
    reach = excess.max(axis=2, initial=0.0)
    mesh.comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    smallest = mesh.comm.allreduce(mesh.h(dim, cells).min(initial=np.inf), MPI.MIN)
    reach[reach < FLUSH * smallest] = 0.0
    if not reach.any():
        raise ValueError(
            f"the box of the PML, {box.tolist()}, has no layer around it: it holds the whole mesh; "
            "make the mesh larger than the box"
        )
    return reach


def _outline(mesh: Mesh) -> tuple[Array, Array]:
    """Return points (dim, n) all over this rank's exterior facets, and their outward normals."""
    topology, dim, shape = mesh.topology, mesh.topology.dim, mesh.basix_cell()
    topology.create_connectivity(dim - 1, dim)
    facets = exterior_facet_indices(topology)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)
    cells, local = pairs.reshape(-1, 2).T
    places, normals = [], []
    for number, vertices in enumerate(basix.topology(shape)[dim - 1]):
        corners = basix.geometry(shape)[vertices]
        middle = corners.mean(axis=0)
        spokes = middle + SPOKE[:, None, None] * (corners - middle)
        points = CellPoints(mesh, spokes.reshape(-1, dim), cells[local == number])
        outward = basix.cell.facet_outward_normals(shape)[number]
        normal = (outward @ np.linalg.inv(points.jacobians())).reshape(-1, dim).T
        places.append(points.x()[:dim])
        normals.append(normal / np.linalg.norm(normal, axis=0))
    return np.hstack(places), np.hstack(normals)


def _name(end: int, axis: int) -> str:
    return f"the PML at the {('lower', 'upper')[end]} end of x[{axis}]"


def _warn_thin(end: int, axis: int, depth: float, nodes: float, place: Array) -> None:
    where = ", ".join(f"{x:.3g}" for x in place)
    checks.warn(
        f"{_name(end, axis)} is only {depth:.3g} deep at "
        f"({where}), about {nodes:.1f} nodes, and will reflect; move that side of the box inwards, "
        "or onto the boundary for no layer",
        UserWarning,
    )
