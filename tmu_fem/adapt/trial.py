"""Solve on one mesh, in V and in richer spaces, and estimate the whole error."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dolfinx import fem
from dolfinx.mesh import MeshTags

from tmu_fem.adapt import spaces
from tmu_fem.adapt.comparison import Comparison
from tmu_fem.adapt.estimate import spatial_error
from tmu_fem.adapt.marking import Plan, can_refine, refined
from tmu_fem.checks import TINY
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.sources import DrivenBoundary
from tmu_fem.progress import Progress
from tmu_fem.space.tagged_mesh import Descendant
from tmu_fem.wave.options import Options
from tmu_fem.wave.solution import MeshStep, WaveSolution
from tmu_fem.wave.solve import solve

BLURRED = 0.5  # of the distance: errors of the two solves that hide it
SHARP = 0.2  # of the distance: the tolerance with which they are repeated
ROUND_OFF = 100  # times the rounding of u: what the solves may make of it
DOUBTFUL = 1.1  # times the distance: an estimate that rests on a guess, and is worth measuring
MEASURED = 0.1  # of the error: what the mesh for that may leave of the guess
MORE_CELLS, SPARE_CELLS = 2.0, 100  # that mesh has at most so many times the cells, plus so many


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
    """

    def __init__(
        self, build: spaces.Build, V: fem.FunctionSpace, tags: tuple[MeshTags, ...]
    ) -> None:
        self._build, self.V, self.tags = build, V, tags
        with _recorded() as self._from_build:
            self.problem = spaces.built(build, V, tags)
        self.is_blind = False

    def run(self, options: Options, finest: float, status: Progress) -> None:
        """Solve to `options.tol`, and again down to `finest` while that blurs the estimate."""
        self.options, self._status, self._heading = options, status, status.heading
        norm = options.norm
        same = Descendant.itself(self.V.mesh, self.tags)
        richer = self._richer(same)
        self.first_complaint = self._solve()
        rich = self._solve_richer(richer)
        with ExitStack() as cleanup:
            comparison = Comparison(self.V, richer, same, cleanup)
            while True:
                distance, samples = comparison(self.solution._windows, rich._windows, norm)
                self.is_blurred = math.hypot(self.solution.error, rich.error) > BLURRED * distance
                size = max(self.solution.norm, rich.norm, TINY)
                noise = ROUND_OFF * comparison.rounding(samples, norm)
                self.is_round_off, self.is_at_rest = distance <= noise, size <= max(noise, TINY)
                accuracy = self.options.tol or math.inf
                if not self.is_blurred or self.complaint or self.is_at_rest or accuracy <= finest:
                    break
                accuracy = max(SHARP * min(distance / size, accuracy), finest)
                self.options = options._replace(tol=accuracy)
                del rich, self.solution
                self._solve()
                rich = self._solve_richer(richer)
        self.is_blind |= not rich.norm and _has_functions(richer)
        diagonals = comparison.diagonals
        self.spatial = spatial_error(self.problem, richer, diagonals, distance, samples, norm)

    def confirm(self) -> None:
        """Where one degree more seems to gain little, refine too, and measure the error anew."""
        mesh, spatial = self.V.mesh, self.spatial
        in_doubt = spatial.guess > DOUBTFUL * spatial.distance
        if not in_doubt or self.is_blurred or self.is_round_off or not can_refine(mesh):
            return
        cells = MORE_CELLS * mesh.topology.index_map(mesh.topology.dim).size_global + SPARE_CELLS
        plan = Plan(mesh, 1, spatial._replace(squares=spatial.guessed, built_up=0.0))
        finer = refined(mesh, self.tags, plan.depths(MEASURED * spatial.guess, cells)[0], cells)
        richer = self._richer(finer)
        rich = self._solve_richer(richer)
        with ExitStack() as cleanup:
            comparison = Comparison(self.V, richer, finer, cleanup)
            distance, _ = comparison(self.solution._windows, rich._windows, self.options.norm)
        self.spatial = spatial.measured(distance)

    @property
    def step(self) -> MeshStep:
        error = math.hypot(self.solution.error, self.spatial.total)
        return MeshStep(spaces.unknowns(self.V), error, self.solution.norm, self.spatial.total)

    def _richer(self, finer: Descendant) -> WaveProblem:
        with _recorded(), _noted(self.V):
            richer = spaces.built(self._build, spaces.raised(self.V, finer.mesh), finer.tags)
        return spaces.with_finer_rules(richer, self.problem)

    def _solve(self) -> str | None:
        self._announce(f"{spaces.unknowns(self.V):,} unknowns")
        with _recorded() as caught:
            self.solution, self.complaint = solve(self.problem, self.options, status=self._status)
        self.warnings = self._from_build + caught
        return self.complaint

    def _solve_richer(self, richer: WaveProblem) -> WaveSolution:
        self._announce(f"estimate with {spaces.unknowns(richer.V):,} unknowns")
        with _recorded() as caught, _noted(self.V):
            rich, complaint = solve(richer, self.options, status=self._status)
        self.complaint = self.complaint or complaint
        missed = [warning for warning in caught if "problem.sources[" in str(warning.message)]
        self.is_blind = bool(self.V.mesh.comm.allreduce(len(missed)))
        return rich

    def _announce(self, solve: str) -> None:
        self._status.heading = f"{self._heading}{solve}: "
        self._status("assembling")


def _has_functions(problem: WaveProblem) -> bool:
    """Tell whether there are data that the user may have interpolated, and so lost."""
    driven = any(isinstance(source, DrivenBoundary) for source in problem.sources)
    return driven or any(isinstance(field, fem.Function) for field in (problem.u0, problem.v0))


@contextmanager
def _recorded() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


@contextmanager
def _noted(V: fem.FunctionSpace) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(
            f"raised for a space of degree {spaces.degree_of(V) + 1}, with which adapt_wave "
            "estimates the error; build must make all from the V and the tags that it is given"
        )
        raise
