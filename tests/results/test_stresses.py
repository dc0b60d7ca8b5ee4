"""`sol.at(of=...)` and `sol.write(fields=...)`, against closed forms. Also run on several ranks."""

import xml.etree.ElementTree as ET

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.support.meshes import patch
from tests.support.vtk_files import read_frames
from tests.support.waves import box, interpolant, left, right, wall
from tmu_fem import DrivenBoundary, WaveProblem, solve_wave
from tmu_fem.space import evaluation

COMM = MPI.COMM_WORLD
STEEL, DENSITY = 2.1e11, 7850.0
GRADIENT = np.array([[1.0, 2.0, -1.0], [0.5, -3.0, 4.0], [2.0, 0.0, 1.5]])


def hooke(u, lame=1.5, shear=1.0):
    return 2 * shear * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(len(u))


def stretching(domain, degree):
    """Return the solution u = (1 + t) GRADIENT x, which is driven on all of the boundary."""
    dim = domain.geometry.dim
    V = fem.functionspace(domain, ("P", degree, (dim,)))

    def shape(x):
        return GRADIENT[:dim, :dim] @ x[:dim]

    sides = DrivenBoundary(wall(V, shape), lambda t: 1 + t)
    return solve_wave(WaveProblem(V, T=1, bcs=sides, u0=shape, v0=shape), tol=1e-10)


def layered_bar():
    """Return a bar of two materials at rest under a stress of 3, and its modulus in two guises."""
    V = fem.functionspace(box(1, 6), ("P", 2))
    modulus = interpolant(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + 2 * (x[0] > 0.5))
    u0 = interpolant(V, lambda x: np.minimum(3 * x[0], 1 + x[0]))
    bcs = [wall(V, 0.0, left), wall(V, 2.0, right)]
    sol = solve_wave(WaveProblem(V, T=1, c=ufl.sqrt(modulus), bcs=bcs, u0=u0))
    return sol, modulus, ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.5, 3, 1)


@pytest.fixture(scope="module")
def plate():
    return stretching(box(2, 2), 2)


def test_the_stress_in_a_ringing_steel_bar():
    V = fem.functionspace(mesh.create_interval(COMM, 20, [0, 2]), ("P", 5))
    c, k, modulus = np.sqrt(STEEL / DENSITY), np.pi / 4, fem.Constant(V.mesh, STEEL)
    u0 = interpolant(V, lambda x: 1e-3 * np.sin(k * x[0]))
    sol = solve_wave(WaveProblem(V, T=2e-3, c=c, bcs=wall(V, 0.0, left), u0=u0), tol=1e-9)
    x, t, peak = np.linspace(0, 2, 14), np.linspace(0, 2e-3, 9), 1e-3 * k * STEEL
    stress, rate = (sol.at(x, t, of=lambda u: modulus * u.dx(0), derivative=d) for d in (0, 1))
    assert stress / peak == pytest.approx(np.outer(np.cos(k * x), np.cos(c * k * t)), abs=1e-8)
    expected = -np.outer(np.cos(k * x), np.sin(c * k * t))
    assert rate / (peak * c * k) == pytest.approx(expected, abs=1e-7)


def test_the_bending_stress_in_a_swinging_beam():
    """A simply supported strip in its first mode, against Euler and Bernoulli."""
    depth, k, amplitude = 0.01, np.pi, 1e-3
    strip = mesh.create_rectangle(COMM, [[0, -depth / 2], [1, depth / 2]], [48, 1])
    V = fem.functionspace(strip, ("P", 3, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def stress(u):
        return hooke(u, 0.0, STEEL / 2)

    def mode(x):
        return amplitude * np.array([-k * x[1] * np.cos(k * x[0]), np.sin(k * x[0])])

    ends = mesh.locate_entities_boundary(strip, 1, lambda x: left(x) | right(x))
    supports = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 1, ends), V.sub(1))
    omega = k**2 * depth * np.sqrt(STEEL / DENSITY / 12)
    problem = WaveProblem(
        V,
        T=2 * np.pi / omega,
        stiffness=ufl.inner(stress(u), ufl.grad(v)) * ufl.dx,
        mass=DENSITY * ufl.inner(u, v) * ufl.dx,
        bcs=supports,
        u0=mode,
    )
    x, t = np.array([[0.5, 0.005], [0.3, -0.005], [0.8, 0.002]]), np.linspace(0, problem.T, 7)
    found = solve_wave(problem, tol=1e-5, norm="displacement").at(
        x, t, of=lambda u: stress(u)[0, 0]
    )
    exact = STEEL * amplitude * k**2 * np.outer(x[:, 1] * np.sin(k * x[:, 0]), np.cos(omega * t))
    assert found == pytest.approx(exact, abs=1e-3 * exact.max())


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("hexahedron", 2), ("pyramid", 1)])
def test_tensors_on_curved_cells(cell, degree, tmp_path):
    domain = patch(cell, degree)
    dim, tmp_path = domain.geometry.dim, COMM.bcast(tmp_path)
    V, G = fem.functionspace(domain, ("P", degree, (dim,))), GRADIENT[:dim, :dim]
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    sol = solve_wave(WaveProblem(V, T=1, stiffness=mass, u0=lambda x: G @ x[:dim]), tol=1e-10)
    x = np.concatenate(COMM.allgather(domain.geometry.x))[::3, :dim]
    t = np.array([[0.0, 0.4], [1.0, 0.7]])
    exact = np.multiply.outer(np.ones(len(x))[:, None, None] * np.cos(t), G)
    assert sol.at(x, t, of=ufl.grad) == pytest.approx(exact, abs=1e-8)
    sol.write(tmp_path / "u.pvd", [0.4], fields={"gradient": ufl.grad})
    written = read_frames(tmp_path / "u.pvd")[0]["gradient"]
    assert written - np.cos(0.4) * np.pad(G, (0, 3 - dim)).ravel() == pytest.approx(0, abs=1e-8)


