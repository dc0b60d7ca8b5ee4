"""Receivers, files, and what `solve_wave` refuses."""

import xml.etree.ElementTree as ET

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from wave_cases import box, wall

from tmu_fem import (
    AccuracyWarning,
    DrivenBoundary,
    Impulse,
    PointSource,
    Ricker,
    Source,
    WaveProblem,
    solve_wave,
)


def ring(cell, degree):
    """Return 1 < r < 2 in 8 sectors, with straight or curved sides."""
    element = basix.ufl.element("P", cell, degree, shape=(2,))
    points = element.basix_element.points
    local = [points] if cell == "quadrilateral" else [points, 1 - points]
    grid = np.rint(degree * np.array([np.add(X, [0, k]) for k in range(8) for X in local])).astype(
        int
    )
    r, angle = np.mgrid[1 : 2 : (degree + 1) * 1j, 0 : 2 * np.pi : (8 * degree + 1) * 1j][..., :-1]
    x = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    cells = grid[..., 0] * 8 * degree + grid[..., 1] % (8 * degree)
    return mesh.create_mesh(MPI.COMM_SELF, cells, element, x)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_points_in_a_hole_are_refused_unless_they_are_at_its_edge(cell, degree):
    V = fem.functionspace(ring(cell, degree), ("P", 2))
    sol = solve_wave(WaveProblem(V, T=1, u0=lambda x: x[0] + 3 * x[1]), tol=1e-2)
    edge = np.array([np.cos(np.pi / 8), np.sin(np.pi / 8)]) * (np.cos(np.pi / 8), 1)[degree - 1]
    points = np.outer([1, 1 + 1e-6, 1.5, 2], edge)
    assert sol.at(points, 0.0) == pytest.approx(points @ [1, 3], abs=1e-12)
    moved = sol.at(np.outer([1 - 1e-6, 0.97, 2 + 1e-6, 2.1], edge), 0.0)
    assert moved == pytest.approx(np.outer([1, 1, 2, 2], edge) @ [1, 3], abs=1e-10)
    for outside in (edge * 0.8, edge * 2.25, [0, 0]):
        with pytest.raises(ValueError, match="receiver at .* is outside the mesh"):
            sol.at([[1.5, 0], outside], [0.5])
        with pytest.raises(ValueError, match="point source at .* is outside the mesh"):
            solve_wave(WaveProblem(V, T=1, sources=[PointSource(outside, 1.0)]))


@pytest.fixture(scope="module")
def drift():
    """The vector field u = t (1, 2)."""
    V = fem.functionspace(box(2, 3), ("P", 3, (2,)))
    return solve_wave(WaveProblem(V, T=2, v0=(1, 2)))


