"""Choose the method of evolution, by a rough forecast of the seconds that each would take.

The rates are from one core of the machine in the benchmarks. Only their ratios matter.
"""

from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.chebyshev import method as chebyshev
from tmu_fem.evolution.frequency import band, excited_frequency
from tmu_fem.evolution.interface import Goal, Method
from tmu_fem.evolution.krylov.method import Krylov
from tmu_fem.evolution.laguerre.method import Laguerre, longest_window
from tmu_fem.evolution.shift import first_frequency
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import Matrices, System
from tmu_fem.runtime.progress import Progress

SOLVE = {1: 5e-9, 2: 5e-9, 3: 1.5e-8}  # for each entry of K, by dimension
CACHED, FILL = 4e4, 1 / 4  # past so many unknowns in 2D, that rate grows like this power of them
SET_UP = 100  # solves: what a factor costs
CALL = 2e-4  # what a step costs besides, however small the system
TERMS_PER_RADIAN, LEAST_TERMS, TERM_WORK = 1.5, 60, 1.4  # of the series; a term's, in solves
VECTORS_PER_RADIAN, LEAST_VECTORS = 0.75, 30  # for each load, if the modes lie densely
VECTORS_PER_MODE, SPARE_VECTORS = 1.6, 8  # if not; and for each load
ORTHOGONALISE, ORTHOGONALISE_COUPLED = 4e-11, 1e-9  # for each vector² × unknown
DIAGONALISE, DIAGONALISE_COUPLED = 1e-9, 4e-8  # for each vector³, unless there is one load
PROJECT = 7e-7  # for each vector × radian
CHEAP = 0.5  # up to which the Krylov method is taken anyway: it is exact in time
MOST_VECTORS = 2000  # every rank holds their square, which grows like T²
ROOM = 2  # times the forecast: a series on a given time mesh must have room for as much


class Forecast(NamedTuple):
    """The seconds of two methods, and the size of the Krylov basis."""

    krylov: float
    series: float
    set_up: float  # of either, besides
    vectors: float
    radians: float


def choose_method(system: System, solver: ShiftedSolver, goal: Goal, progress: Progress) -> Method:
    """Return the method that can evolve the system at the least cost. Collective."""
    forecast = system.matrices.comm.bcast(_forecast(system, goal))
    kind = Krylov if _is_for_krylov(system, goal, forecast) else Laguerre
    least = forecast.set_up + min(forecast.krylov, forecast.series)
    if system.matrices.comm.bcast(chebyshev.cost(system, goal) < least):
        return chebyshev.Chebyshev(system, progress, lambda: kind(system, solver, progress))
    return kind(system, solver, progress)


def _is_for_krylov(system: System, goal: Goal, forecast: Forecast) -> bool:
    if system.damping.layer is not None:  # it has no modes
        return False
    too_long = goal.one_window and ROOM * forecast.radians > longest_window(system, goal)
    if system.damping.ratio or too_long or forecast.krylov <= CHEAP:
        return True
    fits = forecast.vectors <= min(MOST_VECTORS, goal.memory / (8 * system.matrices.size))
    return fits and forecast.krylov <= forecast.series


def _forecast(system: System, goal: Goal) -> Forecast:
    matrices = system.matrices
    solve = SOLVE[matrices.dimension] * matrices.K.matrix.getInfo()["nz_used"]
    if matrices.dimension == 2:
        solve *= max(matrices.size / CACHED, 1.0) ** FILL
    step = solve + CALL
    radians = band(excited_frequency(system), goal.tol) * system.T
    series = (TERMS_PER_RADIAN * radians + LEAST_TERMS) * TERM_WORK * step

    # A series must follow all that an abrupt load rings at. A basis finds the modes that matter.
    frequency = band(first_frequency(system), goal.tol)
    loads, n = _count_loads(system), matrices.size
    if_dense = loads * (VECTORS_PER_RADIAN * frequency * system.T + LEAST_VECTORS)
    if_few = VECTORS_PER_MODE * _modes_below(frequency, matrices) + SPARE_VECTORS * loads
    vectors = min(if_dense, if_few, n)
    if system.damping.is_modal:
        extra = ORTHOGONALISE * n + DIAGONALISE * vectors * (loads > 1)
    else:
        extra = ORTHOGONALISE_COUPLED * n + DIAGONALISE_COUPLED * vectors
    krylov = vectors * (step + extra * vectors + PROJECT * frequency * system.T)
    return Forecast(krylov, series, SET_UP * solve, vectors, radians)


def _count_loads(system: System) -> int:
    starts = (system.matrices.largest(np.abs(x)) > 0 for x in (system.imbalance, system.v0))
    return len(system.loads) + len(system.drivers) + sum(starts)


def _modes_below(frequency: float, matrices: Matrices) -> float:
    """Count by Weyl's law, from the frequency at which a typical cell rings."""
    logs = np.log(np.maximum(np.abs(matrices.K.diagonal()) / matrices.M.diagonal(), 1e-300))
    typical = np.exp(matrices.comm.allreduce(logs.sum()) / (2 * matrices.size))
    return matrices.size * min(frequency / typical, 1.0) ** matrices.dimension
