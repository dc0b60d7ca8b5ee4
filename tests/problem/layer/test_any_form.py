"""A layer for forms of first order, against larger boxes and closed forms."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.problem.layer.ground import RECEIVERS, TIMES, lamb, worst
from tests.problem.layer.test_sound import WAVELET, in_the_plane, space
from tests.support.waves import box
from tmu_fem import PML, PointSource, Ricker, WaveProblem, solve_wave


def layered(T=TIMES[-1], tol=1e-4):
    return solve_wave(lamb(8, 8, T, cross=0.0), tol=tol)


@pytest.fixture(scope="module")
def without_echoes():
    return solve_wave(lamb(26, 26), tol=1e-5).at(RECEIVERS, TIMES)


def test_lambs_problem_in_layered_ground_meets_a_large_box(without_echoes):
    assert worst(layered().at(RECEIVERS, TIMES), without_echoes) < 2e-3


@pytest.mark.parametrize("ranks", [2, 3])
def test_it_does_on_several_ranks(script, tmp_path, without_echoes, ranks):
    script(__file__, str(tmp_path / "traces.npy"), ranks=ranks)
    assert worst(np.load(tmp_path / "traces.npy"), without_echoes) < 2e-3


def test_it_stays_quiet_for_twenty_times_as_long():
    """A perfect match would grow here."""
    t = np.linspace(0, 20 * TIMES[-1], 1001)
    traces = np.abs(layered(t[-1], tol=1e-3).at(RECEIVERS, t))
    assert traces[:, t > 7].max() < 1e-3 * traces.max()


def test_the_error_estimate_is_honest_beside_a_solids_layer():
    problem = lamb(5, 5, cross=0.0)
    rough, fine = (solve_wave(problem, tol=t, norm="displacement") for t in (1e-2, 1e-5))
    V, t = problem.V, (np.arange(70) + 0.5) * TIMES[-1] / 70
    difference = fem.Function(V)
    square = fem.form(2000 * ufl.inner(difference, difference) * ufl.dx)
    total = 0.0
    for time in t:
        difference.x.array[:] = rough(time).x.array - fine(time).x.array
        total += fem.assemble_scalar(square) * TIMES[-1] / t.size
    assert rough.error / 20 < np.sqrt(total) < rough.error


def test_a_denser_sediment_returns_its_echo_and_the_open_ends_none():
    V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 40, [-40, 40]), ("P", 5))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    rho, c = ufl.conditional(x < 0, 1000.0, 1900.0), ufl.conditional(x < 0, 1500.0, 1700.0)
    problem = WaveProblem(
        V,
        T=0.08,
        stiffness=u.dx(0) * v.dx(0) / rho * ufl.dx,
        mass=u * v / (rho * c**2) * ufl.dx,
        damping=PML([-30, 30]),
        sources=PointSource(-24.0, lambda t: (0.01 - t) * np.exp(-(((t - 0.01) / 0.002) ** 2))),
    )
    t = np.linspace(0, 0.08, 401)
    direct, echo = (np.exp(-(((t - 0.01 - way / 1500) / 0.002) ** 2)) for way in (10, 38))
    expected = 1000 * 1500 / 2 * 0.002**2 / 2 * (direct + 1.73 / 4.73 * echo)
    assert worst(solve_wave(problem).at([[-14.0]], t), expected[None]) < 1e-3


def test_a_tilted_anisotropy_meets_its_closed_form():
    """With x = A y and D = A Aᵀ, it is the plain wave in y."""
    V = space([-0.4, -0.4], [0.4, 0.4], 0.1, 7, "quadrilateral")
    A = np.array([[1.2, 0.1], [0.1, 0.9]])
    u, v, D = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_matrix((A @ A.T).tolist())
    problem = WaveProblem(
        V,
        T=1.2,
        stiffness=ufl.inner(D * ufl.grad(u), ufl.grad(v)) * ufl.dx,
        damping=PML([[-0.2, -0.2], [0.2, 0.2]]),
        sources=PointSource([0, 0], WAVELET),
    )
    points, t = np.array([[0.18, 0], [0.18, 0.18], [-0.12, 0.17]]), np.linspace(0, 1.2, 241)
    distances = np.hypot(*np.linalg.solve(A, points.T))
    expected = np.array([in_the_plane(r, t) for r in distances]) / np.linalg.det(A)
    assert worst(solve_wave(problem, tol=1e-4).at(points, t), expected) < 1e-2


def test_a_force_in_an_elastic_space_meets_stokes():
    """An eighth of it: the motion is even about two mirrors, and odd about the third."""
    corners, cs, cp = [[0.0] * 3, [0.3] * 3], 1.0, 1.7
    domain = mesh.create_box(MPI.COMM_WORLD, corners, [2] * 3, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("P", 5, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 9})
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))

    def held(component, axis):
        side = mesh.locate_entities_boundary(domain, 2, lambda x: x[axis] < 1e-9)
        part = V.sub(component)
        return fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 2, side), part)

    wavelet, t, r = Ricker(2.5), np.linspace(0, 1.4, 121), 0.15 * np.sqrt(3)
    problem = WaveProblem(
        V,
        T=1.4,
        stiffness=(2 * cs**2 * strains + (cp**2 - 2 * cs**2) * ufl.div(u) * ufl.div(v)) * dx,
        mass=ufl.inner(u, v) * dx,
        bcs=[held(0, 0), held(1, 1), held(0, 2), held(1, 2)],
        damping=PML([[0] * 3, [0.15] * 3]),
        sources=PointSource([0, 0, 0], wavelet / 8, direction=[0, 0, 1]),
    )
    lag = np.linspace(r / cp, r / cs, 200)
    near = np.trapezoid(lag * wavelet(t[:, None] - lag), lag) / r**3
    pressure, shear = (wavelet(t - r / c) / (c**2 * r) for c in (cp, cs))
    expected = np.outer(3 * near + pressure - shear, np.ones(3) / 3)
    expected[:, 2] += shear - near
    found = solve_wave(problem, tol=1e-2).at([[0.15] * 3], t)
    assert worst(found, expected[None] / (4 * np.pi)) < 5e-2


def test_grazing_waves_along_twenty_wavelengths_meet_free_space():
    """The line x[1] = 0 is a mirror, an eighth of a wavelength from the layer."""
    cell = mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4.2, 0.15]], [56, 3], cell)
    V, t = fem.functionspace(domain, ("P", 5)), np.linspace(0, 4.6, 921)
    layer, shot = PML([[0, 0], [4.05, 0.05]]), PointSource([0, 0], WAVELET / 4)
    sol = solve_wave(WaveProblem(V, T=4.6, damping=layer, sources=shot), tol=1e-3)
    expected = np.array([in_the_plane(r, t) for r in (1.0, 4.0)])
    assert worst(sol.at([[1, 0], [4, 0]], t), expected) < 2e-2


def test_a_mixed_element_and_a_unit_tensor_are_the_plain_equation():
    plain = space([-0.3, -0.3], [0.3, 0.3], 0.1, 4, "quadrilateral")
    V = fem.functionspace(plain.mesh, basix.ufl.mixed_element([plain.ufl_element()] * 2))
    pairs = zip(ufl.TrialFunctions(V), ufl.TestFunctions(V), strict=True)
    unit = fem.Constant(V.mesh, np.eye(2))
    stiffness = sum(ufl.inner(unit * ufl.grad(u), ufl.grad(v)) for u, v in pairs) * ufl.dx
    data = {"T": 0.8, "damping": PML([[-0.1, -0.1], [0.1, 0.1]])}
    found, expected = (
        solve_wave(problem, tol=1e-6).at([[0.1, 0.05]], np.linspace(0, 0.8, 81))
        for problem in (
            WaveProblem(
                V, stiffness=stiffness, sources=PointSource([0, 0], WAVELET, [0, 1]), **data
            ),
            WaveProblem(plain, sources=PointSource([0, 0], WAVELET), **data),
        )
    )
    assert worst(found[..., 1], expected) < 1e-4  # their quadrature rules differ


def test_a_form_of_second_order_is_refused():
    V = fem.functionspace(box(1, 8), ("P", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bending = u.dx(0).dx(0) * v.dx(0).dx(0) * ufl.dx
    with pytest.raises(ValueError, match="a PML cannot stretch.*second derivatives"):
        solve_wave(WaveProblem(V, T=1, stiffness=bending, damping=PML([0.25, 0.75])))


if __name__ == "__main__":
    import sys

    traces = layered().at(RECEIVERS, TIMES)
    if MPI.COMM_WORLD.rank == 0:
        np.save(sys.argv[1], traces)
