"""What the Krylov method asks of a process that grows its basis."""

from typing import Protocol

from tmu_fem.algebra.basis import Basis
from tmu_fem.runtime.checks import Array


class Process(Protocol):
    """A basis Q, orthonormal in K + σM, that grows from `width` loads: `Lanczos` or `Arnoldi`."""

    basis: Basis
    width: int

    @property
    def exhausted(self) -> bool:
        """Whether the space is invariant, and so holds the exact solution."""

    @property
    def damping(self) -> Array | None:
        """QᵀCQ for the `matrix` of the damping, if there is one."""

    def step(self) -> None:
        """Do one solve, which adds at most one vector. Collective."""

    def eigenpairs(self, size: int) -> tuple[Array, Array]:
        """Return the eigenvalues, descending, and the eigenvectors of QᵀMQ, for `size` vectors."""

    def loads(self, vectors: Array) -> Array:
        """Return the products (terms, n) of the load vectors with Q × `vectors`."""
