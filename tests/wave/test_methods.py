"""Which method and linear solver `solve_wave` takes, and that they agree on 1 to 3 ranks.

As a script, it prints each case's relative distance from the Krylov method with a factor.
"""

import json
from itertools import chain, islice

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from tests.support.methods import by_krylov, by_laguerre, chosen, distance, solved
from tests.support.waves import box, bump, left, wall
from tmu_fem import (
    PML,
    ModalDamping,
    PointSource,
    Rayleigh,
    Ricker,
    Samples,
    Source,
    WaveProblem,
    solve_wave,
)
from tmu_fem.evolution import inverse
from tmu_fem.evolution.krylov.method import Krylov
from tmu_fem.evolution.laguerre.method import Laguerre

TOL = 1e-6


def shots(V, count, T=1.0, frequency=3, **more):
    dim = V.mesh.geometry.dim
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (count, dim))
    sources = [
        Source(
            lambda x, c=c: bump(x, c, 0.3, dim), Ricker(frequency, (1.6 + k / count) / frequency)
        )
        for k, c in enumerate(centres)
    ]
    return WaveProblem(V, T=T, bcs=[wall(V, where=left)], sources=sources, **more)


def moving(x, t):
    return bump(x, (0.3 + 0.4 * t, 0.5), 0.3, 2) * np.sin(6 * t) ** 4


def by_series():
    V = fem.functionspace(box(2, 6), ("P", 2))
    problems = [
        shots(V, 6),
        shots(V, 2, T=14.0, damping=Rayleigh(0.1, 1e-4)),  # in several windows
        WaveProblem(V, T=1, sources=moving),
    ]
    for problem in problems:
        yield problem, solved(problem, by_laguerre, tol=TOL)


def by_iterations():
    """Conjugate gradients, and the factor that takes over once they need too many iterations."""
    problem = shots(fem.functionspace(box(3, 3), ("P", 2)), 1)
    for favour, expected in ((100, [True]), (0.5, [True, False])):
        used, use = [], inverse.Inverse._use

        def watched(self, defaults, used=used, use=use):
            used.append("ksp_max_it" in defaults)
            use(self, defaults)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(inverse, "FAVOUR", favour)
            patch.setattr(inverse, "FEWEST_ITERATIONS", 1)
            patch.setattr(inverse.Inverse, "_use", watched)
            sol = solve_wave(problem, tol=TOL)
        assert used == expected
        yield problem, sol


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_they_agree(script, ranks):
    printed = script(__file__, ranks=ranks)
    results = json.loads(printed.splitlines()[-1])
    assert len(results) == (1 if ranks == 3 else 5)
    assert all(error < TOL and converged for error, converged in results)


@pytest.mark.parametrize(
    ("count", "more", "method"),
    [(1, {}, Krylov), (10, {}, Laguerre), (10, {"damping": ModalDamping(0.05)}, Krylov)],
)
def test_many_sources_take_the_series_if_it_can_honour_the_damping(count, more, method):
    V = fem.functionspace(box(2, 64), ("P", 2))
    assert chosen(shots(V, count, T=2.0, frequency=5, **more), tol=1e-4) is method


def test_a_basis_that_would_not_fit_the_memory_gives_way_to_windows():
    problem = shots(fem.functionspace(box(2, 64), ("P", 2)), 1, T=8.0, frequency=5)
    assert chosen(problem, tol=1e-4) is Krylov
    assert chosen(problem, tol=1e-4, max_memory=3e7) is Laguerre


@pytest.mark.parametrize("norm", ["energy", "displacement"])
def test_a_sudden_load_on_a_stiff_solid_takes_the_krylov_method(norm):
    beam = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 0.1, 0.05]], [40, 4, 2])
    V = fem.functionspace(beam, ("P", 2))
    tip = PointSource([1, 0.1, 0.05], 1e3)
    problem = WaveProblem(V, T=0.05, c=5e3, bcs=[wall(V, where=left)], sources=tip)
    assert chosen(problem, norm=norm) is Krylov


def column(signal, T):
    V = fem.functionspace(box(1, 30), ("P", 2))
    source = Source(lambda x: bump(x, (0.7,), 0.1), signal)
    return WaveProblem(V, T=T, sources=source, damping=PML([[0.2], [1.0]]))


def test_a_record_beside_a_layer_settles_for_the_displacement():
    times = np.linspace(0, 4, 121)
    record = Samples(times, np.random.default_rng(0).standard_normal(times.size) * np.sin(times))
    problem = column(record, 4.0)
    sol = solve_wave(problem)
    assert sol.converged
    assert distance(problem, sol, solve_wave(problem, tol=1e-5, norm="displacement")) < 1e-3


def test_a_given_time_mesh_that_is_too_long_for_one_window_is_refused():
    with pytest.raises(ValueError, match="leave out cells and nodes"):
        solve_wave(column(lambda t: np.sin(30 * t) ** 5, 200.0), cells=1000, max_memory=1e8)


if __name__ == "__main__":
    count = 1 if MPI.COMM_WORLD.size > 2 else None  # more ranks than cores are slow
    results = [
        (distance(problem, sol, solved(problem, by_krylov, tol=TOL / 100)), sol.converged)
        for problem, sol in islice(chain(by_series(), by_iterations()), count)
    ]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
