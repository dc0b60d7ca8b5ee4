"""Systems from NumPy arrays, with no mesh, and their motion by the matrix exponential."""

from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse

from tests.support.oracles import composite_gauss
from tmu_fem import Impulse
from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.system import Driver, Elastic, Matrices, System, Term
from tmu_fem.volterra.forcing import Sampler


class Harmonic(NamedTuple):
    """`vector` × cos(rate × t + phase). The vector has all entries."""

    vector: np.ndarray
    rate: float = 0.0
    phase: float = 0.0

    def signal(self, t):
        return np.cos(self.rate * t + self.phase)


def chain(n, seed=0):
    """Return K and M of a free bar of n nodes, with uneven cells, of length and speed about 1."""
    h = np.random.default_rng(seed).uniform(0.7, 1.3, n - 1) / (n - 1)
    differences = np.diff(np.eye(n), axis=0)
    K = differences.T / h @ differences
    sums = abs(differences)
    return K, (sums.T * h @ sums + np.diag(h @ sums)) / 6


class Springs:
    """The `Elastic` of chains: K x from the differences of neighbours."""

    def __init__(self, K):
        self.stiffness = -K.diagonal(1)

    def force(self, x):
        return -np.diff(self.stiffness * np.diff(x), prepend=0.0, append=0.0)

    def strain(self, x):
        return self.stiffness @ np.diff(x) ** 2


def operator(A, cleanup):
    A = sparse.csr_array(A)
    csr = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data
    return Operator(PETSc.Mat().createAIJ(A.shape, csr=csr, comm=MPI.COMM_SELF), cleanup)


@dataclass
class Dense:
    """M ü + C u̇ + K u = Σ loads + Σ kicks. The `held` entries move from u0 by the `drivers`."""

    K: np.ndarray
    M: np.ndarray
    T: float = 1.0
    u0: np.ndarray | float = 0.0
    v0: np.ndarray | float = 0.0
    held: list[int] = field(default_factory=list)
    loads: list[Harmonic] = field(default_factory=list)
    drivers: list[Harmonic] = field(default_factory=list)
    kicks: list[tuple[np.ndarray, float]] = field(default_factory=list)  # (vector, time)
    elastic: Elastic | None = None
    C: np.ndarray | None = None  # the damping's matrix
    rayleigh: tuple[float, float] = (0.0, 0.0)
    ratio: float = 0.0

    @property
    def free(self):
        return ~np.isin(np.arange(len(self.K)), self.held)

    def system(self, cleanup):
        """Return the same as a `System`, on one rank. The `ExitStack` frees its matrices."""
        free, sampler = self.free, Sampler(0.0, self.T)
        K, M = operator(self.K, cleanup), operator(self.M, cleanup)
        signals = [(load.vector, load.signal) for load in self.loads]
        signals += [(vector, Impulse(time)) for vector, time in self.kicks]
        loads = [Term(b[free], sampler.forcing(f).compact()) for b, f in signals]
        drivers = [
            Driver(d.vector, sampler.function(d.signal, "g").panels.compact()) for d in self.drivers
        ]
        u0, v0 = (x + np.zeros(free.size) for x in (self.u0, self.v0))
        matrices = Matrices(MPI.COMM_SELF, K, M, free, cleanup, self.elastic)
        matrix = None if self.C is None else operator(self.C, cleanup)
        damping = Damping(*self.rayleigh, self.ratio, matrix)
        return System(matrices, self.T, u0, v0, loads, drivers, damping)

    def damping(self):
        """Return all of the damping as one matrix. Modal damping spares the static lifts."""
        K, M, free = self.K, self.M, self.free
        total = self.rayleigh[0] * M + self.rayleigh[1] * K + (0 if self.C is None else self.C)
        if self.ratio:
            squares, modes = linalg.eigh(K[np.ix_(free, free)], M[np.ix_(free, free)])
            elastic = squares > 1e-12 * squares[-1]
            omega, modes = np.sqrt(squares[elastic]), modes[:, elastic]
            momenta = M[np.ix_(free, free)] @ modes
            total[free] += momenta * (2 * self.ratio / omega) @ modes.T @ K[free]
        return total

    def exact(self, times, C=None):
        """Return u and u̇, with shape (2, increasing times, entries). `C` replaces the damping.

        The state holds u, the momentum of the free entries, and each signal's cosine and sine.
        """
        K, M, free, n = self.K, self.M, self.free, len(self.K)
        harmonics = [*self.loads, *self.drivers]
        first = n + free.sum()
        rows = np.eye(first + 2 * len(harmonics))
        u, momentum, cosines, sines = rows[:n], rows[n:first], rows[first::2], rows[first + 1 :: 2]

        force, v = np.zeros((2, *u.shape))
        for load, cosine in zip(self.loads, cosines, strict=False):
            force += np.outer(load.vector, cosine)
        for driver, sine in zip(self.drivers, sines[len(self.loads) :], strict=True):
            v -= driver.rate * np.outer(driver.vector, sine)
        v[free] = linalg.solve(M[np.ix_(free, free)], momentum - M[free] @ v)
        force -= K @ u + (self.damping() if C is None else C) @ v
        turns = [
            h.rate * np.array([-s, c]) for h, c, s in zip(harmonics, cosines, sines, strict=True)
        ]
        generator = np.vstack([v, force[free], *turns])

        angles = np.array([h.phase for h in harmonics])
        start = (self.u0 + np.zeros(n)) @ u + (M @ (self.v0 + np.zeros(n)))[free] @ momentum
        start += np.cos(angles) @ cosines + np.sin(angles) @ sines
        states = _flow(generator, start, times)
        for vector, time in self.kicks:
            later = times > time
            states[later] += _flow(generator, vector[free] @ momentum, times[later] - time)
        return np.array([states @ u.T, states @ v.T])

    def errors(self, evolution, C=None, cells=30):
        """Return the evolution's true error and the true norm, each indexed by `Norm`."""
        edges = np.union1d(np.linspace(0, self.T, cells + 1), [time for _, time in self.kicks])
        times, weights = composite_gauss(edges, 5)
        exact = self.exact(times, C)

        def norms(u, v):
            squares = [(x @ A * x).sum(axis=1) for x, A in ((u, self.K), (v, self.M), (u, self.M))]
            return np.sqrt(np.array([squares[0] + squares[1], squares[2]]) @ weights)

        return norms(*(motion(evolution, times) - exact)), norms(*exact)


def _flow(generator, state, times):
    """Return exp(t × generator) state at each time. Equal steps share their exponential."""
    states, steps = [], {}
    for dt in np.diff(times, prepend=0.0):
        if (key := f"{dt:.12e}") not in steps:
            steps[key] = linalg.expm(dt * generator)
        states.append(state := steps[key] @ state)
    return np.reshape(states, (len(times), len(generator)))


def motion(evolution, times):
    """Return an evolution's u and u̇, as `Dense.exact` does."""
    pairs = zip(evolution.state(times), evolution.lifts.at(times), strict=True)
    return np.array([evolution.vectors(amplitudes, signals) for amplitudes, signals in pairs])


@dataclass
class Tolerance:
    """The plainest `Goal`: the estimate is below `tol`. It keeps the estimates that it saw."""

    tol: float
    norm: Norm = Norm.ENERGY
    memory: float = 1e9
    finest: float = 1e-10
    one_window: bool = True
    settled_tol: float = 0.0
    seen: list = field(default_factory=list)

    def may_stop(self, evolutions, estimates, scope):
        self.seen = list(estimates)
        last, k = estimates[-1], self.norm
        return last.error[k] <= max(self.tol * last.size.norm[k], last.floor[k])
