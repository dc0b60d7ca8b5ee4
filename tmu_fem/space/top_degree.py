"""How well the cells follow a wave, from the share of it that is in their highest degree.

Let Π project on one degree less in each cell. A wave's gradient has the wave's own shape, and one
degree less to follow it with. So its relative error in energy is about |u − Πu| / |u|. That needs
neither the speed nor the size of a cell.

A wave that is far slower than its material, as in bending or in rubber, avoids the stiff strains.
What the cells miss of it does not, and costs more by the squared ratio of the speeds. This is
locking. It takes at most one degree.
"""

from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, la

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space.cells import CellPoints

SAMPLED_DOFS = 4000  # on each rank: cells with so many are enough for a share
MOSTLY_AFFINE = 7  # a cantilever's slope² over its variance: so much may still be bending
FLAT = 1e-12  # of a body's squared extent: round-off, in a direction where it has none


def squared_errors(V: fem.FunctionSpace, waves: Array, mu: Array, K: Array, M: Array) -> Array:
    """Return the squares of the waves' relative errors in energy. Collective.

    Args:
        V: a Lagrange space.
        waves: this rank's entries, by rows, all of about one size.
        mu: the squares of their frequencies.
        K: the diagonal of the stiffness matrix.
        M: that of the mass matrix.
    """
    sample = _Sample(V, waves, K, M)
    reference, values = sample.reference, sample.values
    norms = np.maximum(sample.total(_squares(_times(reference.whole, values))), 1e-300)
    coefficients = _times(reference.top, values)
    top = _squares(sample.without_affine_motion(coefficients))
    if V.dofmap.bs > 1:
        bent = np.minimum(_squares(coefficients), MOSTLY_AFFINE * top)
        one_degree_less = top + _squares(_times(reference.next_to_top, values))
        top = np.clip(sample.slowness(norms, mu) * bent, top, one_degree_less)
    # Against finer solutions, a simplex does worse than a box by about its dimension.
    directions = V.mesh.topology.dim if V.mesh.ufl_cell().is_simplex else 1
    return directions * sample.total(top) / norms


class _Reference(NamedTuple):
    """Matrices on a cell's dofs. The first three give coefficients in orthonormal bases."""

    whole: Array  # of u
    top: Array  # of u − Πu
    next_to_top: Array  # of Πu − ΠΠu
    midpoint: Array
    gradient: Array  # at the midpoint
    ratio: float  # the least K/M on the diagonals, for the Laplacian along one axis


@cache
def _reference(element: Any) -> _Reference:
    scalar = element.basix_element
    cell, degree = scalar.cell_type, scalar.degree
    points, weights = basix.make_quadrature(cell, 2 * degree, basix.QuadratureType.gauss_jacobi)
    roots = np.sqrt(weights)[:, None]
    table = roots * scalar.tabulate(1, points)[..., 0] / np.sqrt(weights.sum())

    def projected(degree: int) -> Array:
        if degree < 0:
            return np.zeros_like(table[0])
        legendre = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
        return roots * legendre.T @ (legendre * roots.T @ table[0])

    lower = projected(degree - 1)
    parts = table[0], table[0] - lower, lower - projected(degree - 2)
    whole, top, next_to_top = (np.linalg.qr(part, mode="r") for part in parts)
    midpoint = basix.geometry(cell).mean(axis=0, keepdims=True)
    squares = (table**2).sum(axis=1)
    ratio = float((squares[1:].mean(axis=0) / squares[0]).min())
    gradient = scalar.tabulate(1, midpoint)[1:, 0, :, 0]
    return _Reference(whole, top, next_to_top, midpoint, gradient, ratio)


