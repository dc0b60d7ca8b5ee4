"""The entry point for the wave equation."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from tmu_fem.algebra import linear_solver
from tmu_fem.evolution.choice import choose_method
from tmu_fem.evolution.interface import Estimate, Evolution, Norm
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import System
from tmu_fem.ode.nodes import time_nodes
from tmu_fem.ode.refine import FIRST_CELLS, Refinement
from tmu_fem.problem.assembly import Assembly
from tmu_fem.problem.description import WaveProblem, check_problem
from tmu_fem.results.amplitudes import Amplitudes
from tmu_fem.results.solution import ErrorParts, WaveSolution
from tmu_fem.results.windows import Window, Windows
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.garbage import collect_if_due
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.progress import Progress
from tmu_fem.runtime.threads import one_blas_thread
from tmu_fem.wave.budget.stopping import Budget, scale_of
from tmu_fem.wave.options import Options
from tmu_fem.wave.resolution import Resolution


@guarded
def solve_wave(
    problem: WaveProblem,
    *,
    cells: int | None = None,
    nodes: ArrayLike | None = None,
    degree: int = 6,
    tol: float | None = None,
    norm: str = "energy",
    petsc_options: linear_solver.Options | None = None,
    max_memory: float = 4e9,
    progress: bool | None = None,
) -> WaveSolution:
    """Solve a wave problem on the tensor product of its space V with a time mesh.

    Finds U with ∫ (U̇ᵀMẆ + UᵀKW) dt = ⟨F, T W⟩ for all discrete W, where T is the paper's T_μ
    with M⁻¹K for μ. U is the best approximation of the exact-in-time solution in the space-time
    energy norm, so there is no CFL condition. Collective over the mesh's communicator.

    A `ResolutionWarning` says when the mesh of V is plainly too coarse for the waves.

    Args:
        problem: what to solve.
        cells: the number of uniform time cells. By default the time mesh follows from `tol`.
        nodes: any time mesh from 0 to T, in place of `cells`.
        degree: the polynomial degree in time, from 1 to 20.
        tol: the relative error. A miss gives an `AccuracyWarning`, and a solution whose
            `converged` is False. By default 1e-5; but rough data, whose energy converges slowly,
            are then solved only until their displacement has converged. If the time mesh is
            given, `tol` governs the basis alone, which by default is the more accurate of the two.
        norm: "energy" or "displacement": what `tol`, `sol.error` and `sol.norm` measure.
        petsc_options: options for the solves with K + σM, which by default are chosen by cost.
            An iterative solver's tolerance is tightened as far as `tol` needs.
        max_memory: bytes, over all ranks, for the basis and its time coefficients. The matrices
            and their factor come on top.
        progress: show a status line. By default, for long solves on a terminal.
    """
    check_problem(problem)
    comm = problem.V.mesh.comm
    options = Options.checked(comm, degree, tol, norm, petsc_options, max_memory, progress)
    mesh = None
    if cells is not None or nodes is not None:
        with parallel.together(comm):
            mesh = time_nodes(0.0, problem.T, cells, nodes, options.degree)
    parallel.require_same(comm, nodes=np.empty(0) if mesh is None else mesh)
    resolution = Resolution(problem.V)
    solution, complaint = solve(problem, options, mesh, inspect=resolution.measure)
    if complaint:
        checks.warn(complaint)
    if too_coarse := resolution.complaint(solution, options, fixed=mesh is not None):
        checks.warn(too_coarse, checks.ResolutionWarning)
    return solution


def solve(
    problem: WaveProblem,
    options: Options,
    mesh: Array | None = None,
    status: Progress | None = None,
    inspect: Callable[[System, Windows, Array], None] | None = None,
) -> tuple[WaveSolution, str | None]:
    """Return the solution on the time `mesh`, if any, and what to tell of a missed tolerance.

    `status` is the line of a longer run that this solve is a part of. `inspect` is shown the result
    before the matrices are freed.
    """
    collect_if_due(problem.V)
    comm, fixed = problem.V.mesh.comm, mesh is not None
    degree, tol, k, petsc_options, memory, progress = options
    PETSc.garbage_cleanup(comm)

    with ExitStack() as cleanup, one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        status = status or cleanup.enter_context(Progress(comm, progress))
        assembly = Assembly(problem, cleanup)
        solver = ShiftedSolver(assembly.matrices, petsc_options)
        budget = Budget(k, tol, memory, problem.T, assembly.matrices.size, degree, fixed)

        while True:
            system, data_error = assembly.system(budget.source_accuracy, memory, status)
            budget.allow_for(data_error)
            method = choose_method(system, solver, budget, status)
            evolutions, estimate = method.evolve(budget)
            if not budget.tighten_sources(estimate):
                break
            del method, evolutions

        if mesh is None:
            solver.close()
            windows = _adapt(degree, evolutions, estimate, budget, status)
        else:
            windows = _project(mesh, degree, evolutions, budget, status)
            if budget.tighten_basis(estimate, windows):
                evolutions, better = method.evolve(budget)
                if mesh.size - 1 <= budget.most_cells(evolutions):
                    estimate, windows = better, _project(mesh, degree, evolutions, budget, status)
        if not np.isfinite(windows.norm[k] + windows.error[k]):
            raise ValueError("the solution overflows double precision; rescale the problem")
        complaint = budget.complaint(estimate, windows)
        scale = scale_of(estimate, windows)
        if inspect and not estimate.is_at_rest:
            inspect(system, windows, scale)

    errors = ErrorParts(*budget.parts(estimate, windows)[:, k].tolist())
    converged = complaint is None
    return WaveSolution(problem.V, windows, errors, k, float(scale[k]), converged), complaint


def _project(
    nodes: Array, degree: int, evolutions: list[Evolution], budget: Budget, status: Progress
) -> Windows:
    """Solve on a given time mesh."""
    (evolution,) = evolutions
    if nodes.size - 1 > (most := budget.most_cells(evolutions)):
        raise ValueError(
            f"{nodes.size - 1:,} time cells are past the limit max_memory = {budget.memory:.3g} "
            f"bytes, which leaves room for {most:,} with {evolution.omega.size:,} modes"
        )
    status(f"solving on {nodes.size - 1:,} time cells")
    return Windows([Window(evolution, Amplitudes.on(nodes, degree, evolution))])


def _adapt(
    degree: int, evolutions: list[Evolution], estimate: Estimate, budget: Budget, status: Progress
) -> Windows:
    """Solve on a time mesh refined for the tolerance, which windows share by their length."""
    goal, most = budget.plan_time_mesh(evolutions, estimate), budget.most_cells(evolutions)
    order, T, windows = degree + (goal.norm == Norm.DISPLACEMENT), evolutions[-1].span[1], []
    for evolution in evolutions:
        start, end = evolution.span
        share = (end - start) / T
        cells = max(int(share * most), FIRST_CELLS)
        refinement = Refinement(goal.tol, order, cells, evolution.motion.forcings)
        nodes, scale = np.linspace(start, end, FIRST_CELLS + 1), goal.scale * np.sqrt(share)
        amplitudes = Amplitudes.adapted(
            nodes, degree, evolution, refinement, goal.norm, scale, status
        )
        windows.append(Window(evolution, amplitudes))
    return Windows(windows)
