"""Galerkin solutions in a subspace, and how far a residual or rounding moves them.

The norm at the frequency ω is that of the energy, (uᴴKu + ω² uᴴMu)^(1/2). At ω = 0, the lowest
natural frequency stands in for ω, so that a rigid motion counts.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tmu_fem.evolution.system import NOT_SEMI_DEFINITE
from tmu_fem.runtime.checks import EPS, TINY, Array
from tmu_fem.structures.harmonic.pencil import MASS, STIFFNESS
from tmu_fem.structures.harmonic.subspace import Subspace

ROUNDING = 8 * EPS  # of the projected matrices, whose entries are at most 1
SINGULAR = 10  # times its rounding: a smaller dynamic stiffness is taken for zero
UNLOADED = 1e-9  # of the load: a mode with a smaller share is not excited
NEGATIVE = 1e-6  # of σ: an eigenvalue that far below zero is no rounding
TRIALS = 3  # random loads that measure the gain of a coupled system


class Response(NamedTuple):
    """A row for each frequency."""

    coefficients: Array  # of the subspace's vectors
    gain: Array  # the error that a residual of norm 1 in A⁻¹ may cause
    doubt: Array  # the relative error from rounding; infinite at a resonance


class Reduced:
    """The subspace as it is now, with its Ritz modes. Each has the norm 1 in A. No rank waits."""

    def __init__(self, space: Subspace) -> None:
        self._pencil, self._projected, self._load = space.pencil, space.projected, space.load
        shift, rounding = space.solver.shift, space.solver.rounding
        K, M = self._projected[:2, 1:, 1:]
        gram = K + shift * M
        mass, self._modes = linalg.eigh(M, gram)
        self._duals = gram @ self._modes
        self._mass = np.maximum(mass, ROUNDING / shift)
        stiffness = np.einsum("ij,ij->j", self._modes, K @ self._modes)
        if stiffness.min() < -NEGATIVE:
            raise ValueError(NOT_SEMI_DEFINITE)
        self._blur = ROUNDING + np.sqrt(EPS * rounding * np.abs(stiffness) * self._mass)
        self._elastic = stiffness > SINGULAR * self._blur
        self._stiffness = np.where(self._elastic, stiffness, 0.0)
        self._critical = 2 * np.sqrt(self._stiffness * self._mass)
        lowest = (self._stiffness / self._mass)[self._elastic].min(initial=shift)
        self._inertia = np.where(self._pencil.omega > 0, self._pencil.omega**2, lowest)

        # Modal damping acts on u less the static response to the driven boundaries.
        self._pulls = self._projected[:2, 0, 1:] @ self._modes
        self._static = -self._elastic.astype(float) * self._pulls[STIFFNESS]
        self._static /= np.maximum(stiffness, ROUNDING)

    def solve(self, chosen: Array) -> Response:
        """Solve at the frequencies with these indices."""
        response = self._uncoupled(chosen)
        if not (damping := self._pencil.damping).is_modal:
            # Attenuation acts at ω = 0 too.
            relaxes = bool(damping.relaxing) & np.isfinite(response.doubt)
            for row in np.flatnonzero((self._pencil.omega[chosen] > 0) | relaxes):
                for array, value in zip(response, self._coupled(chosen[row]), strict=True):
                    array[row] = value
        return response

    def norms(self, coefficients: Array, chosen: Array) -> Array:
        """Return those of the rows, each at its frequency."""
        strain, motion = (
            sum(((part @ matrix) * part).sum(1) for part in (coefficients.real, coefficients.imag))
            for matrix in self._projected[:2]
        )
        return np.sqrt(np.abs(strain) + self._inertia[chosen] * np.abs(motion))

    def forces(self, coefficients: Array, chosen: Array, weights: Array, drag: Array) -> Array:
        """Return the cₖ with Σ weights × Z u = Σ Aₖ Q cₖ, over the rows, given their `drag`."""
        forces = (self._pencil.factors[:, chosen] * weights) @ coefficients
        forces[MASS] += weights @ drag
        return forces

    def drag(self, coefficients: Array, chosen: Array) -> Array:
        """Return for each row the c for which M Q c is the force of modal damping."""
        result = np.zeros_like(coefficients)
        if ratio := self._pencil.damping.ratio:
            rates = ratio * self._critical / self._mass
            result[:, 1:] = (rates * self._speeds(coefficients, chosen)) @ self._modes.T
        return result

    def root_defect(self, coefficients: Array, chosen: Array, weights: Array, t2: float) -> Array:
        """Return cₖ likewise, for what the subspace misses of modal damping.

        That needs √(M⁻¹K) u̇ = (2/π) ∫ (K + t²M)⁻¹ K u̇ dt. These give one such solve's residual.
        """
        speed = weights @ self._speeds(coefficients, chosen) / (self._stiffness + t2 * self._mass)
        forces = np.array([self._mass * speed, -self._stiffness * speed]) @ self._modes.T
        return np.pad(forces, ((0, 0), (1, 0)))

    def _speeds(self, coefficients: Array, chosen: Array) -> Array:
        """Return the modes' velocities relative to the static response."""
        relative = coefficients[:, 1:] @ self._duals - self._static
        return 1j * self._pencil.omega[chosen, None] * relative

    def _uncoupled(self, chosen: Array) -> Response:
        pencil = self._pencil
        factors, omega = pencil.factors[:2, chosen].T, pencil.omega[chosen, None]
        drag = 1j * omega * pencil.damping.ratio * self._critical
        dynamic = factors @ np.array([self._stiffness, self._mass]) + drag
        loads = self._load[1:] @ self._modes - factors @ self._pulls + drag * self._static

        # A rigid mode's stiffness is exactly zero, so its inertia holds it however small that is.
        blur = self._blur * self._elastic
        singular = np.abs(dynamic) <= SINGULAR * blur
        excited = np.abs(loads) > UNLOADED * np.abs(loads).max(axis=1, keepdims=True)
        flexibility = np.divide(1, dynamic, out=np.zeros_like(dynamic), where=~singular)
        amplitudes = loads * flexibility
        coefficients = np.ones((chosen.size, self._load.size), complex)
        coefficients[:, 1:] = amplitudes @ self._modes.T

        gains = np.abs(flexibility) * self._mode_norms(chosen)
        doubt = np.linalg.norm(gains * self._blur * np.abs(amplitudes) * self._elastic, axis=1)
        doubt /= np.maximum(self.norms(coefficients, chosen), TINY)
        doubt[(singular & excited).any(axis=1)] = np.inf
        return Response(coefficients, gains.max(axis=1), doubt)

    def _mode_norms(self, chosen: Array) -> Array:
        return np.sqrt(self._stiffness + self._inertia[chosen, None] * self._mass)

    def _coupled(self, index: int) -> tuple[Array, float, float]:
        pencil, factors = self._pencil, self._pencil.factors[:, index]
        real, imaginary = np.tensordot([factors.real, factors.imag], self._projected, 1)
        Z = real + 1j * imaginary
        load, Z = self._load[1:] - Z[1:, 0], Z[1:, 1:]
        if not pencil.omega[index]:  # the rigid modes have no load, and any spring keeps them at 0
            rigid = self._duals[:, ~self._elastic]
            Z += rigid @ rigid.T
        if pencil.damping.ratio:
            drag = pencil.omega[index] * pencil.damping.ratio * self._critical
            Z += 1j * ((self._duals * drag) @ self._duals.T)
            load += 1j * (self._duals @ (drag * self._static))
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            factor = linalg.lu_factor(Z, check_finite=False)
        if not factor[0].diagonal().all():
            return np.eye(1, self._load.size)[0], 1.0, np.inf

        y = linalg.lu_solve(factor, load, check_finite=False)
        blurred = self._duals @ (self._blur * (y.real @ self._duals + 1j * (y.imag @ self._duals)))
        trials = np.random.default_rng(0).standard_normal((y.size, TRIALS))
        moved = linalg.lu_solve(factor, np.column_stack([blurred, trials]), check_finite=False)
        rows = np.pad(np.vstack([y, moved.T]), ((0, 0), (1, 0)))
        rows[0, 0] = 1.0
        size, shaken, *gains = self.norms(rows, np.array([index]))
        doubt = shaken / max(size, TINY)
        return rows[0], float(np.sqrt(np.mean(np.square(gains)))), _or_resonant(doubt)


def _or_resonant(doubt: float) -> float:
    return doubt if doubt * SINGULAR < 1 else np.inf
