"""The march that gives the Laguerre coefficients of u, with one solve for each.

They are the stage values of the implicit midpoint rule with the step 2/s, if its loads are the
coefficients of F. That step is far too long to follow the wave, but summing the series undoes its
error. The matrix is A = s²M + sC + K. We march x = u − u0.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.laguerre.memory import Remembering
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import Matrices, System
from tmu_fem.runtime.checks import Array

SPARSE = 0.1  # of the entries: loads on fewer are added by index


def _add(x: Array, y: Array, a: float) -> None:
    """Add a x to y in one pass. BLAS refuses the empty vectors of a rank with no unknown."""
    if y.size:
        blas.daxpy(x, y, a=a)


class State(NamedTuple):
    """Where a window starts. The vectors have all entries."""

    x: Array
    velocity: Array
    moved: Array  # how far each driver has
    memory: Array | None = None  # the state of a `Remembering`; None for zeros


class Losses:
    """What damping adds to A, for a `ShiftedSolver`.

    `full` is the last, on all entries, and `memory` marches what remembers with the same s.
    """

    def __init__(self, matrices: Matrices, damping: Damping) -> None:
        self._matrices, self._damping = matrices, damping
        self.memory: Remembering | None = None
        terms = [(damping.alpha, matrices.full_M), (damping.beta, matrices.full_K)]
        self._viscous = [(f, A) for f, A in (*terms, (1.0, damping.matrix)) if f and A]

    def __bool__(self) -> bool:
        return bool(self._viscous or self._damping.memories)

    def __call__(self, s: float, cleanup: ExitStack) -> Operator:
        with ExitStack() as scratch:
            terms = [(s * factor, A) for factor, A in self._viscous]
            for memory in self._damping.memories:
                terms += memory.matrices(s, np.real, scratch)
            self.full = Operator.sum(terms, cleanup)
        if self._damping.memories:
            self.memory = Remembering(self._matrices, self._damping.memories, s)
        return self.full.restricted(self._matrices.free, cleanup)


class Equation:
    """A system's terms as the march needs them. Collective.

    Attributes:
        s: the scale of the Laguerre functions.
        lifts: each driver's values, extended so that A takes them to zero on the free entries.
        loaded: the free entries on which the loads act.
        accurate: whether K x comes from `Matrices.force`. It may be set.
    """

    def __init__(self, system: System, solver: ShiftedSolver, losses: Losses) -> None:
        self.system, self.solver, self.accurate = system, solver, False
        self.free = np.flatnonzero(system.matrices.free)
        vectors = [term.vector for term in system.loads]
        self.loads = np.reshape(vectors, (len(vectors), self.free.size))
        self.losses = losses or None
        loaded = np.flatnonzero(self.loads.any(axis=0))
        self.loaded = loaded if loaded.size < SPARSE * self.free.size else slice(None)

    def prepare(self, s: float, rtol: float) -> None:
        """Factorise for about this s."""
        matrices = self.system.matrices
        self.solver.corrected = False  # what rounding does to A only changes the mass a little
        self.solver.set_shift(s**2, rtol, self.losses, self.system.damping.skew is None)
        self.s = float(np.sqrt(self.solver.shift))
        self.memory = self.losses.memory if self.losses else None
        self.lifts = np.zeros((len(self.system.drivers), matrices.free.size))
        for H, (values, _) in zip(self.lifts, self.system.drivers, strict=True):
            force = matrices.full_K @ values + self.s**2 * (matrices.full_M @ values)
            force += self.losses.full @ values if self.losses else 0.0
            H[:] = values
            H[self.free] = -self.solver.solve(force[self.free])

    def stiffness(self, x: Array) -> Array:
        """Return K x on the free entries."""
        matrices = self.system.matrices
        return (matrices.force(x) if self.accurate else matrices.full_K @ x)[self.free]


class March:
    """One window's march. `kicks` are the impulses of the loads at its start."""

    def __init__(self, equation: Equation, start: State, kicks: Array) -> None:
        self._equation, system = equation, equation.system
        self._x, self._moved = start.x, start.moved
        self._momentum = (system.matrices.full_M @ start.velocity)[equation.free]
        self._momentum += kicks @ equation.loads
        self._offset = system.imbalance
        self._force = self._offset + equation.stiffness(self._x)
        self._velocity = np.zeros(self._x.size)
        self._lift_forces = np.reshape(
            [equation.stiffness(H) for H in equation.lifts],
            (len(equation.lifts), self._offset.size),
        )
        self._memory, masses = equation.memory, system.matrices.M.lumped
        if self._memory:
            self._memory.start(start.x, start.memory)
        self._twice_masses = None if masses is None else 2 * masses

    def start(self) -> tuple[Array, Array]:
        """Return w, which is x without the lifts, and K w. Ask before the first step."""
        w = (self._x - self._moved @ self._equation.lifts)[self._equation.free]
        return w, self._force - self._offset - self._moved @ self._lift_forces

    def step(self, load: Array, speeds: Array) -> tuple[Array, Array]:
        """From the next coefficients of the load and the drivers' speeds, give ẇ's and Kẇ's.

        The load has the `loaded` entries only.
        """
        equation, s, free = self._equation, self._equation.s, self._equation.free
        resisting = self._force + self._memory.force() if self._memory else self._force.copy()
        resisting[equation.loaded] -= load
        b = self._momentum * s**2
        _add(resisting, b, a=-s)
        rate, v = equation.solver.solve(b), self._velocity
        v[free] = rate
        if speeds.size:
            v = v + speeds @ equation.lifts

        is_plain = not speeds.size and not equation.accurate
        change = equation.system.matrices.K @ rate if is_plain else equation.stiffness(v)
        if self._memory:
            self._memory.advance(v, change)
        if self._twice_masses is not None:
            moving = v[free] if speeds.size else rate
            np.subtract(self._twice_masses * moving, self._momentum, out=self._momentum)
        else:  # the equation gives M v
            if equation.losses:
                _add((equation.losses.full @ v)[free], resisting, a=1 / s)
            _add(resisting, self._momentum, a=-2 / s)
            _add(change, self._momentum, a=-2 / s**2)
        _add(change, self._force, a=2 / s)
        return rate, change - speeds @ self._lift_forces if speeds.size else change
