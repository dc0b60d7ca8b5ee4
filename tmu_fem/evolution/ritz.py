"""The Ritz modes of a Lanczos basis: one oscillator each, solved exactly in time."""

from dataclasses import replace

import numpy as np

from tmu_fem.checks import EPS, Array
from tmu_fem.evolution.interface import Evolution
from tmu_fem.evolution.lanczos import Lanczos
from tmu_fem.evolution.lifts import Lifted
from tmu_fem.evolution.shifted import ShiftedSolver
from tmu_fem.evolution.system import NOT_DEFINITE, NOT_SEMI_DEFINITE, System
from tmu_fem.volterra.duhamel import Duhamel

ULPS = 4  # of the largest eigenvalue of QᵀMQ: how well any is known
RIGID = 8  # a μ within so many times its doubt cannot be told from zero
AT_REST = 1e-12  # ωT of a rigid mode: nothing, but z = ẏ + iωy still holds its displacement
BALANCED = 1e-11  # of a load's size: a resultant below this is the rounding of none
NEGATIVE = 1e-7  # of σ: a μ that far below zero, and beyond its doubt, is no rounding


class Ritz:
    """The `evolution` in the basis as it stands. Making one is collective.

    Attributes:
        rigid: marks the modes whose frequency cannot be told from zero, and is taken for it.
        doubt: how far round-off may have moved each ω².
    """

    def __init__(
        self, system: System, solver: ShiftedSolver, lifted: Lifted, lanczos: Lanczos, chosen: float
    ) -> None:
        """`chosen` is the shift that was asked for. The solver's may be higher."""
        matrices, comm, shift = system.matrices, system.matrices.comm, solver.shift
        # One rank's eigenvectors serve all: another's could differ in sign.
        theta, vectors = comm.bcast(None if comm.rank else lanczos.eigenpairs())
        if theta.min(initial=0.0) < -1e-6 / shift:
            raise ValueError(NOT_DEFINITE)
        largest = theta.max(initial=0.0)
        self._theta = theta = np.maximum(theta, EPS * largest)
        mu = 1 / theta - shift
        if mu.min(initial=0.0) < -NEGATIVE * shift - 1e4 * EPS * matrices.top:
            raise ValueError(NOT_SEMI_DEFINITE)

        self.doubt = solver.doubt(mu) + ULPS * EPS * largest / theta**2
        self.rigid = mu <= RIGID * self.doubt
        # A spring too soft to show beside the rounding of the strains is no spring.
        hidden = solver.doubt(np.zeros(1))[0] + ULPS * EPS * chosen
        self.doubt[self.rigid] = RIGID * hidden
        omega = np.sqrt(np.where(self.rigid, (AT_REST / system.T) ** 2, mu))

        rotation = vectors / np.sqrt(theta)
        weights = lanczos.loads(rotation)
        if self.rigid.any():
            weights[self.rigid & (np.abs(weights) < BALANCED * lifted.sizes[:, None])] = 0.0
            weights[0, self.rigid] = 0.0  # K u0 has no resultant
        forcings = [term.forcing for term in lifted.terms]
        self._duhamel = Duhamel(omega, forcings, weights, 0.0, np.zeros(omega.size, complex))
        coupling = lifted.coupling(weights, lanczos.watched @ rotation)
        self.evolution = Evolution(
            comm, matrices.free, lanczos.basis, rotation, self._duhamel, lifted.lifts, coupling
        )

    def from_basis(self, coordinates: Array) -> Array:
        """Turn coordinates of the basis's first vectors, along the last axis, into modal ones."""
        return coordinates @ self.evolution.rotation[: coordinates.shape[-1]] * self._theta

    def detuned(self) -> Evolution:
        """Return the evolution with every frequency off by its doubt."""
        omega = np.sqrt(self._duhamel.omega**2 + self.doubt)
        return replace(self.evolution, motion=replace(self._duhamel, omega=omega))
