"""The entry point for the wave equation."""

from contextlib import ExitStack

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from tmu_fem import checks, parallel
from tmu_fem.checks import Array
from tmu_fem.linear_solver import Options
from tmu_fem.ode.nodes import MAX_DEGREE, cell_limit, time_nodes
from tmu_fem.ode.refine import FIRST_CELLS, Refinement
from tmu_fem.progress import Progress
from tmu_fem.wave.boundary import Boundary
from tmu_fem.wave.excitation import Excitation
from tmu_fem.wave.factors import Factors
from tmu_fem.wave.history import History
from tmu_fem.wave.matrices import Matrices
from tmu_fem.wave.problem import WaveProblem, check_problem
from tmu_fem.wave.reduction import Reduction
from tmu_fem.wave.resolution import check_sources
from tmu_fem.wave.solution import ErrorParts, WaveSolution

DEFAULT_TOL = 1e-5
_BASIS_SHARE, _TIME_SHARE, _SOURCE_SHARE = 0.5, 0.5, 0.3  # of the tolerance
_FINEST = 1e-11


def solve_wave(
    problem: WaveProblem,
    *,
    cells: int | None = None,
    nodes: ArrayLike | None = None,
    degree: int = 6,
    tol: float | None = None,
    petsc_options: Options | None = None,
    max_memory: float = 4e9,
    progress: bool | None = None,
) -> WaveSolution:
    """Solve a wave problem on the tensor product of its space V with a time mesh.

    Finds U with ∫ (U̇ᵀMẆ + UᵀKW) dt = ⟨F, T W⟩ for all discrete W, where T is the paper's T_μ
    with M⁻¹K for μ. U is the best approximation of the exact-in-time solution in the space-time
    energy norm, so there is no CFL condition. Collective over the mesh's communicator.

    Args:
        problem: what to solve.
        cells: the number of uniform time cells. By default the time mesh follows from `tol`.
        nodes: any time mesh from 0 to T, in place of `cells`.
        degree: the polynomial degree in time, from 1 to 20.
        tol: the relative error, by default 1e-5. If the time mesh is given, it governs only the
            Krylov basis, and by default that is also made more accurate than the time mesh.
            A miss gives an `AccuracyWarning`, and a solution whose `converged` is False.
        petsc_options: options for the solves with K + σM, by default a Cholesky factorisation.
            An iterative solver's tolerance is tightened as far as `tol` needs.
        max_memory: bytes, over all ranks, for the basis and its time coefficients. The matrices
            and their factor come on top.
        progress: show a status line. By default, for long solves on a terminal.
    """
    check_problem(problem)
    comm = problem.V.mesh.comm
    with parallel.together(comm):
        degree = checks.count("degree", degree, MAX_DEGREE)
        memory = checks.positive("max_memory", max_memory)
        wanted = DEFAULT_TOL if tol is None else checks.positive("tol", tol)
        fixed = cells is not None or nodes is not None
        mesh = time_nodes(0.0, problem.T, cells if fixed else FIRST_CELLS, nodes, degree)
    parallel.require_same(comm, nodes=mesh, degree=degree, tol=wanted, max_memory=memory)
    PETSc.garbage_cleanup(comm)

    with ExitStack() as cleanup, np.errstate(over="ignore", invalid="ignore"):
        status = cleanup.enter_context(Progress(comm, progress))
        run = _Run(problem, petsc_options, memory, status, cleanup)
        run.reduce(wanted, wanted / 1000 if fixed and tol is None else wanted)
        if not fixed:
            history = run.adapt(mesh, degree, wanted)
        else:
            history = run.project(mesh, degree)
            if tol is None and run.reduction.error > 0.1 * history.error > 0:
                run.reduction.grow(max(0.1 * history.error / max(history.norm, 1e-300), _FINEST))
                history = run.project(mesh, degree)
    check_sources(problem)
    return run.solution(history, wanted, fixed)


