"""Everything that sets a wave in motion, as load vectors times signals.

Write u = Σ liftₖ × sₖ(t) + w, where w starts from zero and vanishes on the Dirichlet boundary.
The first lift is u0, with s = 1, and loads w by −K u0. A driven boundary's lift H solves
(K + σM)H = 0 on the free dofs, so it loads w by MH (σs − s''); the weak derivative of s' stands
for s''. The initial velocity is an impulse.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from tmu_fem import parallel
from tmu_fem.checks import EPS, Array
from tmu_fem.ode.distributed import SharedSampler
from tmu_fem.progress import Progress
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import POINTS, Panels
from tmu_fem.wave import fields
from tmu_fem.wave.boundary import Boundary
from tmu_fem.wave.callable_loads import compress
from tmu_fem.wave.load_vectors import by_signal
from tmu_fem.wave.matrices import Matrices
from tmu_fem.wave.problem import WaveProblem


class Term(NamedTuple):
    """The load `vector` × `forcing` on the free dofs."""

    vector: Array
    forcing: Forcing


@dataclass(frozen=True, eq=False)
class Lifts:
    """The part Σ vectors[k] × signals[k](t) of u, with its products."""

    vectors: Array  # (lifts, owned dofs)
    signals: list[Panels]
    gram: Array  # (2, lifts, lifts): by K, then by M
    coupling: Array  # (2, lifts, terms): K × lift and M × lift, in terms of the load vectors

    def at(self, times: Array) -> Array:
        """Return the signals and their derivatives, with shape (2, times, lifts)."""
        rows = [[s(times), s.derivative()(times)] for s in self.signals]
        return np.transpose(rows, (1, 2, 0))


class Excitation:
    """A problem's data. Callables f(x, t) are compressed to the relative `accuracy`."""

    def __init__(
        self,
        problem: WaveProblem,
        boundary: Boundary,
        matrices: Matrices,
        accuracy: float,
        memory: float,
        progress: Progress,
    ) -> None:
        V, self.T = problem.V, problem.T
        self._boundary, self._matrices = boundary, matrices
        self._terms: list[Term] = []
        self.compression = 0.0  # the relative error of the compressed sources
        self.compression_bound = 0.0  # on their effect, in the energy norm

        u0 = boundary.start(problem.u0)
        self._u0, (self._force, self._strain) = fields.owned(u0.x), matrices.strain(u0)
        self._v0 = fields.owned(fields.interpolate(V, problem.v0, "v0").x)
        self._v0[boundary.constrained & ~boundary.moving] = 0.0
        self._add(matrices.full_M @ self._v0, Forcing(impulses=np.array([[0.0, 1.0]])))
        # K u0 is rounded, and no basis can do better than that.
        squares = matrices.dot(self._u0**2, np.abs(matrices.full_K.diagonal()))
        self.noise = 10 * EPS * float(np.sqrt(squares * self.T))

        sampler = SharedSampler(0.0, self.T, matrices.comm)
        for vector, signal in by_signal(problem):
            with parallel.together(matrices.comm):
                forcing = sampler.forcing(signal, "a source's signal")
            self._add(vector, forcing.compact())
        for f in filter(callable, problem.sources):
            self._add_callable(V, f, accuracy, memory, progress)

    def frequency(self) -> float:
        """Return a first guess of the highest angular frequency that matters."""
        matrices = self._matrices
        signals = [s for _, f in self._terms for s in (f.regular, f.weak) if s is not None]
        guesses = [_rate(s) for s in (*signals, *(s for _, s in self._boundary.driven))]
        for x in (self._u0, self._v0):
            k, m = (matrices.dot(x, A @ x) for A in (matrices.full_K, matrices.full_M))
            guesses.append(np.sqrt(max(k, 0.0) / m) if m > 0 else 0.0)
        return max(min(2.5 * max(guesses), np.sqrt(matrices.top)), 10 / self.T)

    def lifted(self) -> tuple[list[Term], Lifts]:
        """Return the loads on w, and the lifts, for the matrices' present shift."""
        matrices, free, shift = self._matrices, self._matrices.free, self._matrices.shift
        K, M = matrices.full_K, matrices.full_M
        vectors, signals = [self._u0], [Panels.constant(1.0, 0.0, self.T)]
        terms = [Term(self._force[free], Forcing(regular=signals[0] * -1.0))]
        for values, signal in self._boundary.driven:
            H = values.copy()
            H[free] = -matrices.solve((K @ values + shift * (M @ values))[free])
            s = signal + Panels.constant(-float(signal(np.array(0.0))), 0.0, self.T)
            forcing = Forcing(regular=s * shift, weak=s.derivative() * -1.0)
            vectors.append(H)
            signals.append(s)
            terms.append(Term((M @ H)[free], forcing))

        coupling = np.zeros((2, len(vectors), len(terms) + len(self._terms)))
        driven = np.arange(1, len(vectors))
        coupling[0, 0, 0], coupling[0, driven, driven], coupling[1, driven, driven] = 1, -shift, 1
        lifts = np.array(vectors)
        gram = [matrices.dot(lifts, np.array([A @ x for x in lifts]).T) for A in (K, M)]
        gram[0][0, 0] = self._strain
        return terms + self._terms, Lifts(lifts, signals, np.array(gram), coupling)

    def _add(self, vector: Array, forcing: Forcing) -> None:
        vector = vector[self._matrices.free]
        if self._matrices.largest(np.abs(vector)):
            self._terms.append(Term(vector, forcing))

    def _add_callable(
        self, V: fem.FunctionSpace, f: Any, accuracy: float, memory: float, progress: Progress
    ) -> None:
        free, diagonal = ~self._boundary.constrained, self._matrices.full_M.diagonal()
        load = compress(V, f, self.T, free, diagonal, accuracy, memory, progress)
        for vector, signal in zip(load.vectors, load.signals, strict=True):
            self._add(vector, Forcing(regular=signal))
        self.compression = max(self.compression, load.error)
        self.compression_bound += np.sqrt(self.T) * load.bound


def _rate(signal: Panels) -> float:
    """Return the total variation over the integral of |signal|: ω for a sine, 0 for a constant."""
    rule = legendre.gauss(min(len(signal.series) + 1, POINTS))
    values = rule.to_values @ legendre.padded(signal.series, rule.points.size)
    integral = rule.weights @ np.abs(values) @ np.diff(signal.edges)
    return float(np.abs(np.diff(values.T.ravel())).sum() / integral) if integral else 0.0
