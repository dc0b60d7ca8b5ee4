"""The Krylov space of A⁻¹M from the loads, where A = K + σM, by the band Lanczos process.

The basis Q is orthonormal in A. Then QᵀMQ is the banded Lanczos matrix itself and
QᵀKQ = I − σ QᵀMQ, so the Galerkin projection comes free. Each vector costs one solve and one
product with M. Orthogonality to old vectors is watched through a few random combinations of
them, and restored only when it has drifted (partial reorthogonalisation).
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tmu_fem.algebra.basis import Basis
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import NOT_SEMI_DEFINITE, Matrices, Term
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array

SKETCHES = 3  # random combinations of the basis; all three rarely miss a drift
CANCELLED = 1e-6  # of a candidate's square: what is left of it is mostly rounding, so clean it
NEGATIVE = 1e-10  # of the same: a square that far below zero is no rounding
NOTHING = 1e-2  # of the drift: a candidate of which less is left adds no direction
LEAST = 1e-14  # the same, in double precision
CLEANINGS = 3  # two are enough, unless the candidate is in the span


class _Candidate(NamedTuple):
    """The vector A⁻¹r."""

    r: Array
    parent: int  # the index of the vector that it comes from
    known: Array | None = None  # itself: solving for a rough vector would blur its slow part


class Lanczos:
    """A `Process` whose basis stays orthonormal to about `drift`."""

    damping = None

    def __init__(
        self,
        matrices: Matrices,
        solver: ShiftedSolver,
        terms: list[Term],
        drift: float,
        nothing: float = NOTHING,
    ) -> None:
        self._nothing = max(nothing * drift, LEAST)
        self._matrices, self._solver, self._drift = matrices, solver, drift
        self._vectors = np.array([term.vector for term in terms])
        length = int(matrices.free.sum())
        self.basis = Basis(length)
        seeds = [self._seed(term) for term in terms if matrices.largest(np.abs(term.vector))]
        self._queue = deque(seeds)
        self.width = len(seeds)
        self._recent, self._duals = np.zeros((2, 2 * self.width, length))
        self._sketches = np.zeros((SKETCHES, length))
        self._random = np.random.default_rng(0)
        self._forced = 0
        self._band: list[Array] = []  # row k of QᵀMQ, up to the diagonal
        self._loads: list[Array] = []  # Qᵀ × load vectors, zero beyond the first rows

    @property
    def exhausted(self) -> bool:
        return not self._queue or self.basis.size == self._matrices.size

    def step(self) -> None:
        """Orthogonalise the next candidate, and add it unless nothing is left of it."""
        matrices, k = self._matrices, self.basis.size
        r, parent, known = self._queue.popleft()
        if (pair := self._orthonormalised(r, known)) is None:
            return
        q, slot = pair[0], k % len(self._recent)
        self.basis.append(q)
        self._recent[slot], self._duals[slot] = pair
        for sketch, weight in zip(self._sketches, self._random.normal(size=SKETCHES), strict=True):
            sketch += weight * q
        image = matrices.M @ q
        products = matrices.dot(self._recent[: k + 1], image)
        self._band.append(products[np.arange(parent, k + 1) % len(self._recent)])
        self._queue.append(_Candidate(image, k))
        if k < 2 * self.width:
            self._loads.append(matrices.dot(self._vectors, q))

    def eigenpairs(self, size: int) -> tuple[Array, Array]:
        rows = self._band[:size]
        if size == 0:
            return np.empty(0), np.empty((0, 0))
        if self.width == 1:
            diagonal, below = [row[-1] for row in rows], [row[0] for row in rows[1:]]
            values, vectors = linalg.eigh_tridiagonal(diagonal, below)
        else:
            matrix = np.zeros((size, size), order="F")
            for k, row in enumerate(rows):
                matrix[k, k + 1 - row.size : k + 1] = row
            values, vectors = linalg.eigh(matrix, overwrite_a=True, driver="evd")
        return values[::-1], np.ascontiguousarray(vectors[:, ::-1])

    def beyond(self, size: int) -> Array:
        """Return VᵀMQ, where A⁻¹M takes the first `size` vectors Q into the span of Q and V.

        V are the next vectors, at most one for each load, which it makes if need be. Collective.
        """
        while not self.exhausted and self._queue[0].parent < size:
            self.step()
        rows = []
        for k, row in enumerate(self._band[size:], size):
            if (parent := k + 1 - row.size) < size:
                rows.append(np.append(np.zeros(parent), row[: size - parent]))
        return np.reshape(rows, (len(rows), size))

    def loads(self, vectors: Array) -> Array:
        rows = np.reshape(self._loads[: len(vectors)], (-1, len(self._vectors)))
        return rows.T @ vectors[: len(rows)]

    def _seed(self, term: Term) -> _Candidate:
        """Start from the static response A⁻¹b; for a load that kicks, from the velocity M⁻¹b."""
        b = term.vector / self._matrices.largest(np.abs(term.vector))
        if not term.forcing.kicks:
            return _Candidate(b, 0)
        velocity = self._matrices.solve_mass(b)
        return _Candidate(self._solver @ velocity, 0, velocity)

    def _orthonormalised(self, r: Array, known: Array | None) -> tuple[Array, Array] | None:
        """Return the new vector x = A⁻¹r and its r, both scaled, or None if it is in the span."""
        matrices, k = self._matrices, self.basis.size
        removed = 0.0
        for _ in range(2):
            along = matrices.dot(self._recent[:k], r)
            removed += along @ along
            if known is None:
                r -= along @ self._duals[:k]
            else:  # updating both would let them drift apart, if the loads are nearly dependent
                known -= along @ self._recent[:k]
                r = self._solver @ known
        x = self._solver.solve(r) if known is None else known
        square = float(matrices.dot(x, r))
        if square < -NEGATIVE * removed:
            raise ValueError(NOT_SEMI_DEFINITE)
        nothing = self._nothing**2 * (removed + square)

        overlap = matrices.dot(self._sketches, r)
        if not self._forced and overlap @ overlap > SKETCHES * self._drift**2 * square:
            self._forced = 2 * len(self._queue) + 2  # all that the recurrence reads must be clean
        if k and (self._forced or square < CANCELLED * removed):
            self._forced = max(self._forced - 1, 0)
            x, square = self._cleaned(x, r, square)
        if square <= nothing:
            return None
        return x / np.sqrt(square), r / np.sqrt(square)

    def _cleaned(self, x: Array, r: Array, square: float) -> tuple[Array, float]:
        """Take the whole basis out of x, and out of r in place. Return x and the new xᵀr."""
        matrices = self._matrices
        for _ in range(CLEANINGS):
            correction = self.basis.combine(parallel.total(matrices.comm, self.basis.products(r)))
            x -= correction
            r -= self._solver @ correction
            before, square = square, float(matrices.dot(x, r))
            if square > before / 4:
                return x, square
            x = self._solver.solve(r)
            square = float(matrices.dot(x, r))
        return x, 0.0