class _Run:
    """The steps of one solve."""

    def __init__(
        self,
        problem: WaveProblem,
        options: Options | None,
        memory: float,
        progress: Progress,
        cleanup: ExitStack,
    ) -> None:
        self._problem, self._memory, self._progress = problem, memory, progress
        self._boundary = Boundary(problem)
        self._matrices = Matrices(problem, ~self._boundary.constrained, options, cleanup)
        self._obstacle = "double precision"
        self._limit = f"the limit max_memory = {memory:.3g} bytes"

    def reduce(self, tol: float, finest: float) -> None:
        """Build a basis for `tol` that can later grow to `finest`."""
        accuracy, drift = max(finest / 300, 1e-13), float(np.clip(1e-4 * finest, 1e-13, 1e-8))
        limits = self._memory, self._progress
        while True:
            self._data = Excitation(
                self._problem, self._boundary, self._matrices, accuracy, *limits
            )
            self.reduction = Reduction(self._matrices, self._data, drift, *limits)
            self.reduction.grow(_BASIS_SHARE * max(tol, self._data.compression))
            if not self.reduction.meets(_BASIS_SHARE * tol):
                self._obstacle = self._limit
            # A source that radiates little needs more of its digits.
            excess = self._data.compression_bound / max(tol * self.reduction.norm, 1e-300)
            stuck = self._data.compression > 2 * accuracy
            if stuck and self._data.compression > _SOURCE_SHARE * tol:
                self._obstacle = "a source f(x, t) that is too rough to compress"
            if excess <= _SOURCE_SHARE or stuck or accuracy <= 1e-13:
                return
            self.reduction.lanczos.basis.truncate(0)
            accuracy = max(0.03 * accuracy / excess, 1e-13)

    def project(self, nodes: Array, degree: int) -> History:
        """Solve on a given time mesh."""
        if nodes.size - 1 > (most := self._most_cells(degree)):
            raise ValueError(
                f"{nodes.size - 1:,} time cells are past {self._limit}, which leaves room for "
                f"{most:,} with {self.reduction.modes.omega.size:,} modes"
            )
        self._progress(f"solving on {nodes.size - 1:,} time cells")
        return History.on(nodes, degree, self.reduction.modes, self._matrices.comm)

    def adapt(self, nodes: Array, degree: int, tol: float) -> History:
        """Solve on a time mesh for `tol`, or for what the basis has reached."""
        reduction = self.reduction
        reduction.lanczos.basis.truncate(reduction.modes.omega.size)
        norm = max(reduction.norm, 1e-300)
        reached = max(reduction.error, reduction.round_off / 10) / norm
        target = max(_TIME_SHARE * tol, min(reached, 1.0) / 2)
        refinement = Refinement(
            target, degree, self._most_cells(degree), reduction.modes.duhamel.forcings
        )
        history = History.adapted(
            nodes, refinement, reduction.modes, norm, self._matrices.comm, self._progress
        )
        if history.error > target * history.norm and "limit" in refinement.obstacle:
            self._obstacle = self._limit
        return history

    def solution(self, history: History, tol: float, fixed: bool) -> WaveSolution:
        """Package the result, and report a missed tolerance."""
        reduction, norm = self.reduction, history.norm
        if not np.isfinite(norm + history.error):
            raise ValueError("the solution overflows double precision; rescale the problem")
        basis, modes = reduction.lanczos.basis, reduction.modes
        basis.truncate(modes.omega.size)
        spatial = max(float(reduction.error), reduction.round_off / 100)
        parts = ErrorParts(history.error, spatial, self._data.compression * norm)
        factors = Factors(self._problem.V, self._matrices.free, basis, modes, history)
        solution = WaveSolution(factors, parts)
        error = np.hypot(parts.basis, parts.sources) if fixed else solution.error
        at_rest = max(error, norm) <= 100 * self._data.noise
        if error > tol * norm and not at_rest:
            solution.converged = False
            checks.warn(
                f"the tolerance {tol:.1e} was not met, because of {self._obstacle}: reached a "
                f"relative error of about {solution.error / max(norm, 1e-300):.1e} with "
                f"{solution.modes:,} modes and {history.nodes.size - 1:,} time cells"
            )
        return solution

    def _most_cells(self, degree: int) -> int:
        modes = max(self.reduction.modes.omega.size, 1)
        left = max(self._memory - 8 * modes * (self._matrices.size + modes), self._memory / 8)
        per_cell = 8 * (degree + 4) * (modes + 8) * self._matrices.comm.size
        return int(np.clip(left // per_cell, FIRST_CELLS, cell_limit(degree)))