def test_scalars_vectors_and_tensors_with_coefficients(plate):
    domain, G = plate(0).function_space.mesh, GRADIENT[:2, :2]
    X, normal = ufl.SpatialCoordinate(domain), fem.Constant(domain, (0.6, 0.8))
    x, t = np.array([[0.2, 0.1], [0.5, 0.5], [1.0, 0.7]]), np.array([0.0, 0.3, 1.0])
    stress = G + G.T + 1.5 * np.trace(G) * np.eye(2)

    def from_the_energy(u):
        strain = ufl.variable(ufl.sym(ufl.grad(u)))
        return ufl.diff(ufl.inner(strain, strain) + 0.75 * ufl.tr(strain) ** 2, strain)

    for of, exact in (
        (hooke, [stress] * 3),
        (from_the_energy, [stress] * 3),
        (lambda u: hooke(u) * normal, [stress @ [0.6, 0.8]] * 3),
        (lambda u: u[0] / X[0], x @ G[0] / x[:, 0]),
        (lambda u: ufl.div(X[0] * u), x @ G[0] + x[:, 0] * np.trace(G)),
        (lambda u: ufl.conditional(X[0] < 0.3, ufl.curl(u), 0), [G[1, 0] - G[0, 1], 0, 0]),
        (lambda u: ufl.as_vector([0, u[1], 0]), np.outer(x @ G[1], [0, 1, 0])),
    ):
        each = np.array([exact] * 3).swapaxes(0, 1)
        assert plate.at(x, t, of=of, derivative=True) == pytest.approx(each, abs=1e-8)
        assert plate.at(x, 0.3, of=of) == pytest.approx(1.3 * np.array(exact), abs=1e-8)
    assert plate.at(np.empty((0, 2)), t, of=hooke).shape == (0, 3, 2, 2)


def test_many_points_give_what_few_do(monkeypatch):
    monkeypatch.setattr(evaluation, "_CHUNK", 2000)
    V = fem.functionspace(box(2, 3), ("P", 2))
    sol = solve_wave(WaveProblem(V, T=1, bcs=wall(V, 1.0, left), u0=lambda x: 1 + x[0] * x[1]))
    x, t = np.random.default_rng(0).random((1500, 2)), [0.0, 0.6]
    many = sol.at(x, t, of=ufl.grad)
    assert many[:, 0] == pytest.approx(x[:, ::-1], abs=1e-12)
    assert many[::100] == pytest.approx(sol.at(x[::100], t, of=ufl.grad), abs=1e-12)


def test_each_cell_keeps_its_side_of_a_jump(tmp_path):
    (sol, modulus, by_position), tmp_path = layered_bar(), COMM.bcast(tmp_path)
    fields = {
        "strain": lambda u: u.dx(0),
        "stress": lambda u: modulus * u.dx(0),
        "the same": lambda u: by_position * ufl.grad(u),
    }
    assert sol.at([0.0, 0.499, 0.5, 1.0], 0.7, of=fields["stress"]) == pytest.approx(3)
    for suffix in ("pvd", "bp", "xdmf"):
        sol.write(tmp_path / f"u.{suffix}", [0.7], fields=fields)
    frame = read_frames(tmp_path / "u.pvd")[0]
    x, strain = frame["x"][:, 0], frame["strain"][:, 0]
    assert frame["displacement"][:, 0] == pytest.approx(np.minimum(3 * x, 1 + x), abs=1e-12)
    assert frame["stress"] == pytest.approx(3) and frame["the same"][:, 0] == pytest.approx(3)
    assert np.unique(strain[abs(x - 0.5) < 1e-9].round(9)).tolist() == [1, 3]
    assert strain[x < 0.49] == pytest.approx(3) and strain[x > 0.51] == pytest.approx(1)

    centres = {
        a.get("Name"): a.get("Center") for a in ET.parse(tmp_path / "u.xdmf").iter("Attribute")
    }
    assert centres == {"displacement": "Node", "velocity": "Node"} | dict.fromkeys(fields, "Cell")
    if COMM.size == 1:  # both hold plain arrays of doubles
        assert holds(tmp_path / "u.bp/data.0", strain) and holds(tmp_path / "u.h5", strain[::3])


