"""Moment tensors and dipoles, on 1 to 3 ranks."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import tmu_fem as tf
from tests.support.energy import relative_distance
from tests.support.meshes import bend, patch
from tests.support.waves import LINE, box, elasticity, left, wall
from tmu_fem.problem.load_vectors import by_signal
from tmu_fem.space import fields
from tmu_fem.space.cell_maps import CellMaps

ARM = 1e-6
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism", "pyramid"]


def load(V, sources):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return by_signal(tf.WaveProblem(V, stiffness=ufl.inner(u, v) * ufl.dx, sources=sources))[0][0]


def couples(x, tensor, signal, arm=ARM):
    arms = np.eye(len(x)) * arm
    return [
        tf.PointSource(x + sign * arms[j], signal, sign * tensor[..., j] / (2 * arm))
        for j in range(len(x))
        for sign in (1, -1)
    ]


@pytest.mark.parametrize("cell", CELLS)
def test_the_load_is_that_of_its_couples_of_forces(cell):
    domain = patch(cell, 2 if cell in CELLS[:5] else 1)
    dim, degree = domain.geometry.dim, domain.geometry.cmaps[0].degree
    scalar, vector = (basix.ufl.element("P", cell, degree, shape=s) for s in (None, (dim,)))
    elements = [scalar, vector, basix.ufl.mixed_element([vector, scalar])]
    if cell == "triangle":
        domain.topology.create_entity_permutations()  # as the matrices of a solve would
        elements.append(basix.ufl.element("N2curl", cell, 2))
    x = bend(np.array([[0.31, 0.22, 0.13]])[:, :dim], dim, 0.1)[0]
    for element in elements:
        V = fem.functionspace(domain, element)
        tensor = np.random.default_rng(0).normal(size=(*V.value_shape, dim))
        expected = load(V, couples(x, tensor, 1.0))
        assert load(V, tf.MomentSource(x, tensor, 1.0)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("cell", CELLS)
def test_the_angles_of_the_cells_fill_the_ball_at_a_vertex_an_edge_and_a_face(cell):
    domain = patch(cell, amount=0.0)
    maps, dim = CellMaps(domain), domain.geometry.dim
    cells = np.arange(maps.sizes.size)
    places = [[0.5, 0.5, 0.5], [0.25, 0.25, 0.25], [0.5, 0.25, 0.5], [0.5, 0.25, 0.25]]
    if cell == "pyramid":
        apex = bend(np.array([places.pop(0)]), 3, 0.0)[0]
        with pytest.raises(ValueError, match="apex of a pyramid"):
            load(fem.functionspace(domain, ("P", 2)), tf.MomentSource(apex, [1, 0, 0], 1.0))
    for place in places:
        x = np.repeat(bend(np.array([place])[:, :dim], dim, 0.0), cells.size, axis=0)
        X, inverse, inside = maps.pull_back(x, cells)
        assert sum(map(maps.angle, X[inside], inverse[inside])) == pytest.approx(1, abs=1e-7)


def test_a_dipole_on_a_curved_surface_or_just_outside_the_mesh():
    V = fem.functionspace(patch("triangle", 2, gdim=3), ("P", 2))
    x, slope = V.tabulate_dof_coordinates(), np.array([1.0, 2.0, 3.0])
    V2 = fem.functionspace(box(2, 2), ("P", 1))
    heights = V2.tabulate_dof_coordinates() @ slope
    assert load(V2, tf.MomentSource([0.5, 1.01], [0, 1], 1.0)) @ heights == pytest.approx(2)
    points = bend(np.array([[0.5, 0.5], [0.5 + ARM, 0.5]]), 3, 0.1)
    tangent = (points[1] - points[0]) / ARM
    found = load(V, tf.MomentSource(points[0], tangent, 1.0)) @ x @ slope
    assert found == pytest.approx(tangent @ slope, rel=1e-3)


def test_a_dipole_with_the_older_features(tmp_path):
    """A bar that is held at both ends takes a dipole's slip as a uniform strain."""
    V = fem.functionspace(box(1, 4), ("P", 5))
    posed = {"bcs": wall(V), "sources": tf.MomentSource(0.1, 3.0, 1.0)}
    with tf.WaveSolver(tf.WaveProblem(V, T=1, u0="static", **posed)) as solver:
        solver.solve().save(tmp_path / "slip")
        twice = solver.solve(sources=tf.MomentSource(0.1, 3.0, 2.0))
    sol = tf.read_solution(tmp_path / "slip", V)
    assert sol.at([0.5], [0, 1]) == pytest.approx(1.5)
    assert twice.at([0.5], 1) == pytest.approx(3)
    assert sol.reaction(wall(V, where=left), 0.5) == pytest.approx(3)
    steady = tf.solve_harmonic(tf.WaveProblem(V, **posed), [1 / (2 * np.pi)])
    assert steady.at([0.5]) == pytest.approx(3 * np.cos(0.1) * np.sin(0.5) / np.sin(1), rel=1e-3)

    def build(V):
        return tf.WaveProblem(V, T=1, sources=posed["sources"])

    with pytest.raises(ValueError, match="adapt_wave takes no MomentSource"):
        tf.adapt_wave(build, V)
    for use in (tf.solve_spacetime, tf.Characteristics, tf.ModalPropagator):
        with pytest.raises(ValueError, match="space-time meshes take no MomentSource"):
            use(build(V))


