"""The Krylov method: grow a basis until it holds the solution.

The process is Lanczos's, or Arnoldi's if the damping couples the modes.

The error of a basis is estimated by its distance from a larger one, both solved exactly in
time. The smaller one is kept, so the estimate is of the solution that users get.
"""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmu_fem.algebra.basis import BLOCK
from tmu_fem.evolution.frequency import HIGHEST, LOWEST, first_frequency
from tmu_fem.evolution.interface import (
    UNDER_WAY,
    Cost,
    Estimate,
    Evolution,
    Evolved,
    Goal,
    Norm,
    Scope,
)
from tmu_fem.evolution.krylov import shift
from tmu_fem.evolution.krylov.arnoldi import Arnoldi, pencil_of
from tmu_fem.evolution.krylov.cost import cost
from tmu_fem.evolution.krylov.lanczos import NOTHING, Lanczos
from tmu_fem.evolution.krylov.process import Process
from tmu_fem.evolution.krylov.ritz import BALANCED, Ritz
from tmu_fem.evolution.lifts import Lifted
from tmu_fem.evolution.sample_times import SampleTimes
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.size import Sampled, size_of
from tmu_fem.evolution.system import System
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime.checks import EPS, TINY, Array
from tmu_fem.runtime.kept import digest
from tmu_fem.runtime.progress import Progress

LEAST_GROWTH, STEPS_PER_LOAD = 8, 3  # vectors: fewer would tell too little of the error
FIRST_COUPLED = 16  # a lossy region may fill fewer with its creep, and hide what rings outside
GROWTH_IF_FAR, GROWTH_IF_NEAR = 0.25, 0.1  # of the basis, so that little of it is in vain
DRIFT = 1e-4  # of the tolerance: how far the basis may be from orthonormal
LEAST_DRIFT, MOST_DRIFT = 1e-13, 1e-8  # from round-off to √ε, up to which Lanczos is exact
SOLVE_ERROR, FINEST_SOLVE = 0.1, 1e-12  # an iterative solve's rtol: of the drift, and at least
SMALL_SHARE = 0.01  # of the solution: a motion below that is worth a new start with more digits
NEGLIGIBLE = 0.03  # of the tolerance: round-off that is not worth correcting the solves
LIMITING = 0.3  # and round-off that is worth a new start
RESOLUTION = 1e-14  # of a state, for each radian of √σ T: differences below that are noise
MOST_MOVES = 5  # of the shift, so that it cannot go back and forth
SQUARES = 6  # matrices of the basis's size on each rank: two for each stage that is alive
COUPLED_SQUARES = 50  # the same with coupled modes, whose state is twice as long, and complex
BYTES_PER_CUBE = 4  # m coupled modes take time like m³, which this limits: 1,000 in 4 GB
WORK_VECTORS = 6  # for each load
UNDERFLOW = 1e-140  # of a norm: its square has lost its digits


class _Stage(NamedTuple):
    ritz: Ritz
    state: Array  # at the sample times