def holds(path, values):
    data = path.read_bytes()
    for start in range(8):
        numbers = np.frombuffer(data, count=(len(data) - start) // 8, offset=start)
        windows = np.lib.stride_tricks.sliding_window_view(numbers, len(values))
        with np.errstate(all="ignore"):
            if (abs(windows - values) < 1e-9).all(axis=1).any():
                return True
    return False


def test_fields_keep_any_printable_name(plate, tmp_path):
    names = ['σ<xx> & "it\'s"', "du/dx: a|b", "50%25", ".", "mesh", "series.h5:"]
    fields = {name: lambda u, k=k: (k + 1) * ufl.div(u) for k, name in enumerate(names[:2])}
    fields |= dict.fromkeys(names[2:], fields[names[0]])
    for suffix in ("pvd", "xdmf", "bp"):
        plate.write(tmp_path / f"u.{suffix}", [0, 1], fields=fields)
    last = read_frames(tmp_path / "u.pvd")[1]
    assert [last[name].mean() for name in names] == pytest.approx([-4, -8, -4, -4, -4, -4])
    assert "xx>" not in (tmp_path / "u.pvd.000001.p0.vtu").read_text("utf-8")  # VTK needs &gt;
    attributes = list(ET.parse(tmp_path / "u.xdmf").iter("Attribute"))
    assert sorted(a.get("Name") for a in attributes) == sorted(
        2 * [*names, "displacement", "velocity"]
    )
    assert all(a[0].text.count(":") == 1 and a[0].text.count("/") == 3 for a in attributes)


def von_mises(u):
    return ufl.sqrt(1.5 * ufl.inner(ufl.dev(hooke(u)), ufl.dev(hooke(u))))


def position(u):
    return ufl.SpatialCoordinate(u.function_space.mesh)


NOT_LINEAR = [
    (von_mises, "nonlinear: it multiplies u by itself; ask for the linear part"),
    (lambda u: u[0] ** 2, "nonlinear: it holds a power of u"),
    (lambda u: abs(u), "nonlinear: it applies abs to u"),
    (lambda u: 1 / u[0], "divides by u"),
    (lambda u: ufl.conditional(u[0] > 0, u, -u), "a condition on u"),
    (lambda u: u[0] > 0, "a condition on u"),
    (lambda u: ufl.max_value(u[0], 0), "nonlinear"),
    (lambda u: hooke(u) + 1e-30 * ufl.Identity(2), "affine.*add it to the result"),
    (lambda u: ufl.as_vector([u[0], 1]), "affine"),
    (lambda u: ufl.conditional(position(u)[0] < 2, u[0], 1), "affine"),
    (position, "does not depend on its argument"),
    (lambda u: 0 * u, "does not depend on its argument"),
    (lambda u: u.sub(0), r"not as u.sub\(i\)"),
    (lambda u: None, "must return a UFL expression in u, got NoneType"),
    (lambda u: [u[0], u[1]], "got list.*as_vector"),
    (lambda u: u[0] * ufl.dx, "got Form; leave out any measure"),
    (lambda u: u[ufl.i], "free indices"),
    (lambda u: u("+"), "no value at a point"),
    (lambda u: ufl.dot(u, ufl.FacetNormal(u.function_space.mesh)), "cannot evaluate"),
    (lambda u: ufl.dot(u, ufl.TestFunction(u.function_space)), "test or trial function"),
    (lambda u: u * ufl.SpatialCoordinate(box(2, 1, comm=MPI.COMM_SELF))[0], "another mesh"),
    (lambda u: u * ufl.sqrt(position(u)[0] - 0.9), "NaN or infinite"),
    ("stress", "must be a function of u"),
    (ufl.Identity(2), "must be a function of u"),
]


@pytest.mark.parametrize(("of", "cause"), NOT_LINEAR)
def test_what_is_not_linear_is_refused_by_name(plate, tmp_path, of, cause):
    with pytest.raises(ValueError, match=cause):
        plate.at([[0.2, 0.3]], [0.5], of=of)
    with pytest.raises(ValueError, match=cause):
        plate.write(tmp_path / "u.pvd", [0.5], fields={"s": of})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"displacement": hooke}, "its own array named 'displacement'"),
        ({"geometry": hooke}, "its own array named 'geometry'"),
        ({"vtkGhostType": hooke}, "another name"),
        ({"": hooke}, "printable text"),
        ({"a\nb": hooke}, "printable text"),
        ({1: hooke}, "printable text"),
        ({"s": None}, r"fields\['s'\] must be a function"),
        ([hooke], "must be a dict"),
    ],
)
def test_bad_fields_name_the_cause(plate, tmp_path, fields, cause):
    with pytest.raises(ValueError, match=cause):
        plate.write(tmp_path / "u.pvd", [0.5], fields=fields)
