from contextlib import ExitStack

from mpi4py import MPI

import pytest

from tmu_fem.evolution.krylov.method import Krylov
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime.progress import Progress
from tmu_fem.runtime.threads import one_blas_thread


@pytest.fixture
def cleanup():
    with ExitStack() as stack, one_blas_thread():
        yield stack


@pytest.fixture
def krylov(cleanup):
    """Make the Krylov method for a `Dense` system, with its solver beside it."""

    def make(dense):
        system = dense.system(cleanup)
        workspace = Workspace(system.matrices, None, cleanup)
        return Krylov(system, workspace, Progress(MPI.COMM_SELF, False)), workspace.solver

    return make


@pytest.fixture
def evolve(krylov):
    return lambda dense, goal: krylov(dense)[0].evolve(goal)