def test_results_have_the_documented_shapes(drift):
    traces = drift.at([[0, 0], [1, 1], [0.5, 0.2]], [2, 0.5])
    assert traces == pytest.approx(np.tile([[2, 4], [0.5, 1]], (3, 1, 1)))
    assert drift.at(np.empty((0, 2)), [1]).shape == (0, 1, 2)
    assert drift.at([[0, 0]], []).shape == (1, 0, 2)
    assert drift.energy(1) == pytest.approx(2.5) and drift.energy([[0], [1]]).shape == (2, 1)
    for call, cause in (
        (lambda: drift(2.1), "outside the interval"),
        (lambda: drift([0, 1]), "one time"),
        (lambda: drift.at([[0, 0, 1]], [1]), r"shape \(n, 2\)"),
        (lambda: drift.write("u.txt", [0]), "must end in"),
        (lambda: drift.write("u.pvd", [1, 0]), "increasing"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_write_makes_one_series_with_one_name_per_field(drift, tmp_path):
    for _ in range(2):
        for suffix in ("pvd", "xdmf", "bp"):
            drift.write(tmp_path / "new" / f"u.{suffix}", [0, 0.5, 2])
    frames = ET.parse(tmp_path / "new/u.pvd").findall(".//DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.5, 2]
    piece = ET.parse(tmp_path / "new" / frames[1].get("file")).find(".//Piece").get("Source")
    arrays = ET.parse(tmp_path / "new" / piece).findall(".//PointData/DataArray")
    values = {array.get("Name"): np.array(array.text.split(), float) for array in arrays}
    assert values["displacement"].reshape(-1, 3) == pytest.approx(np.tile([0.5, 1, 0], (100, 1)))
    assert values["velocity"].max() == pytest.approx(2)
    names = [field.get("Name") for field in ET.parse(tmp_path / "new/u.xdmf").iter("Attribute")]
    assert sorted(names) == ["displacement"] * 3 + ["velocity"] * 3
    assert not list((tmp_path / "new").glob("tmp*"))


V = fem.functionspace(box(2, 4), ("P", 1))
OTHER = fem.functionspace(box(2, 4), ("P", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
LAPLACE = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"T": 0}, "T must be > 0"),
        ({"c": -1}, "c must be > 0"),
        ({"c": ufl.sqrt(x[0] - 2)}, "stiffness form is NaN"),
        ({"c": 2, "stiffness": LAPLACE}, "not both"),
        ({"stiffness": LAPLACE + u.dx(0) * v * ufl.dx}, "stiffness form is not symmetric"),
        ({"stiffness": -LAPLACE}, "not positive semi-definite"),
        ({"stiffness": LAPLACE - 1e-4 * u * v * ufl.dx}, "not positive semi-definite"),
        ({"mass": (x[0] - 0.5) * u * v * ufl.dx}, "mass form is not positive definite"),
        ({"mass": LAPLACE - 3 * u * v * ufl.dx}, "mass form is not positive definite"),
        ({"mass": v * ufl.dx}, "bilinear"),
        ({"bcs": [wall(OTHER)]}, "another space"),
        ({"bcs": [wall(V, np.nan)]}, "Dirichlet value is NaN"),
        ({"u0": fem.Function(OTHER)}, "another mesh"),
        ({"u0": lambda x: np.log(x[0] - 0.5)}, "u0 is NaN"),
        ({"v0": lambda x: 1j * x[0]}, "real numbers"),
        ({"v0": (1, 2)}, "value shape"),
        ({"sources": [Ricker(5)]}, "got Ricker"),
        ({"sources": [Source(lambda x: x, 1)]}, "must give shape"),
        ({"sources": [Source(1, lambda t: np.nan * t)]}, "signal is NaN"),
        ({"sources": [lambda x, t: x[0] * (np.nan if t > 0.5 else 1)]}, "at t = 0.5.* is NaN"),
        ({"sources": [PointSource([0.5], 1)]}, r"shape \(n, 2\)"),
        ({"sources": [DrivenBoundary(wall(V, 1.0), lambda t: t > 0.5)]}, "jumps at t = 0.5"),
        ({"sources": [DrivenBoundary(wall(V, 1.0), Impulse(0.5))]}, "must be a function"),
        ({"sources": [Source(1e200, 1e200)]}, "overflows"),
        ({"sources": [Source(1e-100, 1e-100)]}, "underflows"),
    ],
)
def test_bad_problems_name_the_cause(data, cause):
    with pytest.raises(ValueError, match=cause):
        solve_wave(WaveProblem(V, **{"T": 1, **data}))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cells": 0}, "at least 1"),
        ({"cells": 10**9}, "past the limit"),
        ({"cells": 10**5, "max_memory": 1e6}, "max_memory"),
        ({"nodes": [0, 2]}, "the nodes have T = 2"),
        ({"nodes": [0.5, 1]}, "the nodes have t0 = 0.5"),
        ({"tol": -1}, "tol must be > 0"),
        ({"petsc_options": {"ksp_type": "preonly", "pc_type": "jacobi"}}, "preonly"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_wave(WaveProblem(V, T=1, v0=x[0]), **options)


@pytest.mark.parametrize("kind", ["callable", "ufl", "f(x, t)"])
@pytest.mark.parametrize(("dim", "width"), [(1, 0.003), (1, 0.01), (2, 0.01)])
def test_a_source_narrower_than_the_quadrature_is_reported(kind, dim, width):
    def total(width):
        """With free sides and a load of 2 in all, the integral of u(1) is 1 in any space."""
        V = fem.functionspace(box(dim, 10), ("Lagrange", 1))

        def shape(x, exp=np.exp):
            square = sum((x[i] - 0.43) ** 2 for i in range(dim))
            return 2 * exp(-square / width**2) / (np.sqrt(np.pi) * width) ** dim

        source = {
            "callable": Source(shape, 1.0),
            "ufl": Source(shape(ufl.SpatialCoordinate(V.mesh), ufl.exp), 1.0),
            "f(x, t)": lambda x, t: shape(x),
        }[kind]
        sol = solve_wave(WaveProblem(V, T=1, sources=[source]), tol=1e-3)
        return fem.assemble_scalar(fem.form(sol(1) * ufl.dx))

    assert total(0.1) == pytest.approx(1, abs=1e-3)
    with pytest.warns(AccuracyWarning, match=r"does not resolve problem.sources\[0\]"):
        assert abs(total(width) - 1) > 0.05
