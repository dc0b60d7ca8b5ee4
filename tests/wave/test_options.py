"""The options and reports of `solve_wave`, on a Ricker pulse in a closed square."""

import numpy as np
import pytest
from dolfinx import fem

from tests.support.waves import (
    box,
    bump,
    wall,
)
from tmu_fem import (
    AccuracyWarning,
    Ricker,
    Source,
    WaveProblem,
    solve_wave,
)


def ricker_problem(n=16, T=2):
    V = fem.functionspace(box(2, n), ("P", 2))
    source = Source(lambda x: bump(x, width=0.1, dim=2), Ricker(3))
    return WaveProblem(V, T=T, bcs=[wall(V)], sources=[source])


def test_an_iterative_solver_gives_the_same_wave():
    problem = ricker_problem()
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3, "ksp_atol": 1e-6}
    direct = solve_wave(problem, tol=1e-7)(2.0).x.array
    iterative = solve_wave(problem, tol=1e-7, petsc_options=loose)
    assert iterative(2.0).x.array == pytest.approx(direct, abs=1e-7 * abs(direct).max())
    with pytest.raises(ValueError, match="did not converge"):
        solve_wave(problem, petsc_options={"pc_type": "none", "ksp_max_it": 2})


def test_a_long_run_conserves_energy():
    sol = solve_wave(ricker_problem(n=6, T=30), tol=1e-6)
    assert sol.energy(np.linspace(2, 30, 50)) == pytest.approx(sol.energy(1.5), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"max_memory": 6e5}, "max_memory"), ({"tol": 1e-17}, "double precision")],
)
def test_a_missed_tolerance_is_reported(options, cause):
    problem = ricker_problem()
    with pytest.warns(AccuracyWarning, match=f"{cause}.*reached a relative error"):
        sol = solve_wave(problem, **options)
    assert not sol.converged


def test_progress_shows_on_a_terminal_only(capsys, monkeypatch):
    monkeypatch.setattr("tmu_fem.runtime.progress._QUIET", 0.0)
    solve_wave(ricker_problem(4))
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    solve_wave(ricker_problem(4))
    assert "factorising" in capsys.readouterr().err
