"""Solve on one mesh, in V and in richer spaces, and estimate the whole error."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dolfinx import fem
from dolfinx.mesh import MeshTags

from tmu_fem.adapt import spaces
from tmu_fem.adapt.comparison import Comparison, has_layer
from tmu_fem.adapt.confirmation import finer_mesh
from tmu_fem.adapt.estimate import spatial_error
from tmu_fem.adapt.marking import cell_count, cell_sizes
from tmu_fem.algebra import linear_solver
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.sources import DrivenBoundary
from tmu_fem.results.solution import MeshStep, WaveSolution
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.space.elements import unknowns
from tmu_fem.space.refinement.tagged_mesh import Descendant
from tmu_fem.wave.options import Options
from tmu_fem.wave.steps import Store, solve

TRUSTED = 0.2  # the relative error up to which the estimate holds
BLURRED = 0.5  # of the distance: errors of the two solves that hide it
SHARP = 0.25  # of the distance: the tolerance with which they are repeated
COSTLY_MODES, FIRST_LOOK = 100, 1e-3  # with so many and no tol, the richer solve starts with that
ROUND_OFF = 100  # times the rounding of u: what the solves may make of it
GRADED, LARGEST_FACTOR = 8, 300_000  # the largest cell over the smallest; unknowns, in about 2 GB
ALL_WRONG = 10.0  # a relative error beyond which the number tells nothing

_RICHER = "a richer space, to estimate the error"


class Trial:
    """The solution on one mesh, with its errors. All is collective.

    Attributes:
        complaint: of either solve, if it missed its own tolerance.
        first_complaint: of the solve in V, at the tolerance that `run` was given.
        warnings: all others from building and solving in V, which matter on the last mesh only.
        is_blind: even the richer space misses a source, or all data.
        is_blurred: the errors of the two solves are not small beside their distance.
        is_round_off: that distance is rounding.
        is_at_rest: so is the solution itself.
        spatial: the error of V, in which a steady state counts only as much as the motion.
        with_steady_state: the factor by which the whole error of V is larger.
    """

    def __init__(
        self, build: spaces.Build, V: fem.FunctionSpace, tags: tuple[MeshTags, ...]
    ) -> None:
        self._build, self.V, self.tags = build, V, tags
        with _recorded() as self._from_build:
            self.problem = spaces.built(build, V, tags)
        self.is_blind = self.is_blurred = self.is_round_off = self.is_at_rest = False
        self._is_confirmed, self._blur = False, 0.0

    def run(self, options: Options, finest: float, status: Progress) -> None:
        """Solve to `options.tol`, and again down to `finest` while that blurs the estimate."""
        self.options, self._status, self._heading = options, status, status.heading
        self._finest, norm = finest, options.norm
        same = Descendant.itself(self.V.mesh, self.tags)
        richer = self._richer(same)
        self._W = richer.V
        self.first_complaint, accuracy = self._solve(), options.tol
        if accuracy is None and self.solution.modes >= COSTLY_MODES:
            accuracy = max(FIRST_LOOK, self.solution.error / (SHARP * self.scale))
        rich = self._solve_richer(richer, accuracy)
        with ExitStack() as cleanup:
            comparison = Comparison(self.V, richer, same, cleanup)
            while True:
                distance, samples = self._compare(comparison, rich)
                size, accuracy = max(self.scale, rich._scale), accuracy or math.inf
                if not self.is_blurred or self.complaint or self.is_at_rest or accuracy <= finest:
                    break
                accuracy = max(SHARP * min(distance / size, accuracy), finest)
                del rich
                if self.solution.error > accuracy * size / 2:
                    self.options = options._replace(tol=accuracy)
                    del self.solution
                    self._solve()
                rich = self._solve_richer(richer, accuracy)
        self.is_blind |= not rich.norm and _has_functions(richer)
        found = comparison.diagonals, distance, self._blur, samples
        self.spatial = spatial_error(self.problem, richer, *found, norm)

    def confirm(self, matters: bool) -> None:
        """Measure the error anew, with one degree more on a finer mesh, if that is worth it.

        Unless it `matters`, that is only where it is cheap.
        """
        if self._is_confirmed or self.is_at_rest:
            return
        self._is_confirmed = True
        matters &= not (self.is_blurred or self.is_round_off)
        finer = finer_mesh(self._W, self.tags, self.spatial, self.solution.modes, matters)
        if finer is None:
            return
        before = self.reference
        richer, share = self._richer(finer), self.spatial.total / self.scale
        accuracy = max(SHARP * min(share, 1.0), self._finest)
        rich = self._solve_richer(richer, accuracy)
        spaces.check_same_problem(before, rich.norm, rich.error)
        with ExitStack() as cleanup:
            distance, _ = self._compare(Comparison(self.V, richer, finer, cleanup), rich)
        distance = math.sqrt(max(distance**2 - self._blur**2, 0.0))
        if not self.is_blurred or distance > self.spatial.guess:
            self.spatial = self.spatial.measured(distance, cell_count(self.V.mesh))

    @property
    def scale(self) -> float:
        """The size of the motion, to which the tolerance is relative."""
        return max(self.solution._scale, TINY)

    @property
    def step(self) -> MeshStep:
        """The errors and the size of the motion, which steer the refinement."""
        return self._step(self.spatial.total, self.scale)

    @property
    def whole(self) -> MeshStep:
        """The same of the whole solution, which users get."""
        return self._step(self.with_steady_state * self.spatial.total, self.solution.norm)

    def _step(self, spatial: float, norm: float) -> MeshStep:
        error = math.hypot(self.solution.error, spatial)
        return MeshStep(unknowns(self.V), error, norm, spatial)

    @property
    def reference(self) -> MeshStep | None:
        """The step, if the norm on a finer mesh must agree with it."""
        is_fixed = not (self.is_blind or has_layer(self.problem))
        return self.whole if is_fixed and relative(self.step) <= TRUSTED else None

    def _compare(self, comparison: Comparison, rich: WaveSolution) -> tuple[float, Array]:
        """Return what the comparison does, and note how much that distance means."""
        share = min(rich._scale / max(rich.norm, TINY), 1.0)
        found = comparison(self.solution._windows, rich._windows, self.options.norm, share)
        distance, samples = found.of_motion, found.samples
        self.with_steady_state = found.whole / distance if distance else 1.0
        blur = math.hypot(self.solution.error, rich.error)
        self.is_blurred = blur > BLURRED * distance
        self._blur = blur * self.is_blurred
        noise = max(ROUND_OFF * found.rounding, TINY)
        self.is_round_off = distance <= noise
        self.is_at_rest = max(self.solution.norm, rich.norm) <= noise
        return distance, samples

    def _richer(self, finer: Descendant) -> WaveProblem:
        with _recorded(), spaces.blaming_build(_RICHER):
            richer = spaces.built(self._build, spaces.raised(self.V, finer.mesh), finer.tags)
        return spaces.with_finer_rules(richer, self.problem)

    def _solve(self) -> str | None:
        with _recorded() as caught:
            self.solution, self.complaint = self._solved(self.problem, self.options.tol)
        self.warnings = self._from_build + caught
        return self.complaint

    def _solve_richer(self, richer: WaveProblem, tol: float | None) -> WaveSolution:
        with _recorded() as caught, spaces.blaming_build(_RICHER):
            rich, complaint = self._solved(richer, tol)
        self.complaint = self.complaint or complaint
        missed = [warning for warning in caught if "problem.sources[" in str(warning.message)]
        self.is_blind = bool(self.V.mesh.comm.allreduce(len(missed)))
        return rich

    def _solved(self, problem: WaveProblem, tol: float | None) -> tuple[WaveSolution, str | None]:
        purpose = "" if problem is self.problem else "estimate with "
        self._status.heading = f"{self._heading}{purpose}{unknowns(problem.V):,} unknowns: "
        self._status("assembling")
        solver = self.options.petsc_options or _solver_for(problem.V)
        options = self.options._replace(tol=tol, petsc_options=solver)
        with ExitStack() as cleanup:
            return solve(problem, options, Store(problem.V, cleanup, single=True), self._status)


def relative(step: MeshStep) -> float:
    return min(step.error / max(step.norm, TINY), ALL_WRONG)


def _solver_for(V: fem.FunctionSpace) -> linear_solver.Options | None:
    """Ask for a factor on a graded 3D mesh, where iterations are slow and the factor is small."""
    if V.mesh.topology.dim < 3 or unknowns(V) > LARGEST_FACTOR:
        return None
    smallest, largest = cell_sizes(V.mesh)
    return linear_solver.cholesky(V.mesh.comm.size, None) if largest > GRADED * smallest else None


def _has_functions(problem: WaveProblem) -> bool:
    """Tell whether there are data that the user may have interpolated, and so lost."""
    driven = any(isinstance(source, DrivenBoundary) for source in problem.sources)
    return driven or any(isinstance(field, fem.Function) for field in (problem.u0, problem.v0))


@contextmanager
def _recorded() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
