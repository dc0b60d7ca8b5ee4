"""The entry point for the oscillator."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem import checks, parallel
from tmu_fem.checks import Array
from tmu_fem.linear_solver import Options
from tmu_fem.ode.distributed import SharedSampler, own_moments, own_nodes
from tmu_fem.ode.forms import oscillator
from tmu_fem.ode.nodes import MAX_CELLS, MAX_DEGREE, cell_limit, time_nodes
from tmu_fem.ode.refine import Refinement, first_cells, local_errors, squared_norm
from tmu_fem.ode.solution import OdeSolution
from tmu_fem.ode.system import solve_on
from tmu_fem.threads import one_blas_thread
from tmu_fem.volterra.moments import Moments


@one_blas_thread()
def solve_ode(
    f: Any,
    *,
    mu: float | fem.Constant,
    damping: float | fem.Constant = 0.0,
    T: float | None = None,
    t0: float = 0.0,
    cells: int | None = None,
    nodes: ArrayLike | None = None,
    tol: float | None = None,
    degree: int = 1,
    u0: float = 0.0,
    v0: float = 0.0,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    petsc_options: Options | None = None,
    max_cells: int = 2_000_000,
) -> OdeSolution:
    """Solve u'' + cu' + μu = f on (t0, T), with u(t0) = u0 and u'(t0) = v0.

    Finds u_h with ⟨u_h', w'⟩ + μ⟨u_h, w⟩ = ⟨f, T_μ w⟩ for all discrete w (Hoonhout, Löscher
    and Urzúa-Torres, arXiv:2509.02288). It is the best approximation of u in the norm
    ‖u‖² = ‖u'‖² + μ‖u‖², on any mesh and for any μ. Damping is our extension: it changes T_μ
    alone, as `transform` says. Collective over `comm`.

    Args:
        f: a number, a callable, a UFL expression, a `Load`, or a sum of these.
        mu: μ >= 0, as a number or a `fem.Constant`.
        damping: c >= 0, likewise. A damping ratio ζ is c = 2ζ√μ.
        T: the final time.
        t0: the initial time.
        cells: the number of uniform cells.
        nodes: the increasing nodes of any mesh, in place of `t0`, `T` and `cells`.
        tol: refine, from `cells` or `nodes` if given, until error <= tol × norm. A miss gives
            an `AccuracyWarning`, and a solution whose `converged` is False.
        degree: the polynomial degree, from 1 to 20.
        u0: the initial value.
        v0: the initial velocity.
        comm: the ranks that share the work.
        petsc_options: options for the PETSc solver, by default a Cholesky factorisation.
        max_cells: where refinement for `tol` stops.
    """
    with parallel.together(comm):
        degree = checks.count("degree", degree, MAX_DEGREE)
        max_cells = min(checks.count("max_cells", max_cells, MAX_CELLS), cell_limit(degree))
        tol = None if tol is None else checks.positive("tol", tol)
        if open_mesh := cells is None and nodes is None:
            if tol is None:
                raise ValueError("give the number of cells, the nodes, or a tolerance tol")
            cells = 1
        mesh = time_nodes(None if nodes is not None and t0 == 0 else t0, T, cells, nodes, degree)
    parallel.require_same(comm, nodes=mesh, degree=degree, tol=tol or 0, max_cells=max_cells)
    duhamel = oscillator(f, mu, damping, u0, v0, SharedSampler(mesh[0], mesh[-1], comm))
    omega = float(duhamel.omega[0])
    if (time := duhamel.blurred_singularity()) is not None:
        checks.warn(
            f"the load is singular at t = {time:.10g}, where double precision cannot resolve the "
            "time 1/damping; sol.error is unreliable"
        )
    solutions: list[OdeSolution] = []
    bounded: list[tuple[Array, Moments]] = []  # the last bound's mesh is the first to be solved on

    def moments_on(mesh: Array) -> Moments:
        if bounded and bounded[0][0] is mesh:
            return bounded.pop()[1]
        bounded.clear()
        return own_moments(duhamel, mesh, degree, comm)

    def lower_bound(mesh: Array) -> tuple[Array, float]:
        own, moments = own_nodes(mesh, comm), moments_on(mesh)
        bounded.append((mesh, moments))
        norm = np.sqrt(comm.allreduce(squared_norm(moments, own)))
        return parallel.gather(comm, local_errors(moments, own)), norm

    def true_error(mesh: Array) -> tuple[Array, float]:
        solutions.clear()
        solutions.append(solve_on(mesh, moments_on(mesh), omega, float(u0), comm, petsc_options))
        return solutions[0].cell_errors ** 2, solutions[0].norm

    with np.errstate(over="ignore", invalid="ignore"):  # `solve_on` reports an overflow
        if tol is None:
            true_error(mesh)
            return solutions[0]
        if open_mesh:
            mesh = time_nodes(t0, T, min(first_cells(duhamel.forcings), max_cells), None, degree)
        refinement = Refinement(tol, degree, max_cells, duhamel.forcings)
        refinement.run(mesh, lower_bound, true_error)

    solution = solutions[0]
    if solution.error > tol * solution.norm:
        solution.converged = False
        advice = "; a higher degree needs fewer" * (degree < 4 and "limit" in refinement.obstacle)
        checks.warn(
            f"the tolerance {tol:.1e} was not met, because of {refinement.obstacle}: reached a "
            f"relative error of {solution.error / max(solution.norm, 1e-300):.2e} with "
            f"{solution.nodes.size - 1:,} cells of degree {degree}{advice}"
        )
    return solution
