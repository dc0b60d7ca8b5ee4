"""Make a first space-time mesh, and refine one where the error is."""

import math
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh

from tmu_fem.ode.mesh import Layout
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space.refinement.splitting import longest_edges
from tmu_fem.spacetime.cylinder.domain import Cylinder
from tmu_fem.spacetime.cylinder.interfaces import breaks

_COARSE = 8  # cells across Ω to start refining from
_FIRST_UNKNOWNS = 200_000
_SAME_LENGTH = 1e-6  # relative
_SKEW = 0.85  # a kink parallel to the edges would repeat one quadrature error in every cell


def starting_mesh(cylinder: Cylinder, degree: int, adaptive: bool, max_unknowns: int) -> Mesh:
    """Return triangles or tetrahedra that are about as long in c × t as they are wide.

    They are as fine as V's mesh, within a budget; in 1+1 refinement starts coarser. No cell
    lies across an interface of the medium.
    """
    base, T = cylinder.problem.V.mesh, cylinder.problem.T
    budget = min(max_unknowns, _FIRST_UNKNOWNS) / degree ** (cylinder.dim + 1)
    budget /= cylinder.problem.V.value_size
    if cylinder.dim == 1:
        nodes = Layout.of(base).nodes
        ratio = _SKEW * cylinder.speed * T / cylinder.area
        across = (
            _COARSE / np.clip(ratio / _SKEW, 0.25, 1)
            if adaptive
            else max(nodes.size - 1, 2 * _COARSE)
        )
        across = max(int(min(across, math.sqrt(budget / ratio) - 1, budget / 5 - 1)), 2)
        if cylinder.medium.inside.uniform is not None or across < nodes.size - 1:
            nodes = breaks(cylinder.medium, nodes, cylinder.area / across)
        x = _filled(nodes, across)
        layers = max(min(max(math.ceil(across * ratio), 4), int(budget / x.size) - 1), 1)
        return _strips(base.comm, x, T, layers)

    x, triangles = triangles_of(base)
    width = math.sqrt(2 * cylinder.area / len(triangles))
    layers = max(math.ceil(cylinder.speed * T / width), 2)
    return _extruded(
        base.comm, x, triangles, np.linspace(0, T, max(min(layers + 1, int(budget / len(x))), 2))
    )


def _filled(nodes: Array, across: int) -> Array:
    """Cut the gaps between nodes evenly, until none is longer than one of `across` equal ones."""
    counts = np.ceil((1 - _SAME_LENGTH) * across * np.diff(nodes) / np.ptp(nodes))
    numbers = np.append(0, counts.cumsum())
    return np.interp(np.arange(numbers[-1] + 1), numbers, nodes)


def _strips(comm: MPI.Intracomm, x: Array, T: float, layers: int) -> Mesh:
    """Return triangles between the lines through the nodes x."""
    cells, diagonal = x.size - 1, meshes.DiagonalType.right_left
    mesh = meshes.create_rectangle(comm, [[0, 0], [cells, T]], [cells, layers], diagonal=diagonal)
    mesh.geometry.x[:, 0] = x[np.rint(mesh.geometry.x[:, 0]).astype(int)]
    return mesh


def triangles_of(base: Mesh) -> tuple[Array, Array]:
    """Return all of Ω's vertices and straight triangles, on every rank."""
    geometry, owned = base.geometry, base.topology.index_map(2).size_local
    corners = geometry.dofmaps[0][:owned, : 3 if base.topology.cell_name() == "triangle" else 4]
    if corners.shape[1] == 4:
        corners = corners[:, [[0, 1, 3], [0, 2, 3]]].reshape(-1, 3)
    labels = parallel.gather(base.comm, geometry.input_global_indices[corners])
    x = parallel.gather(base.comm, geometry.x[corners, :2]).reshape(-1, 2)
    _, first, index = np.unique(labels.ravel(), return_index=True, return_inverse=True)
    return x[first], np.unique(np.sort(index.reshape(-1, 3), axis=1), axis=0)


def _extruded(comm: MPI.Intracomm, x: Array, triangles: Array, times: Array) -> Mesh:
    """Cut each prism in three. The triangles' vertices are sorted, so neighbours' cuts match."""
    prisms = np.hstack([triangles, triangles + len(x)])
    layer = prisms[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4)
    cells = (layer + len(x) * np.arange(times.size - 1)[:, None, None]).reshape(-1, 4)
    points = np.column_stack([np.tile(x, (times.size, 1)), np.repeat(times, len(x))])
    element = basix.ufl.element("P", "tetrahedron", 1, shape=(3,))
    cells, points = (a[parallel.share(len(a), comm)] for a in (cells, points))
    return meshes.create_mesh(comm, cells, element, points)


def check_refinable(mesh: Mesh) -> None:
    """Refuse a mesh that DOLFINx cannot refine locally."""
    if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        raise ValueError(
            "refinement for tol needs straight triangles or tetrahedra, got "
            f"{mesh.topology.cell_name()} cells of degree {mesh.geometry.cmaps[0].degree}"
        )


def refined(errors: fem.Function, share: float, speed: float) -> Mesh:
    """Bisect the fewest cells that hold a `share` of the squared error (Dörfler's marking)."""
    mesh = errors.function_space.mesh
    comm, topology, tdim = mesh.comm, mesh.topology, mesh.topology.dim
    owned = topology.index_map(tdim).size_local
    squares = errors.x.array[errors.function_space.dofmap.list[:owned, 0]] ** 2
    ranked = np.sort(parallel.gather(comm, squares))[::-1]
    sums = np.cumsum(ranked)
    # Cells of equal error are marked alike, whatever the rounding and the partition.
    marked = np.flatnonzero(squares >= (1 - 1e-6) * ranked[np.searchsorted(sums, share * sums[-1])])
    options: dict[str, Any] = {}
    if comm.size == 1:  # there DOLFINx 0.11's default partitioner leaks communicators
        options["partitioner"] = None
    elif comm.allreduce(owned, MPI.MAX) > 1.3 * ranked.size / comm.size:
        options["partitioner"] = meshes.create_cell_partitioner(meshes.GhostMode.none, 2)
    # Edges must be longest in (x, ct), for DOLFINx too. Scaling by a power of 2 undoes exactly.
    scale = 2.0 ** round(math.log2(speed))
    mesh.geometry.x[:, tdim - 1] *= scale
    try:
        finer = meshes.refine(mesh, longest_edges(mesh, marked), **options)[0]
    finally:
        mesh.geometry.x[:, tdim - 1] /= scale
    finer.geometry.x[:, tdim - 1] /= scale
    return finer
