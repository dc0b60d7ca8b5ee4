"""A growing set of distributed vectors."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

from tmu_fem.runtime.checks import Array

BLOCK = 32  # vectors that are allocated at once


class Basis:
    """This rank's entries of the vectors, in blocks, so that growing never copies them."""

    def __init__(self, length: int) -> None:
        self.size, self.length = 0, length
        self._blocks: list[Array] = []

    @classmethod
    def of(cls, vectors: Array) -> "Basis":
        """Return the rows of an array as a basis that is complete."""
        basis = cls(vectors.shape[1])
        basis.size = len(vectors)
        basis._blocks = [vectors[start : start + BLOCK] for start in range(0, len(vectors), BLOCK)]
        return basis

    def append(self, x: Array) -> None:
        if self.size % BLOCK == 0:
            self._blocks.append(np.empty((BLOCK, self.length)))
        self._blocks[-1][self.size % BLOCK] = x
        self.size += 1

    def products(self, x: Array, count: int | None = None) -> Array:
        """Return this rank's part of Qᵀ x, for all vectors or the first `count`."""
        parts = [rows @ x for _, rows in self.rows(self.size if count is None else count)]
        return np.concatenate([np.empty((0, *x.shape[1:])), *parts])

    def combine(self, coefficients: Array) -> Array:
        """Return Σ coefficients[..., k] qₖ over the first vectors."""
        result = np.zeros((*coefficients.shape[:-1], self.length))
        for start, rows in self.rows(coefficients.shape[-1]):
            own = coefficients[..., start : start + len(rows)]
            if result.ndim == 2 and result.size:  # in place, which is three times as fast
                blas.dgemm(1.0, rows.T, own.T, 1.0, result.T, overwrite_c=True)
            else:
                result += own @ rows
        return result

    def rows(self, count: int) -> Iterator[tuple[int, Array]]:
        """Yield the first `count` vectors, as (first index, view of rows)."""
        for start, block in zip(range(0, count, BLOCK), self._blocks, strict=False):
            yield start, block[: count - start]

    def head(self, count: int) -> "Basis":
        """Return the first `count` vectors as a basis that is complete, and shares their memory."""
        head = Basis(self.length)
        head.size = count
        for _, rows in self.rows(count):
            head._blocks.append(rows if 2 * len(rows) > BLOCK else rows.copy())  # to free the rest
        return head
