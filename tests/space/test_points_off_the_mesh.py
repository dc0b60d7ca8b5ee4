"""Which points beside a mesh are moved onto it, and where to. As a script, it runs under MPI."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from dolfinx.geometry import compute_distance_gjk as gjk

from tests.support.meshes import bend, patch
from tests.support.waves import box
from tmu_fem.space import fields
from tmu_fem.space.cell_maps import SLACK
from tmu_fem.space.points import Locator


def moved(domain, points):
    located = Locator(domain)(np.array(points, float), "a point")
    return located.spread(domain.comm, located.x)[:, : domain.geometry.dim]


def assert_refused(domain, *points):
    for point in points:
        with pytest.raises(ValueError, match="outside the mesh"):
            moved(domain, [point])


def without(domain, hole):
    """Return the 2D mesh less the cells whose middles are in the hole."""
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    return mesh.create_submesh(domain, 2, cells[~hole(mesh.compute_midpoints(domain, 2, cells).T)])[
        0
    ]


def test_the_reach_is_a_tenth_of_the_cell():
    square, reach = box(2, 4), 0.1 * np.sqrt(2) / 4
    points = [[0.3, -0.99 * reach], [1 + 0.7 * reach, 1 + 0.7 * reach], [0.2, 0.3]]
    assert moved(square, points) == pytest.approx(np.array([[0.3, 0], [1, 1], [0.2, 0.3]]))
    assert_refused(square, [0.3, -1.01 * reach], [1 + 0.72 * reach, 1 + 0.72 * reach], [5, 5])
    assert_refused(box(1, 4), [1.001])


def test_holes_of_one_cell_are_refused_however_thin():
    for rows in (5, 205):
        grid = mesh.create_unit_square(MPI.COMM_WORLD, 5, rows, mesh.CellType.quadrilateral)
        half = 0.5 / rows
        holed = without(grid, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9)
        assert_refused(holed, [0.5, 0.5], [0.45, 0.5 + 0.4 * half])
        assert moved(holed, [[0.5, 0.5 + 0.95 * half]])[0] == pytest.approx([0.5, 0.5 + half])
    middle = [5 / 12, 1 / 3]
    holed = without(box(2, 4), lambda x: np.hypot(*(x[:2].T - middle).T) < 1e-9)
    assert_refused(holed, middle)


def test_the_reach_is_shorter_in_a_round_hole_than_outside_a_round_rim():
    arc = mesh.create_rectangle(MPI.COMM_WORLD, [[2, 0], [5, 1.5 * np.pi]], [4, 12])
    r, angle = arc.geometry.x.T[:2].copy()
    arc.geometry.x[:, :2] = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    rays = np.array([[np.cos(a), np.sin(a)] for a in np.linspace(1, 3.5, 9)])
    assert_refused(arc, *1.91 * rays)
    for radius, gap in ((1.96, 0.04), (5, 0.1)):
        assert moved(arc, radius * rays) == pytest.approx(radius * rays, abs=gap)


def test_a_point_on_a_sphere_goes_to_the_nearest_point_of_the_facets():
    cube = box(3, 4)
    cube.geometry.x[:] -= 0.5
    cube.topology.create_connectivity(2, 3)
    sphere = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
    sphere.geometry.x[:] *= 6.4e6 / np.linalg.norm(sphere.geometry.x, axis=1, keepdims=True)
    points = np.random.default_rng(0).normal(size=(50, 3))
    points *= 6.4e6 / np.linalg.norm(points, axis=1, keepdims=True)
    triangles = np.concatenate(cube.comm.allgather(sphere.geometry.x[sphere.geometry.dofmaps[0]]))
    distances = [min(np.linalg.norm(gjk(t, p[None])) for t in triangles) for p in points]
    assert np.linalg.norm(moved(sphere, points) - points, axis=1) == pytest.approx(distances)
    assert_refused(sphere, [0, 0, 0], 1.1 * points[0])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("cell", "gdim"),
    [("interval", 2), ("interval", 3), ("triangle", 3), ("quadrilateral", 3)]
    + [(cell, 3) for cell in ("tetrahedron", "hexahedron", "prism", "pyramid")],
)
def test_the_true_shape_is_found_for_every_cell(cell, gdim, degree):
    domain = patch(cell, degree, gdim, amount=0.05)
    X = np.random.default_rng(0).random((30, domain.topology.dim))
    if cell not in ("interval", "triangle", "quadrilateral"):
        X[:, 0] = X[:, 0].round()
    X[0] = 0.5  # a vertex, and the pyramids' apex
    points = bend(X, gdim, 0.05)
    V = fem.functionspace(domain, basix.ufl.element("P", cell, degree, shape=(gdim,)))
    located = Locator(domain)(points, "a point")
    values = located.evaluate(fields.interpolate(V, lambda x: x[:gdim], "x"))
    assert values == pytest.approx(located.x[:, :gdim], abs=SLACK)
    assert values == pytest.approx(points[located.index], abs=0.04 if degree == 1 else 0.005)


def test_a_point_between_cells_gets_the_same_cell_in_any_partition():
    points = np.array([[0.5, 0.5], [0.25, 0.75], [0.5, -0.01], [0.4, 0.4], [0.75, 1.0]])
    results = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        V = fem.functionspace(box(2, 4, comm=comm), ("DG", 0))
        located = Locator(V.mesh)(points, "a point")
        u = fields.interpolate(V, lambda x: x[0] + np.pi * x[1], "u")
        results.append(located.spread(comm, located.evaluate(u)))
    assert results[1] == pytest.approx(results[0])
    assert results[0][0] == pytest.approx([1 / 3 + np.pi * 5 / 12])


def test_the_same_holds_on_three_ranks(script):
    script(__file__, ranks=3)


if __name__ == "__main__":
    test_the_reach_is_a_tenth_of_the_cell()
    test_holes_of_one_cell_are_refused_however_thin()
    test_the_reach_is_shorter_in_a_round_hole_than_outside_a_round_rim()
    test_a_point_on_a_sphere_goes_to_the_nearest_point_of_the_facets()
    test_the_true_shape_is_found_for_every_cell("quadrilateral", 3, 2)
    test_a_point_between_cells_gets_the_same_cell_in_any_partition()
