"""The entry point for waves whose whole error is wanted."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from tmu_fem.adapt import spaces
from tmu_fem.adapt.course import Course
from tmu_fem.adapt.estimate import point_sources
from tmu_fem.adapt.obstacles import BLIND
from tmu_fem.adapt.trial import TRUSTED, Trial, relative
from tmu_fem.algebra import linear_solver
from tmu_fem.evolution.interface import Norm
from tmu_fem.results.solution import MeshStep, WaveSolution
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.progress import Progress
from tmu_fem.runtime.threads import one_blas_thread
from tmu_fem.wave.options import Options

FINEST = 1e-7  # the tolerance down to which solves are repeated for the estimate's sake alone
TRUSTED_MOTION = 2 * TRUSTED  # of the motion alone, which is small in any short run
MARGIN = 1.5  # times the estimate: a tolerance that is met even if a guess in it is too small

POINT_SOURCE = (
    "a point source has infinite energy in 2D and 3D, so tol, sol.error and sol.norm are of the "
    'displacement; give norm="displacement" to accept that, or use a Source of some width'
)


@guarded
def adapt_wave(
    build: spaces.Build,
    V: fem.FunctionSpace,
    *,
    tol: float | None = None,
    tags: MeshTags | Sequence[MeshTags] = (),
    max_unknowns: int = 200_000,
    norm: str = "energy",
    degree: int = 6,
    petsc_options: linear_solver.Options | None = None,
    max_memory: float = 4e9,
    progress: bool | None = None,
) -> WaveSolution:
    """Solve a wave problem, estimate its whole error, and refine the mesh until `tol` holds.

    The error of V comes from a second solve with one degree more. The solution has the element of
    V, on the last mesh; `sol(t).function_space` is its space. Collective.

    Args:
        build: `build(V, *tags)` returns the `WaveProblem` on a space. It is called with richer
            spaces and finer meshes, so it must make all that it needs from its arguments.
        V: a scalar or vector Lagrange space on the first mesh.
        tol: the whole relative error, at most 20%. Simplices are refined locally, and
            quadrilaterals and hexahedra uniformly. A miss gives an `AccuracyWarning`, and
            `converged` is False. By default the mesh is kept, and the error only estimated.
        tags: mesh tags of any dimension, which are carried over to each mesh.
        max_unknowns: where refinement stops. The second solve has 1.3 to 8 times as many.
        norm: "energy" or "displacement". With a point source in 2D or 3D, whose energy is infinite,
            it is the second, and a warning says so unless that was asked for.
        degree: the polynomial degree in time. This and the rest are as for `solve_wave`.
        petsc_options: for the solves with K + σM.
        max_memory: bytes for each of the two solutions on a mesh.
        progress: show a status line. By default, for long runs on a terminal.
    """
    spaces.check_space(V)
    comm = V.mesh.comm
    options = Options.checked(comm, degree, tol, norm, petsc_options, max_memory, progress)
    with parallel.together(comm):
        tags = spaces.checked_tags(V, tags)
        spaces.check_build(build, tags)
        max_unknowns = checks.count("max_unknowns", max_unknowns, 2**31 - 1)
    parallel.require_same(comm, max_unknowns=max_unknowns, tags=[each.dim for each in tags])

    with one_blas_thread(), Progress(comm, options.progress) as status:
        trial = Trial(build, V, tags)
        if options.norm == Norm.ENERGY and point_sources(trial.problem):
            options = options._replace(norm=Norm.DISPLACEMENT)
            checks.warn(POINT_SOURCE, UserWarning)
        if options.tol is None:
            trial.run(options, FINEST, status)
            trial.confirm(matters=True)
            history, complaint = [trial.whole], trial.first_complaint or _doubt(trial)
        else:
            trial, history, complaint = _refine(build, trial, options, max_unknowns, status)

    is_too_coarse, reached = options.tol is None and _is_too_coarse(trial), relative(trial.step)
    solution = _completed(trial, history, converged=complaint is None)
    for caught in trial.warnings:
        checks.warn(str(caught.message), caught.category)
    if complaint:
        checks.warn(complaint)
    elif is_too_coarse:
        checks.warn(
            f"the mesh is too coarse: the error is about {reached:.0%}, "
            f"and past {TRUSTED:.0%} it may be larger than estimated; give a tol to refine it",
            checks.ResolutionWarning,
        )
    return solution


def _refine(
    build: spaces.Build, trial: Trial, options: Options, max_unknowns: int, status: Progress
) -> tuple[Trial, list[MeshStep], str | None]:
    """Return the last trial, the history, and what to tell of a missed tolerance."""
    tol = min(options.tol or TRUSTED, TRUSTED)
    course, history, wholes = Course(tol, max_unknowns), list[MeshStep](), list[MeshStep]()

    def attempt(trial: Trial, accuracy: float) -> None:
        reached = f" (from {relative(history[-1]):.1e})" if history else ""
        status.heading = f"mesh {len(history) + 1}{reached}, "
        trial.run(options._replace(tol=accuracy), course.finest, status)
        if course.may_be_met(trial):
            trial.confirm(matters=MARGIN * relative(trial.step) > tol)
        history.append(trial.step)
        wholes.append(trial.whole)

    attempt(trial, course.first_accuracy)
    while following := course.after(trial, history):
        before = trial.reference
        del trial.solution  # which may be as large as max_memory
        with spaces.blaming_build("a finer mesh"):
            trial = Trial(build, following.V, following.tags)
            attempt(trial, following.accuracy)
        spaces.check_same_problem(before, trial.whole.norm, trial.whole.error)
    if course.obstacle is None:
        return trial, wholes, None
    trial.confirm(matters=False)
    history[-1], wholes[-1] = trial.step, trial.whole
    cause, remedy = course.obstacle
    complaint = (
        f"the tolerance {tol:.1e} was not met, because of {cause}: reached a relative "
        f"error of about {relative(history[-1]):.1e} with {history[-1].unknowns:,} unknowns; "
        f"{remedy}"
    )
    return trial, wholes, complaint


def _is_too_coarse(trial: Trial) -> bool:
    is_off = relative(trial.whole) > TRUSTED or relative(trial.step) > TRUSTED_MOTION
    return is_off and not trial.is_at_rest


def _doubt(trial: Trial) -> str | None:
    return "sol.error leaves out {}; {}".format(*BLIND) if trial.is_blind else None


def _completed(trial: Trial, history: list[MeshStep], converged: bool) -> WaveSolution:
    """Return the trial's solution, with the spatial error added."""
    solution = trial.solution
    solution._add_spatial_error(history, trial.with_steady_state * np.sqrt(trial.spatial.squares))
    solution.converged = converged
    return solution
