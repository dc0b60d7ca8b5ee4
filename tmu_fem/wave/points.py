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


def in_3d(points: Array) -> Array:
    """Return points (n, gdim) with three coordinates each, as DOLFINx has them."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def as_times(mesh: Mesh, times: Any, T: float) -> Array:
    """Check users' times, and return them as an array in [0, T]. Collective."""
    with parallel.together(mesh.comm):
        t = np.asarray(checks.times_within(times, 0.0, T))
    parallel.require_same(mesh.comm, times=t)
    return t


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
        self._bulges = np.zeros(cells.size)  # how far each cell may stray from its straight self
        if (degree := self._element.degree) > 1:
            linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
            table, nodes = linear.tabulate(0, self._element.points)[0, :, :, 0], self._nodes(cells)
            offsets = nodes - table @ nodes[:, : linear.dim]
            self._bulges = 2 * degree * np.abs(offsets).max(axis=(1, 2))
        padding = (10 * _SLACK * mesh.h(tdim, cells) + self._bulges).max(initial=0.0)
        self._tree = geometry.bb_tree(mesh, tdim, padding=padding, entities=cells)

    def __call__(self, points: Array, name: str) -> Located:
        """Locate points (n, gdim), the same on every rank; refuse any outside. Collective."""
        comm = self._mesh.comm
        x = in_3d(points)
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

    def any_rank(self, points: Array, name: str) -> tuple[Located, slice]:
        """Locate all ranks' own points together. The slice says which of them are this rank's."""
        comm = self._mesh.comm
        start = comm.scan(len(points)) - len(points)
        return self(parallel.gather(comm, points), name), slice(start, start + len(points))

    def _pull_back(self, x: Array, cells: Array) -> tuple[Array, Array, Array]:
        """Invert the cells' maps; also tell which points are in their cell."""
        mesh, tdim = self._mesh, self._mesh.topology.dim
        if not len(x):
            return np.empty((0, tdim)), np.empty((0, tdim, x.shape[1])), np.empty(0, bool)
        simplex = len(basix.geometry(mesh.basix_cell())) == tdim + 1
        if simplex and tdim == x.shape[1]:
            (X, inverse, scale), miss = self._affine(x, cells), np.zeros(len(x))
            k = np.flatnonzero((reach := self._bulges[cells] * scale) > 1e-12)
            k = k[(X[k].min(axis=1) >= -3 * reach[k]) & (X[k].sum(axis=1) <= 1 + 9 * reach[k])]
            if k.size:
                X[k], inverse[k], scale[k], miss[k] = self._newton(x[k], cells[k])
        else:
            X, inverse, scale, miss = self._newton(x, cells)
        slack = _SLACK + 8 * EPS * np.abs(x).max() * scale
        inside = miss * scale <= slack
        for axis in X.T:
            inside &= (axis >= -slack) & (axis <= 1 + slack)
        slanted = tdim if simplex else 2 * (mesh.topology.cell_name() == "prism")
        return X, inverse, inside & (X[:, :slanted] @ np.ones(slanted) <= 1 + slack)

    def _nodes(self, cells: Array) -> Array:
        geometry = self._mesh.geometry
        return geometry.x[geometry.dofmaps[0][cells], : geometry.dim]

    def _affine(self, x: Array, cells: Array) -> tuple[Array, Array, Array]:
        """Return reference points in the straight cells, their derivatives, and their size."""
        used = np.bincount(cells) > 0
        slot, nodes = (np.cumsum(used) - 1)[cells], self._nodes(np.flatnonzero(used))
        inverses = np.linalg.inv((nodes[:, 1 : x.shape[1] + 1] - nodes[:, :1]).mT)
        inverse = inverses.take(slot, axis=0)
        X = np.einsum("ntg,ng->nt", inverse, x - nodes[:, 0].take(slot, axis=0))
        return X, inverse, np.abs(inverses).max(axis=(1, 2))[slot]

    def _newton(self, x: Array, cells: Array) -> tuple[Array, Array, Array, Array]:
        """Return the same for the true cells, and how far from its point each iteration ended."""
        nodes = self._nodes(cells) - x[:, None]
        X = np.tile(basix.geometry(self._mesh.basix_cell()).mean(axis=0), (len(x), 1))
        inverse, miss = np.empty((*X.shape, x.shape[1])), np.empty(x.shape)
        active = np.arange(len(x))
        for _ in range(30):
            table = self._element.tabulate(1, X[active])[..., 0].transpose(1, 0, 2)
            mapped = table @ nodes[active]
            miss[active] = mapped[:, 0]
            try:
                inverse[active] = np.linalg.inv(mapped[:, 1:].mT)
            except np.linalg.LinAlgError:  # a surface in space, or a fold outside a curved cell
                inverse[active] = np.linalg.pinv(mapped[:, 1:].mT)
            before = X[active]
            step = np.einsum("ntg,ng->nt", inverse[active], miss[active])
            X[active] = np.clip(before - step, -0.25, 1.25)
            active = active[np.abs(X[active] - before).max(axis=1) > 1e-12]
            if not active.size:
                break
        return X, inverse, np.abs(inverse).max(axis=(1, 2)), np.abs(miss).max(axis=1)
