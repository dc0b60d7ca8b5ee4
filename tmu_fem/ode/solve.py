"""The entry point for the oscillator."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.algebra.linear_solver import Options, checked_options
from tmu_fem.ode import motion
from tmu_fem.ode.distributed import SharedSampler, own_moments, own_nodes
from tmu_fem.ode.extra.passes import SHARE, Iterated, Request, iterate
from tmu_fem.ode.forms import oscillator
from tmu_fem.ode.nodes import MAX_CELLS, MAX_DEGREE, cell_limit, time_nodes
from tmu_fem.ode.periods import rings_too_long
from tmu_fem.ode.refine import Refinement, first_cells, local_errors, squared_norm
from tmu_fem.ode.solution import OdeSolution
from tmu_fem.ode.system import solve_on
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.threads import one_blas_thread
from tmu_fem.volterra import legendre
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.moments import Moments

_NEGLIGIBLE = 1e-9  # of the norm: without a tolerance, a smaller error of the iteration is no miss


@guarded
@one_blas_thread()
def solve_ode(
    f: Any,
    *,
    mu: float | fem.Constant,
    damping: float | fem.Constant = 0.0,
    extra: Callable[[Array, Array, Array], ArrayLike] | None = None,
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
    """Solve u'' + cu' + μu + g(t, u, u') = f on (t0, T), with u(t0) = u0 and u'(t0) = v0.

    Finds u_h with ⟨u_h', w'⟩ + μ⟨u_h, w⟩ = ⟨f, T_μ w⟩ for all discrete w (Hoonhout, Löscher
    and Urzúa-Torres, arXiv:2509.02288). It is the best approximation of u in the norm
    ‖u‖² = ‖u'‖² + μ‖u‖², on any mesh and for any μ. Damping is our extension: it changes T_μ
    alone, as `transform` says. So is g: it is found by iteration, and then joins the load.
    Collective over `comm`.

    Args:
        f: a number, a callable, a UFL expression, a `Load`, or a sum of these.
        mu: μ >= 0, as a number or a `fem.Constant`.
        damping: c >= 0, likewise. A damping ratio ζ is c = 2ζ√μ.
        extra: the further term g(t, u, du), which takes and gives arrays, entry by entry.
            A solution that blows up, or that cannot be continued, raises a `ValueError`.
        T: the final time.
        t0: the initial time.
        cells: the number of uniform cells.
        nodes: the increasing nodes of any mesh, in place of `t0`, `T` and `cells`.
        tol: refine, from `cells` or `nodes` if given, until error <= tol × the norm of the
            motion: of u without its mean, and without its drift if μ(T − t0)² < 1 + c(T − t0).
            A miss gives an `AccuracyWarning`, and a solution whose `converged` is False.
        degree: the polynomial degree, from 1 to 20.
        u0: the initial value.
        v0: the initial velocity.
        comm: the ranks that share the work.
        petsc_options: options for the PETSc solver, by default a Cholesky factorisation.
        max_cells: where refinement for `tol` stops.
    """
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise ValueError(f"comm must be an MPI intracommunicator with ranks, got {comm!r:.60}")
    with parallel.together(comm):
        t0 = checks.real("t0", t0)
        degree = checks.count("degree", degree, MAX_DEGREE)
        max_cells = min(checks.count("max_cells", max_cells, MAX_CELLS), cell_limit(degree))
        tol = None if tol is None else checks.positive("tol", tol)
        if open_mesh := cells is None and nodes is None:
            if tol is None:
                raise ValueError("give the number of cells, the nodes, or a tolerance tol")
            cells = 1
        mesh = time_nodes(None if nodes is not None and t0 == 0 else t0, T, cells, nodes, degree)
    parallel.require_same(comm, nodes=mesh, degree=degree, tol=tol or 0, max_cells=max_cells)
    parallel.require_same(comm, cells=open_mesh, extra=extra is None)
    petsc_options = checked_options(comm, petsc_options)
    duhamel = oscillator(f, mu, damping, u0, v0, SharedSampler(mesh[0], mesh[-1], comm))
    if (time := duhamel.blurred_singularity()) is not None:
        checks.warn(
            f"the load is singular at t = {time:.10g}, where double precision cannot resolve the "
            "time 1/damping; sol.error is unreliable"
        )
    iterated = None
    if extra is not None:
        iterated = iterate(extra, f, duhamel, float(u0), Request(mesh, degree, tol), comm)
        duhamel = iterated.duhamel
    with np.errstate(over="ignore", invalid="ignore"):  # `solve_on` reports an overflow
        if tol is None:
            moments = own_moments(duhamel, mesh, degree, comm)
            omega = float(duhamel.omega[0])
            solution = solve_on(mesh, moments, omega, float(u0), comm, petsc_options)
            if iterated is not None:
                allowed = max(solution.error, _NEGLIGIBLE * solution.norm)
                _add_iteration(solution, iterated, allowed, "the mesh's own accuracy", comm)
            return solution
        if open_mesh:
            mesh = time_nodes(t0, T, min(first_cells(duhamel.forcings), max_cells), None, degree)
        share = 1.0 if iterated is None else math.sqrt(1 - SHARE**2)
        refinement = Refinement(share * tol, degree, max_cells, duhamel.forcings)
        return _Passes(duhamel, float(u0), refinement, comm, petsc_options).run(mesh, tol, iterated)


def _add_iteration(
    solution: OdeSolution, iterated: Iterated, allowed: float, goal: str, comm: MPI.Intracomm
) -> None:
    """Add the error of the further term to that of the projection. Report more than `allowed`."""
    errors = iterated.cell_errors(solution.nodes, comm)
    solution.cell_errors = np.hypot(solution.cell_errors, errors)
    solution.error = float(np.linalg.norm(solution.cell_errors))
    if (beyond := np.cumsum(errors**2) > allowed**2).any():
        solution.converged = False
        checks.warn(
            f"{goal} was not met from t = {solution.nodes[beyond.argmax()]:.6g} on, because of "
            f"{iterated.obstacle}: the error is about "
            f"{solution.error / max(solution.norm, checks.TINY):.1e} of the norm"
        )


class _Passes:
    """The two estimates of a `Refinement`, both relative to the motion, and the verdict."""

    def __init__(
        self,
        duhamel: Duhamel,
        u0: float,
        refinement: Refinement,
        comm: MPI.Intracomm,
        options: Options | None,
    ) -> None:
        self._duhamel, self._omega, self._u0 = duhamel, float(duhamel.omega[0]), u0
        self._refinement, self._comm, self._options = refinement, comm, options
        self._bounded: tuple[Array, Moments] | None = None  # its mesh is the first to be solved on
        self._solved: tuple[OdeSolution, float] | None = None  # with what `tol` is relative to

    def run(self, mesh: Array, tol: float, iterated: Iterated | None) -> OdeSolution:
        """Refine from `mesh`, and report a miss of `tol`, which a further term shares."""
        refinement, degree = self._refinement, self._refinement.degree
        refinement.run(mesh, self._lower_bound, self._true_error)
        assert self._solved is not None
        solution, size = self._solved
        error = solution.error
        if iterated is not None:
            left = math.sqrt((tol * size) ** 2 - error**2) if error <= tol * size else error
            _add_iteration(solution, iterated, left, f"the tolerance {tol:.1e}", self._comm)
            if not solution.converged:
                return solution
        if motion.is_drowned(tol, size, solution.norm):
            error = max(error, motion.NOISE * solution.norm)
        if error > tol * size:
            solution.converged = False
            obstacle, small = refinement.obstacle, size < motion.SMALL * solution.norm
            needs_fewer = degree < 4 and "limit" in obstacle and not refinement.given_up
            checks.warn(
                f"the tolerance {tol:.1e} was not met, because of {obstacle}: reached a relative "
                f"error of {error / max(size, checks.TINY):.2e} with "
                f"{solution.nodes.size - 1:,} cells of degree {degree}"
                + (f", of a motion that is {size / solution.norm:.1e} of the norm" if small else "")
                + "; a higher degree needs fewer" * needs_fewer
            )
        return solution

    def _lower_bound(self, mesh: Array) -> tuple[Array, float]:
        comm, refinement = self._comm, self._refinement
        own, moments = own_nodes(mesh, comm), self._moments_on(mesh)
        self._bounded = mesh, moments
        norm = math.sqrt(comm.allreduce(squared_norm(moments, own)))
        errors = parallel.gather(comm, local_errors(moments, own))

        # An offset and a drift are linear in time, so higher coefficients are all motion.
        higher = np.diff(own) @ legendre.mean_square(moments.series, 2) + moments.rest.sum()
        linear = parallel.gather(comm, moments.series[:2, :, 0].copy(), axis=1)
        moving = math.hypot(self._motion(mesh, linear), math.sqrt(comm.allreduce(higher[0])))
        size = motion.reference(moving, 0.0, norm)
        refinement.background = norm

        target, most = refinement.tol * size, refinement.max_cells
        coefficients = most * (refinement.degree + 1)
        if errors.sum() > target**2 and comm.bcast(
            rings_too_long(self._duhamel, mesh, errors, target, coefficients)
        ):
            periods = self._omega * np.ptp(mesh) / (2 * np.pi)
            refinement.give_up(
                f"the {periods:.1e} periods up to T, far too many for the limit of {most:,} time "
                "cells (are T and mu in the same units?)"
            )
        return errors, size

    def _true_error(self, mesh: Array) -> tuple[Array, float]:
        self._solved = None
        solution = solve_on(
            mesh, self._moments_on(mesh), self._omega, self._u0, self._comm, self._options
        )
        z = 1j * self._omega * solution._values.series
        z[:-1] += solution._slopes.series
        size = motion.reference(self._motion(mesh, z), solution.error, solution.norm)
        self._refinement.background = solution.norm
        self._solved = solution, size
        return solution.cell_errors**2, size

    def _moments_on(self, mesh: Array) -> Moments:
        bounded, self._bounded = self._bounded, None
        if bounded is not None and bounded[0] is mesh:
            return bounded[1]
        del bounded
        return own_moments(self._duhamel, mesh, self._refinement.degree, self._comm)

    def _motion(self, mesh: Array, z: Array) -> float:
        damping = 0.0 if self._duhamel.damping is None else float(self._duhamel.damping[0])
        return motion.norm(mesh, z, self._omega, damping)
