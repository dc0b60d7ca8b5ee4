"""The Ritz modes of a Krylov basis: one oscillator each, solved exactly in time."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from tmu_fem import parallel
from tmu_fem.checks import EPS, Array
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.wave.excitation import Lifts
from tmu_fem.wave.lanczos import Lanczos
from tmu_fem.wave.matrices import NOT_DEFINITE, NOT_SEMI_DEFINITE, Matrices


@dataclass(frozen=True, eq=False)
class Modes:
    """The M-orthonormal modes Q × vectors[:, k] × scales[k], and the oscillators they obey."""

    vectors: Array
    scales: Array
    duhamel: Duhamel
    lifts: Lifts

    @classmethod
    def of(
        cls, lanczos: Lanczos, matrices: Matrices, forcings: list[Forcing], lifts: Lifts
    ) -> "Modes":
        """Return the modes of the basis as it stands. Collective."""
        comm, shift = matrices.comm, matrices.shift
        # One rank's eigenvectors serve all: another's could differ in sign.
        theta, vectors = comm.bcast(None if comm.rank else lanczos.eigenpairs(lanczos.basis.size))
        if theta.min(initial=0.0) < -1e-6 / shift:
            raise ValueError(NOT_DEFINITE)
        theta = np.maximum(theta, EPS * theta.max(initial=0.0))
        squares = 1 / theta - shift
        if squares.min(initial=0.0) < -1e-7 * shift - 1e-12 * matrices.top:
            raise ValueError(NOT_SEMI_DEFINITE)
        # A rigid motion keeps a frequency below round-off, so that z still holds its displacement.
        omega, scales = np.sqrt(np.maximum(squares, EPS * shift / 4)), theta**-0.5
        weights = lanczos.loads(vectors) * scales
        duhamel = Duhamel(omega, forcings, weights, 0.0, np.zeros(omega.size, complex))
        return cls(vectors, scales, duhamel, lifts)

    @property
    def omega(self) -> Array:
        return self.duhamel.omega

    def batches(self, comm: MPI.Intracomm, size: int) -> Iterator[Duhamel]:
        """Yield this rank's share of the oscillators, at most `size` at a time."""
        own = parallel.share(self.omega.size, comm)
        for start in range(own.start, own.stop, size):
            yield self.duhamel[start : min(start + size, own.stop)]

    def exact(self, times: Array, comm: MPI.Intracomm) -> Array:
        """Return displacements and velocities (2, times, modes), exact in time. Collective."""
        parts = [np.empty((times.size, 0)), *(batch(times) for batch in self.batches(comm, 512))]
        z = parallel.gather(comm, np.hstack(parts), axis=1)
        return np.array([z.imag / self.omega, z.real])

    def energy(self, times: Array, state: Array) -> Array:
        """Return ‖u̇‖² by M plus ‖u‖² by K, lifts included, from a state (2, times, modes)."""
        signals = self.lifts.at(times)
        mixed = state @ (self.lifts.coupling @ self.duhamel.weights).mT
        lifted = ((2 * mixed + signals @ self.lifts.gram) * signals).sum(axis=(0, 2))
        return np.maximum(state[0] ** 2 @ self.omega**2 + (state[1] ** 2).sum(axis=1) + lifted, 0)

    def in_basis(self, state: Array) -> Array:
        """Turn modal coordinates, along the last axis, into those of the Krylov basis."""
        return (state * self.scales) @ self.vectors.T

    def from_basis(self, coordinates: Array) -> Array:
        """Turn coordinates of the basis's first vectors into modal ones."""
        return coordinates @ self.vectors[: coordinates.shape[-1]] / self.scales
