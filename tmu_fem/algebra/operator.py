"""PETSc matrices that act on NumPy arrays."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from tmu_fem.algebra.dissection import Cells
from tmu_fem.runtime.checks import Array

ROWS = 4096  # that are sifted at once: they fit the cache


class Operator:
    """A matrix that acts on the entries that this rank owns. `cleanup` frees it, on all ranks."""

    def __init__(self, matrix: Any, cleanup: ExitStack) -> None:
        self.matrix = matrix
        self.lumped: Array | None = None  # its diagonal, if that is all there is to it
        self.thinning = 1.0  # how many times more entries it had before it was `sifted`
        self.cells: Cells | None = None  # where its unknowns lie, if a `BlockFactor` would pay
        self._x, self._y = matrix.createVecs()
        for item in (matrix, self._x, self._y):
            cleanup.callback(item.destroy)

    def __matmul__(self, x: Array) -> Array:
        return self.apply(self.matrix.mult, x) if self.lumped is None else self.lumped * x

    def apply(self, action: Callable[[Any, Any], None], x: Array) -> Array:
        """Return the y of action(x, y)."""
        self._x.array_w[:] = x
        action(self._x, self._y)
        return self._y.array_r.copy()

    def diagonal(self) -> Array:
        self.matrix.getDiagonal(self._y)
        return self._y.array_r.copy()

    def with_diagonal(self, entries: Array, cleanup: ExitStack) -> "Operator":
        """Return a diagonal matrix of this one's layout."""
        starts = np.arange(entries.size + 1)
        return self._with_rows(starts, self.matrix.owner_range[0] + starts[:-1], entries, cleanup)

    def sifted(self, negligible: float, cleanup: ExitStack) -> "Operator":
        """Return it without the entries below `negligible` × both of their diagonal ones.

        The smaller of the two decides, so what ties a soft part to a stiff one stays. Collective.
        """
        starts, columns, values = self.matrix.getValuesCSR()
        limits = negligible * np.abs(self._diagonal_at(columns))
        own, kept = limits[slice(*self.matrix.owner_range)], np.empty(values.size, bool)
        for first in range(0, own.size, ROWS):
            edges = starts[first : first + ROWS + 1]
            entries = slice(edges[0], edges[-1])
            of_rows = np.repeat(own[first : first + ROWS], np.diff(edges))
            small = np.abs(values[entries]) < np.minimum(of_rows, limits[columns[entries]])
            kept[entries] = ~small
        places = np.flatnonzero(kept)
        rows = np.searchsorted(places, starts), columns[places], values[places]
        sifted, total = self._with_rows(*rows, cleanup), self.matrix.comm.tompi4py().allreduce
        sifted.thinning = total(values.size) / max(total(places.size), 1)
        return sifted

    def with_entries(
        self, rows: Array, columns: Array, values: Array, cleanup: ExitStack
    ) -> "Operator":
        """Return a matrix of this one's layout: the sum of all ranks' entries. Collective."""
        old = self.matrix
        matrix = PETSc.Mat().create(old.comm)
        matrix.setSizes(old.sizes, old.block_size)
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.setValuesCOO(values, PETSc.InsertMode.ADD_VALUES)
        return Operator(matrix, cleanup)

    def transposed(self, cleanup: ExitStack) -> "Operator":
        return Operator(self.matrix.transpose(PETSc.Mat()), cleanup)

    def restricted(self, kept: Array, cleanup: ExitStack) -> "Operator":
        """Return the rows and columns of a mask over this rank's entries."""
        rows = self.matrix.owner_range[0] + np.flatnonzero(kept).astype(PETSc.IntType)
        index = PETSc.IS().createGeneral(rows, self.matrix.comm)
        part = Operator(self.matrix.createSubMatrix(index, index), cleanup)
        index.destroy()
        return part

    def columns(self, kept: Array) -> sparse.csr_array:
        """Return this rank's rows, with the columns that any rank's mask keeps. Collective."""
        first, comm = self.matrix.owner_range[0], self.matrix.comm
        with ExitStack() as cleanup:
            indices = []
            for entries in (np.arange(kept.size), np.flatnonzero(kept)):
                indices.append(
                    PETSc.IS().createGeneral(first + entries.astype(PETSc.IntType), comm)
                )
                cleanup.callback(indices[-1].destroy)
            part = self.matrix.createSubMatrix(*indices)
            cleanup.callback(part.destroy)
            return sparse.csr_array(part.getValuesCSR()[::-1], (kept.size, part.size[1]))

    @staticmethod
    def sum(terms: Sequence[tuple[float, "Operator"]], cleanup: ExitStack) -> "Operator":
        """Return Σ factor × operator, as a new matrix."""
        (factor, first), *others = terms
        total = Operator(first.matrix.copy(), cleanup)
        total.matrix.scale(factor)
        for factor, term in others:
            total.matrix.axpy(factor, term.matrix, PETSc.Mat.Structure.UNKNOWN)
        return total

    def random(self) -> Array:
        """Return entries between −1/2 and 1/2, the same in every run."""
        generator = np.random.default_rng(self.matrix.comm.rank)
        return generator.random(self.matrix.local_size[0]) - 0.5

    def _with_rows(
        self, starts: Array, columns: Array, values: Array, cleanup: ExitStack
    ) -> "Operator":
        rows = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType, copy=False), values
        sizes, blocks, comm = self.matrix.sizes, self.matrix.block_size, self.matrix.comm
        return Operator(PETSc.Mat().createAIJ(sizes, blocks, csr=rows, comm=comm), cleanup)

    def _diagonal_at(self, columns: Array) -> Array:
        """Return the whole diagonal, but filled in only at this rank's rows and at `columns`."""
        wanted, diagonal = np.zeros(self.matrix.size[1], bool), np.zeros(self.matrix.size[1])
        wanted[columns] = wanted[slice(*self.matrix.owner_range)] = True
        self.matrix.getDiagonal(self._y)
        with ExitStack() as cleanup:
            places = np.flatnonzero(wanted).astype(PETSc.IntType)
            index = PETSc.IS().createGeneral(places, PETSc.COMM_SELF)
            cleanup.callback(index.destroy)
            gathered = PETSc.Vec().createSeq(places.size, comm=PETSc.COMM_SELF)
            cleanup.callback(gathered.destroy)
            scatter = PETSc.Scatter().create(self._y, index, gathered, None)
            cleanup.callback(scatter.destroy)
            scatter.scatter(self._y, gathered)
            diagonal[places] = gathered.array_r
        return diagonal
