"""The L² projection of a function onto piecewise polynomials, with what it leaves out."""

from typing import NamedTuple

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre


class Moments(NamedTuple):
    """The projection Πz on each cell, for each of several functions z."""

    series: Array  # (degree + 1, cells, functions)
    rests: Array  # (cells, functions, 2): ∫ |z − Πz|² of the real and of the imaginary part

    @property
    def rest(self) -> Array:
        """∫ |z − Πz|², with shape (cells, functions)."""
        return self.rests[..., 0] + self.rests[..., 1]

    def distance(self, nodes: Array, series: Array | float) -> Array:
        """Return ∫ |z − polynomial|² on each cell. It is a sum of squares, so nothing cancels."""
        return self.rest + np.diff(nodes)[:, None] * legendre.mean_square(self.series - series)

    def coarsened(self, edges: Array, nodes: Array) -> "Moments":
        """Go from pieces between `edges` to the cells between `nodes`, a subset of the edges."""
        if edges.size == nodes.size:
            return self
        position = np.searchsorted(edges, nodes)
        series, rests = self.series.take(position[:-1], axis=1), self.rests[position[:-1]]
        cells = np.flatnonzero(np.diff(position) > 1)
        counts = position[cells + 1] - position[cells]
        first = np.cumsum(counts) - counts
        pieces = np.repeat(position[cells] - first, counts) + np.arange(counts.sum())

        # The cell's polynomials at the Gauss points of its pieces: (piece, polynomial, point).
        size = len(series)
        rule, lengths = legendre.gauss(size), nodes[cells + 1] - nodes[cells]
        start, length = (np.repeat(x, counts)[:, None] for x in (nodes[cells], lengths))
        left, width = edges[pieces, None], edges[pieces + 1, None] - edges[pieces, None]
        x = (2 * (left - start) + width * (rule.points + 1)) / length - 1
        basis = legendre.basis(x, size).transpose(1, 0, 2)

        # Real and imaginary parts count as functions of their own: (piece, function, point).
        own = self.series.take(pieces, axis=1).view(float)
        values = (own.reshape(size, -1).T @ rule.to_values.T).reshape(*own.shape[1:], size)
        weights = (rule.weights * width)[:, None]
        joined = np.add.reduceat((values * weights) @ basis.mT, first)
        joined *= (2 * np.arange(size) + 1) / lengths[:, None, None]
        series[:, cells] = np.ascontiguousarray(joined.transpose(2, 0, 1)).view(complex)

        values -= np.repeat(joined, counts, axis=0) @ basis
        squares = np.square(values, out=values) @ rule.weights * width
        squares = squares.reshape(pieces.size, -1, 2)
        rests[cells] = np.add.reduceat(squares + self.rests[pieces], first)
        return Moments(series, rests)
