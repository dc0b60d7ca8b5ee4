"""`certify=True`: the bound against dense modes, what it refuses, and where its flag goes."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, fields

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import tmu_fem as tf
from benchmarks.certified.draws import draw
from benchmarks.certified.reference import true_errors
from benchmarks.certified.trials import FINE_MESH, SHARP, trial
from tests.support.waves import box, left, wall
from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.system import System
from tmu_fem.problem.assembly import DataError
from tmu_fem.wave import provable

PULSE = tf.PointSource(0.3, tf.Ricker(3))


def string(cells=40, comm=MPI.COMM_SELF):
    return fem.functionspace(box(1, cells, comm=comm), ("Lagrange", 3))


def dashpots(V):
    return ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds


def test_a_share_of_the_draws():
    """Strings and beams, since each kind of body costs its own compiled forms."""
    trials = [trial(seed, size=0.5) for seed in range(28) if seed % 4 < 2]
    assert [t.name for t in trials if not t.holds] == []
    assert sum(t.bound > SHARP * t.error for t in trials) <= 1
    assert sum(not t.is_complete for t in trials) >= len(trials) / 3


def distance(sol, exact):
    """Return that in the displacement, by a rule that both solutions' cells respect."""
    x, w = np.polynomial.legendre.leggauss(8)
    edges = [np.linspace(0, 1, 41), np.union1d(sol.nodes, exact.nodes)]
    (points, dx), (times, dt) = (
        ((e[:-1, None] + np.outer(np.diff(e), x + 1) / 2).ravel(), np.outer(np.diff(e), w / 2))
        for e in edges
    )
    gap = sol.at(points[:, None], times) - exact.at(points[:, None], times)
    return math.sqrt(dx.ravel() @ gap**2 @ dt.ravel())


def test_with_a_given_mesh_or_too_little_memory_it_is_a_bound_all_the_same():
    V = string()
    sources = [PULSE, tf.MomentSource(0.62, [0.05], tf.Ricker(2))]
    problem, options = tf.WaveProblem(V, T=3, sources=sources), {"norm": "displacement"}
    exact = tf.solve_wave(problem, tol=1e-8, **options)
    coarse = tf.solve_wave(problem, cells=9, certify=True, **options)
    assert coarse.converged
    assert 1 <= coarse.error / distance(coarse, exact) <= 1.2
    with pytest.warns(tf.AccuracyWarning, match="max_memory.*proved a relative error below"):
        short = tf.solve_wave(problem, tol=1e-6, max_memory=1.5e5, certify=True, **options)
    assert short.certified
    assert not short.converged
    assert short.error >= distance(short, exact)


@pytest.mark.parametrize(("T", "is_met"), [(1e3, True), (1e4, False)])
def test_a_faint_net_load_moves_a_free_body(T, is_met):
    """In the longer run, the rounding of the resultant alone uses up the tolerance."""
    net = 5e-12
    load = tf.Source(lambda x: 2 * x[0] - 1 + net, 1.0)
    problem = tf.WaveProblem(string(20), T=T, sources=load, damping=tf.Rayleigh(0, 0.3))
    with nullcontext() if is_met else pytest.warns(tf.AccuracyWarning, match="double precision"):
        sol = tf.solve_wave(problem, tol=1e-4, norm="displacement", certify=True)
    x, w = np.polynomial.legendre.leggauss(12)
    times = T * (x + 1) / 2
    gap = sol.integral(lambda u: u * ufl.dx, times) - net * times**2 / 2
    assert sol.converged is is_met
    assert sol.error >= math.sqrt(T / 2 * w @ gap**2)


def test_what_is_left_of_loads_that_nearly_cancel_is_kept():
    V, pulse = string(20), tf.Ricker(1)
    wavy = tf.Source(lambda x: 1 + 1e-10 * np.sin(2 * np.pi * x[0]), pulse)
    both, alone = (
        tf.WaveProblem(V, T=2, bcs=wall(V), sources=sources)
        for sources in (
            [wavy, tf.Source(-1.0, lambda t: pulse(t))],
            tf.Source(lambda x: np.sin(2 * np.pi * x[0]), pulse),
        )
    )
    found, exact = (tf.solve_wave(p, tol=1e-2, certify=True) for p in (both, alone))
    assert found.norm == pytest.approx(1e-10 * exact.norm, rel=1e-2, abs=0)


def test_a_drift_counts_in_what_the_basis_lacks_of_being_orthogonal():
    assert trial(559).holds


def test_iterative_solves_go_on_to_round_off():
    """At a residual of 1e-12, the fastest modes lose their phase by more than the bound."""
    case, options = draw(6036, size=0.5), {"petsc_options": {"pc_type": "jacobi"}, **FINE_MESH}
    sol = tf.solve_wave(case.problem, tol=1e-3, norm="displacement", certify=True, **options)
    assert true_errors(case, sol)[1] <= sol.error < 1e-7 * sol.norm


@pytest.mark.parametrize("certify", [False, True])
def test_a_stiff_dashpot_does_not_hide_negative_damping(certify):
    V = string(20)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    damping = 1e11 * (1 - x[0]) * u * v * ufl.ds - 2 * u * v * ufl.dx
    with pytest.raises(ValueError, match="positive semi-definite|feed energy"):
        tf.solve_wave(tf.WaveProblem(V, T=5, sources=PULSE, damping=damping), certify=certify)


