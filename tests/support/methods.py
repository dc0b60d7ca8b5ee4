"""Make `solve_wave` take a given method of evolution, or tell which it would take."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest

from tests.support.waves import frames
from tmu_fem import solve_wave
from tmu_fem.evolution import choice
from tmu_fem.evolution.chebyshev.method import Chebyshev
from tmu_fem.evolution.krylov.method import Krylov
from tmu_fem.evolution.laguerre.method import Laguerre

by_chebyshev, by_krylov, by_laguerre = Chebyshev, Krylov, Laguerre


@contextmanager
def only(method):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "ranked", lambda system, goal: [method])
        yield


def solved(problem, method, **options):
    with only(method):
        return solve_wave(problem, **options)


def chosen(problem, **options):
    """Return the class of the method, without solving."""
    ranked = choice.ranked

    def only_choose(*arguments):
        raise InterruptedError(ranked(*arguments)[0])

    with pytest.MonkeyPatch.context() as patch, pytest.raises(InterruptedError) as stop:
        patch.setattr(choice, "ranked", only_choose)
        solve_wave(problem, **options)
    return stop.value.args[0]


def distance(problem, ours, theirs):
    """Return the relative distance of two displacements, over the dofs and some times."""
    times = problem.T * (np.arange(23) + 0.4) / 23
    found, expected = frames(ours, times), frames(theirs, times)
    squares = MPI.COMM_WORLD.allreduce(np.sum(np.square([found - expected, expected]), axis=(1, 2)))
    return float(np.sqrt(squares[0] / squares[1]))
