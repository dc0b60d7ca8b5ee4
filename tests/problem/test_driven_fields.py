"""Boundary values g(x, t), on 1 to 3 ranks."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import tmu_fem as tf
from tests.support.energy import relative_distance
from tests.support.waves import LINE, box, elasticity, left, right, wall
from tmu_fem.volterra.mixture import products
from tmu_fem.volterra.panels import Panels
from tmu_fem.wave.budget import shares

WAY, WAVELET, TIMES = np.array([0.8, 0.6, 0.0]), tf.Ricker(1.5), np.linspace(0, 2, 41)
POINTS = np.array([[0.3, 0.8, 0.0], [0.7, 0.4, 0.0]])


def plane_wave(x, t, speed=1.0):
    return WAVELET(t - np.tensordot(WAY, x, 1) / speed)


def on(space, where=lambda x: x[0] > -1):
    """Return a condition on a sub-space. Its values do not count."""
    facets = mesh.locate_entities_boundary(space.mesh, space.mesh.topology.dim - 1, where)
    own = space.collapse()[0]
    dofs = fem.locate_dofs_topological((space, own), space.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(fem.Function(own), dofs, space)


def solve(V, T=2, tol=1e-4, **posed):
    return tf.solve_wave(tf.WaveProblem(V, T=T, **posed), tol=tol)


def an_oblique_plane_wave_passes_through():
    V = fem.functionspace(box(2, 5, "quadrilateral"), ("P", 5))
    sol = solve(V, tol=1e-3, bcs=tf.DrivenBoundary(wall(V), field=plane_wave))
    assert sol.at(POINTS, TIMES) == pytest.approx(plane_wave(POINTS.T[..., None], TIMES), abs=1e-3)


def elastic_waves_with_a_field_for_each_component():
    V = fem.functionspace(box(2, 5, "quadrilateral"), ("P", 5, (2,)))

    def waves(x, t):
        pressure, shear = plane_wave(x, t, np.sqrt(3.5)), plane_wave(x, t)
        return np.array([0.8 * pressure - 0.6 * shear, 0.6 * pressure + 0.8 * shear])

    sides = [
        tf.DrivenBoundary(on(V.sub(k)), field=lambda x, t, k=k: waves(x, t)[k]) for k in (0, 1)
    ]
    sides.append(tf.DrivenBoundary(wall(V, where=left), field=waves))  # overrides them there
    sol = solve(V, tol=1e-3, stiffness=elasticity(V), sources=sides)
    expected = np.moveaxis(waves(POINTS.T[..., None], TIMES), 0, -1)
    assert sol.at(POINTS, TIMES) == pytest.approx(expected, abs=2e-3)


def a_rank_without_the_boundary():
    V = fem.functionspace(box(1, 12), ("P", 5))
    sol = solve(V, T=1.5, sources=tf.DrivenBoundary(wall(V, where=left), field=plane_wave))
    assert sol.at([0.25], [1.0, 1.25])[0] == pytest.approx(WAVELET(np.array([0.75, 1])), abs=1e-3)
    with pytest.raises(ValueError, match="DrivenBoundary's field at t = .* is NaN"):
        solve(
            V,
            sources=tf.DrivenBoundary(wall(V, where=left), field=lambda x, t: np.log(1 - t + x[0])),
        )


def test_the_error_holds_the_compression_and_is_honest(monkeypatch):
    """The reference drives each dof with a signal of its own."""
    V = fem.functionspace(box(2, 2, "quadrilateral"), ("P", 5))
    stiffness = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    side, x = wall(V, where=left), V.tabulate_dof_coordinates()
    each = [
        tf.DrivenBoundary(fem.dirichletbc(1.0, dof, V), tf.Ricker(1.5, 1 + x[dof[0]] @ WAY))
        for dof in side.dof_indices()[0][:, None]
    ]
    exact, field = solve(V, tol=1e-5, sources=each), tf.DrivenBoundary(side, field=plane_wave)
    sol = solve(V, tol=1e-3, sources=field)
    assert relative_distance(sol, exact, stiffness) < 2 * sol.error / sol.norm < 2e-3

    monkeypatch.setattr(shares, "SOURCE_ACCURACY", 100)
    assert solve(V, tol=1e-3, sources=field).converged  # by compressing again
    monkeypatch.setattr(shares.Budget, "tighten_sources", lambda *_: False)
    with pytest.warns(tf.AccuracyWarning):
        sol = solve(V, tol=1e-3, sources=field)
    assert 0.5 < sol.error_parts.sources / sol.norm / relative_distance(sol, exact, stiffness) < 2


def test_parts_of_a_mixed_space_get_their_own_values():
    elements = [("N1curl", 1, None), ("P", 3, (2,)), ("P", 1, None)]
    parts = [basix.ufl.element(name, "triangle", p, shape=shape) for name, p, shape in elements]
    V = fem.functionspace(box(2, 2), basix.ufl.mixed_element(parts))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sources = [
        tf.DrivenBoundary(on(V.sub(1), left), field=lambda x, t: (x[1] ** 3 * t, t**2)),
        tf.DrivenBoundary(on(V.sub(1).sub(1), right), field=lambda x, t: x[1] ** 2 + t),
        tf.DrivenBoundary(on(V.sub(2)), field=lambda x, t: x[0] + x[1] * t),
    ]
    posed = {"stiffness": ufl.inner(u, v) * ufl.dx}
    at_left, at_right = solve(V, sources=sources, **posed).at([[0, 0.3], [1, 0.3]], 2.0)
    assert at_left[2:] == pytest.approx([0.054, 4, 0.6])
    assert at_right[3:] == pytest.approx([2.09, 1.6])
    with pytest.raises(ValueError, match="values at points, which those of .*N1E"):
        solve(V, sources=tf.DrivenBoundary(on(V.sub(0)), field=lambda x, t: x[:2] * t), **posed)


def test_a_field_is_its_signal_with_the_older_features(tmp_path):
    """Here it is a small wave on a large offset, at two ends that start apart."""
    V = fem.functionspace(box(1, 8), ("P", 5))
    ends, end = wall(V), wall(V, where=left)
    field = tf.DrivenBoundary(ends, field=lambda x, t: 1e3 * (1 + x[0]) + (1 - x[0]) * WAVELET(t))
    signals = [
        tf.DrivenBoundary(wall(V, lambda x: 1 + x[0]), 1e3),
        tf.DrivenBoundary(wall(V, lambda x: 1 - x[0]), WAVELET),
    ]
    for damping in (None, tf.ModalDamping(0.05), tf.Rayleigh(0.1, 1e-3)):
        posed = {"T": 2, "u0": "static", "damping": damping}
        expected = solve(V, sources=signals, **posed)
        with tf.WaveSolver(tf.WaveProblem(V, bcs=field, **posed)) as solver:
            solver.solve(sources=(), tol=1e-4).save(tmp_path / "shaken")
        sol = tf.read_solution(tmp_path / "shaken", V)
        assert sol.at([0.4], TIMES) == pytest.approx(expected.at([0.4], TIMES), abs=1e-4)
        assert sol.reaction(end, TIMES) == pytest.approx(expected.reaction(end, TIMES), abs=1e-2)
    problem = tf.WaveProblem(V, sources=field)
    assert tf.natural_modes(problem, 1).omega == pytest.approx(np.pi)
    with pytest.raises(ValueError, match="solve_harmonic takes no field"):
        tf.solve_harmonic(problem, [1.0])


def test_a_field_on_characteristics_and_in_adapt_wave():
    def build(V):
        field = tf.DrivenBoundary(wall(V), field=lambda x, t: WAVELET(t - x[0]))
        return tf.WaveProblem(V, T=2, sources=field)

    t, x = np.linspace(0.6, 2, 8), np.full((8, 1), 0.4)
    slope = (WAVELET(t - 0.4 + 1e-6) - WAVELET(t - 0.4 - 1e-6)) / 2e-6
    assert tf.Characteristics(build(LINE))(x, t)[0] == pytest.approx(slope, abs=1e-5)
    sol = tf.adapt_wave(build, fem.functionspace(box(1, 4), ("P", 5)), tol=1e-2)
    assert sol.at([0.4], t)[0] == pytest.approx(WAVELET(t - 0.4), abs=1e-2)


def test_a_field_starts_from_its_limit_and_a_small_jump_is_reported():
    side = wall(LINE, where=left)
    step = solve(LINE, sources=tf.DrivenBoundary(side, field=lambda x, t: 1.0 * (t > 0)))
    assert step.at([0.0], [0, 1]) == pytest.approx(1)
    cut_off = tf.DrivenBoundary(side, field=lambda x, t: np.sin(t) + 0.01 * (t > 1))
    with pytest.warns(tf.AccuracyWarning, match="a jump in a DrivenBoundary"):
        solve(LINE, sources=cut_off)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "either a signal"),
        ({"signal": 1.0, "field": plane_wave}, "either a signal"),
        ({"field": 1.0}, "callable g"),
        ({"field": WAVELET}, "callable g"),
        ({"field": lambda x, t: x * t}, r"field.* must give shape \(2,\)"),
        ({"field": lambda x, t: np.exp(1j * t)}, "field.* must give real"),
        ({"field": lambda x, t: 1.0 * (t > 1 + x[0] / 2)}, "field jumps at t = 1, by 6.%"),
    ],
)
def test_bad_fields_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        solve(LINE, sources=tf.DrivenBoundary(wall(LINE), **given))


def test_products_of_many_signals():
    random = np.random.default_rng(0)
    edges = [np.sort(np.append([0, 1], random.random(n))) for n in (0, 3, 9)]
    signals = [Panels(e, random.normal(size=(n, e.size - 1))) for e in edges for n in (1, 5)]
    expected = [[f.inner(g) for g in signals] for f in signals]
    assert products(signals) == pytest.approx(np.array(expected), abs=1e-13)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks(script, ranks):
    assert script(__file__, ranks=ranks).split()[-1] == "done"


if __name__ == "__main__":
    with warnings.catch_warnings(action="error", category=tf.AccuracyWarning):
        if LINE.mesh.comm.size == 2:
            elastic_waves_with_a_field_for_each_component()
        elif LINE.mesh.comm.size == 3:
            a_rank_without_the_boundary()
        else:
            an_oblique_plane_wave_passes_through()
    print("done")