def test_a_body_at_rest_ends_at_once():
    V = string()
    loaded = {"sources": tf.Source(1.0, 1.0), "bcs": wall(V), "u0": "static"}
    for data in ({}, {"u0": 1.0}, loaded, {"damping": dashpots(V)}):
        sol = tf.solve_wave(tf.WaveProblem(V, T=1, **data), tol=1e-6, certify=True)
        assert sol.converged
        assert sol.modes <= 16
        assert sol.error < 1e-10


def test_the_flag_belongs_to_each_solve_and_is_saved(tmp_path):
    V = string()
    with tf.WaveSolver(tf.WaveProblem(V, T=1, sources=PULSE, damping=dashpots(V))) as solver:
        solutions = [solver.solve(tol=1e-3, certify=flag) for flag in (True, False, True)]
    for sol, flag in zip(solutions, (True, False, True), strict=True):
        sol.save(tmp_path / "string.npz")
        saved = tf.read_solution(tmp_path / "string.npz", V)
        assert sol.certified is saved.certified is flag
        assert saved.error == sol.error == pytest.approx(math.hypot(*sol.error_parts))
        assert saved.at([[0.5]], 0.7, derivative=2) == pytest.approx(
            sol.at([[0.5]], 0.7, derivative=2)
        )


def test_what_has_no_proof_is_refused_by_name():
    V = string(8)
    end, u, v = wall(V, 1.0, left), ufl.TrialFunction(V), ufl.TestFunction(V)
    cases = {
        "extra": {"extra": lambda t, u, du, v: u**3 * v * ufl.dx},
        "PML": {"damping": tf.PML([0.2, 0.8])},
        "Attenuation": {"damping": tf.Attenuation(30, (1, 10))},
        "skew": {"damping": (u.dx(0) * v - u * v.dx(0)) * ufl.dx},
        "ModalDamping beside": {"damping": [tf.ModalDamping(0.1), dashpots(V)]},
        r"f\(x, t\)": {"sources": lambda x, t: x[0] * t},
        "field": {"sources": tf.DrivenBoundary(end, field=lambda x, t: t + x[0])},
        "jump": {"sources": tf.DrivenBoundary(end, tf.Samples([0.1, 0.5], [0.01, 1.0]))},
        "a jump": {"sources": tf.DrivenBoundary(end, tf.Samples([0.1, 1], [9e-11, 9e-11]) + 1.0)},
        "singular speed": {"sources": tf.DrivenBoundary(end, lambda t: t**0.55)},
        "singular signal": {"sources": tf.PointSource(0.5, lambda t: abs(t - 0.2) ** -0.5)},
    }
    for name, data in cases.items():
        with pytest.raises(ValueError, match=f"certify=True has no proof for .*{name}"):
            tf.solve_wave(tf.WaveProblem(V, T=1, **data), certify=True)
    with pytest.raises(ValueError, match="certify must be"):
        tf.solve_wave(tf.WaveProblem(V, T=1), certify="no")
    with pytest.raises(TypeError, match="certify"):
        tf.adapt_wave(lambda V: tf.WaveProblem(V, T=1), V, certify=True)


def test_a_part_of_the_damping_that_is_not_listed_is_refused():
    @dataclass(frozen=True, eq=False)
    class Later(Damping):
        creep: float = 0.0

    assert set(provable.DAMPING_FIELDS) <= {field.name for field in fields(Damping)}
    no_error = DataError(0.0, 0.0, np.zeros(2))
    provable.checked_system(System(None, 1.0, None, None, damping=Later(1.0)), no_error)
    with pytest.raises(ValueError, match="creep"):
        provable.checked_system(System(None, 1.0, None, None, damping=Later(creep=1.0)), no_error)


def ranks_agree_with_one(comm):
    def cases(V):
        shaken = tf.DrivenBoundary(wall(V, 1.0, left), tf.Ricker(2))
        yield {"sources": [PULSE, shaken], "damping": tf.ModalDamping(0.05)}
        if comm.size < 3:  # three ranks on two cores are slow
            yield {"sources": tf.Source(lambda x: abs(x[0] - 0.3), 1.0)}
            yield {"sources": PULSE, "damping": dashpots(V)}
            yield {}

    spaces = string(comm=comm), string()
    for pair in zip(*map(cases, spaces), strict=True):
        ours, alone = (
            tf.solve_wave(
                tf.WaveProblem(V, T=0.6, **data), tol=1e-2, norm="displacement", certify=True
            )
            for V, data in zip(spaces, pair, strict=True)
        )
        assert len(set(comm.allgather(ours.error))) == 1
        assert ours.modes == alone.modes < 121
        assert ours.error_parts == pytest.approx(alone.error_parts, rel=1e-3)

    tiny = fem.functionspace(box(1, 3), ("Lagrange", 1))
    assert tf.solve_wave(tf.WaveProblem(tiny, T=1, bcs=wall(tiny), v0=1.0), certify=True).converged
    with pytest.raises(ValueError, match="certify must be the same"):
        tf.solve_wave(tf.WaveProblem(spaces[0], T=1), certify=comm.rank == 0)
    with pytest.raises(ValueError, match="no proof"):
        tf.solve_wave(tf.WaveProblem(spaces[0], T=1, sources=lambda x, t: x[0]), certify=True)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks(script, ranks):
    assert script(__file__, ranks=ranks).split()[-1] == "done"


if __name__ == "__main__":
    with warnings.catch_warnings(action="error", category=tf.AccuracyWarning):
        ranks_agree_with_one(MPI.COMM_WORLD)
    print("done")
