"""Which systems the Chebyshev method takes, and a forecast of its seconds."""

import numpy as np

from tmu_fem.evolution.chebyshev import plan
from tmu_fem.evolution.chebyshev.recurrence import BLOCK
from tmu_fem.evolution.frequency import band, excited_frequency, is_abrupt
from tmu_fem.evolution.interface import Cost, Goal
from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import EPS

FINEST = 1e-12  # of the tolerance
LIMITING = 0.5  # of the tolerance: round-off beyond that is left to another method
WORK_VECTORS = 2 * BLOCK + 8
LARGEST_TABLE = 2e7  # nodes × coefficients in time × loads. It grows like T², so it has a limit

BOUND_OVER_TOP = 2.0  # the usual Λ, over the largest ratio of K's and M's diagonals
PER_ENTRY, PER_CALL = 4e-10, 1e-5  # seconds of a term: for each entry of K, and besides
PER_PRODUCT = 4e-11  # of two numbers, within a product of matrices
PER_COEFFICIENT, SET_UP = 2e-7, 0.02  # of the plan
TIME_COEFFICIENTS = 1.5  # for each radian


def cost(system: System, goal: Goal) -> Cost | None:
    """It takes a lumped mass, Rayleigh's damping, and smooth signals from rest."""
    matrices, damping, loads = system.matrices, system.damping, len(system.loads)
    if matrices.M.lumped is None or not damping.is_modal or damping.ratio or system.drivers:
        return None
    if any(matrices.largest(np.abs(x)) for x in (system.u0, system.v0)) or not matrices.top:
        return None
    if not loads or system.extra or any(is_abrupt(term.forcing) for term in system.loads):
        return None
    n, bound, frequency = matrices.size, BOUND_OVER_TOP * matrices.top, excited_frequency(system)
    terms = loads * plan.most_terms(system, bound)
    radians = band(frequency, goal.tol) * system.T
    rank, table = radians / np.pi + plan.SPARE_RANK, terms * TIME_COEFFICIENTS * radians
    too_fine = goal.tol < max(FINEST, EPS * bound * system.T / frequency / LIMITING)
    if too_fine or table > LARGEST_TABLE or 8 * n * (rank + WORK_VECTORS) > goal.memory:
        return None
    entries = matrices.K.matrix.getInfo()["nz_used"]
    products = (terms + rank) * (PER_ENTRY * entries + PER_CALL)
    folds = PER_PRODUCT * rank * (n * (terms + 3 * rank) + 10 * table)
    return Cost(Cost.SUITS, float(products + folds + PER_COEFFICIENT * table + SET_UP))
