"""Choose the method of evolution, by a rough forecast of the seconds that each would take.

The rates are from one core of the machine in the benchmarks. Only their ratios matter.
"""

from typing import NamedTuple

import numpy as np

from tmu_fem.evolution import chebyshev
from tmu_fem.evolution.frequency import excited_frequency
from tmu_fem.evolution.interface import Goal, Method
from tmu_fem.evolution.krylov import Krylov
from tmu_fem.evolution.series import Laguerre, longest_window
from tmu_fem.evolution.shifted import ShiftedSolver
from tmu_fem.evolution.system import System
from tmu_fem.progress import Progress

SOLVE = {1: 2e-8, 2: 6e-8, 3: 4e-7}  # for each unknown, by dimension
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
    vectors: float
    radians: float


def choose_method(system: System, solver: ShiftedSolver, goal: Goal, progress: Progress) -> Method:
    """Return the method that can evolve the system at the least cost. Collective."""
    forecast = system.matrices.comm.bcast(_forecast(system))
    kind = Krylov if _is_for_krylov(system, goal, forecast) else Laguerre
    least = min(forecast.krylov, forecast.series)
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


def _forecast(system: System) -> Forecast:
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
    if_dense = loads * (VECTORS_PER_RADIAN * radians + LEAST_VECTORS)
    vectors = min(if_dense, VECTORS_PER_MODE * modes + SPARE_VECTORS * loads, n)
    if system.damping.is_modal:
        extra = ORTHOGONALISE * n + DIAGONALISE * vectors * (loads > 1)
    else:
        extra = ORTHOGONALISE_COUPLED * n + DIAGONALISE_COUPLED * vectors
    krylov = vectors * (step + extra * vectors + PROJECT * radians)
    return Forecast(krylov, series, vectors, radians)
