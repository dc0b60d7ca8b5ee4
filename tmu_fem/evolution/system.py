"""What is to be evolved: the matrices, loads and initial data of M ü + C u̇ + K u = F."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from scipy import sparse

from tmu_fem.algebra.linear_solver import LinearSolver, SolverError
from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Damping
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels

NOT_SEMI_DEFINITE = "the stiffness form is not positive semi-definite"
NOT_DEFINITE = "the mass form is not positive definite"
HOLDS = 0.5  # of K u0: loads that leave less than that out of balance hold the body


class Term(NamedTuple):
    """The load `vector` × `forcing`, on the free entries."""

    vector: Array
    forcing: Forcing


class Driver(NamedTuple):
    """The entries that are not free move by `values` × `signal`(t), from where they start."""

    values: Array
    signal: Panels


class Elastic(Protocol):
    """K x and xᵀK x from the strains of x, so that a nearly rigid x loses no digits."""

    def force(self, x: Array) -> Array: ...

    def strain(self, x: Array) -> float: ...


class Extra(Protocol):
    """A further term b(t, u, u̇) on the left side. Its vectors have all entries. Collective."""

    takes_time: bool
    takes_velocity: bool  # if not, any vector may stand for it

    def __call__(self, t: float, u: Array, velocity: Array) -> Array: ...


class Matrices:
    """`K` and `M` on the `free` entries, and `full_K` and `full_M` on all.

    Args:
        elastic: K on all entries again, if there is a more accurate route than its matrix.
        dimension: of the body.
        section: about the unknowns in a cross-section. The two tell what a factorisation costs.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        K: Operator,
        M: Operator,
        free: Array,
        cleanup: ExitStack,
        elastic: Elastic | None = None,
        dimension: int = 1,
        section: float = 1,
    ) -> None:
        self.comm, self.free, self.dimension, self.section = comm, free, dimension, section
        self.size = comm.allreduce(int(free.sum()))
        self.full_K, self.full_M = K, M
        self.K, self.M = K.restricted(free, cleanup), M.restricted(free, cleanup)
        self._elastic = elastic

    def force(self, x: Array) -> Array:
        """Return K x on all entries, as accurately as it is known."""
        return self._elastic.force(x) if self._elastic else self.full_K @ x

    def strain(self, x: Array) -> float:
        """Return xᵀK x likewise."""
        return self._elastic.strain(x) if self._elastic else float(self.dot(x, self.full_K @ x))

    @cached_property
    def top(self) -> float:
        """The largest eigenvalue of M⁻¹K, within a small factor."""
        return self.largest(np.abs(self.K.diagonal()) / self.M.diagonal())

    @cached_property
    def held_columns(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Those of K and of M for the entries that are not free, on any rank."""
        return self.full_K.columns(~self.free), self.full_M.columns(~self.free)

    def largest(self, values: Array) -> float:
        """Return the largest entry on any rank, or zero."""
        return self.comm.allreduce(float(values.max(initial=0.0)), MPI.MAX)

    def dot(self, x: Array, y: Array) -> Array:
        """Return x @ y, where the contracted axis is shared among the ranks."""
        return parallel.total(self.comm, x @ y)

    def padded(self, x: Array) -> Array:
        """Return a vector of the free entries as one of all, with zeros on the others."""
        full = np.zeros(self.free.size)
        full[self.free] = x
        return full

    def solve_mass(self, b: Array) -> Array:
        """Return M⁻¹ b."""
        if self.M.lumped is not None:
            return b / self.M.lumped
        try:
            with LinearSolver(self.M.matrix, {"pc_type": "jacobi", "ksp_rtol": 1e-14}) as solver:
                return self.M.apply(solver.solve, b)
        except SolverError as error:
            raise ValueError(NOT_DEFINITE) from error


@dataclass(frozen=True, eq=False)
class System:
    """M ü + C u̇ + K u + extra = Σ loads on the free entries. `u0` and `v0` have all entries."""

    matrices: Matrices
    T: float
    u0: Array
    v0: Array
    loads: Sequence[Term] = ()
    drivers: Sequence[Driver] = ()
    damping: Damping = field(default_factory=Damping)
    extra: Extra | None = None
    preload: Array | None = None  # one more load, which is constant
    is_balanced: bool = False  # whether the preload holds u0, but for the rounding of u0

    def preloaded(self) -> "System":
        """Return the same system, with the steady loads as its `preload` if they hold u0.

        They then cancel with K u0 once, and no method has to follow either. Collective.
        """
        matrices, force = self.matrices, self.holding
        starts = [term.forcing.steady for term in self.loads]
        preload = np.zeros(force.size) + sum(
            s * t.vector for s, t in zip(starts, self.loads, strict=True)
        )
        if not matrices.largest(np.abs(force - preload)) < HOLDS * matrices.largest(np.abs(force)):
            return self
        rests = [Term(vector, f.less(s)) for s, (vector, f) in zip(starts, self.loads, strict=True)]
        return replace(self, loads=[t for t in rests if not t.forcing.is_constant], preload=preload)

    @cached_property
    def imbalance(self) -> Array:
        """The `holding` force less the preload."""
        if self.is_balanced:
            return np.zeros(self.matrices.free.sum())
        return self.holding if self.preload is None else self.holding - self.preload

    @cached_property
    def holding(self) -> Array:
        """The load that holds u0 for ever, on the free entries: K u0, less what relaxes."""
        force = self.initial_force
        if self.damping.relaxing and self.matrices.largest(np.abs(self.u0)):
            force = force + self.damping.creep(self.u0)
        return force[self.matrices.free]

    @cached_property
    def initial_force(self) -> Array:
        """K u0."""
        at_zero = not self.matrices.largest(np.abs(self.u0))
        return np.zeros(self.u0.size) if at_zero else self.matrices.force(self.u0)

    @cached_property
    def initial_strain(self) -> float:
        """u0ᵀK u0."""
        return self.matrices.strain(self.u0) if self.matrices.largest(np.abs(self.u0)) else 0.0

    @cached_property
    def highest(self) -> float:
        """The highest frequency of a free motion, within a small factor.

        It is √top, unless attenuation stiffens the body or a skew damping turns it.
        """
        matrices, free, skew = self.matrices, self.matrices.free, self.damping.skew
        masses, stiffness = matrices.M.diagonal(), np.abs(matrices.K.diagonal())
        for m in self.damping.memories:
            if m.matrix is not None:
                stiffness = stiffness + (m.spring + m.strengths.sum()) * m.matrix.diagonal()[free]
        highest = np.sqrt(matrices.largest(stiffness / masses))
        if skew is not None:
            x = matrices.padded(np.sign(skew.random()[free]) / np.sqrt(masses))
            highest += matrices.largest(np.abs(skew @ x)[free] / np.sqrt(masses))
        return float(highest)

    @cached_property
    def fastest_decay(self) -> float:
        """The largest rate at which damping takes energy, within a small factor."""
        rates = self.damping.of_modes(np.array([np.sqrt(self.matrices.top)]))
        return self.fastest_coupling + (0.0 if rates is None else float(rates[0]))

    @cached_property
    def fastest_coupling(self) -> float:
        """The same, of the damping's `matrix` alone."""
        matrices, C = self.matrices, self.damping.matrix
        if C is None:
            return 0.0
        return matrices.largest(C.diagonal()[matrices.free] / matrices.M.diagonal())

    @cached_property
    def noise(self) -> Array:
        """The two norms of the wave that the rounding of u0 starts. No method can do better."""
        matrices = self.matrices
        diagonals = np.abs([matrices.full_K.diagonal(), matrices.full_M.diagonal()])
        return 10 * EPS * np.sqrt(matrices.dot(diagonals, self.u0**2) * self.T)
