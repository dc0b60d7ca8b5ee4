"""PETSc matrices that act on NumPy arrays."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from tmu_fem.runtime.checks import Array


class Operator:
    """A matrix that acts on the entries that this rank owns. `cleanup` frees it, on all ranks."""

    def __init__(self, matrix: Any, cleanup: ExitStack) -> None:
        self.matrix = matrix
        self.lumped: Array | None = None  # its diagonal, if that is all there is to it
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
        starts = np.arange(entries.size + 1, dtype=PETSc.IntType)
        rows = starts, self.matrix.owner_range[0] + starts[:-1], entries
        sizes, blocks, comm = self.matrix.sizes, self.matrix.block_size, self.matrix.comm
        return Operator(PETSc.Mat().createAIJ(sizes, blocks, csr=rows, comm=comm), cleanup)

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
