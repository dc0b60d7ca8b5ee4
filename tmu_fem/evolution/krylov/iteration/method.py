"""The method for a system with a further term b(t, u, u̇).

A pass solves the whole problem in a basis. Its residual then adds directions to the basis, and the
next pass is finer in time too. The distance between two passes so holds the errors of the basis, of
the windows and of the iteration, as the problem itself has amplified them. The later one is kept.

Both may have missed a brief contact, so the last is probed, and so is one that came no nearer. If
that finds one, the passes go on, and probe each window as they make it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.frequency import LOWEST, first_frequency
from tmu_fem.evolution.interface import Cost, Estimate, Evolution, Evolved, Goal, Norm, Scope
from tmu_fem.evolution.krylov.arnoldi import pencil_of
from tmu_fem.evolution.krylov.iteration.galerkin import Galerkin
from tmu_fem.evolution.krylov.iteration.modes import Modes
from tmu_fem.evolution.krylov.iteration.residual import Residual
from tmu_fem.evolution.krylov.iteration.windows import HUGE, Aim, Failure, Pass
from tmu_fem.evolution.krylov.method import NEGLIGIBLE, RESOLUTION, capacity, phase_of_rounding
from tmu_fem.evolution.krylov.ritz import Ritz
from tmu_fem.evolution.lifts import Lifted
from tmu_fem.evolution.sample_times import SampleTimes
from tmu_fem.evolution.size import Sampled, size_of
from tmu_fem.evolution.system import System
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra.panels import POINTS

FIRST_MODES, LEAST_GROWTH = 24, 16  # a pass costs as much with fewer
GROWTH_IF_FAR, GROWTH_IF_NEAR = 1.0, 0.3  # of the basis: a pass is dear beside a vector
NEAR = 10  # times the tolerance: an error from which the next pass is likely to be the last
SUMS = 32  # of the residual
FIRST_ACCURACY, FINEST = 1e-2, 1e-14  # of a pass in time
BELOW_BASIS, BELOW_TOL = 0.03, 0.1  # of the residual, and of the tolerance: what time may add
FINER, FINEST_STEP = 0.3, 1e-3  # from one pass to the next: at least, and at most
STALLED = 0.5  # of the last distance: passes that stay farther apart may see different contacts
FIRST_SIZE = 1e-2  # of the motion without b: what a pass holds a faint start to
LEAST_MOTION = 1e-8  # of what the modes hold: a pass is held to no smaller motion
SAME_TIME, MOST_FAILURES = 0.02, 4  # failures so near each other, or so many, are not the basis's
COPIES = 6  # of the windows' series, in two passes, their probes and their evolutions


class _Stage(NamedTuple):
    ritz: Ritz
    evolution: Evolution
    state: Array  # at the sample times


class Iterated:
    """The one `Method` that takes a further term."""

    @staticmethod
    def cost(system: System, goal: Goal) -> Cost | None:
        return Cost(Cost.SUITS, 0.0) if system.extra and system.damping.is_viscous else None

    def __init__(self, system: System, workspace: Workspace, progress: Progress) -> None:
        assert system.extra is not None
        self._system, self._extra = system, system.extra
        self._solver, self._progress = workspace.solver, progress
        self._pencil = pencil_of(system, workspace.places(Iterated)["pencil"])
        self._estimates: list[Estimate] = []
        self._failures: list[float] = []  # the times at which the last passes ended early
        self._stage: _Stage | None = None
        self._pass: Pass | None = None

    def evolve(self, goal: Goal) -> Evolved:
        if self._pass is None:
            self._start(goal)
        while self._stage is None or not self._is_done(goal) or self._start_probing(goal):
            self._solve(goal)
            if self._has_stalled(goal) and not self._is_done(goal):
                self._start_probing(goal)
        kept, estimate = self._stage.evolution, self._estimates[-1]
        return [replace(kept, basis=kept.basis.head(kept.omega.size))], estimate

    def _start(self, goal: Goal, corrected: bool = False) -> None:
        system, solver, pencil = self._system, self._solver, self._pencil
        n = system.matrices.size
        self._progress(f"factorising {n:,} unknowns")
        solver.corrected = corrected
        solver.set_shift(first_frequency(system) ** 2, 1e-12, pencil)
        self._lifted = Lifted(system, solver, pencil.drag(solver.shift) if pencil else 0.0)
        at_start = self._extra(0.0, system.u0, system.v0)[system.matrices.free]
        if system.matrices.comm.allreduce(not np.isfinite(at_start).all()):
            raise ValueError("extra is NaN or infinite for the initial data, at t = 0")
        self._process = process = Galerkin(system, solver, self._lifted, at_start)
        first = max(FIRST_MODES, 2 * process.width)
        most = capacity(system, goal.memory, max(process.width, SUMS))
        self._scope = Scope(n, max(most, first + LEAST_GROWTH), 1)
        self._extend(first)
        linear = self._ritz(goal).evolution
        if not corrected and phase_of_rounding(system, solver, linear) > NEGLIGIBLE * goal.tol:
            return self._start(goal, corrected=True)
        forcings = [term.forcing for term in self._lifted.terms]
        self._samples = samples = SampleTimes.of(forcings, system.T, system.fastest_decay)
        motion = size_of(system, [Sampled(linear, *samples, linear.state(samples.times))]).motion
        size, noise = np.array([FIRST_SIZE * motion, system.noise]) / np.sqrt(system.T)
        self._aim = system.matrices.comm.bcast(
            Aim(np.full(2, FIRST_ACCURACY), size, size, np.ones(2), noise)
        )
        self._residual: Residual | None = None

    def _is_done(self, goal: Goal) -> bool:
        if self._stage is None or self._failures or not self._estimates:
            return False
        last = self._estimates[-1]
        if goal.may_stop([self._stage.evolution], self._estimates, self._scope):
            return True
        is_full = self._scope.unknowns > self._scope.capacity <= last.work
        return is_full or self._aim.accuracy[goal.norm] <= FINEST

    def _has_stalled(self, goal: Goal) -> bool:
        errors = [estimate.error[goal.norm] for estimate in self._estimates[-2:]]
        return not self._failures and len(errors) == 2 and errors[1] > STALLED * errors[0]

    def _start_probing(self, goal: Goal) -> bool:
        """Do so if the last pass has missed a part of b, and tell whether it has."""
        assert self._pass is not None
        needed = BELOW_TOL * goal.tol
        if self._aim.probed_to is not None or not self._pass.has_missed(needed):
            return False
        # The distances so far are void, and so is the finer accuracy that they asked for.
        accuracy = np.maximum(self._aim.accuracy, needed / FINER)
        self._aim = self._aim._replace(accuracy=accuracy, probed_to=needed)
        self._stage, self._estimates = None, []
        return True

    def _solve(self, goal: Goal) -> None:
        """Make one more pass, and measure the last against it."""
        system, samples = self._system, self._samples
        if self._residual is not None:
            self._refine(self._residual, goal)
        ritz = self._ritz(goal)
        modes, size = Modes(ritz, self._extra), ritz.evolution.omega.size
        self._residual = Residual(system, self._lifted, ritz.evolution, SUMS)
        most = goal.memory / (8 * COPIES * POINTS * (size + 1) * system.matrices.comm.size)
        self._pass = done = Pass(
            modes, self._aim, self._pass, self._residual, int(most), self._progress
        )
        if done.failure:
            return self._fail(done, goal)
        self._failures = []
        evolution = modes.loaded(done.edges, done.series)
        before, self._stage = self._stage, _Stage(ritz, evolution, evolution.state(samples.times))
        estimate = system.matrices.comm.bcast(self._estimate(before, self._stage, goal))
        modal = samples.norms(evolution.modal_squares(self._stage.state).sum(axis=2))
        scale = np.maximum(estimate.scale, LEAST_MOTION * modal)
        share = np.minimum((scale + TINY) / (modal + TINY), 1.0)
        self._aim = self._aim._replace(size=scale / np.sqrt(system.T), share=share)
        if before is not None:
            self._estimates.append(estimate)

    def _refine(self, residual: Residual, goal: Goal) -> None:
        """Grow the basis by the last pass's residual, and aim lower in time."""
        directions, left = residual.directions(self._solver)
        size, k, accuracy = self._aim.size, goal.norm, self._aim.accuracy
        left = left * size[Norm.ENERGY] / size if size.all() else np.ones(2)
        last = self._estimates[-1] if self._estimates else None
        is_near = last is not None and last.error[k] < NEAR * goal.tol * last.scale[k]
        growth = GROWTH_IF_NEAR if is_near else GROWTH_IF_FAR
        present = self._process.basis.size
        more = max(LEAST_GROWTH, int(growth * present))
        self._process.follow(directions[: more // 2])
        self._extend(min(present + more, self._scope.capacity))

        needed = BELOW_TOL * goal.tol
        if last is not None and last.error[k]:
            # The error of the pass before last, over its accuracy, shows how errors grow.
            gain = BELOW_TOL * goal.tol * last.scale[k] / last.error[k]
            needed = min(needed, max(self._before[k] * gain, FINEST_STEP * accuracy[k]))
        is_complete = self._process.basis.size == self._scope.unknowns
        wanted = np.maximum(BELOW_BASIS * left * (not is_complete), needed)
        self._before: Array = accuracy
        accuracy = np.maximum(np.minimum(wanted, FINER * accuracy), FINEST)
        if k == Norm.DISPLACEMENT:
            accuracy[Norm.ENERGY] = FIRST_ACCURACY
        if self._aim.probed_to is not None:
            self._aim = self._aim._replace(probed_to=BELOW_TOL * goal.tol)
        self._aim = self._aim._replace(accuracy=self._system.matrices.comm.bcast(accuracy))

    def _extend(self, target: int) -> None:
        while self._process.basis.size < target and not self._process.exhausted:
            self._process.step()
            self._progress(f"{self._process.basis.size} modes")

    def _ritz(self, goal: Goal) -> Ritz:
        process, negligible = self._process, NEGLIGIBLE * goal.tol
        return Ritz(
            self._system, self._solver, self._lifted, process, process.basis.size, negligible
        )

    def _fail(self, done: Pass, goal: Goal) -> None:
        """Raise, unless too small a basis may be to blame."""
        time, T, count = float(done.edges[-1]), self._system.T, len(done.iterations)
        if done.failure is Failure.CRAWLS:
            raise ValueError(
                f"the iteration for extra needed {count:,} windows to reach t = {time:.6g}, so "
                f"T = {T:.6g} is past the limit of their number, or of max_memory = "
                f"{goal.memory:.3g} bytes; check the unit of T, smooth the term (such as friction "
                "that sticks), or move a stiff linear part of it into the stiffness or the damping"
            )
        is_again = any(abs(time - other) <= SAME_TIME * time for other in self._failures)
        self._failures.append(time)
        if not is_again and len(self._failures) < MOST_FAILURES:
            return
        if done.failure is Failure.OVERFLOWS:
            raise ValueError(
                f"the solution grows past {HUGE:.0e} by t = {time:.3g}, and its energy would "
                "overflow; check the sign of extra, shorten T, or rescale the problem"
            )
        raise ValueError(
            f"the solution blows up at t = {time:.4g}, or extra is NaN or too abrupt there: "
            "its iteration converges on no window, however short"
        )

    def _estimate(self, small: _Stage | None, large: _Stage, goal: Goal) -> Estimate:
        system, samples, evolution = self._system, self._samples, large.evolution
        squares = evolution.modal_squares(large.state)
        errors = squares.sum(axis=2)
        if small is not None:
            earlier = large.ritz.from_basis(small.state @ small.evolution.rotation.T)
            errors = evolution.modal_squares(large.state - earlier).sum(axis=2)
        rounded = samples.weights @ squares * np.minimum(large.ritz.phases(False), 1.0) ** 2
        if not np.isfinite(errors.sum() + rounded.sum()):
            raise ValueError("the energy overflows or underflows; rescale the problem")
        estimate = Estimate(
            work=evolution.omega.size,
            error=samples.norms(errors),
            final=np.sqrt(system.T * errors[:, -1]),
            round_off=np.sqrt(rounded @ ~large.ritz.rigid),
            floor=RESOLUTION * LOWEST * samples.norms(squares.sum(axis=2)) + system.noise,
            size=size_of(system, [Sampled(evolution, *samples, large.state)]),
            drift=np.sqrt(rounded @ large.ritz.rigid),
        )
        k = goal.norm
        if self._aim.accuracy[k] > FINEST:
            return estimate
        lost = samples.times[np.argmax(system.T * errors[k] > (goal.tol * estimate.scale[k]) ** 2)]
        cause = f"errors that extra makes grow past it by t = {lost:.3g}, even from round-off"
        return replace(estimate, obstacle=(cause, "shorten T, or raise tol"))
