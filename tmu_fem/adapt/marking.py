"""Refine a mesh by several levels at once, so that few meshes need a solve.

Each vertex of each cell gets a *depth*: how often the volume beside it is to be halved. The depths
would leave the same error on every cell. Where the solution is smooth they are even over a cell.
At a singular vertex the error falls far more slowly, so there the mesh is graded towards it.
"""

from bisect import bisect_left
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags

from tmu_fem.adapt.estimate import SpatialError
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.space.refinement.splitting import BOXES, SIMPLICES, cell_entities, longest_edges, split
from tmu_fem.space.refinement.tagged_mesh import Descendant, TaggedMesh

SINGULAR_RATE = 2 / 3  # the power of h in the error at a re-entrant right angle
SINGULAR_DECAY = 0.03  # of the squared surplus over a degree; smooth fields mostly fall faster
STANDS_OUT = 4.0  # times the squared error at some neighbour, which a singular vertex exceeds
PEERS = {2: 1.0, 3: 3.0}  # times its own, which no neighbour exceeds: in 3D they line an edge
SMOOTH_LEVELS, SINGULAR_LEVELS = 3, 10  # halvings of h on the word of one estimate
CELLS_PER_HALVING = 1.5  # that grading adds to each cell at the vertex, with those that conform
RUNG, RUNGS = 2**-0.25, 400  # the squared errors to aim at, from the largest down
OVERSHOOT = 1.5  # times the cells allowed, from where no further level is begun


class Forecast(NamedTuple):
    """Depths (cells, vertices), with the error and the number of cells that they should give."""

    depths: Array
    error: float
    cells: float


class Plan:
    """Forecasts of what depths would achieve, on a mesh with elements of a degree. Collective."""

    def __init__(self, mesh: Mesh, degree: int, error: SpatialError) -> None:
        self._comm, self._dim, self._degree = mesh.comm, mesh.topology.dim, degree
        self._error, self._singular = error, _singular_vertices(mesh, error)
        self._total = np.sqrt(mesh.comm.allreduce(error.squares.sum()))
        self._largest = mesh.comm.allreduce(error.squares.max(initial=0.0), MPI.MAX)

    def forecast(self, target: float, most_cells: float, least: int = 0) -> Forecast:
        """Reach the `target` or the cells allowed, with the `least` depth on every cell."""

        def is_enough(rung: int) -> bool:
            is_met = self._at(rung, least).error <= target
            return is_met or self._at(rung + 1, least).cells > most_cells

        return self._at(bisect_left(range(RUNGS), True, lo=1, key=is_enough), least)

    def _at(self, rung: int, least: int) -> Forecast:
        squares, dim = self._error.squares, self._dim
        excess = np.log2(np.maximum(squares / max(self._largest * RUNG**rung, TINY), 1.0))
        smooth_rate, singular_rate = 2 * self._degree / dim, 2 * SINGULAR_RATE / dim
        even = np.clip(np.ceil(excess / (1 + smooth_rate)), least, SMOOTH_LEVELS * dim)
        deep = np.clip(np.ceil(excess / singular_rate), least, SINGULAR_LEVELS * dim)
        graded = self._singular.any(axis=1)
        even[graded] = np.minimum(even[graded], dim)

        left = squares * 2.0 ** -np.where(graded, singular_rate * deep, smooth_rate * even)
        along_edge = self._singular.sum(axis=1) > 1  # where each level has twice the cells
        halvings = np.where(along_edge, dim * (2 ** (1 + (deep - even) / dim) - 2), deep - even)
        cells = 2.0**even + graded * CELLS_PER_HALVING * halvings
        left, cells = parallel.total(self._comm, [left.sum(), cells.sum()])
        total, built_up = self._total, self._error.built_up
        ratio = left / max(total**2, TINY)
        error = total * np.sqrt((1 - built_up) * ratio + built_up * ratio**2)
        depths = np.where(self._singular, deep[:, None], even[:, None])
        return Forecast(depths, float(error), float(cells))


def cell_count(mesh: Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_global)


def cell_sizes(mesh: Mesh) -> tuple[float, float]:
    """Return the least and the greatest diameter of a cell. Collective."""
    dim, comm = mesh.topology.dim, mesh.comm
    sizes = mesh.h(dim, np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32))
    smallest = comm.allreduce(sizes.min(initial=np.inf), MPI.MIN)
    return smallest, comm.allreduce(sizes.max(initial=0.0), MPI.MAX)


def can_refine(mesh: Mesh) -> bool:
    return mesh.topology.cell_name() in SIMPLICES + BOXES


def refined(
    mesh: Mesh, tags: tuple[MeshTags, ...], depths: Array | None, most_cells: float
) -> Descendant:
    """Refine to the depths. With None, or on boxes, halve every edge once. Collective."""
    tagged = TaggedMesh(mesh, tags)
    if depths is None or mesh.topology.cell_name() in BOXES:
        tagged.descend(split(mesh, None))
        return tagged.finished()
    while mesh.comm.allreduce(bool((depths > 0).any())):
        children = split(tagged.mesh, _edges(tagged.mesh, depths))
        tagged.descend(children)
        inherited = np.where(children.between, depths[children.parents][:, None], np.inf)
        shares = np.abs(np.linalg.det(children.weights()))  # of the parents' volumes
        depths = inherited.min(axis=2) + np.rint(np.log2(shares))[:, None]
        if cell_count(tagged.mesh) > OVERSHOOT * most_cells:
            break
    return tagged.finished()


def _edges(mesh: Mesh, depths: Array) -> Array:
    """Return the longest edges of cells with a depth, and all at a vertex where h is to halve."""
    pairs = basix.topology(mesh.basix_cell())[1]
    halved = depths[:, pairs].max(axis=2) >= mesh.topology.dim
    at_vertices = cell_entities(mesh, 1)[: len(depths)][halved]
    return np.union1d(at_vertices, longest_edges(mesh, np.flatnonzero(depths.max(axis=1) > 0)))


def _singular_vertices(mesh: Mesh, error: SpatialError) -> Array:
    """Tell for each vertex of each cell whether the cells around it are rough, and stand out."""
    vertices, dim = cell_entities(mesh, 0)[: error.squares.size], mesh.topology.dim
    if dim == 1:  # a kink at a vertex of a line does no harm
        return np.zeros(vertices.shape, bool)

    def around(values: Array) -> Array:
        """Return the sums over the cells around each vertex."""
        sums = la.vector(mesh.topology.index_map(0))
        np.add.at(sums.array, vertices, values)
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array[vertices]

    logs = np.log(np.maximum([error.squares, error.decay], TINY))[..., None]
    squares, decay = np.exp([around(each) for each in logs] / around(np.ones(1)))  # geometric means
    stands_out = squares > STANDS_OUT * squares.min(axis=1, keepdims=True)
    beaten = around(1.0 * (PEERS[dim] * squares < squares.max(axis=1, keepdims=True)))
    return (decay > SINGULAR_DECAY) & stands_out & (beaten == 0)
