"""u0="static", against closed forms and dense modes."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import tmu_fem as tf
from tests.support.structures import Body, steel_strip, wall
from tmu_fem.evolution.inverse import Inverse
from tmu_fem.evolution.shifted_solver import ShiftedSolver

X = np.linspace(0, 1, 7)[:, None]
TIMES = np.linspace(0, 2, 9)


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 24), ("Lagrange", 4))


def ends(V, value=0.0):
    return wall(V, value, lambda x: (x[0] == 0) | (x[0] == 1))


def bow(x):
    return np.sin(np.pi * x[0])


def counted(monkeypatch, kind, name):
    calls, method = [], getattr(kind, name)
    monkeypatch.setattr(kind, name, lambda *args: calls.append(0) or method(*args))
    return calls


@pytest.mark.parametrize(
    ("source", "amplitude"),
    [
        (tf.Source(bow, 1.0), lambda t: 1 + 0 * t),
        (tf.Source(bow, lambda t: 1.0), lambda t: 1 + 0 * t),
        (lambda x, t: bow(x), lambda t: 1 + 0 * t),
        (tf.Source(bow, lambda t: t > 0), lambda t: 1 - np.cos(np.pi * t)),
        (tf.Source(bow, lambda t: t <= 0), lambda t: np.cos(np.pi * t)),
        (lambda x, t: bow(x) * (t <= 0), lambda t: np.cos(np.pi * t)),
        (tf.Source(bow, tf.Samples([0, 2], [1, 3])), lambda t: 1 + t - np.sin(np.pi * t) / np.pi),
        (lambda x, t: bow(x) * (1 + t), lambda t: 1 + t - np.sin(np.pi * t) / np.pi),
        (tf.Source(bow, tf.Impulse(0.0) + 1.0), lambda t: 1 + np.pi * np.sin(np.pi * t)),
    ],
)
def test_loads_count_as_they_are_at_zero(V, source, amplitude):
    sol = tf.solve_wave(tf.WaveProblem(V, T=2, bcs=ends(V), sources=source, u0="static"), tol=1e-7)
    expected = np.outer(bow(X.T), amplitude(TIMES)) / np.pi**2
    assert sol.at(X, TIMES) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("damping", [None, tf.ModalDamping(0.05), "form"])
def test_fixed_and_driven_ends_stretch_a_string(V, damping):
    if damping == "form":
        damping = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    left, right = (wall(V, 1.0 + end, lambda x, end=end: x[0] == end) for end in (0, 1))
    bcs = [left, tf.DrivenBoundary(right, lambda t: 2 + t**4)]
    data = {"T": 1, "bcs": bcs, "damping": damping, "sources": tf.Source(2.0, 1.0)}
    static, by_hand = (
        tf.solve_wave(tf.WaveProblem(V, u0=u0, **data), tol=1e-6)
        for u0 in ("static", lambda x: 1 + 4 * x[0] - x[0] ** 2)
    )
    assert static(0.0).x.array == pytest.approx(by_hand(0.0).x.array, abs=1e-11)
    assert static(1.0).x.array == pytest.approx(by_hand(1.0).x.array, abs=1e-5)


@pytest.mark.parametrize("T", [1e-4, 1e3])
@pytest.mark.parametrize("thickness", [1e-2, 1e-5])
def test_a_foil_sags_by_timoshenkos_formula(thickness, T):
    problem, _ = steel_strip(thickness, 100)
    weight = 7850 * 9.81 * thickness
    with tf.WaveSolver(problem) as solver:
        sol = solver.solve(T=T, u0="static", sources=tf.Source((weight, 0.0), 1.0))
    sag = weight / 210e9 * (12 / thickness**3 / 8 + 3.12 / thickness / 2)
    assert sol.at([[1.0]], [0, T])[0, :, 0] == pytest.approx(sag, rel=1e-9)
    assert sol.modes == 0


@pytest.mark.parametrize("T", [1e-5, 10.0])
@pytest.mark.parametrize(("kind", "slenderness"), [("beam", 1e-4), ("plate", 1e-2)])
def test_a_free_body_takes_only_balanced_loads(kind, slenderness, T):
    body = Body(kind, 12, 2.0, 210e9, 7850.0, slenderness, held=False)
    direction = np.eye(2)[int(kind == "plate")]
    at = [np.array([x, 0.0][: body.V.mesh.geometry.dim]) for x in (0.0, 1.0, 2.0)]

    def solve(*forces):
        sources = [tf.PointSource(x, f, direction) for x, f in zip(at, forces, strict=True)]
        return tf.solve_wave(body.problem(T, sources=sources, u0="static"))

    points = body.V.tabulate_dof_coordinates()[:, : at[0].size]
    weights = [f * np.isclose(points, x).all(axis=1) for x, f in zip(at, (1, -2, 1), strict=True)]
    load, bending = np.outer(sum(weights), direction).ravel(), body.omega > 0
    modes = body.modes[:, bending]
    expected = modes @ (load @ modes / body.omega[bending] ** 2)
    assert np.abs(solve(1.0, -2.0, 1.0)(T).x.array - expected).max() < 1e-7 * np.abs(expected).max()
    for forces in [(1.0, -2.0001, 1.0), (1.0, 0.0, -1.0)]:
        with pytest.raises(ValueError, match="net force or moment"):
            solve(*forces)


def test_the_tail_of_a_pulse_is_no_net_load(V):
    pulse = tf.Ricker(2.0)
    for source in (tf.Source(bow, pulse), lambda x, t: bow(x) * pulse(t)):
        static, at_zero = (
            tf.solve_wave(tf.WaveProblem(V, T=2, sources=source, u0=u0)).at(X, TIMES)
            for u0 in ("static", None)
        )
        assert static == pytest.approx(at_zero, abs=1e-5 * np.abs(at_zero).max())


def test_records_share_one_factor_and_two_static_solves(V, monkeypatch):
    factors = counted(monkeypatch, Inverse, "renew")
    solves = counted(monkeypatch, ShiftedSolver, "solve")
    t, work = np.linspace(0, 2, 50), []
    with tf.WaveSolver(tf.WaveProblem(V, T=2, bcs=ends(V), u0="static")) as solver:
        for start in (0.01, 0.01, -0.02, 0.015):
            record = tf.Source(bow, tf.Samples(t, start + np.sin(8 * t)))
            before = len(solves)
            sol = solver.solve(sources=[tf.Source(2.0, 1.0), record])
            work.append(len(solves) - before)
            expected = X[:, 0] * (1 - X[:, 0]) + start * bow(X.T) / np.pi**2
            assert sol.at(X, [0.0])[:, 0] == pytest.approx(expected, abs=1e-10)
    assert len(factors) == 1
    assert work[1] == 0


def test_adapt_wave_finds_it_on_each_mesh():
    def build(V):
        return tf.WaveProblem(V, T=1, bcs=ends(V), sources=release, u0="static")

    release = tf.Source(bow, lambda t: t <= 0)
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 3))
    sol = tf.adapt_wave(build, V, tol=1e-3)
    assert sol.at(X, [1.0])[:, 0] * np.pi**2 == pytest.approx(-bow(X.T), abs=1e-3)


def test_refusals(V):
    for data, cause in [
        ({"u0": "rest"}, 'only text that u0 may be is "static"'),
        ({"extra": lambda t, u, du, v: u * v * ufl.dx}, "cannot go with extra"),
        ({"damping": tf.PML([[0.25], [0.75]])}, "cannot go with a PML"),
        ({"sources": tf.Source(bow, lambda t: t**-0.25)}, "every signal at t = 0"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tf.solve_wave(tf.WaveProblem(V, **{"T": 1, "u0": "static", **data}))
    for solve in (tf.solve_spacetime, tf.Characteristics, tf.ModalPropagator):
        with pytest.raises(ValueError, match='"static" is for solve_wave'):
            solve(tf.WaveProblem(V, T=1, u0="static"))
