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
from tmu_fem.evolution.damping import Damping, Layer
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import Matrices, System
from tmu_fem.runtime.checks import Array


def _add(x: Array, y: Array, a: float) -> None:
    """Add a x to y in one pass. BLAS refuses the empty vectors of a rank with no unknown."""
    if y.size:
        blas.daxpy(x, y, a=a)


class State(NamedTuple):
    """Where a window starts. The vectors have all entries."""

    x: Array
    velocity: Array
    moved: Array  # how far each driver has
    memory: tuple[Array | float, Array | float] = (0.0, 0.0)  # a layer's ψ and χ


class Losses:
    """What damping adds to A, for a `ShiftedSolver`. `full` is the last, on all entries."""

    def __init__(self, matrices: Matrices, damping: Damping, cleanup: ExitStack) -> None:
        self._free, self._damping = matrices.free, damping
        terms = [(damping.alpha, matrices.full_M), (damping.beta, matrices.full_K)]
        terms = [(factor, A) for factor, A in (*terms, (1.0, damping.matrix)) if factor and A]
        self.C = Operator.sum(terms, cleanup) if terms else None

    def __call__(self, s: float, cleanup: ExitStack) -> Operator:
        damping, terms = self._damping, [(s, self.C)] if self.C else []
        if (layer := damping.layer) and damping.spring:
            weights = layer.first if layer.second is None else layer.first + layer.second / s
            memory = layer.matrix(weights / (s + layer.decay), cleanup)
            terms += [(1.0, damping.spring), (1.0, memory)]
        self.full = Operator.sum(terms, cleanup)
        return self.full.restricted(self._free, cleanup)


class Equation:
    """A system's terms as the march needs them. Collective.

    Attributes:
        s: the scale of the Laguerre functions.
        lifts: each driver's values, extended so that A takes them to zero on the free entries.
        accurate: whether K x comes from `Matrices.force`. It may be set.
    """

    def __init__(self, system: System, solver: ShiftedSolver, losses: Losses) -> None:
        self.system, self.solver, self.accurate = system, solver, False
        self.free, self.C = np.flatnonzero(system.matrices.free), losses.C
        vectors = [term.vector for term in system.loads]
        self.loads = np.reshape(vectors, (len(vectors), self.free.size))
        self._losses = losses if losses.C else None

    def prepare(self, s: float, rtol: float) -> None:
        """Factorise for about this s."""
        matrices = self.system.matrices
        self.solver.corrected = False  # what rounding does to A only changes the mass a little
        self.solver.set_shift(s**2, rtol, self._losses)
        self.s = float(np.sqrt(self.solver.shift))
        self.lifts = np.zeros((len(self.system.drivers), matrices.free.size))
        for H, (values, _) in zip(self.lifts, self.system.drivers, strict=True):
            force = matrices.full_K @ values + self.s**2 * (matrices.full_M @ values)
            force += self._losses.full @ values if self._losses else 0.0
            H[:] = values
            H[self.free] = -self.solver.solve(force[self.free])

    def stiffness(self, x: Array) -> Array:
        """Return K x on the free entries, with a layer's spring."""
        matrices, spring = self.system.matrices, self.system.damping.spring
        force = matrices.force(x) if self.accurate else matrices.full_K @ x
        return (force if spring is None else force + spring @ x)[self.free]


class Memory:
    """A layer's ψ and χ under the midpoint rule."""

    def __init__(self, layer: Layer, s: float, start: State) -> None:
        self._layer, self._s, self._gain = layer, s, 1 / (s + layer.decay)
        self._psi, self._chi = start.memory

    def stage(self, values: Array) -> tuple[Array, Array | float]:
        """Return ψ and χ in the middle of the step, if B x has these `values` there."""
        psi = (self._s * self._psi + values) * self._gain
        return psi, 0.0 if self._layer.second is None else self._chi + psi / self._s

    def force(self, values: Array) -> Array:
        layer, (psi, chi) = self._layer, self.stage(values)
        stress = layer.first * psi
        return layer.spread(stress if layer.second is None else stress + layer.second * chi)

    def advance(self, values: Array) -> tuple[Array, Array | float]:
        """Take the step, and return its `stage`."""
        psi, chi = self.stage(values)
        self._psi, self._chi = 2 * psi - self._psi, 2 * chi - self._chi
        return psi, chi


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
        if layer := system.damping.layer:
            self._memory, self._values = Memory(layer, equation.s, start), layer.read(self._x)

    def start(self) -> tuple[Array, Array]:
        """Return w, which is x without the lifts, and K w. Ask before the first step."""
        w = (self._x - self._moved @ self._equation.lifts)[self._equation.free]
        return w, self._force - self._offset - self._moved @ self._lift_forces

    def step(self, load: Array, speeds: Array) -> tuple[Array, Array]:
        """From the next coefficients of the load and the drivers' speeds, give ẇ's and Kẇ's."""
        equation, s, free = self._equation, self._equation.s, self._equation.free
        layer, net = equation.system.damping.layer, load - self._force
        b = self._momentum * s
        b += net - self._memory.force(self._values)[free] if layer else net
        b *= s
        rate, v = equation.solver.solve(b), self._velocity
        v[free] = rate
        if speeds.size:
            v = v + speeds @ equation.lifts

        change = equation.stiffness(v)
        if layer:  # its force is dearer than a product with M
            half = layer.read(v / s)
            self._memory.advance(self._values + half)
            self._values += 2 * half
            self._momentum = 2 * (equation.system.matrices.full_M @ v)[free] - self._momentum
        else:
            if equation.C:
                net -= (equation.C @ v)[free]
            _add(net, self._momentum, a=2 / s)
            _add(change, self._momentum, a=-2 / s**2)
        _add(change, self._force, a=2 / s)
        return rate, change - speeds @ self._lift_forces if speeds.size else change
