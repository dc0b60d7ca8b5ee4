"""Solve K u = F for a body at rest, which may be thin, stiff or free.

Conjugate gradients take their products from `Matrices.force`, so the rounding of K's entries does
no harm. Their preconditioner is K + σM: first with the σ of the evolution, whose factor is needed
anyway, and if that is slow with the least σ that is safe. It gives a free body no rigid motion.
Under attenuation, K is what is left of the stiffness once the body has relaxed.
"""

from collections import deque
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from tmu_fem.algebra.linear_solver import Options
from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.frequency import first_frequency
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import NOT_SEMI_DEFINITE, Matrices, System
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.runtime.kept import Kept, digest

ACCURACY = 1e-12  # of the residual, in the norm of the preconditioner
BALANCED = 1e-8  # likewise: a net load below this is the rounding of none
RTOL = 1e-10  # for a preconditioner that iterates itself
SHARED_STEPS, MOST_STEPS = 50, 1000  # half of what a factor costs; and with one of our own
RIGID = 1e-8  # of the rounding of K: an eigenvalue below this is zero, even by its strains
NEGATIVE = 1e3  # of the same: one that far below zero is no rounding
UNCORRECTED = 1e-8  # the rounding over σ: about the rigid motion that a plain solve lets in
REMEMBERED, NOVEL = 4, 1e-9  # earlier states to start from; the share of one that must be new

NET_LOAD = (
    'u0="static" has no solution: the body, or a part of it, is free to move, and the loads at '
    "t = 0 have a net force or moment on it; hold it with bcs or a spring, or balance the loads"
)


def least_shifted(matrices: Matrices, options: Options | None, cleanup: ExitStack) -> ShiftedSolver:
    """Return a solver whose σ is as small as is safe, and whose `rounding` has been measured."""
    solver = ShiftedSolver(matrices, options, cleanup)
    solver.set_shift(EPS**2 * matrices.top or 1.0, RTOL)
    return solver


class Equilibrium:
    """Finds static states, and keeps the last. All is collective."""

    def __init__(self, matrices: Matrices, options: Options | None, cleanup: ExitStack) -> None:
        self._matrices, self._options = matrices, options
        self._last, self._damping = Kept(matrices.comm, cleanup), Damping()
        self._known = deque[tuple[Array, Array]](maxlen=REMEMBERED)  # x and K x, with xᵀK x = 1

    def balanced(self, system: System, shared: ShiftedSolver) -> System:
        """Return the system with the free entries of u0 in equilibrium with its preload.

        `shared` is the solver of its evolution.
        """
        load = system.preload
        assert load is not None
        if system.damping.relaxing != self._damping.relaxing:
            self._last.close()
            self._known.clear()
        self._damping = system.damping
        u0 = self._last.get(digest(load, system.u0), lambda _: self._solve(system, load, shared))
        return replace(system, u0=u0, is_balanced=True)

    def _solve(self, system: System, load: Array, shared: ShiftedSolver) -> Array:
        matrices, held = self._matrices, system.u0
        if not matrices.largest(np.abs(np.append(load, held))):
            return held
        if system.damping.is_modal:  # or else the evolution factorises another matrix
            if not shared.shift:
                frequency = first_frequency(replace(system, u0=np.zeros(held.size)))
                shared.set_shift(frequency**2, RTOL)
            if (u := self._with(shared, load, held, is_last=False)) is not None:
                return u
        with ExitStack() as cleanup:
            solver = least_shifted(matrices, self._options, cleanup)
            u = self._with(solver, load, held, is_last=True)
        if u is None:
            raise ValueError(
                f'u0="static" was not found in {MOST_STEPS:,} steps: the stiffness has too many '
                "modes that are lost in its rounding; lessen its contrast, or give u0 as a function"
            )
        return u

    def _with(self, solver: ShiftedSolver, load: Array, held: Array, is_last: bool) -> Array | None:
        """Return u, or None if this solver is too slow."""
        matrices, free, u = self._matrices, self._matrices.free, held.copy()
        solver.corrected = solver.rounding > UNCORRECTED * solver.shift
        # Moved supports strain their own cells far more than the body, so they get a second round.
        is_moved = matrices.largest(np.abs(held)) > 0
        for again in range(1 + is_moved):
            residual = load - self._holding(u) if is_moved else load.copy()
            energy = matrices.strain(u) if again else 0.0
            for x, force in self._known:
                share = float(matrices.dot(x, residual))
                u[free] += share * x
                residual -= share * force
                energy += share**2
            if (step := self._iterate(solver, residual, energy, is_last)) is None:
                return None
            u[free] += step
            if not again:
                self._remember(step, energy)
        return u

    def _iterate(self, solver: ShiftedSolver, r: Array, energy: float, last: bool) -> Array | None:
        """Return K⁻¹r, as a correction to a state with about this `energy`."""
        matrices, dot = self._matrices, self._matrices.dot
        x = best = np.zeros(r.size)
        p = solver.solve(r)
        square = least = float(dot(p, r))
        energy += square
        if not np.isfinite(energy):
            raise ValueError("the static state overflows double precision; rescale the problem")
        for _ in range(MOST_STEPS if last else SHARED_STEPS):
            if abs(square) <= ACCURACY**2 * abs(energy):
                return x
            force = self._force(p)
            strain, inertia = float(dot(p, force)), float(dot(p, matrices.M @ p))
            if strain < -NEGATIVE * solver.rounding * inertia or square < 0:
                raise ValueError(NOT_SEMI_DEFINITE)
            if strain <= RIGID * solver.rounding * inertia:  # only a net load leads here
                if last and least > BALANCED**2 * energy:
                    raise ValueError(NET_LOAD)
                return best if last else None
            x, r = x + square / strain * p, r - square / strain * force
            z = solver.solve(r)
            square = float(dot(z, r))
            p = z - float(dot(z, force)) / strain * p  # which holds for inexact solves too
            if square < least:
                best, least = x, square
        return None

    def _remember(self, step: Array, energy: float) -> None:
        """Records that start from different values differ by one state, so two serve for all."""
        force = self._force(step)
        if (strain := float(self._matrices.dot(step, force))) > NOVEL**2 * energy:
            self._known.append((step / np.sqrt(strain), force / np.sqrt(strain)))

    def _force(self, x: Array) -> Array:
        return self._holding(self._matrices.padded(x))

    def _holding(self, u: Array) -> Array:
        """Return the load on the free entries that holds a state of all entries."""
        return (self._matrices.force(u) + self._damping.creep(u))[self._matrices.free]
