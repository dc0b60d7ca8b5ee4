"""What every method of evolution takes and gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self

from mpi4py import MPI

import numpy as np

from tmu_fem.algebra.basis import Basis
from tmu_fem.evolution.lifts import MASS, STIFFNESS, Lifts
from tmu_fem.evolution.system import System
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.moments import Moments

if TYPE_CHECKING:
    from tmu_fem.evolution.workspace import Workspace

UNDER_WAY = 0.1  # the relative error from which a method has begun to converge
RIGID_PHASE = 1e-12  # ωt of a rigid mode: nothing, but z = ẏ + iωy still holds its displacement
SLIGHT = 0.5  # seconds: no saving that is worth a method which is not exact in time
BATCH = 512  # modes that are evaluated at once


class Norm(IntEnum):
    """Errors and norms travel in pairs, as arrays that these index."""

    ENERGY = 0  # (∫ u̇ᵀMu̇ + uᵀKu dt)^(1/2)
    DISPLACEMENT = 1  # (∫ uᵀMu dt)^(1/2)


# The terms of the norms' squares: (norm, matrix, order of the derivative).
NORM_TERMS = ((Norm.ENERGY, STIFFNESS, 0), (Norm.ENERGY, MASS, 1), (Norm.DISPLACEMENT, MASS, 0))


class Motion(Protocol):
    """The functions of time, as z = ẏ + iωy for each mode's amplitude y. `Duhamel` is one."""

    @property
    def omega(self) -> Array:
        """The modes' frequencies, all above zero."""

    @property
    def forcings(self) -> Sequence[Forcing]:
        """The signals that drive it. They say where a time mesh wants nodes."""

    @property
    def initial(self) -> Array:
        """z at the start."""

    def __getitem__(self, modes: slice) -> Self: ...

    def __call__(self, times: Array) -> Array:
        """Return z at increasing times, with shape (times, modes)."""

    def with_acceleration(self, times: Array) -> tuple[Array, Array]:
        """Return z and ÿ at increasing times. Impulses do not show in ÿ."""

    def moments(self, nodes: Array, degree: int) -> Moments:
        """Project z on the cells between `nodes`."""

    def ringing(self, times: Array) -> Array:
        """Return the square of the free oscillation in z that is far faster than the signals."""


@dataclass(frozen=True, eq=False)
class Evolution:
    """u(t) = the lifts' part + Σₖ modeₖ yₖ(t), with modeₖ = basis × rotation[:, k].

    The modes live on the `free` entries. They are orthonormal in M, and in K they are orthogonal,
    with the squares ω². That is all that the projection in time needs: under damping they need not
    move independently. A *state* holds y and ẏ, with shape (2, times, modes).
    """

    comm: MPI.Intracomm
    span: tuple[float, float]  # the times that it covers
    free: Array
    basis: Basis
    rotation: Array
    motion: Motion
    lifts: Lifts
    coupling: Array  # (2, lifts, modes): the products of lifts and modes, by STIFFNESS and MASS

    @property
    def omega(self) -> Array:
        return self.motion.omega

    @property
    def rigid(self) -> Array:
        """Marks the modes whose frequency the method took for zero: they turn by `RIGID_PHASE`."""
        return self.omega * (self.span[1] - self.span[0]) < 2 * RIGID_PHASE

    def static_shares(self) -> Array:
        """Return (lifts, modes): how much of each mode a lift holds, beside its static response.

        So y + signals × these is the motion relative to that response, whatever the shift was.
        """
        return np.where(self.rigid, 0.0, self.coupling[STIFFNESS] / self.omega**2)

    def batches(self, size: int = BATCH) -> Iterator[Motion]:
        """Yield this rank's share of the modes, at most `size` at a time."""
        own = parallel.share(self.omega.size, self.comm)
        for start in range(own.start, own.stop, size):
            yield self.motion[start : min(start + size, own.stop)]

    def state(self, times: Array) -> Array:
        """Return the state at increasing times. Collective."""
        parts = [np.empty((times.size, 0)), *(batch(times) for batch in self.batches())]
        z = parallel.gather(self.comm, np.hstack(parts), axis=1)
        return np.array([z.imag / self.omega, z.real])

    def modal_squares(self, state: Array) -> Array:
        """Return each mode's part in the integrands of the two norms, without the lifts."""
        return np.array([(self.omega * state[0]) ** 2 + state[1] ** 2, state[0] ** 2])

    def squares(self, times: Array, state: Array) -> Array:
        """Return the integrands (2, times) of the two norms of u."""
        strain, kinetic, displacement = self.terms(state, self.lifts.at(times))
        return np.maximum([strain + kinetic, displacement], 0.0)

    def terms(self, state: Array, signals: Array) -> Array:
        """Return the `NORM_TERMS` by time, from the factors of the modes and of the lifts."""
        terms = []
        for _, matrix, order in NORM_TERMS:
            modal = state[order] * self.omega if matrix == STIFFNESS else state[order]
            mixed = state[order] @ self.coupling[matrix].T
            own = signals[order] @ self.lifts.gram[matrix]
            terms.append((modal**2).sum(axis=1) + ((2 * mixed + own) * signals[order]).sum(axis=1))
        return np.array(terms)

    def vectors(self, amplitudes: Array, signals: Array) -> Array:
        """Return this rank's entries of u, from rows of the modes' and the lifts' factors."""
        vectors = signals @ self.lifts.vectors
        vectors[:, self.free] += self.basis.combine(amplitudes @ self.rotation.T)
        return vectors


