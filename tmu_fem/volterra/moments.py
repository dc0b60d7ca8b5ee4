"""The L² projection of a function onto piecewise polynomials, with what it leaves out."""

from typing import NamedTuple

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre

IN_CACHE = 2**15  # coefficients that are worked on at a time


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
        first, counts = position[:-1], np.diff(position)
        series, rests = self.series.take(first, axis=1), self.rests[first]
        batch = max(IN_CACHE // self.series[:, 0].size, 1)
        for count in np.unique(counts[counts > 1]):
            cells = np.flatnonzero(counts == count)
            pieces = first[cells, None] + np.arange(count)
            maps = _restrictions(edges[pieces], edges[pieces + 1], len(series))
            step = max(batch // count, 1)
            for k in (slice(i, i + step) for i in range(0, cells.size, step)):
                series[:, cells[k]], rests[cells[k]] = self._joined(
                    pieces[k], *(m[k] for m in maps)
                )
        return Moments(series, rests)

    def _joined(self, pieces: Array, restrictions: Array, weights: Array) -> tuple[Array, Array]:
        """Return the moments on cells, each of which is a row of `pieces`."""
        size, (cells, count) = len(self.series), pieces.shape
        # Real and imaginary parts count as functions of their own: (cell, n × piece, function).
        own = self.series[np.arange(size)[:, None], pieces[:, None]].view(float)
        own = own.reshape(cells, size * count, -1)
        joined = (restrictions.mT * weights) @ own
        joined *= (2 * np.arange(size)[:, None] + 1) / weights[..., :count].sum(2, keepdims=True)
        own -= restrictions @ joined
        squares = (weights @ np.square(own, out=own)).reshape(cells, -1, 2)
        return joined.view(complex).transpose(1, 0, 2), squares + self.rests[pieces].sum(axis=1)


def _restrictions(left: Array, right: Array, size: int) -> tuple[Array, Array]:
    """Take the ends (cells, pieces) of pieces that fill cells.

    Returns the series of each cell's polynomials on its pieces, (cells, n × pieces, polynomials),
    and the integrals of the squares of the pieces' polynomials, (cells, 1, n × pieces).
    """
    start, widths = left[:, :1], right - left
    offsets = 2 * (left - start) + widths * (legendre.gauss(size).points[:, None, None] + 1)
    values = legendre.basis(offsets / (right[:, -1:] - start) - 1, size)
    series = legendre.fit(values.swapaxes(0, 1))  # (n, polynomials, cells, pieces)
    weights = widths[:, None] / (2 * np.arange(size)[:, None] + 1)
    cells = len(left)
    return series.transpose(2, 0, 3, 1).reshape(cells, -1, size), weights.reshape(cells, 1, -1)
