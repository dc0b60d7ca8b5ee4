"""Sources, initial data and receivers, for Basix's families on all cells and on surfaces."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import element, enriched_element, mixed_element, quadrature_element, real_element
from dolfinx import fem, mesh

from tests.support.meshes import patch
from tests.support.waves import box
from tmu_fem import AccuracyWarning, PointSource, Source, WaveProblem, solve_wave
from tmu_fem.problem.load_vectors import LoadVectors, by_signal
from tmu_fem.space import fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.points import Locator

LEGENDRE = basix.LagrangeVariant.legendre, basix.DPCVariant.legendre
ANY_CELL = [
    lambda cell: element("P", cell, 2, shape=(2,)),
    lambda cell: element("DG", cell, 2, LEGENDRE[0]),
    lambda cell: real_element(cell, ()),
]
NOT_PRISMS = [
    lambda cell: element("P", cell, 4, basix.LagrangeVariant.gll_isaac),
    lambda cell: element("iso", cell, 1),
]
MAPPED = [lambda cell, f=f: element(f, cell, 2) for f in ("RT", "BDM", "N1curl", "N2curl")]
SIMPLICES = [
    lambda cell: element("P", cell, 3, basix.LagrangeVariant.bernstein),
    lambda cell: element("CR", cell, 1),
    lambda cell: enriched_element([element("P", cell, 1), element("Bubble", cell, 4)]),
    lambda cell: element("Regge", cell, 1),
    lambda cell: element("HHJ", cell, 1),
]
BOXES = [
    lambda cell: element("serendipity", cell, 4, *LEGENDRE, shape=(2,)),
    lambda cell: element("DPC", cell, 2, dpc_variant=LEGENDRE[1]),
]


def inner_points(domain):
    """Return two points in each cell, and the same located from their coordinates."""
    vertices = basix.geometry(domain.basix_cell())
    points = CellPoints(
        domain, np.random.default_rng(1).dirichlet(np.ones(len(vertices)), 2) @ vertices
    )
    return points, Locator(domain)(points.x().T[:, : domain.geometry.dim], "a point")


def random_function(V):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(0).normal(size=u.x.array.size)
    return u


@pytest.mark.parametrize(
    ("cell", "degree", "variant", "families"),
    [
        ("interval", 3, "gll_warped", ANY_CELL + NOT_PRISMS),
        ("triangle", 3, "equispaced", ANY_CELL + NOT_PRISMS + MAPPED + SIMPLICES),
        ("tetrahedron", 2, "equispaced", ANY_CELL + NOT_PRISMS + MAPPED + SIMPLICES),
        ("quadrilateral", 3, "gll_warped", ANY_CELL + NOT_PRISMS + MAPPED + BOXES),
        ("hexahedron", 1, "equispaced", ANY_CELL + NOT_PRISMS + MAPPED + BOXES),
        ("prism", 2, "equispaced", ANY_CELL),
        ("pyramid", 1, "equispaced", ANY_CELL),
    ],
)
def test_values_and_interpolants_agree_with_dolfinx_where_it_has_them(
    cell, degree, variant, families
):
    domain = patch(cell, degree, variant=variant)
    located = inner_points(domain)[1]
    for family in families:
        V = fem.functionspace(domain, family(cell))
        u = random_function(V)
        expected = u.eval(located.x, located.cells).reshape(-1, V.value_size)
        assert located.evaluate(u) == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())
        by_matrix = located.evaluate.matrix(u, u) @ u.x.array
        assert by_matrix == pytest.approx(expected.ravel(), abs=1e-9 * np.abs(expected).max())

        def field(x, V=V):
            rows = np.sin(np.add.outer(np.arange(V.value_size), x.sum(axis=0)))
            if V.ufl_element().is_real:
                return np.ones_like(rows)
            if len(V.value_shape) == 2:
                rows = rows + rows.reshape(*V.value_shape, -1).swapaxes(0, 1).reshape(rows.shape)
            return rows

        u.interpolate(field)
        assert fields.interpolate(V, field, "u0").x.array == pytest.approx(u.x.array, abs=1e-11)


def nested(cell):
    inner = mixed_element([element("N1curl", cell, 2), element("P", cell, 3)])
    symmetric = element("P", cell, 1, shape=(2, 2), symmetry=True)
    return mixed_element([inner, symmetric, element("Regge", cell, 1), element("HHJ", cell, 0)])


def test_a_nested_element_on_a_curved_surface_agrees_with_compiled_code():
    V = fem.functionspace(patch("triangle", 2, gdim=3), nested("triangle"))
    u, (points, located) = random_function(V), inner_points(V.mesh)
    x, scale = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, [2.0, 3.0, 4.0])
    strain = ufl.sym(ufl.grad(ufl.as_vector([u[0], u[1], u[2]])))
    stress = ufl.conditional(x[0] < 0.5, ufl.exp(x[1]), scale[1]) * ufl.dev(strain)
    for expression in (u, stress):
        expected = points.evaluate(expression).reshape(located.count, -1)
        assert located.evaluate(expression) == pytest.approx(expected, abs=1e-9)
    gradient = located.evaluate.matrix(ufl.grad(u), u) @ u.x.array
    assert gradient == pytest.approx(located.evaluate(ufl.grad(u)).ravel(), abs=1e-9)
    assert fields.interpolate(V, 2 * u, "u0").x.array == pytest.approx(2 * u.x.array, abs=1e-10)

    direction = np.arange(V.value_size) - 3.0
    source = PointSource(located.x[3], 1.0, direction)
    problem = WaveProblem(V, T=1, stiffness=mass(V), sources=[source])
    work = by_signal(problem)[0][0] @ u.x.array
    assert work == pytest.approx(points.evaluate(u).reshape(located.count, -1)[3] @ direction)


def mass(V):
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def test_a_callable_is_integrated_piece_by_piece_in_a_macro_element():
    V = fem.functionspace(box(1, 2), element("iso", "interval", 1))
    x = V.tabulate_dof_coordinates()[:, 0]
    expected = np.select([x < 0.1, x > 0.9], [1 / 96, 11 / 96], x / 4)  # hats of width 1/4
    assert LoadVectors(V)(lambda x: x[0]) == pytest.approx(expected)


def test_hermite_elements_take_initial_data_on_equal_cells_only():
    hermite, x = element(basix.ElementFamily.Hermite, "interval", 3), np.linspace(0, 1, 10)[:, None]
    V = fem.functionspace(box(1, 4), hermite)
    u = fields.interpolate(V, lambda x: x[0] ** 3, "u0")
    assert Locator(V.mesh)(x, "a point").evaluate(u) == pytest.approx(x**3, abs=1e-12)
    graded = fem.functionspace(patch("interval"), hermite)
    with pytest.warns(UserWarning, match="Hermite"):
        WaveProblem(graded, T=1)
    with pytest.raises(ValueError, match="cannot interpolate u0: .*Hermite"):
        fields.interpolate(graded, lambda x: x[0], "u0")


@pytest.mark.parametrize(
    ("gdim", "made", "field", "cause"),
    [
        (3, element("RT", "triangle", 1), (1, 0, 0), r"H\(div\) element \(RT\) on a surface"),
        (2, real_element("triangle", ()), lambda x: x[0], "constant in a real element"),
        (2, element("P", "triangle", 1, shape=(2, 2), symmetry=True), np.tri(2), "not symmetric"),
    ],
)
def test_a_field_without_an_interpolant_is_refused(gdim, made, field, cause):
    with pytest.raises(ValueError, match=cause):
        fields.interpolate(fem.functionspace(patch("triangle", gdim=gdim), made), field, "u0")


def test_quadrature_elements_are_refused_between_their_points():
    V = fem.functionspace(box(1, 2), quadrature_element("interval", degree=2))
    for call in (
        lambda: Locator(V.mesh)(np.array([[0.3]]), "a point").evaluate(fem.Function(V)),
        lambda: WaveProblem(V, T=1, stiffness=mass(V), sources=[PointSource(0.3, 1.0)]),
        lambda: fields.interpolate(fem.functionspace(V.mesh, ("P", 1)), fem.Function(V), "u0"),
    ):
        with pytest.raises(ValueError, match="quadrature element"):
            call()


def test_forms_that_reach_into_a_submesh_are_refused():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    part = mesh.create_submesh(square, 2, np.arange(3, dtype=np.int32))[0]
    V, W = (fem.functionspace(domain, ("P", 1)) for domain in (square, part))
    u, v, w, dx = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(W), ufl.dx(square)
    for data in (
        {"stiffness": w * u * v * dx},
        {"mass": u * v * dx + u * v * ufl.dx(part)},
        {"sources": [Source(w * v * dx, 1.0)]},
        {"sources": [Source(w, 1.0)]},
        {"c": w},
    ):
        with pytest.raises(ValueError, match="another mesh.*submesh"):
            WaveProblem(V, T=1, **data)


def test_a_source_that_no_quadrature_point_sees_is_reported():
    V = fem.functionspace(box(1, 4), ("P", 1))
    x = ufl.SpatialCoordinate(V.mesh)

    def spike(x):
        return 1e6 * (abs(x[0] - 0.4137) < 1e-6)

    lost = ufl.conditional(abs(x[0] - 0.4137) < 1e-6, 1e6, 0)
    shapes = spike, lost, lost * ufl.TestFunction(V) * ufl.dx, fields.interpolate(V, spike, "f")
    for source in (*(Source(shape, 1.0) for shape in shapes), lambda x, t: spike(x) * t):
        with pytest.warns(AccuracyWarning, match=r"sources\[0\] is zero at every quadrature point"):
            solve_wave(WaveProblem(V, T=1, sources=[source]))


def test_a_plain_zero_or_a_short_pulse_is_not_reported():
    V = fem.functionspace(box(1, 4), ("P", 1))
    zeros = [Source(0, 1.0), Source(lambda x: 0, 1.0), lambda x, t: 0.0]
    pulse = [lambda x, t: 200 * x[0] * (0.32 < t < 0.33)]
    sol = solve_wave(WaveProblem(V, T=1, sources=zeros + pulse), tol=1e-4)
    assert fields.integral(V.mesh, sol(1) * ufl.dx) == pytest.approx(0.675, rel=1e-3)