class _Sample:
    """The waves on some of this rank's cells, as `values` (dofs, cells, components, waves)."""

    def __init__(self, V: fem.FunctionSpace, waves: Array, K: Array, M: Array) -> None:
        self._V, self.reference = V, _reference(V.ufl_element())
        mesh, entries = V.mesh, _with_ghosts(V, np.vstack([K, M, waves]))
        K, M, values = entries[..., 0], entries[..., 1], entries[..., 2:]
        dofs = V.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local].T
        self._cells, counts = np.arange(dofs.shape[1]), np.ones(dofs.shape[1])
        if (share := dofs.size * V.dofmap.bs / SAMPLED_DOFS) > 1:
            sizes = np.einsum("nb,nbw,nbw->n", M, values, values)[dofs].sum(axis=0)
            self._cells, counts = _draw(sizes, sizes.size / share)
        on_cells = entries.take(dofs[:, self._cells], axis=0)
        K, M, self.values = on_cells[..., 0], on_cells[..., 1], on_cells[..., 2:].copy()

        # The least at a cell's nodes has the least of its neighbours, point masses and springs.
        self._weights = M.min(axis=0) * counts[:, None]
        self._rates = (K / M).mean(axis=2).min(axis=0)

    def total(self, squares: Array) -> Array:
        """Integrate the mean `squares` (cells, components, waves) with the density. Collective."""
        return parallel.total(self._V.mesh.comm, np.tensordot(self._weights, squares, 2))

    def without_affine_motion(self, top: Array) -> Array:
        """Take from the coefficients of u − Πu those of its stiff parts' affine motion.

        That is exact in V. It has a part in the top degree if the cells' maps have. Collective.
        """
        mesh, element = self._V.mesh, self._V.ufl_element()
        if element.degree > mesh.ufl_domain().ufl_coordinate_element().degree:
            return top
        x = CellPoints(mesh, element.basix_element.points, self._cells).x()
        of_x = _times(self.reference.top, x.reshape(3, self._cells.size, len(self.values)).T)
        weighted = of_x * (self._weights.sum(axis=1) * self._rates)[:, None]
        gram, products = (
            parallel.total(mesh.comm, np.tensordot(weighted, y, ((0, 1), (0, 1))))
            for y in (of_x, top)
        )
        slopes = _times(np.linalg.pinv(gram, rtol=FLAT, hermitian=True), products)
        return top - _times(of_x, slopes)

    def slowness(self, norms: Array, mu: Array) -> Array:
        """Return (the material's speed / the wave's)², with shape (cells, 1, waves). Collective."""
        J = CellPoints(self._V.mesh, self.reference.midpoint, self._cells).jacobians()[:, 0]
        metric = np.linalg.inv(J.mT @ J)
        speeds = self._rates / (self.reference.ratio * np.trace(metric, axis1=1, axis2=2))
        slopes = _times(self.reference.gradient, self.values)
        wave_numbers = self.total(np.einsum("cij,icbw,jcbw->cbw", metric, slopes, slopes)) / norms
        return speeds[:, None, None] * wave_numbers / mu


def _times(matrix: Array, values: Array) -> Array:
    return np.tensordot(matrix, values, 1)


def _squares(coefficients: Array) -> Array:
    return np.einsum("n...,n...->...", coefficients, coefficients)


def _with_ghosts(V: fem.FunctionSpace, rows: Array) -> Array:
    """Return rows of owned entries with the ghosts too, with shape (nodes, components, rows)."""
    vector = la.vector(V.dofmap.index_map, V.dofmap.bs * len(rows))
    vector.array[: rows.size].reshape(-1, len(rows))[:] = rows.T
    vector.scatter_forward()
    return vector.array.reshape(-1, V.dofmap.bs, len(rows))


def _draw(sizes: Array, count: float) -> tuple[Array, Array]:
    """Draw about `count` items by their sizes. Return them, and how many each stands for."""
    chances = np.minimum(count * sizes / max(sizes.sum(), 1e-300), 1.0)
    drawn = np.flatnonzero(np.random.default_rng(0).random(sizes.size) < chances)
    return drawn, 1 / chances[drawn]
