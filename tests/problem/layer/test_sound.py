"""A layer for the built-in equation, against free space and against a larger domain."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.problem.layer.ground import worst
from tests.support.oracles import composite_gauss
from tests.support.waves import box, bump, left, wall
from tmu_fem import (
    PML,
    DrivenBoundary,
    ModalDamping,
    PointSource,
    Rayleigh,
    Ricker,
    Source,
    WaveProblem,
    solve_wave,
)

WAVELET = Ricker(5)  # its wavelength is 0.2 at c = 1


def space(lower, upper, h, degree, cell):
    cells = np.rint(np.subtract(upper, lower) / h).astype(int).tolist()
    create = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
    domain = create(MPI.COMM_WORLD, np.array([lower, upper], float), cells, mesh.CellType[cell])
    return fem.functionspace(domain, ("P", degree))


def in_the_plane(r, t):
    """Return the wave of a point source in 2D, at the distance r."""
    angle, weights = composite_gauss(np.linspace(0, 5, 60), 12)
    return WAVELET(t[:, None] - r * np.cosh(angle)) @ weights / (2 * np.pi)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_point_source_in_2d_meets_free_space(cell):
    """Degree 5, since at degree 4 this mesh by itself is off by 1.3e-3 at the corner."""
    V = space([-0.4, -0.4], [0.4, 0.4], 0.05, 5, cell)
    layer, shot = PML([[-0.3, -0.3], [0.3, 0.3]]), PointSource([0, 0], WAVELET)
    sol = solve_wave(WaveProblem(V, T=1.5, damping=layer, sources=shot), tol=1e-4)
    points, t = np.array([[0.28, 0], [0.28, 0.28], [-0.12, 0.27]]), np.linspace(0, 1.5, 301)
    expected = np.array([in_the_plane(r, t) for r in np.hypot(*points.T)])
    assert worst(sol.at(points, t), expected) < 1e-3


def test_a_point_source_in_3d_meets_free_space():
    """An eighth of space: the three sides through the source are mirrors, with no layer."""
    V = space([0, 0, 0], [0.25, 0.25, 0.25], 0.05, 3, "hexahedron")
    layer, shot = PML([[0, 0, 0], [0.15, 0.15, 0.15]]), PointSource([0, 0, 0], WAVELET / 8)
    sol = solve_wave(WaveProblem(V, T=1, damping=layer, sources=shot), tol=1e-3)
    points, t = np.array([[0.14, 0.14, 0.14], [0.14, 0.1, 0.03]]), np.linspace(0, 1, 201)
    r = np.linalg.norm(points, axis=1)[:, None]
    assert worst(sol.at(points, t), WAVELET(t - r) / (4 * np.pi * r)) < 1e-2


def rounded(V, half, radius):
    """Keep the cube within ±half, and move what is around it so that the mesh ends on a sphere."""
    x = V.mesh.geometry.x
    size, edge = np.abs(x).max(axis=1), V.mesh.comm.allreduce(np.abs(x).max(), MPI.MAX)
    outer = size > half
    way = x[outer] / size[outer, None]
    share, end = (size[outer] - half) / (edge - half), radius / np.linalg.norm(way, axis=1)
    x[outer] = way * (half + share * (end - half))[:, None]
    return V


@pytest.mark.parametrize(("lower", "mirrors"), [(-1, 1), (0, 2)], ids=["disc", "half disc"])
def test_a_round_outline_meets_free_space(lower, mirrors):
    """Beyond the box's corners it is 0.07 deep, a third of what its bounding box suggests."""
    V = rounded(space([-0.55, 0.55 * lower], [0.55, 0.55], 0.05, 4, "quadrilateral"), 0.3, 0.52)
    layer, shot = PML([[-0.3, 0.3 * lower], [0.3, 0.3]]), PointSource([0, 0], WAVELET / mirrors)
    sol = solve_wave(WaveProblem(V, T=1.5, damping=layer, sources=shot), tol=1e-4)
    points, t = np.array([[0.28, 0], [0.28, 0.28], [-0.12, 0.27]]), np.linspace(0, 1.5, 301)
    expected = np.array([in_the_plane(r, t) for r in np.hypot(*points.T)])
    assert worst(sol.at(points, t), expected) < 3e-3


def test_a_ball_meets_free_space():
    """It is 0.06 deep beyond the box's corner, under a third of a wavelength."""
    V = rounded(space([0, 0, 0], [0.35, 0.35, 0.35], 0.05, 3, "hexahedron"), 0.15, 0.36)
    layer, shot = PML([[0, 0, 0], [0.15, 0.15, 0.15]]), PointSource([0, 0, 0], WAVELET / 8)
    sol = solve_wave(WaveProblem(V, T=1, damping=layer, sources=shot), tol=1e-2)
    points, t = np.array([[0.14, 0.14, 0.14], [0.14, 0.1, 0.03]]), np.linspace(0, 1, 201)
    r = np.linalg.norm(points, axis=1)[:, None]
    assert worst(sol.at(points, t), WAVELET(t - r) / (4 * np.pi * r)) < 3e-2


