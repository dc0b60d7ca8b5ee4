"""The Ritz modes of a Krylov basis, and their motion, which is exact in time.

Each is one oscillator, unless the damping has a matrix. Then each is a mixture of oscillators.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from tmu_fem.evolution.coupled.decoupling import decouple
from tmu_fem.evolution.coupled.motion import Mixed
from tmu_fem.evolution.frequency import HIGHEST, LOWEST
from tmu_fem.evolution.interface import RIGID_PHASE, Evolution
from tmu_fem.evolution.krylov.process import Process
from tmu_fem.evolution.lifts import STIFFNESS, Lifted
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import NOT_DEFINITE, NOT_SEMI_DEFINITE, System
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import EPS, TINY, Array
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing

ULPS = 4  # of the largest eigenvalue of QᵀMQ: how well any is known
RIGID = 8  # a μ within so many times its doubt cannot be told from zero
RIGID_DOUBT = 1e-10  # ω²T², at least: a long drift was measured to be off by a tenth of that
BALANCED = 1e-11  # of a load's size: a resultant below this is the rounding of none
NEGATIVE, NEGATIVE_OF_TOP = 1e-7, 1e-12  # of σ and the largest μ: a μ that low is no rounding
FEEDS = 100 * EPS  # of the fastest damping: a rate that far below zero is no rounding either


class Ritz:
    """The `evolution` in the first `size` vectors of a basis. Making one is collective.

    Attributes:
        rigid: marks the modes whose frequency cannot be told from zero, and is taken for it.
        dual: the inverse of the transposed rotation.
        doubt: how far round-off may have moved each ω².
    """

    def __init__(
        self,
        system: System,
        solver: ShiftedSolver,
        lifted: Lifted,
        process: Process,
        size: int,
        negligible: float,
        no_resultant: float = BALANCED,
    ) -> None:
        """`negligible` is an error of phase that is worth no work. See also `BALANCED`."""
        self._matrices, self._T, shift = system.matrices, system.T, solver.shift
        self._rate_doubt = np.array(EPS * system.fastest_coupling)  # the same, of each mode's c
        self._load_doubt = np.zeros(1)  # and relative, of its load
        matrices, comm = self._matrices, self._matrices.comm
        # One rank's eigenvectors serve all: another's could differ in sign.
        with parallel.together(comm):
            pairs = None if comm.rank else process.eigenpairs(size)
        theta, vectors = comm.bcast(pairs)
        if theta.min(initial=0.0) < -NEGATIVE / shift:
            raise ValueError(NOT_DEFINITE)
        largest = theta.max(initial=0.0)
        theta = np.maximum(theta, EPS * largest)
        self._mu = mu = 1 / theta - shift
        if mu.min(initial=0.0) < -NEGATIVE * shift - NEGATIVE_OF_TOP * matrices.top:
            raise ValueError(NOT_SEMI_DEFINITE)
        self._rotation, self.dual = vectors / np.sqrt(theta), vectors * np.sqrt(theta)
        weights = process.loads(self._rotation)

        cancellation = ULPS * EPS * largest / theta**2
        self.doubt = solver.doubt(mu + shift) + cancellation
        of_matrix = solver.doubt(np.zeros(1))[0]
        least = RIGID * (of_matrix + ULPS * EPS * shift)
        if solver.corrected:
            matters = (self.phases() > negligible) | (mu < RIGID * self.doubt)
            slow = np.flatnonzero(matters & (mu < shift))
            weights[:, slow] = self._polish(slow, least, process, lifted)
            self.doubt[slow] = solver.doubt(mu[slow]) + cancellation[slow]

        self.rigid = mu <= least
        # A spring that does not show even beside the least shift is taken for none, with no doubt.
        unseen = RIGID * (of_matrix + ULPS * EPS * solver.wanted)
        self.doubt[self.rigid] = max(unseen, RIGID_DOUBT / system.T**2)
        self.doubt = np.where(mu < -least, -mu, self.doubt)  # too little to refuse, but not zero
        if self.rigid.any():
            mu[self.rigid] = (RIGID_PHASE / system.T) ** 2
            resultants = np.hypot.reduce(weights[:, self.rigid], axis=1)
            balanced = resultants < no_resultant * lifted.sizes
            balanced[0] |= system.preload is None  # K u0 has no resultant
            weights[np.ix_(balanced, self.rigid)] = 0.0

        omega = np.sqrt(mu)
        self._loads = loads = lifted.modal_loads(weights, omega, self.rigid)
        # A load that is nearly balanced moves a soft support by its entries' random rounding too.
        rounding = EPS / np.sqrt(matrices.size) * np.outer(lifted.sizes, ~self.rigid)
        self._other_loads = lifted.modal_loads(weights + rounding, omega, self.rigid)
        shares = (rounding / np.maximum(np.abs(weights), rounding + TINY))[lifted.sizes > 0]
        self._load_doubt = shares.min(axis=0, initial=1.0)
        self._rates, self._negligible = system.damping.of_modes(omega), negligible
        self._coupled: Array | None = None  # the damping's matrix, in the modes
        if process.damping is not None and mu.size:
            C = process.damping[:size, :size]
            _check_dissipates(C, system, shift)
            self._coupled = self._rotation.T @ C @ self._rotation
            if solver.corrected and system.damping.viscous:  # as in `ShiftedSolver.doubt`
                of_strains = np.sqrt(system.fastest_coupling * np.abs(self._coupled.diagonal()))
                self._rate_doubt = EPS * (of_strains + shift * C.max())
            self._s = s = float(np.clip(np.sqrt(shift), LOWEST / system.T, HIGHEST / system.T))
            self.doubt += 2 * omega * ULPS * EPS * (s + mu / s)  # that of `decouple`
        products = parallel.total(comm, process.basis.products(lifted.offset.T, size))
        offset = products.T @ self._rotation
        offset[STIFFNESS, self.rigid] = 0.0
        self.evolution = Evolution(
            comm=comm,
            span=(0.0, system.T),
            free=matrices.free,
            basis=process.basis,
            rotation=self._rotation,
            motion=self._motion(omega, loads),
            lifts=lifted.lifts,
            coupling=lifted.coupling(weights, offset),
        )

    def phases(self, with_loads: bool = True) -> Array:
        """Return how far the doubt may move each mode's phase by the time T, and its size."""
        of_spring = self.doubt * self._T / (2 * np.sqrt(np.maximum(self._mu, self._T**-2)))
        return of_spring + self._rate_doubt * self._T / 2 + self._load_doubt * with_loads

    def from_basis(self, coordinates: Array) -> Array:
        """Turn coordinates of the basis's first vectors, along the last axis, into modal ones."""
        return coordinates @ self.dual[: coordinates.shape[-1]]

    def with_a_load_for_each_mode(self) -> Duhamel | Mixed:
        """Return the motion with so many more forcings, which are zero until they are replaced."""
        (forcings, weights), omega = self._loads, self.evolution.omega
        further = [Forcing()] * omega.size
        return self._motion(
            omega, ([*forcings, *further], np.vstack([weights, np.eye(omega.size)]))
        )

    def detuned(self) -> Evolution:
        """Return the evolution with every frequency, damping and load off by its doubt."""
        motion = self._motion(np.sqrt(self._mu + self.doubt), self._other_loads, self._rate_doubt)
        return replace(self.evolution, motion=motion)

    def noise(self, times: Array) -> Array | None:
        """Return, as a state, the size of the errors that mixing oscillators makes, if it does."""
        if not isinstance(motion := self.evolution.motion, Mixed):
            return None
        z = motion.noise(times)
        return np.array([z.imag / motion.omega, z.real])

    def _motion(
        self, omega: Array, loads: tuple[list[Forcing], Array], more_damping: Array | float = 0.0
    ) -> Duhamel | Mixed:
        (forcings, weights), comm = loads, self._matrices.comm
        if self._coupled is None:
            at_rest = np.zeros(omega.size, complex)
            return Duhamel(omega, forcings, weights, 0.0, at_rest, self._rates)
        rates = np.zeros(omega.size) if self._rates is None else self._rates
        D = self._coupled + np.diag(rates + more_damping)
        with parallel.together(comm):
            arguments = omega, D, weights, self._T, self._s, self._negligible
            parts = None if comm.rank else decouple(*arguments)
        own = parallel.share(omega.size, comm)
        return Mixed.of(comm.bcast(parts), forcings, omega, self._T, own)

    def _polish(self, slow: Array, least: float, process: Process, lifted: Lifted) -> Array:
        """Find slow modes again from their own strains, which squares their error.

        A μ below `least` is zero. Returns the modes' products with the load vectors.
        """
        matrices, comm = self._matrices, self._matrices.comm
        if not slow.size:
            return np.empty((len(lifted.terms), 0))
        modes = process.basis.combine(self._rotation[:, slow].T)
        forces = [matrices.force(matrices.padded(mode))[matrices.free] for mode in modes]
        momenta = [matrices.M @ mode for mode in modes]
        K, M = (matrices.dot(modes, np.transpose(images)) for images in (forces, momenta))
        strained = K.diagonal() > least
        K *= np.outer(strained, strained)  # lest its rounding mix a rigid mode into the others
        self._mu[slow], turn = comm.bcast(linalg.eigh((K + K.T) / 2, (M + M.T) / 2))
        self._rotation[:, slow] = self._rotation[:, slow] @ turn
        self.dual[:, slow] = self.dual[:, slow] @ linalg.inv(turn).T
        return matrices.dot(np.array([term.vector for term in lifted.terms]), modes.T) @ turn


def _check_dissipates(C: Array, system: System, shift: float) -> None:
    """Refuse a QᵀCQ that is negative beside stiff dashpots, which hide it in C itself. Collective.

    `decouple` would turn that growth into a decay.
    """
    fastest, comm = system.fastest_coupling / shift, system.matrices.comm
    values = comm.bcast(None if comm.rank else linalg.eigvalsh(C))
    if values[0] < -FEEDS * (values[-1] + fastest):
        raise ValueError("the damping form is indefinite; it must be positive semi-definite")
