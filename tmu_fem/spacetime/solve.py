"""The entry point for unstructured space-time meshes."""

import math
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from dolfinx.la.petsc import create_vector_wrap
from dolfinx.mesh import Mesh

from tmu_fem.algebra.linear_solver import LinearSolver, Options, checked_options, cholesky
from tmu_fem.evolution.interface import Norm
from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.on_demand import OnDemand, Private
from tmu_fem.runtime.progress import Progress
from tmu_fem.runtime.threads import one_blas_thread
from tmu_fem.space import fields
from tmu_fem.space.elements import unknowns
from tmu_fem.spacetime import meshes
from tmu_fem.spacetime.cylinder.domain import Cylinder
from tmu_fem.spacetime.cylinder.interfaces import warn_if_cut
from tmu_fem.spacetime.errors import cell_errors
from tmu_fem.spacetime.forms import Forms, Propagator, choose_propagator
from tmu_fem.spacetime.modal import ModalPropagator
from tmu_fem.spacetime.motion import motion_share
from tmu_fem.spacetime.solution import SpacetimeSolution, Step
from tmu_fem.spacetime.stored import Functions, Stored

MAX_DEGREE = 10
_SHARE = 0.7  # of the squared error that a refinement marks
_SMALL_MOTION = 0.1  # of the norm: a warning names a smaller one
_FACTORED = 30_000  # unknowns in 2+1 up to which a factorisation beats multigrid


@guarded
@one_blas_thread()
def solve_spacetime(
    problem: WaveProblem,
    *,
    mesh: Mesh | None = None,
    degree: int = 1,
    tol: float | None = None,
    petsc_options: Options | None = None,
    propagator: Propagator | None = None,
    max_unknowns: int = 500_000,
    progress: bool | None = None,
) -> SpacetimeSolution:
    """Solve the forms of `spacetime_forms`, refining in space and time at once. Collective.

    Args:
        problem: as for `spacetime_forms`.
        mesh: a mesh of Ω × (0, T), with time last. By default one is made from V's mesh.
        degree: of the Lagrange elements, from 1 to 10.
        tol: refine until error <= tol × the norm of the motion: of u without its mean over time
            and its drift. A miss gives an `AccuracyWarning`, and `converged` is False.
        petsc_options: by default a Cholesky factorisation, or CG with GAMG for large 2+1 meshes.
        propagator: as for `spacetime_forms`.
        max_unknowns: where refinement stops.
        progress: show a status line. By default, for long solves on a terminal.
    """
    cylinder = Cylinder(problem)
    with parallel.together(cylinder.comm):
        degree = checks.count("degree", degree, MAX_DEGREE)
        max_unknowns = checks.count("max_unknowns", max_unknowns, 2**31 - 1)
        tol = None if tol is None else checks.positive("tol", tol)
        progress = None if progress is None else checks.flag("progress", progress)
        if mesh is not None:
            cylinder.check_mesh(mesh)
    parallel.require_same(
        cylinder.comm, degree=degree, tol=tol or 0, max_unknowns=max_unknowns, mesh=mesh is None
    )
    petsc_options = checked_options(cylinder.comm, petsc_options)
    if mesh is None or tol is not None:
        cylinder.check_duration()
    given = mesh
    mesh = mesh or meshes.starting_mesh(cylinder, degree, tol is not None, max_unknowns)
    element = "Lagrange", degree, problem.V.value_shape
    W = fem.functionspace(mesh, element)
    cylinder.check_space(W)
    if given is not None:
        warn_if_cut(cylinder.medium, mesh, problem.T)
    if tol is not None:
        meshes.check_refinable(mesh)
    propagator = choose_propagator(cylinder, propagator, tol and max(tol / 10, 1e-11))
    modal = propagator.solution if isinstance(propagator, ModalPropagator) else None
    moving = 1.0 if tol is None else motion_share(cylinder, propagator)
    goal = None if tol is None else tol * moving  # relative to the whole norm

    history: list[Step] = []
    obstacle = None
    with Progress(cylinder.comm, progress) as status:
        while True:
            before = f", from {_reached(history[-1], moving)}" if history else ""
            status(f"solving for {unknowns(W):,} unknowns{before}")
            u, errors, step = _step(Forms(cylinder, W, propagator, None), W, goal, petsc_options)
            ramps = cylinder.boundary.ramps[Norm.ENERGY] * step.norm
            inherited = modal.error if modal else ramps
            history.append(step._replace(error=math.hypot(step.error, inherited)))
            if goal is None or history[-1].error <= goal * step.norm:
                break
            if step.error <= (noise := _round_off(u, cylinder)):
                obstacle = "double precision" if step.norm > noise else None  # or it is at rest
                break
            if step.error < history[-1].error / 2:
                jump = "a jump in a DrivenBoundary's signal"
                obstacle = jump if ramps > inherited / 2 else "the error of the modal propagator"
                break
            # A marked cell loses about a quarter of its squared error: mark little more than that.
            share = min(_SHARE, 0.1 + 4 * (1 - (goal * step.norm / history[-1].error) ** 2))
            mesh = meshes.refined(errors, share, cylinder.speed)
            W = fem.functionspace(mesh, element)
            if unknowns(W) > max_unknowns:
                obstacle = f"the limit of {max_unknowns:,} unknowns"
                break

    if obstacle:
        checks.warn(
            f"the tolerance {tol:.1e} was not met, because of {obstacle}: "
            f"reached {_reached(history[-1], moving)}"
        )
    converged = obstacle is None and (modal is None or modal.converged)
    functions = Functions(u, errors)
    stored = Stored(functions, users_mesh=u.function_space.mesh is given)
    on_demand = OnDemand(functions, stored.build, cylinder.comm)
    copy = Private(stored.copy, cylinder.comm)
    return SpacetimeSolution(on_demand, copy, history, converged, problem.T)


