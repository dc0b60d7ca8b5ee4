"""An SVD of a vector of piecewise polynomials in time, which arrive panel by panel.

The panels wait in a block, which then extends an orthonormal set of shapes; only coordinates are
kept. The shapes live on the entries that have been other than zero so far.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.panels import Panels

_BLOCK = 256  # rows that wait: enough for fast products, and few enough for a quick `eigh`
_COPIES = 3  # of the shapes and of the signals, while they are rotated
_GRAM_RANGE = 1e-10  # smaller eigenvalues of a Gram matrix are left to the next pass
_ROUNDING = 1e-14  # of a block's norm: what projecting it leaves behind


class Piece(NamedTuple):
    """A vector on the panel (a, b), which is zero but for this rank's `entries`."""

    a: float
    b: float
    entries: Array
    series: Array  # (coefficients, entries), of Legendre polynomials


def mean_squares(count: int) -> Array:
    """Return the mean squares of the first Legendre polynomials."""
    return 1 / (2 * np.arange(count) + 1)


class LowRank:
    """Collects pieces of vectors with `length` entries on this rank. All is collective.

    `lost` bounds the integral over time of the norm of all that has been left out.
    """

    def __init__(self, length: int, memory: float, comm: MPI.Intracomm) -> None:
        self._comm, self._memory, self._length = comm, memory, length
        self._total_length = max(comm.allreduce(length), 1)
        self._support = np.empty(0, int)
        self._shapes = np.empty((0, 0))  # (terms, support)
        self._blocks: list[Array] = []  # coordinates, a row for each coefficient of each panel
        self._panels: list[tuple[float, float, int]] = []  # a, b, coefficients
        self._waiting: list[tuple[Piece, float]] = []
        self._waiting_rows, self._degree = 0, 0
        self.lost = 0.0

    def __len__(self) -> int:
        return len(self._shapes)

    def add(self, piece: Piece, allowed: float) -> None:
        """Take a piece, of which about `allowed` may be lost."""
        self._panels.append((piece.a, piece.b, len(piece.series)))
        self._degree = max(self._degree, len(piece.series) - 1)
        if len(piece.series):
            self._waiting.append((piece, allowed))
            self._waiting_rows += len(piece.series)
        if self._waiting_rows >= min(_BLOCK, self._most_terms()):
            self._absorb()

    def factors(self, allowed: float) -> tuple[Array, list[Panels]]:
        """Return the fewest orthonormal shapes, and their signals, that lose `allowed` more."""
        self._absorb()
        self._truncate(allowed)
        shapes = np.zeros((len(self), self._length))
        shapes[:, self._support] = self._shapes
        starts, ends, _ = np.transpose(self._panels)
        edges = np.append(np.sort(starts), ends.max())
        panel, n = self._rows()
        series = np.zeros((len(self), self._degree + 1, starts.size))
        if len(self):
            series[:, n, np.searchsorted(edges, starts[panel])] = self._blocks[0].T
        return shapes, [Panels(edges, one) for one in series]

    def _most_terms(self) -> int:
        signal = (self._degree + 1) * len(self._panels) * self._comm.size
        return max(int(self._memory // (8 * _COPIES * (self._total_length + signal))), 1)

    def _rows(self) -> tuple[Array, Array]:
        """Return the panel and the degree of each row of the coordinates."""
        counts = np.array([count for *_, count in self._panels])
        panel = np.repeat(np.arange(counts.size), counts)
        return panel, np.arange(panel.size) - (np.cumsum(counts) - counts)[panel]

    def _absorb(self) -> None:
        """Add shapes until they span the waiting pieces."""
        if not self._waiting:
            return
        pieces, allowed = zip(*self._waiting, strict=True)
        self._waiting, self._waiting_rows = [], 0
        counts = [len(piece.series) for piece in pieces]
        # In these units, a row with a norm of 1 is as large as its piece may lose.
        units = np.concatenate([(p.b - p.a) * np.sqrt(mean_squares(len(p.series))) for p in pieces])
        units = (units / np.repeat(allowed, counts))[:, None]
        rest = self._on_support(pieces) * units

        coordinates = self._dot(rest, self._shapes)
        rest -= coordinates @ self._shapes
        gram = self._dot(rest, rest)
        floor = max(1.0, _ROUNDING**2 * (np.trace(gram) + (coordinates**2).sum()))
        while len(new := self._directions(rest, gram, floor)):
            along = self._dot(rest, new)
            rest -= along @ new
            gram = self._dot(rest, rest)
            self._shapes = np.vstack([self._shapes, new])
            coordinates = np.hstack([coordinates, along])

        self._blocks.append(coordinates / units)
        left = np.add.reduceat(gram.diagonal(), np.cumsum(counts) - counts)
        self.lost += float(np.sqrt(left) @ allowed)
        if len(self) > self._most_terms():
            self._truncate(0.0)

    def _on_support(self, pieces: tuple[Piece, ...]) -> Array:
        """Widen the support to hold the pieces, and return their rows on it."""
        fresh = np.zeros(self._length, bool)
        for piece in pieces:
            fresh[piece.entries] = True
        fresh[self._support] = False
        self._support = np.append(self._support, np.flatnonzero(fresh))
        self._shapes = np.pad(self._shapes, [(0, 0), (0, int(fresh.sum()))])
        column = np.empty(self._length, int)
        column[self._support] = np.arange(self._support.size)
        rows, stop = np.zeros((sum(len(p.series) for p in pieces), self._support.size)), 0
        for piece in pieces:
            start, stop = stop, stop + len(piece.series)
            rows[start:stop, column[piece.entries]] = piece.series
        return rows

    def _directions(self, rows: Array, gram: Array, floor: float) -> Array:
        """Return new shapes for the leading directions of `rows` whose squares exceed `floor`."""
        new = _orthonormal(rows, gram, floor)
        new -= self._dot(new, self._shapes) @ self._shapes
        return _orthonormal(new, self._dot(new, new), 0.5)  # what shrank was rounding

    def _truncate(self, allowed: float) -> None:
        """Keep the fewest principal directions that lose `allowed`, or as many as fit."""
        if not len(self):
            return
        padded = [
            np.pad(block, [(0, 0), (0, len(self) - block.shape[1])]) for block in self._blocks
        ]
        coordinates = np.concatenate(padded)
        del padded, self._blocks
        panel, n = self._rows()
        widths = np.array([b - a for a, b, _ in self._panels])[panel]
        roots = np.sqrt(widths * mean_squares(self._degree + 1)[n])[:, None]  # for L² in time
        triangle = np.linalg.qr(coordinates * roots, mode="r")
        directions = np.linalg.svd(triangle, full_matrices=False)[2]
        coordinates = coordinates @ directions.T

        firsts = np.flatnonzero(n == 0)
        squares = np.add.reduceat((coordinates * roots) ** 2, firsts)
        tails = np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1])
        omitted = np.append(np.sqrt(widths[firsts]) @ tails, 0.0)
        count = self._comm.bcast(min(int((omitted > allowed).sum()), self._most_terms()))
        self._shapes = directions[:count] @ self._shapes
        self._blocks = [coordinates[:, :count].copy()]
        self.lost += float(omitted[count])

    def _dot(self, left: Array, right: Array) -> Array:
        return parallel.total(self._comm, left @ right.T)


def _orthonormal(rows: Array, gram: Array, floor: float) -> Array:
    """Return the singular vectors of `rows` whose squared values exceed `floor`."""
    squares, mixing = np.linalg.eigh(gram)
    kept = squares > max(floor, _GRAM_RANGE * squares.max(initial=0.0))
    return (mixing[:, kept] / np.sqrt(squares[kept])).T @ rows
