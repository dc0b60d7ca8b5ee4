"""The entry point for a sweep of frequencies: what it takes, and what it reports."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from tmu_fem.algebra import linear_solver
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.problem.boundary import Boundary
from tmu_fem.problem.damping import PML
from tmu_fem.problem.description import WaveProblem, check_problem
from tmu_fem.problem.layer.matched import zone_of
from tmu_fem.problem.load_vectors import by_signal
from tmu_fem.problem.model import Model
from tmu_fem.problem.sources import DrivenBoundary
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.garbage import collect_if_due
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.progress import Progress
from tmu_fem.runtime.threads import one_blas_thread
from tmu_fem.structures.harmonic.pencil import Pencil
from tmu_fem.structures.harmonic.solution import HarmonicSolution
from tmu_fem.structures.harmonic.subspace import Subspace
from tmu_fem.structures.harmonic.sweep import SOLVE_ACCURACY, Sweep

DEFAULT_TOL = 1e-6
MOST_FREQUENCIES, HIGHEST = 100_000, 1e60  # the square of ω² must not overflow
FEWEST_VECTORS, MOST_VECTORS = 16, 1500  # past the latter, the dense algebra takes many minutes
WORK_ARRAYS = 20  # real numbers for each frequency and vector, while the reduced model is solved
SHIFT = 1 / 4  # σ over the highest ω²
STATIC_SHIFT = 1e-9  # σ over the largest eigenvalue, if 0 is the only frequency


@guarded
def solve_harmonic(
    problem: WaveProblem,
    frequencies: ArrayLike,
    *,
    tol: float | None = None,
    petsc_options: linear_solver.Options | None = None,
    max_memory: float = 4e9,
    progress: bool | None = None,
) -> HarmonicSolution:
    """Find the steady response u = Re(û exp(2πift)) to loads that go like cos(2πft). Collective.

    Args:
        problem: its T is not used. Each source's signal is its amplitude: a real number or a
            `fem.Constant`. It has no initial data and no `extra`, and fixed conditions are zero.
        frequencies: the f, in Hz: one number or a list, in any order. 0 gives the static response.
        tol: the relative error in energy at each frequency; by default 1e-6. A miss, or an
            undamped resonance, gives an `AccuracyWarning` and a result that has not `converged`.
        petsc_options: options for the solves with K + σM. With them, no other kind is made.
        max_memory: bytes, over all ranks, for the basis and the reduced model. The matrices and
            their factors come on top.
        progress: show a status line. By default, for long solves on a terminal.
    """
    check_problem(problem, needs_time=False)
    V, comm = problem.V, problem.V.mesh.comm
    with parallel.together(comm):
        hertz = _checked_frequencies(frequencies)
        tol = DEFAULT_TOL if tol is None else checks.positive("tol", tol)
        memory = checks.positive("max_memory", max_memory)
        progress = None if progress is None else checks.flag("progress", progress)
        _check_harmonic(problem, hertz)
    parallel.require_same(comm, frequencies=hertz, tol=tol, max_memory=memory)
    options = linear_solver.checked_options(comm, petsc_options) or None

    collect_if_due(V)
    PETSc.garbage_cleanup(comm)
    with ExitStack() as cleanup, one_blas_thread(), Progress(comm, progress) as status:
        space = _first_subspace(problem, hertz, options, cleanup)
        outcome = Sweep(space, tol, _most_vectors(space, memory), options, status, cleanup).run()
    rows = np.searchsorted(space.pencil.omega, 2 * np.pi * hertz)
    coefficients, errors = outcome.coefficients[rows], comm.bcast(outcome.errors[rows])
    basis = space.basis.head(coefficients.shape[1])
    _report(hertz, errors, tol, outcome.is_full)
    return HarmonicSolution(V, hertz, basis, coefficients, errors, tol)


def _checked_frequencies(frequencies: ArrayLike) -> Array:
    hertz = np.atleast_1d(checks.measures("frequencies", frequencies))
    if hertz.ndim != 1 or not 1 <= hertz.size <= MOST_FREQUENCIES:
        raise ValueError(
            f"frequencies must be a list of 1 to {MOST_FREQUENCIES:,} numbers, got shape "
            f"{hertz.shape}"
        )
    if (bad := (hertz != 0) & ((hertz < 1 / HIGHEST) | (hertz > HIGHEST))).any():
        raise ValueError(
            f"frequencies must be 0, or from {1 / HIGHEST:g} to {HIGHEST:g}, got {hertz[bad][0]:g}"
        )
    return hertz


def _check_harmonic(problem: WaveProblem, hertz: Array) -> None:
    """Refuse what has no meaning in a steady harmonic motion."""
    if problem.extra is not None:
        raise ValueError(
            "solve_harmonic takes no extra; put a linear, symmetric term into the stiffness or the "
            "damping, or use solve_wave"
        )
    for name in ("u0", "v0"):
        if getattr(problem, name) is not None:
            raise ValueError(f"a steady response has no initial data; leave out {name}")
    for source in problem.sources:
        if callable(source):
            raise ValueError(
                "solve_harmonic takes no callable f(x, t); give Source(shape, amplitude)"
            )
        if isinstance(source, DrivenBoundary) and source.field is not None:
            raise ValueError(
                "solve_harmonic takes no field g(x, t); give DrivenBoundary(bc, amplitude)"
            )
        _amplitude(source.signal)
    if not hertz.all() and any(isinstance(term, PML) for term in problem.damping):
        raise ValueError("a PML has no meaning at the frequency 0; leave that one out")


def _amplitude(signal: Any) -> float:
    if isinstance(signal, fem.Constant) and not signal.ufl_shape:
        signal = signal.value
    try:
        return checks.real("a signal", signal)
    except ValueError:
        raise ValueError(
            "in solve_harmonic a source's signal is its amplitude, so it must be a number and "
            f"cannot vary in time; got {type(signal).__name__}"
        ) from None


def _first_subspace(
    problem: WaveProblem, hertz: Array, options: linear_solver.Options | None, cleanup: ExitStack
) -> Subspace:
    boundary = Boundary(problem, timed=False)
    matrices, damping = Model(problem.V, cleanup).operators(problem, ~boundary.constrained)
    if matrices.largest(np.abs(boundary.fixed)):
        raise ValueError(
            "a fixed Dirichlet condition is not zero, so it is not harmonic; make it zero, or "
            "give DrivenBoundary(bc, amplitude) to move it at each frequency"
        )
    zero = np.zeros(boundary.fixed.size)
    load = sum((vector * _amplitude(signal) for vector, signal in by_signal(problem)), zero)
    driven = sum((values * _amplitude(signal) for values, signal in boundary.drivers), zero)
    if damping.ratio and boundary.drivers:  # modal damping is relative to the static response
        hertz = np.append(hertz, 0.0)
    omega = np.unique(2 * np.pi * hertz)
    if zone := zone_of(damping):
        zone.check_loads(matrices, [load[matrices.free]], "a source reaches")
        zone.check_drivers(matrices, [driven])
        zone.check_frequency(omega[0])
    solver = ShiftedSolver(matrices, options, cleanup)
    solver.set_shift(SHIFT * omega[-1] ** 2 or STATIC_SHIFT * matrices.top or 1.0, SOLVE_ACCURACY)
    return Subspace(Pencil(matrices, damping, omega, cleanup), solver, load, driven)


def _most_vectors(space: Subspace, memory: float) -> int:
    comm, (terms, count) = space.pencil.matrices.comm, space.pencil.factors.shape
    sizes = np.arange(MOST_VECTORS + 1.0)
    on_each_rank = WORK_ARRAYS * count + (2 * terms + WORK_ARRAYS) * sizes
    needed = 8 * sizes * (comm.allreduce(space.basis.length) + comm.size * on_each_rank)
    if needed[FEWEST_VECTORS] > memory:
        raise ValueError(
            f"max_memory = {memory:.3g} bytes is too little: {count:,} frequencies need at least "
            f"{needed[FEWEST_VECTORS]:.3g}"
        )
    return int(sizes[needed <= memory][-1])


def _report(hertz: Array, errors: Array, tol: float, is_full: bool) -> None:
    resonant = ~np.isfinite(errors)
    if resonant.any():
        listed = ", ".join(f"{f:.9g}" for f in hertz[resonant][:5])
        checks.warn(
            f"there is an undamped resonance at {listed} Hz, where no steady response exists and "
            "the result is NaN; add damping, or leave the frequency out. At 0 Hz it means a free "
            "body under a net load"
        )
    if (missed := ~resonant & (errors > tol)).any():
        worst = np.where(missed, errors, 0.0).argmax()
        cause = "rounding allows no less, as happens very near a resonance with little damping"
        if is_full:
            cause = (
                f"the basis is at the limit of max_memory, or of {MOST_VECTORS:,} vectors; sweep "
                "the band in parts"
            )
        checks.warn(
            f"tol = {tol:g} was missed at {missed.sum():,} of {hertz.size:,} frequencies, with an "
            f"error of {errors[worst]:.1e} at {hertz[worst]:.9g} Hz: {cause}"
        )