def _reached(step: Step, moving: float) -> str:
    relative = step.error / max(moving * step.norm, checks.TINY)
    small = f", of a motion that is {moving:.1e} of the norm" * (moving < _SMALL_MOTION)
    return f"a relative error of {relative:.2e} with {step.unknowns:,} unknowns{small}"


def _step(
    forms: Forms, W: fem.FunctionSpace, tol: float | None, options: Options | None
) -> tuple[fem.Function, fem.Function, Step]:
    """Solve on one mesh. Return the solution, its errors, and their summary."""
    u, iterations = _solve(forms, W, options)
    errors, norm = cell_errors(forms, u, careful=tol is None), forms.norm(u)
    if tol is not None and la.norm(errors.x) <= 1.2 * tol * norm:
        errors = cell_errors(forms, u, careful=True)
    if not math.isfinite((error := la.norm(errors.x)) + norm):
        raise ValueError("the energy overflows double precision; rescale the problem")
    return u, errors, Step(unknowns(W), float(error), norm, iterations)


def _solve(forms: Forms, W: fem.FunctionSpace, options: Options | None) -> tuple[fem.Function, int]:
    """Return the solution, and the solver's number of iterations."""
    a, L, u = fem.form(forms.a), fem.form(forms.L), fem.Function(W, name="displacement")
    b = fem.assemble_vector(L)
    fem.apply_lifting(b.array, [a], [forms.bcs])
    b.scatter_reverse(la.InsertMode.add)
    fields.require_finite(W.mesh, b.array, "the load")
    forms.bcs[0].set(b.array, alpha=0.0)  # so that the solver's tolerance is of the equations alone
    direct = W.mesh.topology.dim == 2 or unknowns(W) <= _FACTORED
    defaults = cholesky(W.mesh.comm.size, None) if direct else {"pc_type": "gamg"}
    with ExitStack() as cleanup:
        matrix = petsc.assemble_matrix(a, bcs=forms.bcs)
        cleanup.callback(matrix.destroy)
        matrix.assemble()
        solver = cleanup.enter_context(LinearSolver(matrix, defaults, options))
        solver.require(0.1)  # what a loose solve leaves is part of the error
        # Unlike `petsc_vec`, these are freed here, and on all ranks at once.
        right, left = (create_vector_wrap(vector) for vector in (b, u.x))
        cleanup.callback(right.destroy)
        cleanup.callback(left.destroy)
        solver.solve(right, left)
        forms.bcs[0].set(u.x.array)
        u.x.scatter_forward()
        return u, solver.ksp.getIterationNumber()


def _round_off(u: fem.Function, cylinder: Cylinder) -> float:
    """Return the energy norm that rounding u's values, and solving for them, may leave."""
    T, count = cylinder.problem.T, unknowns(u.function_space)
    # A state's entries vary over Ω's size, over T, and not at all.
    spans = np.array([*[cylinder.diameter] * cylinder.dim, T, 1.0])[: cylinder.medium.width]
    rate = (np.sqrt(cylinder.medium.moduli).mean(axis=0) / spans).max()
    # DOLFINx's maximum norm crashes on a rank without dofs.
    peak = cylinder.comm.allreduce(np.abs(u.x.array).max(initial=0.0), MPI.MAX)
    size = peak * rate * np.sqrt(cylinder.area * T)
    return float(size * (1e-12 + 1e-15 * count ** (2 / (cylinder.dim + 1))))
