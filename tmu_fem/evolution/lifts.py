"""Take the initial displacement and the drivers out of u, which leaves a motion from rest.

Write u = Σ liftₖ × sₖ(t) + w, where w starts from zero and lives on the free entries. The first
lift is u0, with s = 1, and loads w by −K u0, less
what holds it there. A driver's lift H solves (K + σM)H = 0 on the free
entries, so it loads w by MH (σs − s''); the weak derivative of s' stands for s''. Damping adds
−CH s'. Where the solver's matrix holds drag × C as well, so does H's equation, and drag × CH s is
one more load. The initial velocity is an impulse.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import System, Term
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels

STIFFNESS, MASS = 0, 1


@dataclass(frozen=True, eq=False)
class Lifts:
    """The part Σ vectors[k] × signals[k](t) of u."""

    vectors: Array  # (lifts, all entries)
    signals: list[Panels]
    gram: Array  # (2, lifts, lifts): the vectors' products by STIFFNESS and by MASS

    def at(self, times: Array) -> Array:
        """Return the signals and their derivatives, with shape (2, times, lifts)."""
        rows = [[s(times), s.derivative()(times)] for s in self.signals]
        return np.transpose(rows, (1, 2, 0))


class Lifted:
    """A system's `lifts` for the solver's present shift, and all the loads on w as `terms`."""

    def __init__(self, system: System, solver: ShiftedSolver, drag: float = 0.0) -> None:
        matrices, T, shift = system.matrices, system.T, solver.shift
        free, M = matrices.free, matrices.full_M
        force = matrices.force if solver.corrected else matrices.full_K.__matmul__

        vectors, signals = [system.u0], [Panels.constant(1.0, 0.0, T)]
        forces = [system.initial_force]
        damping, dragged = system.damping, []
        self.terms = [Term(system.imbalance, Forcing(regular=signals[0] * -1.0))]
        for values, signal in system.drivers:
            H = values.copy()
            load = force(values) + shift * (M @ values)
            load += drag * damping.resistance(values, solver.corrected)
            H[free] = -solver.solve(load[free])
            s = signal + Panels.constant(-float(signal(np.array(0.0))), 0.0, T)
            regular, speed = s * shift, s.derivative()
            if rate := damping.alpha - damping.beta * shift:  # KH is −σMH − drag × CH
                regular += speed * -rate
            if damping.matrix is not None:
                pull = s * drag + speed * (damping.beta * drag - 1)
                resistance = damping.resistance(H, solver.corrected)
                dragged.append(Term(resistance[free], Forcing(regular=pull)))
            forcing = Forcing(regular=regular, weak=speed * -1.0)
            vectors.append(H)
            forces.append(force(H))
            signals.append(s)
            self.terms.append(Term((M @ H)[free], forcing))
        kick = Term((M @ system.v0)[free], Forcing(impulses=np.array([[0.0, 1.0]])))
        self.terms += dragged
        self.terms += [term for term in (kick, *system.loads) if matrices.largest(abs(term.vector))]

        lifts, momenta = np.array(vectors), np.array([M @ x for x in vectors])
        gram = np.array([matrices.dot(lifts, np.transpose(x)) for x in (forces, momenta)])
        gram[STIFFNESS, 0] = gram[STIFFNESS, :, 0]  # K u0 is the more accurate of the two
        gram[STIFFNESS, 0, 0] = system.initial_strain
        self.lifts = Lifts(lifts, signals, gram)
        self.offset = np.array([forces[0], momenta[0]])[:, free]  # u0 times STIFFNESS and MASS
        self._shift, self._matrices, self._ratio = shift, matrices, damping.ratio
        self._drag, self._is_balanced = drag, system.is_balanced

    @cached_property
    def sizes(self) -> Array:
        """The loads in the norm of M⁻¹, roughly; the first before it cancels. Collective."""
        roots = np.sqrt(self._matrices.M.diagonal())
        vectors = [term.vector for term in self.terms]
        if not self._is_balanced:
            vectors[0] = self.offset[STIFFNESS]
        own = [linalg.norm(vector / roots, check_finite=False) for vector in vectors]
        return np.hypot.reduce(self._matrices.comm.allgather(own))

    def modal_loads(
        self, weights: Array, omega: Array, rigid: Array
    ) -> tuple[list[Forcing], Array]:
        """Return the modes' forcings and their weights, from the products with the terms' vectors.

        Modal damping acts on the motion relative to a driver's static lift, which is
        H − K⁻¹(KH) on the free entries. The difference from H gives one more load.
        """
        forcings = [term.forcing for term in self.terms]
        if not self._ratio:
            return forcings, weights
        driven = self.lifts.signals[1:]
        forcings += [Forcing(regular=signal.derivative()) for signal in driven]
        factors = np.where(rigid, 0.0, -2 * self._ratio / omega)
        return forcings, np.vstack([weights, self._forces(weights) * factors])

    def coupling(self, weights: Array, offset: Array) -> Array:
        """Return the products (2, lifts, modes) of the lifts with modes, by STIFFNESS and MASS.

        `weights` and `offset` are the modes' products with the terms' vectors and with `offset`.
        """
        driven = np.array([self._forces(weights), weights[1 : len(self.lifts.signals)]])
        return np.concatenate([offset[:, None], driven], axis=1)

    def _forces(self, weights: Array) -> Array:
        """Return the products (drivers, modes) by STIFFNESS."""
        count = len(self.lifts.signals)
        driven = -self._shift * weights[1:count]
        if self._drag:
            driven -= self._drag * weights[count : 2 * count - 1]
        return driven