def test_a_disc_that_hugs_the_corners_of_the_box_is_named():
    V = rounded(space([-0.35, -0.35], [0.35, 0.35], 0.05, 4, "quadrilateral"), 0.3, 0.43)
    with pytest.warns(UserWarning, match=r"only 0.00\d+ deep at \(-?0.30\d?, -?0.30\d?\)"):
        solve_wave(WaveProblem(V, T=1, damping=PML([[-0.3, -0.3], [0.3, 0.3]])))


@pytest.mark.parametrize("outer", ["free", "fixed"])
def test_a_long_run_on_an_irregular_mesh_stays_stable(outer):
    V = space([-0.3, -0.3], [0.3, 0.3], 0.05, 3, "triangle")
    x = V.mesh.geometry.x[:, :2]
    x += 0.012 * np.sin(1e3 * x[:, ::-1] + 2e3 * x) * (np.abs(x) < 0.29)
    data = {"damping": PML([[-0.2, -0.2], [0.2, 0.2]]), "sources": PointSource([0.03, 0], WAVELET)}
    sol = solve_wave(WaveProblem(V, T=30, bcs=[wall(V)] * (outer == "fixed"), **data), tol=1e-3)
    energy = sol.energy(np.linspace(0, 30, 301))
    assert energy[30:].max() < 1e-6 * energy.max() and energy[-1] <= energy[30]


def string(cells=50):
    return fem.functionspace(box(1, cells), ("P", 5))


def test_a_driven_string_in_si_units_has_no_echo():
    """The box ends in the middle of a cell, and so does the last receiver."""
    V, c = string(), 5000.0
    pulse = Ricker(5 * c)
    driver = DrivenBoundary(wall(V, 1.0, left), pulse)
    sol = solve_wave(WaveProblem(V, T=3 / c, c=c, damping=PML([0, 0.85]), sources=driver), tol=1e-7)
    x, t = np.array([[0.0], [0.4], [0.85]]), np.linspace(0, 3 / c, 601)
    assert sol.at(x, t) == pytest.approx(pulse(t - x / c), abs=2e-5) and sol.converged


def test_initial_data_leave_and_an_offset_stays():
    problem = WaveProblem(
        string(), T=1.5, damping=PML([0.15, 0.85]), u0=lambda x: 7 + bump(x, [0.5], 0.05)
    )
    x, t = np.linspace(0.15, 0.85, 8)[:, None], np.linspace(0, 1.5, 31)
    expected = 7 + (bump([x - t], [0.5], 0.05) + bump([x + t], [0.5], 0.05)) / 2
    assert solve_wave(problem).at(x, t) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("options", [{}, {"cells": 60, "norm": "displacement"}])
def test_a_sudden_point_load_finishes_with_the_defaults(options):
    step = PointSource(0.5, lambda t: 1.0 * (t > 0.1))
    problem = WaveProblem(string(20), T=2, damping=PML([0.15, 0.85]), sources=step)
    sol = solve_wave(problem, **options)
    x, t = np.array([[0.3], [0.8]]), np.linspace(0, 2, 14)
    assert sol.at(x, t) == pytest.approx(np.maximum(t - 0.1 - abs(x - 0.5), 0) / 2, abs=1e-3)


@pytest.mark.parametrize("more", [[], [Rayleigh(1.0, 5e-4)]], ids=["alone", "Rayleigh"])
def test_layered_ground_with_a_free_surface_matches_a_larger_one(more):
    def traces(lower, upper, damping):
        V = space(lower, upper, 0.1, 5, "quadrilateral")
        c = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[1] > -0.1, 1.0, 1.5)
        shot = Source(lambda x: bump(x, [0, -0.05], 0.03, dim=2), Ricker(4))
        problem = WaveProblem(V, T=1.2, c=c, damping=damping, sources=shot)
        return solve_wave(problem, tol=1e-4).at([[0.25, 0], [0.1, -0.25]], np.linspace(0, 1.2, 121))

    expected = traces([-1, -1], [1, 0], more)
    found = traces([-0.5, -0.5], [0.5, 0], [PML([[-0.3, -0.3], [0.3, 0]]), *more])
    assert worst(found, expected) < 1e-3


V = fem.functionspace(box(2, 8), ("P", 2))
INNER = PML([[0.25, 0.25], [0.75, 0.75]])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"damping": PML([[0, 0], [1, 1]])}, "no layer around it"),
        ({"damping": PML([[-1, -1], [2, 1 - 1e-9]])}, "no layer around it"),
        ({"damping": PML([[2, 2], [3, 3]])}, "holds no part of the mesh"),
        ({"damping": PML([0.2, 0.8])}, "corners with 2 coordinates"),
        ({"damping": [INNER, INNER]}, "one PML"),
        ({"damping": [INNER, ModalDamping(0.1)]}, "ModalDamping cannot go with a PML"),
        ({"damping": 0.05}, "damping is Rayleigh.* got float"),
    ],
)
def test_what_a_layer_cannot_do_is_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        solve_wave(WaveProblem(V, T=1, v0=1.0, **data))


def test_bad_boxes_and_thin_layers_are_named():
    for corners, cause in (([[1, 0], [0, 1]], "lower corner first"), ([0, 1, 2], "got shape")):
        with pytest.raises(ValueError, match=cause):
            PML(corners)
    with pytest.warns(UserWarning, match=r"upper end of x\[1\] is only 0.05 deep"):
        solve_wave(WaveProblem(V, T=1, damping=PML([[0, 0], [1, 0.95]])))
