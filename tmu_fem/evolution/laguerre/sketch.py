"""A few hundred random sums that stand in for a long vector, and keep its norms to about 5%."""

import numpy as np

from tmu_fem.evolution.system import Matrices
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array

FOLDS = np.array([251, 257, 263])  # primes, so that no two entries meet in more than one sum
MASS_RANGE = 0.5, 4.0  # of M over its diagonal, on smooth vectors


class Sketch:
    """Takes w and K w to `width` × 771 sums each. Those of w hold its norm by M, and the products
    of the two its norm by K. The diagonal of M stands for M.
    """

    def __init__(self, matrices: Matrices, width: int = 1) -> None:
        self._comm, diagonal = matrices.comm, matrices.M.diagonal()
        ones = np.ones(diagonal.size)
        ratio = matrices.dot(ones, matrices.M @ ones) / matrices.dot(ones, diagonal)
        roots = np.sqrt(np.clip(ratio, *MASS_RANGE) * diagonal)
        self._folds = width * FOLDS
        if matrices.size <= self._folds.sum():  # then the sketch is the vector itself
            self._folds = np.array([matrices.size])
        self._first = self._comm.scan(diagonal.size) - diagonal.size
        generator = np.random.default_rng(self._comm.rank)
        signs = generator.choice([-1.0, 1.0], diagonal.size)
        self._weights = signs * np.array([roots, 1 / roots]) / np.sqrt(self._folds.size)
        self._padded = np.zeros((2, diagonal.size + self._folds.max()))
        self._tables = [
            self._padded[:, : -(-diagonal.size // fold) * fold].reshape(2, -1, fold)
            for fold in self._folds
        ]
        self._ones = [np.ones(table.shape[1]) for table in self._tables]

    def local(self, w: Array, force: Array) -> Array:
        """Return this rank's part of the sums, with shape (2, sums)."""
        for row, x, weights in zip(self._padded, (w, force), self._weights, strict=True):
            np.multiply(x, weights, out=row[: x.size])
        parts = [ones @ table for ones, table in zip(self._ones, self._tables, strict=True)]
        if self._first:
            parts = [np.roll(part, self._first, axis=1) for part in parts]
        return np.concatenate(parts, axis=1)

    def total(self, parts: list[Array]) -> Array:
        """Return the sketches (2, sums, vectors) from the ranks' `local` parts. Collective."""
        return parallel.total(self._comm, np.stack(parts, axis=-1))


def squares(w: Array, force: Array, velocity: Array) -> Array:
    """Return the integrands of both `Norm`s from the sketches (sums, times) of w, K w and ẇ."""
    potential = np.abs(np.einsum("ij,ij->j", w, force))
    return np.array([potential + (velocity**2).sum(axis=0), (w**2).sum(axis=0)])
