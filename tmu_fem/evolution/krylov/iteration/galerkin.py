"""A basis that takes any directions, and goes on from each as a Krylov basis does."""

from collections import deque

import numpy as np
from scipy import linalg

from tmu_fem.algebra.basis import Basis
from tmu_fem.evolution.krylov.arnoldi import orthogonalised
from tmu_fem.evolution.lifts import Lifted
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import System, Term
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.forcing import Forcing

NOTHING = 1e-12  # of a direction: if less of it is new, it adds none


class Galerkin:
    """A `Process` that is fully orthogonalised, and whose matrices are projected row by row."""

    def __init__(self, system: System, solver: ShiftedSolver, lifted: Lifted, load: Array) -> None:
        """It starts from the lifted system's loads, and one more `load`."""
        matrices = system.matrices
        self._matrices, self._damping, self._solver = matrices, system.damping, solver
        self.basis = Basis(lifted.offset.shape[1])
        self._vectors = np.reshape(
            [t.vector for t in lifted.terms], (len(lifted.terms), self.basis.length)
        )
        self._products: list[Array] = []  # of each vector with those
        self._rows: list[Array] = []  # of QᵀMQ and QᵀCQ, up to the diagonal
        self._queue = deque[Array]()
        for vector, forcing in (*lifted.terms, Term(load, Forcing())):
            if scale := matrices.largest(np.abs(vector)):
                solve = matrices.solve_mass if forcing.kicks else solver.solve
                self._queue.append(solve(vector / scale))
        self.width = len(self._queue)

    def follow(self, directions: Array) -> None:
        """Go on from these rows, and no longer from the earlier ones."""
        self._queue = deque(directions)

    @property
    def exhausted(self) -> bool:
        return not self._queue or self.basis.size == self._matrices.size

    @property
    def damping(self) -> Array | None:
        return None if self._damping.matrix is None else self._projected(1, self.basis.size)

    def step(self) -> None:
        matrices, solver = self._matrices, self._solver
        q = orthogonalised(self._queue.popleft(), self.basis, matrices, solver, NOTHING)[1]
        if q is None:
            return
        self.basis.append(q)
        images = [matrices.M @ q]
        if self._damping.matrix is not None:
            resistance = self._damping.resistance(matrices.padded(q), solver.corrected)
            images.append(resistance[matrices.free])
        self._rows.append(parallel.total(matrices.comm, self.basis.products(np.transpose(images))))
        self._products.append(matrices.dot(self._vectors, q))
        self._queue.append(solver.solve(images[0]))

    def eigenpairs(self, size: int) -> tuple[Array, Array]:
        values, vectors = linalg.eigh(self._projected(0, size), driver="evd")
        return values[::-1], np.ascontiguousarray(vectors[:, ::-1])

    def loads(self, vectors: Array) -> Array:
        return self._table[: len(vectors)].T @ vectors

    @property
    def _table(self) -> Array:
        return np.reshape(self._products, (self.basis.size, len(self._vectors)))

    def _projected(self, which: int, size: int) -> Array:
        matrix = np.empty((size, size))
        for k, row in enumerate(self._rows[:size]):
            matrix[k, : k + 1] = matrix[: k + 1, k] = row[:, which]
        return matrix
