"""Find points in a distributed mesh, each on exactly one rank."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space.cell_maps import SLACK, CellMaps
from tmu_fem.space.evaluation import Evaluator

# A point is moved onto the nearest cell from this share of the cell's diameter. It is the gap
# between a circle and eight chords.
_REACH = 0.1
# The chords of a hole cut into it, so its true edge needs no such reach. A point is in a hollow if
# the mesh lies on both sides of it, at one of these multiples of that diameter along the edge.
_HOLLOW_REACH, _SIDEWAYS = 0.03, np.array([1.0, 2.0, 4.0])
# It is in a slit, however thin the cells, if the mesh comes back within half its distance
# of the spot that is this many times as far out.
_BEYOND = 4
_TIE = 1e-6  # the relative difference up to which two cells are equally near
_APEX = 1 - 1e-4  # above this height, the rational functions of a pyramid lose their gradients
_STRAYS_AT_ONCE = 1000  # points; in a graded mesh, each may have very many cells within reach
_SLANT = np.array([1.0, 0.7548776662, 0.5698402910])  # no two neighbours are level along it


@dataclass(frozen=True, eq=False)
class Located:
    """Those of the `count` points that this rank answers for."""

    count: int
    index: Array
    x: Array  # (n, 3)
    cells: Array
    reference: Array  # (n, tdim)
    inverse: Array  # (n, tdim, gdim): the derivative of the reference coordinates
    evaluate: Evaluator  # gives a function, or any UFL expression, here: shape (n, size)

    def spread(self, comm: MPI.Intracomm, values: Array) -> Array:
        """Turn values at this rank's points into values at all points, on every rank."""
        result = np.zeros((self.count, *values.shape[1:]))
        result[self.index] = values
        return parallel.total(comm, result)


