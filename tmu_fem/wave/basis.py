"""A growing set of distributed vectors."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from slepc4py import SLEPc

from tmu_fem.checks import Array

BLOCK = 32


class Basis:
    """Vectors in blocks of SLEPc's BV, so that growing never copies them."""

    def __init__(self, comm: MPI.Intracomm, length: int) -> None:
        self.size = 0
        self._comm, self._sizes = comm, (length, comm.allreduce(length))
        self._blocks: list[Any] = []
        self._vec: Any = None

    def append(self, x: Array) -> None:
        column = self.size % BLOCK
        if column == 0:
            block = SLEPc.BV().create(self._comm)
            block.setSizes(self._sizes, BLOCK)
            block.setType(SLEPc.BV.Type.MAT)
            self._blocks.append(block)
            self._vec = block.createVec() if self._vec is None else self._vec
        self._vec.array_w[:] = x
        self._blocks[-1].insertVec(column, self._vec)
        self.size += 1

    def projection(self, r: Array) -> Array:
        """Return Q Qᵀ r."""
        self._vec.array_w[:] = r
        return self.combine(np.concatenate([block.dotVec(self._vec) for block in self._blocks]))

    def combine(self, coefficients: Array) -> Array:
        """Return Σ coefficients[..., k] qₖ over the first vectors."""
        result = np.zeros((*coefficients.shape[:-1], self._sizes[0]))
        for start, rows in self.rows(coefficients.shape[-1]):
            result += coefficients[..., start : start + len(rows)] @ rows
        return result

    def rows(self, count: int) -> Iterator[tuple[int, Array]]:
        """Yield this rank's part of the first `count` vectors, as (first index, view of rows)."""
        length = self._sizes[0]
        for start, block in zip(range(0, count, BLOCK), self._blocks, strict=False):
            rows = block.getArray(readonly=True).T if length else np.empty((BLOCK, 0))
            yield start, rows[: count - start, :length]  # slepc4py gives it the global length

    def truncate(self, count: int) -> None:
        """Free the blocks that the first `count` vectors do not need. Collective."""
        while len(self._blocks) > -(-count // BLOCK):
            self._blocks.pop().destroy()
        self.size = count