class Size(NamedTuple):
    """The norms of a solution and of its parts, by `Norm`."""

    norm: Array
    change: Array  # without its mean over time
    motion: Array  # and without its rigid part
    stillness: Array  # a motion that only the data's rounding explains


@dataclass(frozen=True, eq=False)
class Estimate:
    """How good an evolution is. The arrays are indexed by `Norm`."""

    work: int  # the steps so far: a Krylov basis's modes, or a series' terms
    error: Array  # that more work would remove
    final: Array  # the same, were it all the time as it is at T
    round_off: Array  # that more work would not remove
    floor: Array  # the least `error` that can be told from zero
    size: Size
    drift: Array = field(default_factory=lambda: np.zeros(2))  # more round-off, of rigid modes
    obstacle: tuple[str, str] | None = None  # a cause of its own for a miss, and the remedy

    @property
    def is_at_rest(self) -> bool:
        """Tell whether the motion is only round-off, whatever a rigid part may do."""
        return bool((self.size.motion + self.error <= self.size.stillness + self.floor).all())

    @property
    def scale(self) -> Array:
        """What a tolerance is relative to: a small motion, and the norm where that is half motion.

        Every wave has a mean over a short run, which is no reason for more work.
        """
        norm, motion = self.size.norm, self.size.motion
        if self.is_at_rest:
            return norm
        return np.minimum(norm, motion * (1 + 2 * motion / np.maximum(norm, TINY)))


@dataclass(frozen=True)
class Scope:
    """How far a method can go, in the units of `Estimate.work`."""

    unknowns: int  # with so many it is exact
    capacity: int  # so many fit the memory
    width: int  # so many are one step for each load
    is_saturated: bool = False  # the capacity ends where a band holds every mode, not the memory
    has_kinks: bool = False  # those of a record hold it back, whatever its rate has been so far


class Goal(Protocol):
    """Tells a method what to aim at, and when to stop."""

    @property
    def norm(self) -> Norm: ...

    @property
    def tol(self) -> float:
        """The relative error that the evolution may leave: its share of the user's tolerance."""

    @property
    def finest(self) -> float:
        """The tolerance to be ready for, in case a later call asks for more."""

    @property
    def settled_tol(self) -> float:
        """The relative error of the displacement that will do for a record, or zero."""

    @property
    def memory(self) -> float:
        """The bytes for the evolution, over all ranks."""

    @property
    def one_window(self) -> bool:
        """Whether one evolution must cover all times."""

    def may_stop(
        self, evolutions: Sequence[Evolution], estimates: Sequence[Estimate], scope: Scope
    ) -> bool:
        """Tell whether more work is needless or hopeless. The last estimate is theirs."""


Evolved = tuple[list[Evolution], Estimate]  # the evolutions cover consecutive windows of time


@dataclass(frozen=True, order=True)
class Cost:
    """A method's forecast. Any that suits a system goes before one that has a `drawback`.

    The seconds are those of one core of the machine in the benchmarks. Only their ratios matter.
    """

    SUITS: ClassVar = 0
    MAY_MISS: ClassVar = 1  # the tolerance, for lack of memory
    MAY_REFUSE: ClassVar = 2  # the system, likewise

    drawback: int
    seconds: float


class Method(Protocol):
    """A way to evolve one system. All is collective."""

    @staticmethod
    def cost(system: System, goal: Goal) -> Cost | None:
        """Forecast the cost, or return None if the method does not take the system."""

    def __init__(self, system: System, workspace: "Workspace", progress: Progress) -> None: ...

    def evolve(self, goal: Goal) -> Evolved | None:
        """Work until the goal says stop, or the memory is used up. A later call goes on.

        None gives way to the next method.
        """
