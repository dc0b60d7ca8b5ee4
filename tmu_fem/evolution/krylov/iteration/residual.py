"""What a pass leaves of the equation outside its basis. That tells where the basis should grow.

The residual is linear in the loads and in the state, so a few random sums of those over all times
give as many sums of it, which span its leading directions.
"""

import numpy as np

from tmu_fem.evolution.interface import Evolution
from tmu_fem.evolution.lifts import Lifted
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import System
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre

NOTABLE = 0.01  # of the first direction: a fainter one waits for a later pass


class Residual:
    """Gathers `count` sums, each time weighted by one over the motion's size then."""

    def __init__(self, system: System, lifted: Lifted, evolution: Evolution, count: int) -> None:
        self._system, self._terms, self._evolution = system, lifted.terms, evolution
        self._loads = np.zeros((count, lifted.offset.shape[1]))
        self._signals = np.zeros((count, len(lifted.terms)))
        self._state = np.zeros((2, count, evolution.omega.size))
        self._random = np.random.default_rng(0)

    def add(self, times: Array, state: Array, loads: Array, size: float) -> None:
        """Take a window's `state` and further `loads`, at the Gauss points between its ends."""
        weights = legendre.gauss(len(loads)).weights * (times[-1] - times[0]) / self._system.T
        mix = self._random.normal(size=(len(self._loads), len(loads)))
        mix *= np.sqrt(weights / len(mix)) / (size or 1.0)
        self._loads += mix @ loads
        self._state += mix @ state
        for k, (_, forcing) in enumerate(self._terms):
            if forcing.regular is not None:  # what kicks is in the basis from the start
                self._signals[:, k] += mix @ forcing.regular(times[1:-1])

    def directions(self, solver: ShiftedSolver) -> tuple[Array, Array]:
        """Return the leading static responses to it, and its size by `Norm`. Collective."""
        matrices, damping, evolution = self._system.matrices, self._system.damping, self._evolution
        w, velocity = (evolution.basis.combine(x @ evolution.rotation.T) for x in self._state)
        rows = self._loads + self._signals @ np.array([term.vector for term in self._terms])
        for row, x, v in zip(rows, w + damping.beta * velocity, velocity, strict=True):
            row -= solver.lossless(x)  # whose part in M is about to go
            row -= damping.resistance(matrices.padded(v), solver.corrected)[matrices.free]
        products = evolution.basis.products(rows.T, evolution.omega.size)
        along = parallel.total(matrices.comm, products).T @ evolution.rotation
        rows -= [matrices.M @ x for x in evolution.basis.combine(along @ evolution.rotation.T)]

        responses = np.array([solver.solve(row) for row in rows])
        gram = matrices.dot(responses, rows.T)
        squares, mixing = matrices.comm.bcast(np.linalg.eigh(gram + gram.T))
        leading = np.flatnonzero(squares > NOTABLE**2 * squares[-1])[::-1]
        inertia = sum(float(matrices.dot(x, matrices.M @ x)) for x in responses)
        return mixing[:, leading].T @ responses, np.sqrt(np.abs([gram.trace(), inertia]))
