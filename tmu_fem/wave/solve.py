"""The entry points for the wave equation: one solve, or many on one model."""

from contextlib import ExitStack
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem.algebra import linear_solver
from tmu_fem.evolution.system import System
from tmu_fem.ode.nodes import time_nodes
from tmu_fem.problem.description import WaveProblem, check_problem, varied
from tmu_fem.results.solution import WaveSolution
from tmu_fem.results.windows import Windows
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.progress import Progress
from tmu_fem.wave import steps
from tmu_fem.wave.open_sides.watch import layer_complaints
from tmu_fem.wave.options import Options, checked_limits
from tmu_fem.wave.resolution import Resolution


class _AsPosed:
    def __repr__(self) -> str:
        return "<the problem's>"


AS_POSED: Any = _AsPosed()  # None would mean zero


@guarded
def solve_wave(
    problem: WaveProblem,
    *,
    cells: int | None = None,
    nodes: ArrayLike | None = None,
    degree: int = 6,
    tol: float | None = None,
    norm: str = "energy",
    certify: bool = False,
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
        certify: make `sol.error` a proven upper bound, and meet `tol` by it. A problem that the
            proof does not cover is refused.
        petsc_options: options for the solves with K + σM, which by default are chosen by cost.
            An iterative solver's tolerance is tightened as far as `tol` needs.
        max_memory: bytes, over all ranks, for the basis and its time coefficients. The matrices
            and their factor come on top.
        progress: show a status line. By default, for long solves on a terminal.
    """
    with WaveSolver(problem, petsc_options=petsc_options, max_memory=max_memory) as solver:
        solver._store.single = True
        return solver.solve(
            cells=cells,
            nodes=nodes,
            degree=degree,
            tol=tol,
            norm=norm,
            certify=certify,
            progress=progress,
        )


class WaveSolver:
    """Solves a problem many times, with other sources, initial data, T or options.

    It keeps the matrices, their factor, and any plan or basis that the next solve can use. It is
    never stale: each solve reads the problem's constants, functions and mesh as they are then, and
    does again what a change touches. Results stay valid after later solves, and after `close`.
    Use it in a `with` block, which closes it. All methods are collective.

    Args:
        problem: the model, and the data of a solve that names no others.
        petsc_options: as for `solve_wave`.
        max_memory: likewise, for each solve. It also bounds the one basis that is kept.
    """

    @guarded
    def __init__(
        self,
        problem: WaveProblem,
        *,
        petsc_options: linear_solver.Options | None = None,
        max_memory: float = 4e9,
    ) -> None:
        check_problem(problem, needs_time=False)
        self._problem, self._V = problem, problem.V
        self._limits = checked_limits(problem.V.mesh.comm, petsc_options, max_memory)
        self._cleanup, self._is_closed = ExitStack(), False
        self._store = steps.Store(problem.V, self._cleanup, single=False)

    @guarded
    def solve(
        self,
        *,
        sources: Any = AS_POSED,
        u0: Any = AS_POSED,
        v0: Any = AS_POSED,
        T: float = AS_POSED,
        cells: int | None = None,
        nodes: ArrayLike | None = None,
        degree: int = 6,
        tol: float | None = None,
        norm: str = "energy",
        certify: bool = False,
        progress: bool | None = None,
    ) -> WaveSolution:
        """Solve with the given data in place of the problem's, which is left as it is.

        `sources`, `u0`, `v0` and `T` are as for `WaveProblem`, and the rest as for `solve_wave`.
        A `DrivenBoundary` among the problem's `bcs` stays; one among its `sources` is replaced.
        """
        comm = self._V.mesh.comm
        with parallel.together(comm):
            if self._is_closed:
                raise ValueError("this WaveSolver is closed; make a new one")
            if self._problem.V is not self._V:
                raise ValueError("the problem has another V now; make a new WaveSolver for it")
        data = {"sources": sources, "u0": u0, "v0": v0, "T": T}
        problem = varied(self._problem, {k: x for k, x in data.items() if x is not AS_POSED})
        options = Options.checked(comm, degree, tol, norm, *self._limits, progress, certify)
        mesh = None
        with parallel.together(comm):
            if cells is not None or nodes is not None:
                mesh = time_nodes(0.0, problem.T, cells, nodes, options.degree)
        parallel.require_same(comm, nodes=np.empty(0) if mesh is None else mesh)

        resolution, of_layer = Resolution(problem.V), list[str]()

        def inspect(system: System, windows: Windows, scale: Array) -> None:
            resolution.measure(system, windows, scale)
            of_layer.extend(layer_complaints(system, windows))

        with Progress(comm, options.progress) as status:
            solution, complaint = steps.solve(problem, options, self._store, status, mesh, inspect)
        for words in of_layer:
            checks.warn(words, UserWarning)
        if complaint:
            checks.warn(complaint)
        if too_coarse := resolution.complaint(solution, options, fixed=mesh is not None):
            checks.warn(too_coarse, checks.ResolutionWarning)
        return solution

    def close(self) -> None:
        """Free all that is kept. Closing again does nothing."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._is_closed = True
        self._cleanup.__exit__(*error)
