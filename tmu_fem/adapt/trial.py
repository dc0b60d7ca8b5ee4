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
from tmu_fem.adapt.marking import Plan, can_refine, cell_count, refined
from tmu_fem.checks import TINY, Array
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.sources import DrivenBoundary
from tmu_fem.progress import Progress
from tmu_fem.space.splitting import BOXES
from tmu_fem.space.tagged_mesh import Descendant
from tmu_fem.wave.options import Options
from tmu_fem.wave.solution import MeshStep, WaveSolution
from tmu_fem.wave.solve import solve

BLURRED = 0.5  # of the distance: errors of the two solves that hide it
SHARP = 0.25  # of the distance: the tolerance with which they are repeated
ROUND_OFF = 100  # times the rounding of u: what the solves may make of it
DOUBTFUL = 1.1  # times the distance: an estimate that rests on a guess, and is worth measuring
MEASURED = 0.1  # of the error: what the mesh for that may leave of the guess
MORE_CELLS, SPARE_CELLS = 2.0, 100  # that mesh has at most so many times the cells, plus so many
LARGEST, MOST_MODES = 100_000, 300  # unknowns on it, and modes in V: beyond, the guess has to do
ALL_WRONG = 10.0  # a relative error beyond which the number tells nothing
CHEAP, FEW_MODES = 4e5, 50  # unknowns × modes, counted as at least so many: always worth it

_RICHER = "a richer space, to estimate the error"
_REMINDER = "build must make all from the V and the tags that it is given"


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
        self.is_blind = self.is_blurred = self.is_round_off = self.is_at_rest = False
        self._is_confirmed, self._blur = False, 0.0

    def run(self, options: Options, finest: float, status: Progress) -> None:
        """Solve to `options.tol`, and again down to `finest` while that blurs the estimate."""
        self.options, self._status, self._heading = options, status, status.heading
        self._finest, norm = finest, options.norm
        same = Descendant.itself(self.V.mesh, self.tags)
        richer = self._richer(same)
        self._rich_size = spaces.unknowns(richer.V)
        self.first_complaint = self._solve()
        rich = self._solve_richer(richer, self.options)
        with ExitStack() as cleanup:
            comparison = Comparison(self.V, richer, same, cleanup)
            while True:
                distance, samples = self._compare(comparison, rich)
                accuracy = self.options.tol or math.inf
                if not self.is_blurred or self.complaint or self.is_at_rest or accuracy <= finest:
                    break
                size = max(self.solution.norm, rich.norm)
                accuracy = max(SHARP * min(distance / size, accuracy), finest)
                self.options = options._replace(tol=accuracy)
                del rich, self.solution
                self._solve()
                rich = self._solve_richer(richer, self.options)
        self.is_blind |= not rich.norm and _has_functions(richer)
        found = comparison.diagonals, distance, self._blur, samples
        self.spatial = spatial_error(self.problem, richer, *found, norm)

    def confirm(self) -> None:
        """Measure the error anew, with one degree more on a finer mesh.

        That is done where one degree alone seems to gain little, and wherever it is cheap: on a
        few cells a wave may happen to have nothing of the next degree.
        """
        finer = None if self._is_confirmed else self._finer_mesh()
        self._is_confirmed = True
        if finer is None:
            return
        richer, share = self._richer(finer), self.spatial.total / max(self.solution.norm, TINY)
        accuracy = max(SHARP * min(share, 1.0), self._finest)
        rich = self._solve_richer(richer, self.options._replace(tol=accuracy))
        with ExitStack() as cleanup:
            distance, _ = self._compare(Comparison(self.V, richer, finer, cleanup), rich)
        distance = math.sqrt(max(distance**2 - self._blur**2, 0.0))
        if not self.is_blurred or distance > self.spatial.guess:
            self.spatial = self.spatial.measured(distance, cell_count(self.V.mesh))

    @property
    def step(self) -> MeshStep:
        error = math.hypot(self.solution.error, self.spatial.total)
        return MeshStep(spaces.unknowns(self.V), error, self.solution.norm, self.spatial.total)

    def _compare(self, comparison: Comparison, rich: WaveSolution) -> tuple[float, Array]:
        """Return what the comparison does, and note how much that distance means."""
        distance, samples = comparison(self.solution._windows, rich._windows, self.options.norm)
        blur = math.hypot(self.solution.error, rich.error)
        self.is_blurred = blur > BLURRED * distance
        self._blur = blur * self.is_blurred
        noise = max(ROUND_OFF * comparison.rounding(samples, self.options.norm), TINY)
        self.is_round_off = distance <= noise
        self.is_at_rest = max(self.solution.norm, rich.norm) <= noise
        return distance, samples

    def _finer_mesh(self) -> Descendant | None:
        mesh, spatial, dim = self.V.mesh, self.spatial, self.V.mesh.topology.dim
        if self.is_at_rest or self.solution.modes > MOST_MODES or not can_refine(mesh):
            return None
        is_cheap = 2**dim * self._rich_size * max(self.solution.modes, FEW_MODES) <= CHEAP
        in_doubt = spatial.guess > DOUBTFUL * spatial.distance and not self.is_blurred
        in_doubt &= not self.is_round_off
        growth = 2**dim if is_cheap or mesh.topology.cell_name() in BOXES else MORE_CELLS
        if not (is_cheap or in_doubt) or growth * self._rich_size > LARGEST:
            return None
        if not in_doubt:
            return refined(mesh, self.tags, None, math.inf)
        cells = (growth + is_cheap) * cell_count(mesh) + SPARE_CELLS
        plan = Plan(mesh, 1, spatial._replace(squares=spatial.guessed, built_up=0.0))
        forecast = plan.forecast(MEASURED * spatial.guess, cells, least=dim * is_cheap)
        return refined(mesh, self.tags, forecast.depths, cells)

    def _richer(self, finer: Descendant) -> WaveProblem:
        with _recorded(), blaming_build(_RICHER):
            richer = spaces.built(self._build, spaces.raised(self.V, finer.mesh), finer.tags)
        return spaces.with_finer_rules(richer, self.problem)

    def _solve(self) -> str | None:
        self._announce(f"{spaces.unknowns(self.V):,} unknowns")
        with _recorded() as caught:
            self.solution, self.complaint = solve(self.problem, self.options, status=self._status)
        self.warnings = self._from_build + caught
        return self.complaint

    def _solve_richer(self, richer: WaveProblem, options: Options) -> WaveSolution:
        self._announce(f"estimate with {spaces.unknowns(richer.V):,} unknowns")
        with _recorded() as caught, blaming_build(_RICHER):
            rich, complaint = solve(richer, options, status=self._status)
        self.complaint = self.complaint or complaint
        missed = [warning for warning in caught if "problem.sources[" in str(warning.message)]
        self.is_blind = bool(self.V.mesh.comm.allreduce(len(missed)))
        return rich

    def _announce(self, solve: str) -> None:
        self._status.heading = f"{self._heading}{solve}: "
        self._status("assembling")


def relative(step: MeshStep) -> float:
    return min(step.error / max(step.norm, TINY), ALL_WRONG)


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
def blaming_build(space: str) -> Iterator[None]:
    """Add to an error that it came with a `space` which the user has not seen."""
    try:
        yield
    except Exception as error:
        if not any(_REMINDER in note for note in getattr(error, "__notes__", ())):
            error.add_note(f"raised when adapt_wave tried {space}; {_REMINDER}")
        raise
