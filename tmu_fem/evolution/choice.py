"""Choose the method of evolution, by a rough forecast of the seconds that each would take.

The rates are from one core of the machine in the benchmarks. Only their ratios matter.
"""

import numpy as np

from tmu_fem.evolution import chebyshev
from tmu_fem.evolution.frequency import excited_frequency
from tmu_fem.evolution.interface import Goal, Method
from tmu_fem.evolution.krylov import Krylov
from tmu_fem.evolution.series import Laguerre
from tmu_fem.evolution.shifted import ShiftedSolver
from tmu_fem.evolution.system import System
from tmu_fem.progress import Progress

SOLVE = {1: 2e-8, 2: 6e-8, 3: 4e-7}  # for each unknown, by dimension
CALL = 2e-4  # what a step costs besides, however small the system
TERMS_PER_RADIAN, LEAST_TERMS, TERM_WORK = 1.4, 60, 1.3  # of the series; a term's, in solves
VECTORS_PER_RADIAN, VECTORS_PER_MODE = 1.0, 2  # for each load if modes lie densely, and if not
ORTHOGONALISE, ORTHOGONALISE_COUPLED = 1e-10, 1e-9  # for each vector² × unknown
DIAGONALISE, DIAGONALISE_COUPLED = 1e-9, 4e-8  # for each vector³, unless there is one load
CHEAP = 0.5  # up to which the Krylov method is taken anyway: it is exact in time


def choose_method(system: System, solver: ShiftedSolver, goal: Goal, progress: Progress) -> Method:
    """Return the method that can evolve the system at the least cost. Collective."""
    krylov, series = _seconds(system)
    by_krylov = system.damping.ratio or krylov <= max(series, CHEAP)
    kind = Krylov if system.damping.layer is None and by_krylov else Laguerre
    if system.matrices.comm.bcast(chebyshev.cost(system, goal) < min(krylov, series)):
        return chebyshev.Chebyshev(system, progress, lambda: kind(system, solver, progress))
    return kind(system, solver, progress)


def _seconds(system: System) -> tuple[float, float]:
    """Return the forecasts for the Krylov method and for Laguerre's."""
    matrices, frequency = system.matrices, excited_frequency(system)
    n, radians = matrices.size, frequency * system.T
    step = SOLVE[matrices.dimension] * n + CALL
    series = (TERMS_PER_RADIAN * radians + LEAST_TERMS) * TERM_WORK * step

    # Weyl's law counts the modes, from the frequency at which a typical cell rings.
    logs = np.log(np.maximum(np.abs(matrices.K.diagonal()) / matrices.M.diagonal(), 1e-300))
    typical = np.exp(matrices.comm.allreduce(logs.sum()) / (2 * n))
    modes = n * min(frequency / typical, 1.0) ** matrices.dimension
    starts = sum(matrices.largest(np.abs(x)) > 0 for x in (system.initial_force, system.v0))
    loads = len(system.loads) + len(system.drivers) + starts
    vectors = min(VECTORS_PER_RADIAN * loads * radians, VECTORS_PER_MODE * modes + 8 * loads, n)
    if system.damping.is_modal:
        extra = ORTHOGONALISE * n + DIAGONALISE * vectors * (loads > 1)
    else:
        extra = ORTHOGONALISE_COUPLED * n + DIAGONALISE_COUPLED * vectors
    krylov = vectors * (step + extra * vectors)
    return matrices.comm.bcast((float(krylov), float(series)))
