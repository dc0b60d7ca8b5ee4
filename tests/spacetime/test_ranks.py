"""Bad input on one rank, ranks without cells, and results' storage. Also runs under mpiexec."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from tmu_fem import (
    Characteristics,
    ModalPropagator,
    PointSource,
    Source,
    WaveProblem,
    solve_spacetime,
    spacetime_forms,
)

comm = MPI.COMM_WORLD
LAST = comm.rank == comm.size - 1
V = fem.functionspace(mesh.create_unit_interval(comm, 2), ("P", 4))  # 3 ranks leave one empty
TIMES = np.linspace(0, 1, 7)


def on_last(odd, usual):
    return odd if LAST else usual


def string(**data):
    return WaveProblem(V, **{"T": 1, "u0": lambda x: np.cos(np.pi * x[0]), **data})


def square(cells=1, **options):
    return mesh.create_unit_square(comm, cells, cells, **options)


def test_a_rank_without_cells():
    for c, tol in ((1.0, 0.1), (lambda x: 1 + 0 * x[0], 0.1), (1.0, None)):
        sol = solve_spacetime(string(c=c), mesh=square(), tol=tol, degree=3 if tol else 5)
        assert (len(sol.history) > 1) == bool(tol)
        assert sol.converged
        assert sol.at([0.0], TIMES)[0] == pytest.approx(np.cos(np.pi * TIMES), abs=0.06)
    if comm.size <= 2:
        assert sol.plot().images[0].get_array().max() == pytest.approx(1, abs=0.02)


def test_what_fails_on_one_rank_is_raised_on_all():
    def leaves(usual):
        return on_last(lambda *_: sys.exit("enough"), usual)

    start, exact = square(2), Characteristics(string())
    W = fem.functionspace(start, ("P", 1))
    for data in (
        {"u0": leaves(lambda x: x[0])},
        {"v0": leaves(lambda x: x[0])},
        {"c": leaves(lambda x: 1 + x[0])},
        {"sources": leaves(lambda x, t: x[0] * t)},
        {"sources": Source(leaves(lambda x: x[0]), 1.0)},
        {"sources": Source(1.0, leaves(np.sin))},
        {"sources": PointSource(0.3, leaves(np.sin))},
    ):
        with pytest.raises(SystemExit, match="enough"):
            solve_spacetime(string(**data), mesh=start)
    for tol in (None, 0.1):
        with pytest.raises(SystemExit, match="enough"):
            solve_spacetime(string(), mesh=start, propagator=leaves(exact), tol=tol)

    part = fem.functionspace(start, ("P", 1, (2,))).sub(0)
    single = square(dtype=np.float32)
    sol, modal = solve_spacetime(string(), mesh=start), ModalPropagator(string())
    bad = {"progress": "no", "propagator": 3, "petsc_options": 3, "mesh": "square", "degree": True}
    for name, value in [*bad.items(), ("mesh", single)]:
        with pytest.raises(ValueError, match=name):
            solve_spacetime(string(), **{"mesh": start} | on_last({name: value}, {}))
    for cause, call in [
        ("subspace", lambda: spacetime_forms(string(), on_last(part, W))),
        (
            "quadrature_degree",
            lambda: spacetime_forms(string(), W, quadrature_degree=on_last(1, 4)),
        ),
        ("mesh must be True or False", lambda: sol.plot(mesh=on_last(start, True))),
        ("axes", lambda: sol.plot(on_last("left", None))),
        ("t = 2.0 is outside", lambda: modal([[0.5]], [on_last(2.0, 0.5)])),
        ("t must be finite", lambda: exact([[0.5]], [np.nan])),
        ("x = 2.0 is outside", lambda: exact([[2.0]], [0.5])),
        ("shapes", lambda: exact([0.5, 0.6], [0.5])),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def values_that_differ():
    start, exact = square(2), Characteristics(string())
    for name, value in {"mesh": start, "propagator": exact, "tol": 0.1}.items():
        with pytest.raises(ValueError, match=f"{name} must be the same on every rank"):
            solve_spacetime(string(), **on_last({name: value}, {}))
    with pytest.raises(ValueError, match="c must be the same on every rank"):
        solve_spacetime(string(c=1.0 + comm.rank))


def test_changing_what_a_result_hands_out_changes_nothing_else():
    for options in ({"mesh": square(3)}, {"mesh": square(), "degree": 3, "tol": 0.1}):
        sol, twin = (solve_spacetime(string(), **options) for _ in range(2))
        before = twin.at([0.2], TIMES).tolist(), repr(twin)
        sol.function.x.array[:] *= 1000
        sol.cell_errors.x.array[:] = 0.0
        sol.function.function_space.mesh.geometry.x[:] *= 1000
        sol.history.clear()
        assert (sol.at([0.2], TIMES).tolist(), repr(sol)) == before


def many_frames():
    modal = ModalPropagator(string())
    sol = solve_spacetime(string(), mesh=square(2), degree=4, propagator=modal)
    times = np.linspace(0, 1, 1200)
    frames = [modal.solution(t) for t in times]
    assert sol.at([0.0], times)[0] == pytest.approx(np.cos(np.pi * times), abs=0.01)
    assert frames[-1].x.array == pytest.approx(-frames[0].x.array, abs=0.01)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_same_on_several_ranks(script, ranks):
    script(__file__, ranks=ranks)


if __name__ == "__main__":
    test_a_rank_without_cells()
    values_that_differ()
    if comm.size == 2:  # more ranks than cores are slow
        test_what_fails_on_one_rank_is_raised_on_all()
        test_changing_what_a_result_hands_out_changes_nothing_else()
        many_frames()
