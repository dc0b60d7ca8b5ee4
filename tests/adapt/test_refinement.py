"""A tolerance is met in truth, or its miss is reported."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.support import exact_waves
from tests.support.exact_waves import distance_from_richer, l_shape, mode, shot, true_error
from tests.support.waves import box, left, wall
from tmu_fem import (
    AccuracyWarning,
    PointSource,
    Ricker,
    Source,
    WaveProblem,
    adapt_wave,
    solve_wave,
)


def space(dim, n, degree, cell=None):
    return fem.functionspace(box(dim, n, cell), ("P", degree))


def check(sol, true, tol):
    assert sol.converged and len(sol.history) > 1 and sol.error <= tol * sol.norm
    assert true <= 1.05 * tol * sol.norm and sol.error == pytest.approx(true, rel=0.2)


def test_the_l_shape():
    sol = adapt_wave(shot, fem.functionspace(l_shape(8), ("P", 3)), tol=1e-3)
    assert sol.history[-1].unknowns <= 15_000 and len(sol.history) <= 4
    finer = sol(0).function_space.mesh
    for level in range(5):
        reach = 10.0 ** -(level + 1)
        edges = mesh.locate_entities(finer, 1, lambda x, r=reach: np.hypot(x[0], x[1]) < r)
        finer = mesh.refine(finer, edges, partitioner=None)[0]
    richer = solve_wave(shot(fem.functionspace(finer, ("P", 4))), tol=1e-4)
    check(sol, distance_from_richer(sol, richer, times=12), 1e-3)


def test_a_long_run_from_a_mesh_that_has_the_wrong_phase():
    """The middle cell is even about a crest, so it looks far better than it is."""
    build, u = mode(1, T=20, k=3)
    sol = adapt_wave(build, space(1, 5, 2), tol=1e-4)
    check(sol, true_error(sol, u, times=400), 1e-4)


def test_an_interface_within_a_cell():
    build, u, stress = exact_waves.interface()
    sol = adapt_wave(build, space(1, 11, 2), tol=1e-4, norm="displacement")
    check(sol, true_error(sol, u, "displacement", stress), 1e-4)


@pytest.mark.parametrize(("dim", "cell"), [(2, "quadrilateral"), (3, "hexahedron")])
def test_boxes_are_refined_uniformly(dim, cell):
    build, u = mode(dim, T=0.5)
    sol = adapt_wave(build, space(dim, 2, 2, cell), tol=0.02)
    check(sol, true_error(sol, u, times=8, degree=8), 0.02)
    assert [step.unknowns for step in sol.history] == [5**dim, 9**dim]
    assert sol.at([[0.5] * dim], [0.0]) == pytest.approx(1)


def test_a_sudden_load_on_a_steel_cantilever():
    """Its tip swings about the static deflection, with twice that at the first crest."""

    def build(V):
        weight = Source(np.array([0.0, -9.81 * exact_waves.DENSITY]), 1.0)
        return WaveProblem(V, T=0.02, bcs=wall(V, 0, left), sources=weight, **exact_waves.steel(V))

    def beam(n):
        domain = mesh.create_rectangle(box(1, 2).comm, [[0, 0], [1, 0.1]], [10 * n, n])
        return fem.functionspace(domain, ("P", 2, (2,)))

    sol = adapt_wave(build, beam(1), tol=3e-3, norm="displacement")
    t, tip = np.linspace(0, 0.02, 50), [[1.0, 0.05]]
    fine = solve_wave(build(beam(20)), tol=1e-4, norm="displacement").at(tip, t)
    assert sol.converged and sol.history[-1].unknowns < 2000
    assert np.linalg.norm(sol.at(tip, t) - fine) < 4e-3 * np.linalg.norm(fine)


def test_a_point_source_is_measured_by_its_displacement():
    centre, signal = np.array([0.52, 0.47]), Ricker(4, 0.3)

    def build(V):
        return WaveProblem(V, T=0.5, sources=PointSource(centre, signal))

    sol = adapt_wave(build, space(2, 8, 2), tol=1e-2, norm="displacement")
    check(
        sol,
        true_error(sol, exact_waves.from_a_point(centre, signal), "displacement", times=16),
        1e-2,
    )
    with pytest.warns(UserWarning, match="infinite energy.*of the displacement"):
        default = adapt_wave(build, space(2, 8, 2), tol=1e-2)
    assert default.converged and default.history == sol.history


def test_a_source_that_the_first_mesh_does_not_see():
    def build(V):
        x = ufl.SpatialCoordinate(V.mesh)[0]
        patch = ufl.conditional(abs(x - 0.40625) < 1 / 32, 1.0, 0.0)
        return WaveProblem(V, T=1, sources=Source(patch, Ricker(1.5)))

    sol = adapt_wave(build, space(1, 2, 1), tol=2e-2)
    exact = solve_wave(build(space(1, 512, 2)))
    assert sol.history[0].norm == 0
    check(sol, distance_from_richer(sol, exact), 2e-2)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_miss_at_max_unknowns_tells_what_was_reached(cell):
    build, u = mode(2, T=0.5)
    with pytest.warns(AccuracyWarning, match="max_unknowns = 400") as caught:
        sol = adapt_wave(build, space(2, 3, 2, cell), tol=1e-6, max_unknowns=400)
    assert not sol.converged and 150 < sol.history[-1].unknowns <= 400
    assert f"{sol.error / sol.norm:.1e} with {sol.history[-1].unknowns} " in str(caught[0].message)
    assert sol.error == pytest.approx(true_error(sol, u, times=12), rel=0.15)


@pytest.mark.parametrize(
    ("u0", "cause"),
    [
        (lambda x: np.minimum(x[0] / 0.3, (1 - x[0]) / 0.7), "falls too slowly"),
        (lambda x: 1.0 * (abs(x[0] - 0.5) < 0.2), "as if infinite"),
    ],
    ids=["kink", "jump"],
)
def test_hopeless_data_end_early(u0, cause):
    with pytest.warns(AccuracyWarning, match=f'{cause}.*norm="displacement"'):
        sol = adapt_wave(lambda V: WaveProblem(V, T=0.2, u0=u0), space(1, 10, 2), tol=1e-3)
    assert not sol.converged and sol.history[-1].unknowns < 3000


def test_a_build_that_keeps_the_first_meshs_cells_is_found_out():
    V = space(1, 40, 2)
    slow = mesh.locate_entities(V.mesh, 1, lambda x: x[0] > 0.49)

    def build(V):
        c = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
        c.x.array[:] = 1.0
        c.x.array[slow] = 0.5
        return WaveProblem(V, T=1, c=c, sources=PointSource([0.75], Ricker(2)))

    with pytest.raises(UserWarning, match="build does not take all from its arguments"):
        adapt_wave(build, V, tol=1e-5)


def test_the_status_line_names_the_mesh(capsys):
    adapt_wave(mode(1)[0], space(1, 4, 2), tol=1e-3, progress=True)
    assert "mesh 1, 9 unknowns: " in capsys.readouterr().err
