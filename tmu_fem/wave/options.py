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
    certify: bool = False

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
        certify: bool = False,
    ) -> "Options":
        """Refuse bad values. All but `progress` must be the same on every rank. Collective."""
        with parallel.together(comm):
            degree = checks.count("degree", degree, MAX_DEGREE)
            tol = None if tol is None else checks.positive("tol", tol)
            if not isinstance(norm, str) or norm not in NORMS:
                raise ValueError(f'norm must be "energy" or "displacement", got {norm!r:.60}')
            progress = None if progress is None else checks.flag("progress", progress)
            certify = checks.flag("certify", certify)
        petsc_options, memory = checked_limits(comm, petsc_options, max_memory)
        k = NORMS[norm]
        parallel.require_same(comm, degree=degree, tol=tol or 0, norm=k, certify=certify)
        return cls(degree, tol, k, petsc_options, memory, progress, certify)


def checked_limits(
    comm: MPI.Intracomm, petsc_options: linear_solver.Options | None, max_memory: float
) -> tuple[linear_solver.Options | None, float]:
    """Return the two options that hold for all solves of a `WaveSolver`. Collective."""
    with parallel.together(comm):
        memory = checks.positive("max_memory", max_memory)
    parallel.require_same(comm, max_memory=memory)
    return linear_solver.checked_options(comm, petsc_options) or None, memory
