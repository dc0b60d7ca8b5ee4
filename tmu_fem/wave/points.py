"""Find points in a distributed mesh, each on exactly one rank."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from tmu_fem import checks, parallel
from tmu_fem.checks import EPS, Array

_SLACK = 1e-8  # of a cell's size


@dataclass(frozen=True, eq=False)
class Located:
    """Those of the `count` points that this rank answers for."""

    count: int
    index: Array
    x: Array  # (n, 3)
    cells: Array
    reference: Array  # (n, tdim)
    inverse: Array  # (n, tdim, gdim): the derivative of the reference coordinates

    def evaluate(self, u: fem.Function) -> Array:
        """Return u at this rank's points, with shape (n, size)."""
        size = u.function_space.value_size
        if u.ufl_element().is_mixed:
            return np.hstack([self.evaluate(part) for part in u.split()])
        return u.eval(self.x, self.cells).reshape(-1, size) if self.x.size else np.empty((0, size))

    def spread(self, comm: MPI.Intracomm, values: Array) -> Array:
        """Turn values at this rank's points into values at all points, on every rank."""
        result = np.zeros((self.count, *values.shape[1:]))
        result[self.index] = values
        return parallel.total(comm, result)


def as_points(mesh: Mesh, points: Any, gdim: int, name: str) -> Array:
    """Check users' points, and return them with shape (n, gdim). Collective."""
    with parallel.together(mesh.comm):
        x = checks.reals(name, points)
        x = x.reshape(-1, 1) if gdim == 1 and x.ndim < 2 else np.atleast_2d(x)
        if x.ndim == 2 and x.shape[1] == 3 and not x[:, gdim:].any():
            x = x[:, :gdim]
        if x.ndim != 2 or x.shape[1] != gdim:
            raise ValueError(f"{name} must have shape (n, {gdim}), got {np.shape(points)}")
    parallel.require_same(mesh.comm, **{name: x})
    return x


class Locator:
    """Looks points up in a mesh of any cell type and geometric degree.

    Bounding boxes only propose cells. Each is then checked in reference coordinates, so a point
    just inside a hole, straight or curved, is never taken for one in the mesh.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        tdim = mesh.topology.dim
        cells = np.arange(mesh.topology.index_map(tdim).size_local, dtype=np.int32)
        reach = 0.2 if self._element.degree > 1 else 10 * _SLACK  # curved cells bulge
        padding = reach * mesh.h(tdim, cells).max(initial=0.0)
        self._tree = geometry.bb_tree(mesh, tdim, padding=padding, entities=cells)

    def __call__(self, points: Array, name: str) -> Located:
        """Locate points (n, gdim), the same on every rank; refuse any outside. Collective."""
        comm = self._mesh.comm
        x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        pairs = geometry.compute_collisions_points(self._tree, x)
        point = np.repeat(np.arange(len(x)), np.diff(pairs.offsets))
        reference, inverse, inside = self._pull_back(points[point], pairs.array)
        k = np.flatnonzero(inside)
        k = k[np.diff(point[k], prepend=-1) > 0]

        owner = np.full(len(x), comm.size)
        owner[point[k]] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
        if (owner == comm.size).any():
            where = ", ".join(f"{c:.10g}" for c in points[owner.argmax()])
            raise ValueError(f"{name} at ({where}) is outside the mesh")
        k = k[owner[point[k]] == comm.rank]
        return Located(len(x), point[k], x[point[k]], pairs.array[k], reference[k], inverse[k])

    def _pull_back(self, x: Array, cells: Array) -> tuple[Array, Array, Array]:
        """Invert the cells' maps by Newton's method; also tell which points are in their cell."""
        mesh, (n, gdim), tdim = self._mesh, x.shape, self._mesh.topology.dim
        if not n:
            return np.empty((0, tdim)), np.empty((0, tdim, gdim)), np.empty(0, bool)
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :gdim] - x[:, None]
        vertices = basix.geometry(mesh.basix_cell())
        simplex = len(vertices) == tdim + 1
        affine = simplex and self._element.degree == 1
        X = np.tile(vertices.mean(axis=0), (n, 1))
        for _ in range(30):
            table = self._element.tabulate(1, X[:1] if affine else X)[..., 0].transpose(1, 0, 2)
            mapped = table @ nodes
            miss, transposed = mapped[:, 0], mapped[:, 1:]
            inverse = _left_inverse(transposed)
            step = np.einsum("ntg,ng->nt", inverse, miss)
            X, before = np.clip(X - step, -0.25, 1.25), X
            if affine or np.abs(X - before).max() < 1e-13:
                break

        scale = np.abs(inverse).reshape(n, -1).max(axis=1)
        slack = _SLACK + 8 * EPS * np.abs(x).max(axis=1) * scale
        top = X.sum(axis=1) if simplex else X.max(axis=1)
        if mesh.topology.cell_name() == "prism":
            top = np.maximum(top, X[:, 0] + X[:, 1])
        left = miss - np.einsum("ntg,nt->ng", transposed, step) if affine else miss
        inside = (X.min(axis=1) >= -slack) & (top <= 1 + slack)
        return X, inverse, inside & (np.abs(left).max(axis=1) * scale <= slack)


def _left_inverse(transposed: Array) -> Array:
    """Return the left inverses of Jacobians, given their transposes (n, tdim, gdim)."""
    tdim, gdim = transposed.shape[1:]
    if tdim == gdim == 1:
        return 1 / transposed
    try:
        return np.linalg.inv(transposed.mT)
    except np.linalg.LinAlgError:  # a surface in space, or a fold outside a curved cell
        return np.linalg.pinv(transposed.mT)
