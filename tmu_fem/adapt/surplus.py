"""What the last two degrees add to a field on each cell. That tells its error and its smoothness.

The norms are those of a regular cell, scaled to the diagonal of a matrix. So they follow the
materials and the units of any form, and need no form of their own.
"""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem, la

from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields

_RANK = 1e-10  # of the largest singular value: what is below is the gradient of a constant


class Surplus(NamedTuple):
    """Squares, for each cell that this rank owns."""

    last: Array
    previous: Array


class CellNorm:
    """Stands for a matrix on W, of the gradients (`order` 1) or of the values (0). Collective."""

    def __init__(self, W: fem.FunctionSpace, diagonal: Array, order: int) -> None:
        self._W, topology = W, W.mesh.topology
        self._nodes = W.dofmap.list[: topology.index_map(topology.dim).size_local]
        element = W.ufl_element()
        shape = W.mesh.basix_cell(), element.degree, element.lagrange_variant
        self._last, self._previous, reference = _parts(*shape, order)

        regular = fem.Function(W).x
        sums = regular.array.reshape(-1, W.dofmap.bs)
        sums[:] = np.bincount(self._nodes.ravel(), np.tile(reference, len(self._nodes)), len(sums))[
            :, None
        ]
        regular.scatter_reverse(la.InsertMode.add)
        # A node on a cell's boundary also counts the neighbours, which may be far stiffer.
        self.scales = self.on_cells(diagonal / fields.owned(regular)).min(axis=2)
        self.traces = self.scales * reference.sum()  # of the cells' matrices, for each component

    def on_cells(self, entries: Array) -> Array:
        """Return owned entries with shape (cells, components, nodes)."""
        values = fields.function(self._W, entries).x.array.reshape(-1, self._W.dofmap.bs)
        return values[self._nodes].mT

    def surplus(self, vectors: Array) -> Surplus:
        """Add up the squares of several fields' surpluses."""
        squares = np.zeros((2, self.scales.size))
        for entries in vectors:
            values = self.on_cells(entries).reshape(-1, self._nodes.shape[1])
            for total, part in zip(squares, (self._last, self._previous), strict=True):
                total += np.square(values @ part.T).sum(axis=1)
        return Surplus(*(squares.reshape(2, *self.scales.shape) * self.scales).sum(axis=2))


@cache
def _parts(
    cell: basix.CellType, degree: int, variant: basix.LagrangeVariant, order: int
) -> tuple[Array, Array, Array]:
    """Return matrices from nodal values to the last two surpluses, and the norm's diagonal."""
    positive = basix.QuadratureType.gauss_jacobi  # some default rules have negative weights
    points, weights = basix.make_quadrature(cell, 2 * degree, positive)
    dim = points.shape[1]
    metric = np.eye(dim) - (len(basix.geometry(cell)) == dim + 1) / (dim + 1)

    def weighted(degree: int) -> Array:
        family = basix.ElementFamily.P
        element = basix.create_element(family, cell, degree, variant, discontinuous=not degree)
        table = element.tabulate(order, points)[..., 0]
        rows = np.tensordot(np.linalg.cholesky(metric).T, table[1:], 1) if order else table
        return (rows * np.sqrt(weights)[:, None]).reshape(-1, element.dim)

    whole, rests = weighted(degree), []
    for lower in (degree - 1, degree - 2):
        left, sizes, _ = np.linalg.svd(weighted(lower), full_matrices=False)
        span = left[:, sizes > _RANK * sizes[0]]
        rests.append(whole - span @ (span.T @ whole))
    last, previous = (np.linalg.qr(rest, "r") for rest in (rests[0], rests[1] - rests[0]))
    return last, previous, np.square(whole).sum(axis=0)
