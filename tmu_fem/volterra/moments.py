"""The L² projection of a function onto piecewise polynomials, with what it leaves out."""

from typing import NamedTuple

import numpy as np

from tmu_fem.checks import Array
from tmu_fem.volterra import legendre


class Moments(NamedTuple):
    """The projection Πz on each cell, for each of several functions z."""

    series: Array  # (degree + 1, cells, functions)
    rest: Array  # (cells, functions): ∫ |z − Πz|²

    def distance(self, nodes: Array, series: Array | float) -> Array:
        """Return ∫ |z − polynomial|² on each cell. It is a sum of squares, so nothing cancels."""
        return self.rest + np.diff(nodes)[:, None] * legendre.mean_square(self.series - series)

    def coarsened(self, edges: Array, nodes: Array) -> "Moments":
        """Go from pieces between `edges` to the cells between `nodes`, a subset of the edges."""
        if edges.size == nodes.size:
            return self
        position = np.searchsorted(edges, nodes)
        counts = np.diff(position)
        series, rest = self.series[:, position[:-1]], self.rest[position[:-1]]
        cells = np.flatnonzero(counts > 1)
        pieces = np.flatnonzero(np.repeat(counts > 1, counts))
        counts = counts[cells]
        first = np.cumsum(counts) - counts

        # The cell's polynomials at the Gauss points of its pieces: (piece, point, polynomial).
        size = len(series)
        rule = legendre.gauss(size)
        start, length = (np.repeat(x[cells], counts) for x in (nodes, np.diff(nodes)))
        width = np.diff(edges)[pieces]
        x = (2 * (edges[pieces] - start) + width * (rule.points[:, None] + 1)) / length - 1
        basis = legendre.basis(x, size).T

        values = legendre.apply(rule.to_values, self.series[:, pieces]).view(float)
        weights = (rule.weights[:, None] * width)[..., None]
        products = basis.transpose(0, 2, 1) @ (values * weights).transpose(1, 0, 2)
        joined = np.add.reduceat(products, first) / np.diff(nodes)[cells, None, None]
        joined *= (2 * np.arange(size) + 1)[:, None]
        series[:, cells] = joined.view(complex).transpose(1, 0, 2)

        values -= (basis @ np.repeat(joined, counts, axis=0)).transpose(1, 0, 2)
        squares = (values**2 * weights).sum(axis=0)
        rest[cells] = np.add.reduceat(squares[:, ::2] + squares[:, 1::2] + self.rest[pieces], first)
        return Moments(series, rest)
