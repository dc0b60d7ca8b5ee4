"""Attenuation and skew damping beside each other feature, against the matrix exponential."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import tmu_fem as tf
from tests.losses.dense import Lossy
from tests.support.waves import box, dense, frames, interpolant, left, wall

T, BAND, RATE = 2.0, (0.2, 5.0), 5.0
TIMES = np.linspace(0, T, 21)
V = fem.functionspace(box(1, 4), ("Lagrange", 2, (2,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
PART, TURNING = u[0].dx(0) * v[0].dx(0) * ufl.dx, 6 * (u[0] * v[1] - u[1] * v[0]) * ufl.dx
STIFFNESS = PART + 2 * u[1].dx(0) * v[1].dx(0) * ufl.dx
SHAPE = ufl.as_vector([1 + x, x**2])
LOAD, MODEL = dense(ufl.inner(SHAPE, v) * ufl.dx), {"T": T, "stiffness": STIFFNESS}
START, KICK = (interpolant(V, lambda x, k=k: np.sin(k * x[0]) * [[1], [-2]]) for k in (2, 3))
CLAMP, MOVED = wall(V, where=left), wall(V, 0.5, left)
HELD = CLAMP.dof_indices()[0]
LOSSES = {
    "attenuation": [tf.Attenuation(5, BAND)],
    "skew": [TURNING],
    "all": [
        tf.Attenuation(3 + 30 * x, BAND, PART),
        tf.Attenuation(40, (1, 2)),
        tf.Rayleigh(0.2, 1e-3),
        TURNING + 0.1 * ufl.inner(u, v) * ufl.ds,
    ],
}
each_loss = pytest.mark.parametrize("damping", LOSSES.values(), ids=LOSSES)


def cosine(t):
    return np.cos(RATE * t)


def resultant(forces):
    return forces[..., HELD]


def assert_close(found, exact, tol):
    assert np.abs(found - exact).max() < tol * np.abs(exact).max()


def assert_meets(sol, exact, bc=None):
    times = np.linspace(0, sol.nodes[-1], TIMES.size)
    for order, tol in enumerate([1e-6, 1e-5, 1e-5]):
        assert_close(frames(sol, times, order), exact[order], tol)
    if bc is not None:
        assert_close(sol.reaction(bc, times), resultant(exact[3]), 1e-5)


@each_loss
@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_the_error_is_honest_from_a_state(damping, tol):
    data = {"u0": START, "v0": KICK, "sources": tf.Source(SHAPE, cosine)}
    problem = tf.WaveProblem(V, damping=damping, bcs=CLAMP, **MODEL, **data)
    sol = tf.solve_wave(problem, tol=tol)
    data = {"u0": START.x.array, "v0": KICK.x.array, "load": LOAD, "rate": RATE}
    error, _ = Lossy.of(problem, HELD).error(sol, **data)
    assert 0.3 * sol.error < error < 1.3 * sol.error
    assert sol.error <= tol * sol.norm


@each_loss
def test_a_free_body_drifts(damping):
    problem = tf.WaveProblem(V, damping=damping, v0=KICK, sources=tf.Source(SHAPE, 1.0), **MODEL)
    exact = Lossy.of(problem).motion(TIMES, v0=KICK.x.array, load=LOAD)
    assert_meets(tf.solve_wave(problem, tol=1e-7), exact)


@each_loss
def test_a_static_start_has_relaxed(damping):
    problem = tf.WaveProblem(V, damping=damping, bcs=MOVED, u0="static", **MODEL)
    lossy = Lossy.of(problem, HELD)
    rest = 0.5 + lossy.solve(0.0, LOAD).real
    with tf.WaveSolver(problem) as solver:
        for rate, signal in ((0.0, 1.0), (RATE, cosine)):
            sol = solver.solve(sources=tf.Source(SHAPE, signal), tol=1e-8)
            exact = lossy.motion(TIMES, u0=rest, load=LOAD, rate=rate)
            assert_close(frames(sol, TIMES), exact[0], 1e-7)
            assert_close(sol.reaction(MOVED, TIMES), resultant(exact[3]), 1e-5)


def test_a_driven_support_and_its_saved_report(tmp_path):
    damping, times = LOSSES["all"], 12 * TIMES  # long enough for several windows
    driver = tf.DrivenBoundary(MOVED, lambda t: 1 - cosine(t))
    problem = tf.WaveProblem(
        V, damping=damping, sources=[driver, tf.Source(SHAPE, cosine)], **MODEL
    )
    problem.T = times[-1]
    lift = 0.5 * np.isin(np.arange(LOAD.size), HELD)
    exact = Lossy.of(problem, HELD).motion(times, load=LOAD, driven=lift, rate=RATE)
    sol = tf.solve_wave(problem, tol=1e-7)
    assert len(sol._windows.all) > 1
    assert_meets(sol, exact, driver)
    sol.save(tmp_path / "lossy.npz")
    assert_meets(tf.read_solution(tmp_path / "lossy.npz", V), exact, MOVED)


@each_loss
def test_a_sweep_meets_dense_solves(damping):
    problem = tf.WaveProblem(V, damping=damping, bcs=CLAMP, sources=tf.Source(SHAPE, 1.0), **MODEL)
    hertz, lossy = np.linspace(0, 3, 13), Lossy.of(problem, HELD)
    exact = np.array([lossy.solve(2j * np.pi * f, LOAD) for f in hertz])
    found = tf.solve_harmonic(problem, hertz).at(V.tabulate_dof_coordinates()[:, :1])
    assert_close(found.swapaxes(0, 1).reshape(exact.shape), exact, 1e-6)


def test_a_free_body_under_balanced_loads_relaxes():
    shape = ufl.as_vector([x - 0.5, 0.5 - x])
    problem = tf.WaveProblem(V, damping=LOSSES["attenuation"], sources=tf.Source(shape, 1), **MODEL)
    lossy, ends = Lossy.of(problem), [[0.0], [1.0]]
    exact = np.linalg.lstsq(lossy.dynamic(0.0), dense(ufl.inner(shape, v) * ufl.dx), 1e-10)[0]
    exact = np.ptp(exact.reshape(-1, 2), axis=0) * [[-0.5, 0.5], [0.5, -0.5]]
    assert_close(tf.solve_harmonic(problem, 0).at(ends)[:, 0], exact, 1e-6)
    problem.u0 = "static"
    assert_close(np.diff(tf.solve_wave(problem).at(ends, T), axis=0), np.diff(exact, axis=0), 1e-8)


def test_strains_and_envelopes():
    problem = tf.WaveProblem(V, damping=LOSSES["all"], bcs=CLAMP, v0=KICK, **MODEL)
    sol, times = tf.solve_wave(problem, tol=1e-7), np.linspace(0, T, 2001)
    exact = Lossy.of(problem, HELD).motion(times, v0=KICK.x.array)[0]
    tip = np.argmax(V.tabulate_dof_coordinates()[:, 0])
    stretch = exact[:, 2 * tip]
    assert_close(sol.integral(lambda u: u[0].dx(0) * ufl.dx, times), stretch, 1e-6)
    largest = sol.envelope(lambda u: u[0]).x.array.max()
    assert largest == pytest.approx(np.abs(exact[:, ::2]).max(), rel=1e-3)


def test_a_solver_follows_its_q():
    number, field = (
        fem.Constant(V.mesh, 20.0),
        interpolant(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 9 + x[0]),
    )
    own = tf.Attenuation(50, BAND)
    damping = [tf.Attenuation(number, BAND), tf.Attenuation(field, BAND, PART), own]
    problem = tf.WaveProblem(
        V, damping=damping, bcs=CLAMP, sources=tf.Source(SHAPE, cosine), u0="static", **MODEL
    )
    changes = [
        lambda: None,
        lambda: setattr(number, "value", 10.0),
        lambda: np.copyto(field.x.array, 30.0),
        lambda: setattr(own, "Q", 12),
        lambda: setattr(own, "band", (1, 9)),
    ]
    with tf.WaveSolver(problem) as solver:
        for change in changes:
            change()
            sol, lossy = solver.solve(tol=1e-6), Lossy.of(problem, HELD)
            exact = lossy.motion(TIMES, u0=lossy.solve(0.0, LOAD).real, load=LOAD, rate=RATE)
            assert_close(frames(sol, TIMES), exact[0], 1e-6)


def test_natural_modes_are_those_of_the_bands_middle():
    plain, lossy = (
        tf.natural_modes(tf.WaveProblem(V, damping=damping, bcs=CLAMP, **MODEL), 2).omega
        for damping in (None, LOSSES["attenuation"])
    )
    assert lossy == pytest.approx(plain, rel=1e-12)


def test_a_space_time_mesh_holds_the_same_wave():
    problem = tf.WaveProblem(V, damping=LOSSES["all"], bcs=CLAMP, v0=KICK, **MODEL)
    points, times = [[0.5], [1.0]], [0.7, T]
    found = tf.solve_spacetime(problem, tol=0.1, degree=2).at(points, times)
    assert_close(found, tf.solve_wave(problem).at(points, times), 2e-2)


@pytest.mark.parametrize("c", [1.0, 1e3])
def test_a_lossy_body_is_shaken_as_a_whole(c):
    """It has no deformation for the tolerance to be relative to."""
    shaking, t = tf.Source([1.0, 0.0], lambda t: np.sin(3 * t)), 10 * TIMES
    problem = tf.WaveProblem(V, T=t[-1], c=c, damping=LOSSES["attenuation"], sources=shaking)
    assert_close(tf.solve_wave(problem).at([[0.3]], t)[0, :, 0], t / 3 - np.sin(3 * t) / 9, 1e-6)
