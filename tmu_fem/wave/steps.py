"""The steps of a wave solve: assemble, evolve, project in time, and judge."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from tmu_fem.evolution.choice import Cheapest, certified
from tmu_fem.evolution.equilibrium import Equilibrium
from tmu_fem.evolution.interface import Estimate, Evolution, Norm
from tmu_fem.evolution.system import System
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.ode.refine import FIRST_CELLS, Refinement
from tmu_fem.problem.assembly import Assembly
from tmu_fem.problem.description import WaveProblem, starts_static
from tmu_fem.problem.model import Model
from tmu_fem.results.amplitudes import Amplitudes
from tmu_fem.results.outputs.reactions import Supports
from tmu_fem.results.solution import ErrorParts, WaveSolution
from tmu_fem.results.windows import Window, Windows
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.garbage import collect_if_due
from tmu_fem.runtime.kept import Kept
from tmu_fem.runtime.progress import Progress
from tmu_fem.runtime.threads import one_blas_thread
from tmu_fem.wave import provable
from tmu_fem.wave.budget import time_mesh
from tmu_fem.wave.budget.shares import Budget
from tmu_fem.wave.budget.stopping import Stopping
from tmu_fem.wave.budget.verdict import Verdict
from tmu_fem.wave.open_sides import blow_up
from tmu_fem.wave.options import Options


class Store:
    """What solves on one space keep for each other: `model`, `workspace` and `equilibrium`.

    `cleanup` frees them. The store of a `single` solve frees the factor before it
    refines the time mesh, unless it certifies. `system` is that of the last solve, which a gradient
    transposes.
    """

    system: System

    def __init__(self, V: fem.FunctionSpace, cleanup: ExitStack, single: bool) -> None:
        self.model, self.workspace = Model(V, cleanup), Kept(V.mesh.comm, cleanup)
        self.equilibrium, self.single = Kept(V.mesh.comm, cleanup), single


def solve(
    problem: WaveProblem,
    options: Options,
    store: Store,
    status: Progress,
    mesh: Array | None = None,
    inspect: Callable[[System, Windows, Array], None] | None = None,
) -> tuple[WaveSolution, str | None]:
    """Return the solution on the time `mesh`, if any, and what to tell of a missed tolerance.

    `inspect` is shown the result, and the size of its motion, beside the matrices.
    """
    if options.certify:
        provable.check_problem(problem)
    collect_if_due(problem.V)
    PETSc.garbage_cleanup(problem.V.mesh.comm)
    with ExitStack() as if_failed, one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        if_failed.push(store.workspace)  # which may then be half changed
        assembly = Assembly(problem, store.model)
        matrices, k = assembly.matrices, options.norm
        make = partial(Workspace, matrices, options.petsc_options)
        workspace = store.workspace.get(matrices, make)
        budget = Budget(options, problem.T, matrices.size, fixed=mesh is not None)

        while True:
            assembled = assembly.system(budget.source_accuracy, budget.memory, status)
            system = assembled.system
            if options.certify:
                system = provable.checked_system(system, assembled.error)
            if starts_static(problem):
                status("finding the static state")
                find = partial(Equilibrium, matrices, options.petsc_options)
                system = store.equilibrium.get(matrices, find).balanced(system, workspace.solver)
            budget.begin(assembled.error)
            goal = (blow_up.BesideLayer if system.damping.has_layer else Stopping)(budget)
            method = (certified if options.certify else Cheapest)(system, workspace, goal, status)
            with blow_up.blaming_overflow(system):
                evolutions, estimate = method.evolve(goal)
            if not budget.tighten_sources(estimate):
                break
            del method, evolutions

        if mesh is None:
            if store.single and not options.certify:
                store.workspace.close()
            windows = _adapt(evolutions, estimate, budget, status)
            if options.certify and goal.sharpen_bound(estimate, windows):
                evolutions, better = method.evolve(goal)
                again = _adapt(evolutions, better, budget, status)
                if better.error[k] + again.error[k] < estimate.error[k] + windows.error[k]:
                    estimate, windows = better, again
        else:
            windows = _project(mesh, evolutions, budget, status)
            if goal.tighten_basis(estimate, windows):
                evolutions, better = method.evolve(goal)
                if mesh.size - 1 <= time_mesh.most_cells(budget, evolutions):
                    estimate, windows = better, _project(mesh, evolutions, budget, status)
        if not np.isfinite(windows.norm[k] + windows.error[k]):
            raise ValueError("the solution overflows double precision; rescale the problem")
        verdict = Verdict(budget, blow_up.blamed(system, estimate), windows)
        if inspect and not estimate.is_at_rest:
            inspect(system, windows, verdict.scale)
        supports = Supports.of(system, assembled.held_loads)
        store.system = system
        if_failed.pop_all()

    errors, complaint = ErrorParts(*verdict.parts[:, k].tolist()), verdict.complaint()
    scale, converged = float(verdict.scale[k]), complaint is None
    solution = WaveSolution(problem.V, windows, supports, errors, k, scale, converged)
    solution.certified = options.certify
    return solution, complaint


def _project(
    nodes: Array, evolutions: list[Evolution], budget: Budget, status: Progress
) -> Windows:
    """Solve on a given time mesh."""
    (evolution,) = evolutions
    if nodes.size - 1 > (most := time_mesh.most_cells(budget, evolutions)):
        raise ValueError(
            f"{nodes.size - 1:,} time cells are past the limit max_memory = {budget.memory:.3g} "
            f"bytes, which leaves room for {most:,} with {evolution.omega.size:,} modes"
        )
    status(f"solving on {nodes.size - 1:,} time cells")
    return Windows([Window(evolution, Amplitudes.on(nodes, budget.degree, evolution))])


def _adapt(
    evolutions: list[Evolution], estimate: Estimate, budget: Budget, status: Progress
) -> Windows:
    """Solve on a time mesh refined for the tolerance, which windows share by their length."""
    goal = time_mesh.plan(budget, evolutions, estimate)
    most, degree = time_mesh.most_cells(budget, evolutions), budget.degree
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
