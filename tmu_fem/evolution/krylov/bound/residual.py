"""What a Krylov solution leaves of the equation, as a few functions of time ρ.

In each term the residual is A V ρ(t), where A is the solver's matrix and V is orthonormal in it.
So the Euclidean norm of ρ is that of the residual in A⁻¹, and V itself is not needed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from tmu_fem.evolution.coupled.motion import Mixed
from tmu_fem.evolution.interface import Evolution
from tmu_fem.evolution.lifts import Lifted
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import System
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.volterra.duhamel import Duhamel

REAL, IMAG = 0, 1  # the parts of z = ẏ + iωy


@dataclass(frozen=True, eq=False)
class Residual:
    """ρ = `of_state` × the oscillators' z + `of_signals` × the signals of their forcings.

    The first term is the residual itself. Modal damping adds the others.
    """

    oscillators: Duhamel
    of_state: Array  # (terms, rows, oscillators, REAL or IMAG)
    of_signals: Array  # (terms, rows, forcings)

    @property
    def of_impulses(self) -> Array:
        """How ρ jumps at a unit impulse of each forcing, shaped like `of_signals`."""
        return self.of_state[..., REAL] @ self.oscillators.weights.T

    def rate(self) -> "Residual":
        """Return ρ' between events, from the oscillators' equation, but for the signals' rates."""
        omega, c = self.oscillators.omega, self.oscillators.damping
        real, imag = np.moveaxis(self.of_state, -1, 0)
        of_real = omega * imag if c is None else omega * imag - c * real
        of_state = np.stack([of_real, -omega * real], axis=-1)
        return replace(self, of_state=of_state, of_signals=self.of_impulses)


def of_lanczos(
    system: System, evolution: Evolution, lifted: Lifted, beyond: Array, shift: float
) -> Residual:
    """`beyond` is VᵀMQ, for the vectors V that follow the basis Q."""
    motion, omega, damping = evolution.motion, evolution.omega, system.damping
    assert isinstance(motion, Duhamel)
    S = beyond @ evolution.rotation
    of_y = S * (omega**2 + shift)
    of_state = np.stack([damping.beta * of_y, of_y / omega], axis=-1)[None]
    of_signals, count = np.zeros((1, len(S), len(motion.forcings))), len(lifted.terms)
    of_signals[0, :, :count] = -S @ motion.weights[:count].T * _is_regular(lifted)
    if not damping.ratio:
        return Residual(motion, of_state, of_signals)

    # The further terms take the velocity relative to each driver's static lift.
    loudness = np.linalg.norm(of_y, axis=0) * np.abs(motion.weights).max(axis=0) / omega**2
    factors = _cauchy_factors(omega, ~evolution.rigid, loudness)
    of_rates = 2 * damping.ratio * of_y * factors[:, None]
    of_drivers = np.zeros((len(of_rates), *of_signals.shape[1:]))
    of_drivers[..., count:] = of_rates @ evolution.static_shares()[1:].T
    further = np.stack([of_rates, np.zeros(of_rates.shape)], axis=-1)
    return Residual(motion, np.vstack([of_state, further]), np.vstack([of_signals, of_drivers]))


def _cauchy_factors(omega: Array, flexible: Array, loudness: Array) -> Array:
    """Return rows fᵢ with 1/(x + ω) = Σ ψᵢ(x) fᵢ to round-off, where |ψᵢ| ≤ 1 for all x ≥ 0.

    Each row takes a frequency as its pole, and leaves nothing of that mode, and little of those
    near it. The loudest go first, so that the later rows are small.
    """
    left, rows = flexible.astype(float), []
    while (is_open := np.abs(left) > EPS).any():
        pole = omega[np.where(is_open, np.abs(left) * loudness, -1.0).argmax()]
        rows.append(2 * left / (omega + pole))
        left = left * (omega - pole) / (omega + pole)
    return np.reshape(rows, (len(rows), omega.size))


def of_arnoldi(
    system: System, evolution: Evolution, lifted: Lifted, solver: ShiftedSolver
) -> Residual:
    """No recurrence tells this residual, so form what the modes leave of each force. Collective."""
    matrices, motion, omega = system.matrices, evolution.motion, evolution.omega
    assert isinstance(motion, Mixed)
    modes, count = evolution.basis.combine(evolution.rotation.T), len(lifted.terms)
    forces = np.empty((2 * omega.size + count, modes.shape[1]))
    for k, mode in enumerate(modes):
        resistance = system.damping.resistance(matrices.padded(mode), solver.corrected)
        forces[2 * k : 2 * k + 2] = -resistance[matrices.free], -solver.lossless(mode)
    forces[-count:] = [term.vector for term in lifted.terms]
    accelerations = matrices.dot(forces, modes.T)
    for mode in modes:
        mode[:] = matrices.M @ mode
    forces -= accelerations @ modes

    factor = _factor_in_inverse(forces, system, solver)
    of_modes = factor[:, :-count].reshape(len(factor), -1, 2)
    of_modes[..., REAL] += system.damping.beta * of_modes[..., IMAG]
    of_modes[..., IMAG] /= omega
    of_state = np.tensordot(of_modes, motion.mix, ((1, 2), (1, 2))).reshape(1, len(factor), -1, 2)
    return Residual(motion.oscillators, of_state, factor[None, :, -count:] * _is_regular(lifted))


def _factor_in_inverse(forces: Array, system: System, solver: ShiftedSolver) -> Array:
    """Return R such that |R c| is the norm of c × `forces` in A⁻¹, which it overwrites.

    That combination cancels down to the tolerance, and a Gram matrix would lose twice those
    digits. So the forces are first turned into ones that are nearly orthogonal.
    """
    matrices, comm = system.matrices, system.matrices.comm
    roots = np.sqrt(matrices.K.diagonal() + solver.shift * matrices.M.diagonal())
    forces /= roots
    sizes = _normalise(forces, system)
    gram = matrices.dot(forces, forces.T)
    turn = comm.bcast(None if comm.rank else linalg.eigh(gram, driver="evd")[1])
    forces = turn.T @ forces
    lengths = _normalise(forces, system)
    forces *= roots
    gram = parallel.total(comm, [forces @ solver.solve(force.copy()) for force in forces])
    pairs = None if comm.rank else linalg.eigh((gram + gram.T) / 2, driver="evd")
    values, vectors = comm.bcast(pairs)
    return np.sqrt(np.abs(values))[:, None] * (vectors.T * lengths) @ (turn.T * sizes)


def _normalise(rows: Array, system: System) -> Array:
    """Scale the rows that are not zero to the length 1, and return the lengths that they had."""
    own = [linalg.norm(row, check_finite=False) for row in rows]
    lengths = np.hypot.reduce(system.matrices.comm.allgather(own))
    rows /= np.where(lengths > 0, lengths, 1.0)[:, None]
    return lengths


def _is_regular(lifted: Lifted) -> Array:
    """A load that kicks has its M⁻¹b in the basis, so the modes leave nothing of it."""
    return np.array([not term.forcing.kicks for term in lifted.terms])
