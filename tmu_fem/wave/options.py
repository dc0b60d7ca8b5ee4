"""The options of a wave solve, checked."""

from typing import NamedTuple

from mpi4py import MPI

from tmu_fem.algebra import linear_solver
from tmu_fem.evolution.interface import Norm
from tmu_fem.ode.nodes import MAX_DEGREE
from tmu_fem.runtime import checks, parallel

NORMS = {"energy": Norm.ENERGY, "displacement": Norm.DISPLACEMENT}


class Options(NamedTuple):
    """As `solve_wave` describes them."""

    degree: int
    tol: float | None
    norm: Norm
    petsc_options: linear_solver.Options | None
    max_memory: float
    progress: bool | None

    @classmethod
    def checked(
        cls,
        comm: MPI.Intracomm,
        degree: int,
        tol: float | None,
        norm: str,
        petsc_options: linear_solver.Options | None,
        max_memory: float,
        progress: bool | None,
    ) -> "Options":
        """Refuse bad values. All but `progress` must be the same on every rank. Collective."""
        with parallel.together(comm):
            degree = checks.count("degree", degree, MAX_DEGREE)
            memory = checks.positive("max_memory", max_memory)
            tol = None if tol is None else checks.positive("tol", tol)
            if not isinstance(norm, str) or norm not in NORMS:
                raise ValueError(f'norm must be "energy" or "displacement", got {norm!r:.60}')
            progress = None if progress is None else checks.flag("progress", progress)
        petsc_options = linear_solver.checked_options(comm, petsc_options) or None
        k = NORMS[norm]
        parallel.require_same(comm, degree=degree, tol=tol or 0, norm=k, max_memory=memory)
        return cls(degree, tol, k, petsc_options, memory, progress)