def as_points(mesh: Mesh, points: Any, gdim: int, name: str) -> Array:
    """Check users' points, and return them with shape (n, gdim). Collective."""
    with parallel.together(mesh.comm):
        x = checks.measures(name, points)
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
    """Looks points up in a mesh of any cell type and geometric degree. Collective.

    Bounding boxes only propose cells. Each is then checked in reference coordinates. A point in no
    cell is moved to the nearest point of the mesh if that is close, as the true boundary or surface
    is to its mesh. Neither that, nor the cell of a point between cells, depends on the partition.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._maps = mesh, CellMaps(mesh)
        self._tree = self._boxes(10 * SLACK)
        self._wide_tree: geometry.BoundingBoxTree[Any] | None = None

    def __call__(self, points: Array, name: str) -> Located:
        """Locate points (n, gdim), the same on every rank; refuse any outside. Collective."""
        found = self._holding(points)
        strays = np.flatnonzero(~self._listed(found[0], len(points)))
        for start in range(0, strays.size, _STRAYS_AT_ONCE):
            some = strays[start : start + _STRAYS_AT_ONCE]
            point, *rest = self._moved(points[some], name)
            found = [np.concatenate(pair) for pair in zip(found, [some[point], *rest], strict=True)]

        chosen = self._one_each(found[0], found[1], len(points))
        point, cells, x, reference, inverse = (column[chosen] for column in found)
        evaluator = Evaluator(self._mesh, cells, reference)
        return Located(len(points), point, in_3d(x), cells, reference, inverse, evaluator)

    def any_rank(self, points: Array, name: str) -> tuple[Located, slice]:
        """Locate all ranks' own points together. The slice says which of them are this rank's."""
        comm = self._mesh.comm
        start = comm.scan(len(points)) - len(points)
        return self(parallel.gather(comm, points), name), slice(start, start + len(points))

    def around(self, point: Array, name: str) -> tuple[Evaluator, Array]:
        """Evaluate at one point (1, gdim) in each of this rank's cells that meet there. Collective.

        Also returns each cell's share of the angle, which gives the mean over a small ball.
        """
        located = self(point, name)
        is_pyramid = self._mesh.topology.cell_name() == "pyramid"
        if is_pyramid and self._mesh.comm.allreduce(int((located.reference[:, 2] > _APEX).any())):
            raise ValueError(f"{name} is at the apex of a pyramid, which has no gradient; move it")
        on_mesh = located.spread(self._mesh.comm, located.x)[:, : point.shape[1]]
        _, cells, _, reference, inverse = self._holding(on_mesh)
        angles = np.array(list(map(self._maps.angle, reference, inverse)))
        return Evaluator(self._mesh, cells, reference), angles / self._mesh.comm.allreduce(
            angles.sum()
        )

    def _boxes(self, share: float) -> "geometry.BoundingBoxTree[Any]":
        """Return the cells' boxes, widened by this share of the mesh's largest cell."""
        mesh, maps = self._mesh, self._maps
        padding = mesh.comm.allreduce((share * maps.sizes + maps.bulges).max(initial=0.0), MPI.MAX)
        cells = np.arange(maps.sizes.size, dtype=np.int32)
        return geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=cells)

    def _holding(self, points: Array) -> list[Array]:
        """Pair points with the cells that hold them: (numbers, cells, x, reference, inverse)."""
        point, cells = _pairs(self._tree, points)
        reference, inverse, inside = self._maps.pull_back(points[point], cells)
        k = np.flatnonzero(inside)
        return [point[k], cells[k], points[point[k]], reference[k], inverse[k]]

    def _moved(self, points: Array, name: str) -> list[Array]:
        """Move points onto the mesh, or refuse them. Return the columns that `_holding` does."""
        count = len(points)
        point, cells, reference, inverse, offset = self._nearest(points, np.full(count, np.inf))
        reach = _REACH if points.shape[1] > 1 else 0.0  # the ends of a line are never curved
        k = np.flatnonzero(np.linalg.norm(offset, axis=1) <= reach * self._maps.sizes[cells])
        k = k[self._one_each(point[k], cells[k], count)]

        offsets, sizes = np.zeros(points.shape), np.zeros(count)
        offsets[point[k]], sizes[point[k]] = offset[k], self._maps.sizes[cells[k]]
        offsets, sizes = (parallel.total(self._mesh.comm, a) for a in (offsets, sizes))
        outside = (sizes == 0) | self._in_hole(points, offsets, sizes)
        if outside.any():
            where = ", ".join(f"{c:.10g}" for c in points[outside.argmax()])
            raise ValueError(f"{name} at ({where}) is outside the mesh")
        return [point[k], cells[k], (points + offsets)[point[k]], reference[k], inverse[k]]

    def _in_hole(self, points: Array, offsets: Array, sizes: Array) -> Array:
        """Tell which points are too deep in a slit or a hollow, given their nearest cells."""
        distances, gdim = np.linalg.norm(offsets, axis=1), points.shape[1]
        beyond = points - (_BEYOND - 1) * offsets
        in_hole = self._listed(self._nearest(beyond, distances / 2)[0], len(points))

        deep = np.flatnonzero(distances > _HOLLOW_REACH * sizes)
        tangents = np.linalg.svd(offsets[deep, None])[2][:, 1:] * sizes[deep, None, None]
        probes = points[deep, None] + np.multiply.outer([_SIDEWAYS, -_SIDEWAYS], tangents)
        held = self._listed(self._holding(probes.reshape(-1, gdim))[0], probes.size // gdim)
        in_hole[deep] |= held.reshape(probes.shape[:-1]).all(axis=0).any(axis=(0, 2))
        return in_hole

    def _nearest(self, points: Array, within: Array) -> list[Array]:
        """Pair points with their nearest cells of all ranks, if those are `within` a distance.

        Return the points' numbers, the cells, and what `CellMaps.nearest` finds for them.
        """
        self._wide_tree = self._wide_tree or self._boxes(_REACH)
        point, cells = _pairs(self._wide_tree, points)

        def bound(distances: Array) -> Array:
            least = self._least(point, distances, len(points))
            return np.minimum(least, within)[point] * (1 + _TIE)

        lower, upper = self._maps.distance_bounds(points[point], cells)
        hopeful = lower <= bound(upper)
        point, cells = point[hopeful], cells[hopeful]
        reference, inverse, offset = self._maps.nearest(points[point], cells)
        distances = np.linalg.norm(offset, axis=1)
        nearest = distances <= bound(distances)
        return [column[nearest] for column in (point, cells, reference, inverse, offset)]

    def _one_each(self, point: Array, cells: Array, count: int) -> Array:
        """Choose one pair for each point, over all ranks, by where the cells lie."""
        middles, rank = self._maps.middles, self._mesh.comm.rank
        level = (middles[cells] * _SLANT[: middles.shape[1]]).sum(axis=1)
        k = np.flatnonzero(level == self._least(point, level, count)[point])
        k = k[self._least(point[k], np.full(k.size, float(rank)), count)[point[k]] == rank]
        return k[np.unique(point[k], return_index=True)[1]]

    def _listed(self, point: Array, count: int) -> Array:
        """Tell for each point whether some rank lists it."""
        return self._least(point, np.zeros(point.size), count) == 0

    def _least(self, point: Array, values: Array, count: int) -> Array:
        """Return each point's least value over all ranks; infinity if it has none."""
        least = np.full(count, np.inf)
        np.minimum.at(least, point, values)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return least


def _pairs(tree: "geometry.BoundingBoxTree[Any]", points: Array) -> tuple[Array, Array]:
    """Return the points and the cells of all pairs in which the cell's box holds the point."""
    pairs = geometry.compute_collisions_points(tree, in_3d(points))
    return np.repeat(np.arange(len(points)), np.diff(pairs.offsets)), pairs.array
