"""Choose the method of evolution."""

from tmu_fem.evolution.interface import Goal, Method
from tmu_fem.evolution.krylov import Krylov
from tmu_fem.evolution.shifted import ShiftedSolver
from tmu_fem.evolution.system import System
from tmu_fem.progress import Progress


def choose_method(system: System, solver: ShiftedSolver, goal: Goal, progress: Progress) -> Method:
    """Return the method that can evolve the system at the least cost. Collective."""
    if system.damping.layer is not None:
        raise ValueError("no method evolves a system with an absorbing layer")
    return Krylov(system, solver, progress)