@pytest.mark.parametrize(
    ("element", "x", "tensor", "words"),
    [
        (("P", 1), [0.5, 0.5], np.eye(2), r"shape \(2,\), like ∇v, got \(2, 2\)"),
        (("P", 1, (2,)), [0.5, 0.5], [1, 1, 0], r"shape \(2, 2\)"),
        (("P", 1), [0.5, 0.5], [1, np.nan], "tensor"),
        (("P", 1), [0.5, 0.5], [1, 1j], "tensor"),
        (("P", 1), [[0.5, 0.5]] * 2, [1, 0], "one position"),
        (("P", 1), [0.5], [1, 0], "a MomentSource must have shape"),
        (("P", 1), [0.5, 2], [1, 0], "a MomentSource at .* is outside"),
        (("DG", 0), [0.5, 0.5], [1, 0], "raise its degree"),
        (("N1curl", 1), [0.5, 0.5], np.eye(2), "raise its degree"),
    ],
)
def test_bad_moments_are_refused(element, x, tensor, words):
    with pytest.raises(ValueError, match=words):
        load(fem.functionspace(box(2, 2), element), tf.MomentSource(x, tensor, 1.0))


def cells_count_by_their_angle():
    """Of the six triangles at the vertex, one has x > ½ and y < ½; but it fills a quarter."""
    V = fem.functionspace(box(2, 2), ("P", 2))
    corner = fields.interpolate(V, lambda x: np.maximum(x[0] - np.maximum(x[1], 0.5), 0), "u")
    found = load(V, tf.MomentSource([0.5, 0.5], [1, 0], 1.0)) @ fields.owned(corner.x)
    assert V.mesh.comm.allreduce(found) == pytest.approx(3 / 8)


def an_explosion_and_a_double_couple():
    V = fem.functionspace(box(2, 12, "quadrilateral"), ("P", 5, (2,)))
    wavelet, speed, times = tf.Ricker(5), np.sqrt(3.5), np.linspace(0, 0.45, 46)
    with tf.WaveSolver(tf.WaveProblem(V, T=times[-1], stiffness=elasticity(V))) as solver:
        sol = solver.solve(sources=tf.MomentSource([0.5, 0.5], np.eye(2), wavelet), tol=1e-3)
        stretch = np.cosh(np.linspace(0, 3, 601))[:, None]
        then = times - 0.3 * stretch / speed
        slopes = (wavelet(then + ARM) - wavelet(then - ARM)) / (2 * ARM)
        outward = np.trapezoid(slopes * stretch, dx=3 / 600, axis=0) / (2 * np.pi * speed**3)
        found = sol.at([[0.68, 0.74]], times)[0]
        assert found == pytest.approx(np.outer(outward, [0.6, 0.8]), abs=2e-3 * outward.max())
        if V.mesh.comm.size == 3:
            return

        x, slip = np.array([0.47, 0.52]), np.array([[0.6, 0.8], [0.8, -0.6]])
        sol = solver.solve(sources=tf.MomentSource(x, slip, wavelet), tol=1e-3)
        forces = solver.solve(sources=couples(x, slip, wavelet), tol=1e-6)
    assert relative_distance(sol, forces, elasticity(V)) < 2 * sol.error / sol.norm < 2e-3


def ranks_must_agree():
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(ValueError, match="sources"):
            tf.WaveProblem(LINE, sources=tf.MomentSource(0.5, 1.0 + MPI.COMM_WORLD.rank, 1.0))


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks(script, ranks):
    assert script(__file__, ranks=ranks).split()[-1] == "done"


if __name__ == "__main__":
    with warnings.catch_warnings(action="error", category=tf.AccuracyWarning):
        cells_count_by_their_angle()
        an_explosion_and_a_double_couple()
        ranks_must_agree()
    print("done")