class Krylov:
    """A `Method` whose cost follows the number of modes that the data excite."""

    _nothing, _no_resultant = NOTHING, BALANCED  # what it drops of a vector, and of a load

    @staticmethod
    def cost(system: System, goal: Goal) -> Cost | None:
        return cost(system, goal)

    def __init__(self, system: System, workspace: Workspace, progress: Progress) -> None:
        self._system, self._workspace, self._progress = system, workspace, progress
        self._solver, self._places = workspace.solver, workspace.places(Krylov)
        self._frequencies: list[float] = []  # each √σ that was asked for
        self._estimates: list[Estimate] = []  # since the last start
        self._pencil = pencil_of(system, self._places["pencil"])

    def evolve(self, goal: Goal) -> Evolved:
        if not self._frequencies:
            guess = first_frequency(self._system)
            self._lessons = self._workspace.lessons(self._system, goal, guess)
            self._start(
                self._lessons.frequency, goal, int(self._lessons.work / (1 + GROWTH_IF_NEAR))
            )
        while not self._is_done(goal) and self._grow(goal):
            frequency = self._compare(goal)
            is_coarse = self._needs_more_digits(goal)
            if (is_rounded := self._needs_corrected_solves(goal)) or is_coarse:
                self._lessons.accurate |= is_rounded
                self._start(self._frequencies.pop(), goal)
            elif better := self._better_frequency(frequency, goal):
                self._start(better, goal)
        kept = self._kept.ritz.evolution
        # To settle takes a rate of convergence, which is measured from half the size.
        is_met = self._relative_error(goal) <= goal.tol
        self._lessons.work = kept.omega.size // (1 if is_met else 2)
        return [replace(kept, basis=kept.basis.head(kept.omega.size))], self._estimates[-1]

    def _start(self, frequency: float, goal: Goal, size: int = 0) -> None:
        """Begin with the first `size` vectors of a basis with the shift `frequency`²."""
        system, n = self._system, self._system.matrices.size
        self._progress(f"factorising {n:,} unknowns")
        self._frequencies.append(frequency)
        solver, pencil, drift = self._solver, self._pencil, self._drift(goal)
        self._lessons.frequency, solver.corrected = frequency, self._lessons.accurate
        solver.set_shift(frequency**2, self._rtol(drift), pencil)
        self._lifted = lifted = Lifted(system, solver, pencil.drag(solver.shift) if pencil else 0.0)
        self._process, self._size = self._process_for(lifted, drift), 0
        self._estimates = []
        most = capacity(system, goal.memory, self._process.width, self._copies)
        self._scope = Scope(n, max(most, 2 * self._least_growth), self._process.width)
        self._extend(min(size, self._scope.capacity // 2), goal)
        forcings = [term.forcing for term in lifted.terms]
        self._samples = SampleTimes.of(forcings, system.T, system.fastest_decay)
        self._kept = self._latest = self._stage(goal)

    def _rtol(self, drift: float) -> float:
        return max(SOLVE_ERROR * drift, FINEST_SOLVE)

    def _process_for(self, lifted: Lifted, drift: float) -> Process:
        """A basis does not depend on the signals, so that of an earlier solve may serve."""
        solver, pencil, matrices = self._solver, self._pencil, self._system.matrices
        start = solver, lifted.terms, drift, self._nothing
        kicks = [term.forcing.kicks for term in lifted.terms]
        vectors = digest(kicks, *(term.vector for term in lifted.terms))
        key = vectors, solver.shift, solver.corrected, pencil, drift, self._nothing

        def make(_: ExitStack) -> Process:
            return Arnoldi(pencil, *start) if pencil else Lanczos(matrices, *start)

        return self._places["basis"].get(key, make)

    @property
    def _is_complete(self) -> bool:
        return self._process.exhausted and self._size == self._process.basis.size

    @property
    def _least_growth(self) -> int:
        is_early = self._pencil is not None and self._size <= FIRST_COUPLED
        return max(
            FIRST_COUPLED if is_early else LEAST_GROWTH, STEPS_PER_LOAD * self._process.width
        )

    def _is_done(self, goal: Goal) -> bool:
        if not self._estimates:
            return False
        kept = self._kept.ritz.evolution
        return self._is_complete or goal.may_stop([kept], self._estimates, self._scope)

    def _grow(self, goal: Goal) -> bool:
        """Add vectors, unless the memory has no room for enough to tell the error."""
        size = self._size
        more = max(self._least_growth, int(size * self._growth(goal)))
        target = min(size + more, self._scope.capacity)
        if size and 2 * (target - size) < more and target < self._scope.unknowns:
            return False
        self._extend(target, goal)
        return True

    @property
    def _copies(self) -> int:
        """The vectors that memory must hold for each of the basis."""
        return 1

    def _growth(self, goal: Goal) -> float:
        is_near = self._relative_error(goal) < UNDER_WAY or not self._estimates
        # Coupled modes cost far more to compare than to add.
        return GROWTH_IF_NEAR if is_near and not self._pencil else GROWTH_IF_FAR

    def _extend(self, target: int, goal: Goal) -> None:
        process, error = self._process, self._relative_error(goal)
        known = f"{error:.1e}" if np.isfinite(error) else "not yet known"
        while process.basis.size < target and not process.exhausted:
            process.step()
            self._progress(f"{process.basis.size} modes, error {known}, wanted {goal.tol:.1e}")
        self._size = min(target, process.basis.size)

    def _stage(self, goal: Goal) -> _Stage:
        negligible = NEGLIGIBLE * goal.tol * self._lessons.strictness
        parts = self._system, self._solver, self._lifted, self._process
        ritz = Ritz(*parts, self._size, negligible, self._no_resultant)
        return _Stage(ritz, ritz.evolution.state(self._samples.times))

    def _compare(self, goal: Goal) -> float:
        """Measure the last stage against a new one. Return the median frequency of its error."""
        small, large, samples = self._latest, self._stage(goal), self._samples
        evolution, system = large.ritz.evolution, self._system
        in_basis = small.state @ small.ritz.evolution.rotation.T
        errors = evolution.modal_squares(large.state - large.ritz.from_basis(in_basis))
        modal = samples.norms(evolution.modal_squares(large.state).sum(axis=2))
        size = size_of(system, [Sampled(evolution, *samples, large.state)])
        overflows = not np.isfinite(errors.sum() + size.norm.sum())
        if overflows or (modal[Norm.ENERGY] < UNDERFLOW and large.state.any()):
            raise ValueError("the energy overflows or underflows; rescale the problem")

        self._kept, self._latest = small, large
        by_frequency = np.cumsum(np.append(0.0, samples.weights @ errors[goal.norm]))
        median = np.append(0.0, evolution.omega)[
            np.searchsorted(by_frequency, by_frequency[-1] / 2)
        ]
        if self._is_complete:
            self._kept, errors = large, np.zeros(errors.shape)
        phase = min(np.sqrt(self._solver.shift) * system.T, HIGHEST)
        error = samples.norms(errors.sum(axis=2))
        # To detune the modes costs another stage, and in vain while the error is far larger.
        allowed = np.maximum(goal.tol * size.motion, error / NEGLIGIBLE)
        rounded, rigid = self._round_off(large, allowed) + self._noise(large), large.ritz.rigid
        estimate = Estimate(
            work=self._kept.ritz.evolution.omega.size,
            error=error,
            final=np.sqrt(system.T * errors[:, -1].sum(axis=1)),
            round_off=np.sqrt(rounded @ ~rigid),
            floor=RESOLUTION * (LOWEST + phase) * modal + system.noise,
            size=size,
            drift=np.sqrt(rounded @ rigid),
        )
        # Unlike a global sum, each rank's own products may differ in the last bit.
        estimate, median = evolution.comm.bcast((estimate, float(median)))
        self._estimates.append(estimate)
        return median

    def _round_off(self, stage: _Stage, allowed: Array) -> Array:
        """Return the squared effect (2, modes) of the doubt: a cheap bound, if that is small."""
        evolution, (times, weights) = stage.ritz.evolution, self._samples
        bound = weights @ evolution.modal_squares(stage.state) * stage.ritz.phases() ** 2
        if evolution.comm.bcast((np.sqrt(bound.sum(axis=1)) <= NEGLIGIBLE**2 * allowed).all()):
            return bound
        return weights @ evolution.modal_squares(stage.ritz.detuned().state(times) - stage.state)

    def _noise(self, stage: _Stage) -> Array | float:
        """Return what the conditioning of coupled modes costs, likewise."""
        if (noise := stage.ritz.noise(self._samples.times)) is None:
            return 0.0
        return self._samples.weights @ stage.ritz.evolution.modal_squares(noise)

    def _relative_error(self, goal: Goal) -> float:
        if not self._estimates or not self._estimates[-1].scale[goal.norm]:
            return np.inf
        return self._estimates[-1].error[goal.norm] / self._estimates[-1].scale[goal.norm]

    def _needs_more_digits(self, goal: Goal) -> bool:
        """Note a motion so small a share of the solution that the basis is too coarse for it."""
        last, before = self._estimates[-1], self._drift(goal)
        share = (last.scale + last.error)[goal.norm] / max(self._blurred(last)[goal.norm], TINY)
        if last.is_at_rest or not 0 < share < SMALL_SHARE * self._lessons.strictness:
            return False
        self._lessons.strictness = share
        return self._drift(goal) < SMALL_SHARE * before

    def _blurred(self, estimate: Estimate) -> Array:
        """Return the norms of which the basis's drift blurs a share."""
        return estimate.size.norm

    def _drift(self, goal: Goal) -> float:
        return float(
            np.clip(DRIFT * goal.finest * self._lessons.strictness, LEAST_DRIFT, MOST_DRIFT)
        )

    def _needs_corrected_solves(self, goal: Goal) -> bool:
        """Tell whether the rounding of K or C moves the slowest mode by enough to matter."""
        phase = phase_of_rounding(self._system, self._solver, self._latest.ritz.evolution)
        return (
            not self._solver.corrected and phase > NEGLIGIBLE * goal.tol * self._lessons.strictness
        )

    def _better_frequency(self, of_error: float, goal: Goal) -> float | None:
        """Return a √σ that is worth a new start, or None."""
        last, k, process = self._estimates[-1], goal.norm, self._process
        if len(self._frequencies) > MOST_MOVES:
            return None
        if last.round_off[k] > max(last.error[k] / 2, LIMITING * goal.tol * last.scale[k]) > 0:
            round_off = last.round_off[k] / max(last.scale[k], TINY)
            better = shift.balanced_frequency(self._frequencies[-1], round_off, self._system)
        else:
            excess = self._relative_error(goal) / goal.tol
            better = shift.next_frequency(
                self._frequencies, of_error, excess, self._size, process.width, self._system
            )
        return better if better and self._solver.would_change(better**2) else None


def capacity(system: System, memory: float, width: int, copies: int = 1) -> int:
    """Return the m for which m vectors, the work space of `width` loads and m × m matrices fit."""
    n, is_coupled = system.matrices.size, system.damping.matrix is not None
    floats = max(memory / 8 - n * min(WORK_VECTORS * width + BLOCK, n), 0.0)
    squares = (COUPLED_SQUARES if is_coupled else SQUARES) * system.matrices.comm.size
    m = (np.sqrt((copies * n) ** 2 + 4 * squares * floats) - copies * n) / (2 * squares)
    return int(min(m, np.cbrt(memory / BYTES_PER_CUBE)) if is_coupled else m)


def phase_of_rounding(system: System, solver: ShiftedSolver, evolution: Evolution) -> float:
    """Return how far the rounding of K and C may move the slowest mode's phase."""
    slowest = max(evolution.omega.min(initial=np.inf), 1 / system.T)
    of_damping = EPS * system.fastest_coupling if system.damping.viscous else 0.0
    rates, memory = system.damping.of_modes(evolution.omega), system.T
    if rates is not None and rates.size and rates.min() > 0 and not system.extra:
        memory = min(memory, 2 / rates.min() + 2 / slowest)  # a damped mode forgets its phase
    return (solver.rounding / slowest + of_damping) * memory / 2
