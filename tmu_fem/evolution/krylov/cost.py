"""Forecast the seconds of the Krylov method, from the size that its basis will have."""

import numpy as np

from tmu_fem.evolution.frequency import band, first_frequency
from tmu_fem.evolution.interface import SLIGHT, Cost, Goal
from tmu_fem.evolution.inverse import seconds
from tmu_fem.evolution.system import Matrices, System

VECTORS_PER_RADIAN, LEAST_VECTORS = 0.75, 30  # for each load, if the modes lie densely
VECTORS_PER_MODE, SPARE_VECTORS = 1.6, 8  # if not; and for each load
ORTHOGONALISE, ORTHOGONALISE_COUPLED = 4e-11, 1e-9  # seconds for each vector² × unknown
DIAGONALISE, DIAGONALISE_COUPLED = 1e-9, 4e-8  # for each vector³, unless there is one load
PROJECT = 7e-7  # for each vector × radian
MOST_VECTORS = 2000  # every rank holds their square, which grows like T²


def cost(system: System, goal: Goal) -> Cost | None:
    """The basis finds the modes that matter, however abrupt a load is. A memory has none."""
    if not system.damping.is_viscous or system.extra:
        return None
    matrices, frequency = system.matrices, band(first_frequency(system), goal.tol)
    loads, n, (step, set_up) = _count_loads(system), matrices.size, seconds(matrices)
    if_dense = loads * (VECTORS_PER_RADIAN * frequency * system.T + LEAST_VECTORS)
    if_few = VECTORS_PER_MODE * _modes_below(frequency, matrices) + SPARE_VECTORS * loads
    vectors = min(if_dense, if_few, n)
    if system.damping.is_modal:
        extra = ORTHOGONALISE * n + DIAGONALISE * vectors * (loads > 1)
    else:
        extra = ORTHOGONALISE_COUPLED * n + DIAGONALISE_COUPLED * vectors
    work = vectors * (step + extra * vectors + PROJECT * frequency * system.T)
    fits = vectors <= min(MOST_VECTORS, goal.memory / (8 * n))
    return Cost(Cost.SUITS if fits or work <= SLIGHT else Cost.MAY_MISS, set_up + work)


def _count_loads(system: System) -> int:
    starts = (system.matrices.largest(np.abs(x)) > 0 for x in (system.imbalance, system.v0))
    return len(system.loads) + len(system.drivers) + sum(starts)


def _modes_below(frequency: float, matrices: Matrices) -> float:
    """Count by Weyl's law, from the frequency at which a typical cell rings."""
    logs = np.log(np.maximum(np.abs(matrices.K.diagonal()) / matrices.M.diagonal(), 1e-300))
    typical = np.exp(matrices.comm.allreduce(logs.sum()) / (2 * matrices.size))
    return matrices.size * min(frequency / typical, 1.0) ** matrices.dimension
