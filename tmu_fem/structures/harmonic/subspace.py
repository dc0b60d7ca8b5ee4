"""A growing real basis, with the pencil and the load projected on it."""

import numpy as np

from tmu_fem.algebra.basis import Basis
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.structures.harmonic.pencil import Pencil

DEPENDENT = 1e-7  # of a vector: if less is left outside the basis, it adds nothing but rounding


class Subspace:
    """Vectors of all entries. All is collective.

    Vector 0 is the lift of the driven boundaries, which may be zero, and has the coefficient 1.
    The others vanish where u is prescribed, and are orthonormal in A = K + σM.

    Attributes:
        projected: the pencil's matrices, with shape (terms, vectors, vectors).
        load: the load's products with the vectors.
        scale: what the load and the boundary's values are divided by, so that no square overflows.
    """

    def __init__(self, pencil: Pencil, solver: ShiftedSolver, load: Array, driven: Array) -> None:
        self.pencil, self.solver = pencil, solver
        self._matrices = matrices = pencil.matrices
        self.scale = matrices.largest(np.abs(load) + np.abs(driven)) or 1.0
        self._load, driven = load / self.scale, driven / self.scale
        self.basis, self.load = Basis(load.size), np.empty(0)
        self._room = np.zeros((len(pencil.products), 0, 0))
        pull = matrices.full_K @ driven + solver.shift * (matrices.full_M @ driven)
        if matrices.largest(np.abs(driven)):
            driven = driven - matrices.padded(solver.solve(pull[matrices.free]))
        self._append(driven)

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def projected(self) -> Array:
        return self._room[:, : self.size, : self.size]

    def residual(self, load: float, coefficients: Array) -> Array:
        """Return `load` × F − Σ Aₖ Q `coefficients`[k] on the free entries, for the first terms."""
        vectors = self.basis.combine(coefficients)
        forces = (product(x) for product, x in zip(self.pencil.products, vectors, strict=False))
        return (load * self._load - sum(forces))[self._matrices.free]

    def coordinates(self, x: Array) -> Array:
        """Return those of the nearest vector in A, for one of the free entries."""
        return self._shares(self.solver @ x)

    def extend(self, x: Array) -> float:
        """Add a vector of the free entries, if it is new. Return the A-norm of what is new."""
        matrices = self._matrices
        if not (scale := matrices.largest(np.abs(x))):
            return 0.0
        x, norms = x / scale, []
        for _ in range(2):
            image = self.solver @ x
            norms.append(np.sqrt(abs(matrices.dot(x, image))))
            x = x - self.basis.combine(self._shares(image))[matrices.free]
        norm = np.sqrt(abs(matrices.dot(x, self.solver @ x)))
        is_new = norm > max(DEPENDENT * norms[0], norms[1] / 2) and self.size <= matrices.size
        if matrices.comm.bcast(is_new):
            self._append(matrices.padded(x / norm))
        return float(scale * norm)

    def _shares(self, image: Array) -> Array:
        products = self.basis.products(self._matrices.padded(image))
        products[0] = 0.0
        return parallel.total(self._matrices.comm, products)

    def _append(self, q: Array) -> None:
        last = self.size
        if last == self._room.shape[1]:
            more = last // 4 + 16
            self._room = np.pad(self._room, ((0, 0), (0, more), (0, more)))
        self.basis.append(q)
        images = np.array([product(q) for product in self.pencil.products])
        column = parallel.total(self._matrices.comm, self.basis.products(images.T)).T
        self._room[:, last, : last + 1] = column * self.pencil.symmetry[:, None]
        self._room[:, : last + 1, last] = column
        self.load = np.append(self.load, self._matrices.dot(q, self._load))
