"""Forms on unstructured space-time meshes, their propagators, and adaptivity."""

import itertools

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from oracles import composite_gauss, plucked_error, rate
from test_wave import K, pulse, standing_wave
from test_wave_interface import ring
from wave_cases import box, bump, dense, interpolant, left, right, wall

from tmu_fem import (
    AccuracyWarning,
    Characteristics,
    DrivenBoundary,
    Impulse,
    ModalPropagator,
    PointSource,
    Ricker,
    Source,
    WaveProblem,
    WeakDerivative,
    solve_spacetime,
    solve_wave,
    spacetime_forms,
    transform,
)

LINE = fem.functionspace(box(1, 4), ("P", 1))


def slab(counts, T=1.0, cell=None, shake=0.0):
    """Return a mesh of the unit interval or square × (0, T), its inner vertices moved at random."""
    dim = len(counts)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    cell = mesh.CellType[cell or ("triangle" if dim == 2 else "tetrahedron")]
    result = create(MPI.COMM_WORLD, *counts, cell_type=cell)
    x = result.geometry.x[:, :dim]
    moves = np.random.default_rng(0).uniform(-shake, shake, x.shape) / counts
    x += moves * (abs(x - 0.5) < 0.5 - 1e-9)
    x[:, -1] *= T
    return result


def energy_error(u, exact):
    miss = ufl.grad(u - exact(*ufl.SpatialCoordinate(u.function_space.mesh)))
    return np.sqrt(fem.assemble_scalar(fem.form(ufl.dot(miss, miss) * ufl.dx(degree=10))))


def standing(*x):
    return ufl.product(ufl.sin(ufl.pi * y) for y in x[:-1]) * ufl.sin(K * x[-1]) ** 2


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("counts", "cell", "shake"),
    [((8, 8), None, 0.2), ((8, 8), "quadrilateral", 0.2), ((400, 4), None, 0.0)],
    ids=["perturbed", "quadrilaterals", "100 times the CFL limit"],
)
def test_rate_in_1_plus_1(degree, counts, cell, shake):
    problem, errors = standing_wave(LINE, 0.5)[0] if cell else standing_wave(LINE, 1)[0], []
    for factor in (2, 4) if shake else (1.5, 3):
        domain = slab([int(factor * n) for n in counts], problem.T, cell, shake)
        sol = solve_spacetime(problem, mesh=domain, degree=degree)
        errors.append(energy_error(sol.function, standing))
        assert sol.error == pytest.approx(errors[-1], rel=1e-4)
    assert rate(errors) == pytest.approx(degree, abs=0.2)
    assert errors[-1] < 0.3**degree * sol.norm


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("T", [0.4, 40], ids=["perturbed", "100 times the CFL limit"])
def test_rate_in_2_plus_1(degree, T):
    V = fem.functionspace(box(2, 4), ("P", 6))
    k, shape = 1 / T, ufl.product(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(V.mesh))
    source = Source(shape, lambda t: (2 * np.pi**2 - k**2) * np.sin(k * t))
    problem = WaveProblem(V, T=T, bcs=[wall(V)], sources=[source], v0=k * shape)
    propagator, errors = ModalPropagator(problem), []

    def exact(x, y, t):
        return ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y) * ufl.sin(k * t)

    for n in (5, 10):
        domain = slab([n, n, n], T, shake=0.15 * (T < 1))
        sol = solve_spacetime(problem, mesh=domain, degree=degree, propagator=propagator)
        errors.append(energy_error(sol.function, exact))
    assert rate(errors) == pytest.approx(degree, abs=0.2)
    assert sol.error == pytest.approx(errors[-1], rel=0.02)


def test_the_wave_form_with_the_transformed_test_function_is_the_symmetric_form():
    """u has one sine mode, so only that mode of w counts, and on it T is the paper's T_μ."""
    c, T = 1.7, 1.2
    omega = c * np.pi
    source = Source(lambda x: np.sin(np.pi * x[0]), lambda t: 6 * t + omega**2 * t**3)
    W = fem.functionspace(slab([5, 4], T, shake=0.2), ("P", 4))
    w = interpolant(W, lambda x: x[0] * (1 - x[0]) * x[1] * (2 - x[1]))
    a, L, _ = spacetime_forms(WaveProblem(LINE, T=T, c=c, bcs=wall(LINE), sources=source), W)

    time = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, 1, [0, T]), ("P", 2))
    Tw = transform(interpolant(time, lambda t: 8 / np.pi**3 * t[0] * (2 - t[0])), omega**2)
    t, weights = composite_gauss([0, T])
    wave_form = weights @ (-3 * t**2 * Tw.derivative(t) + omega**2 * t**3 * Tw(t)) / 2

    x, s = ufl.SpatialCoordinate(W.mesh)
    test, trial = a.arguments()
    (integral,) = ufl.replace(a, {trial: ufl.sin(ufl.pi * x) * s**3, test: w}).integrals()
    symmetric = fem.assemble_scalar(fem.form(integral.integrand() * ufl.dx(degree=20)))
    assert symmetric == pytest.approx(wave_form, rel=1e-12)
    assert dense(L) @ w.x.array == pytest.approx(wave_form, rel=1e-12)
    assert weights @ (source.signal(t) * Tw(t)) / 2 == pytest.approx(wave_form, rel=1e-12)


def test_forms_go_into_linear_problem_with_multigrid():
    problem = standing_wave(LINE, 1)[0]
    W = fem.functionspace(slab([12, 12], shake=0.2), ("P", 2))
    a, L, bcs = spacetime_forms(problem, W)
    A = fem.assemble_matrix(fem.form(a), bcs=bcs).to_dense()
    assert pytest.approx(A.T) == A and np.linalg.eigvalsh(A).min() > 0
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11}
    solver = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="st_", petsc_options=options)
    direct = solve_spacetime(problem, mesh=W.mesh, degree=2).function
    assert solver.solve().x.array == pytest.approx(direct.x.array, abs=1e-9)
    assert solver.solver.getIterationNumber() < 40


def every_kind_of_data(V, ends):
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    sources = [
        Source(lambda x: bump(x, width=0.08), Ricker(1.5) + Impulse(0.3) + WeakDerivative(pulse)),
        Source(ufl.exp(-150 * (x - 0.6) ** 2) * v * ufl.dx, np.cos),
        Source((1 + x) * v * ufl.ds, pulse),
        PointSource(0.25, pulse),
        lambda x, t: np.exp(-100 * (x[0] - 0.45 - 0.05 * t) ** 2),
    ]
    conditions = {
        "fixed": lambda where: [wall(V, 2.0, where)],
        "driven": lambda where: [
            DrivenBoundary(wall(V, 2.0, where), lambda t: 1 + pulse(t / 2) / 9)
        ],
        "free": lambda where: [],
    }
    bcs = conditions[ends[0]](left) + conditions[ends[1]](right)
    data = {"u0": 2 + ufl.exp(-150 * (x - 0.5) ** 2) / 9, "v0": lambda x: bump(x, width=0.07)}
    return WaveProblem(V, T=1.7, c=1.3, bcs=bcs, sources=sources, **data)


@pytest.mark.parametrize("ends", [("fixed", "free"), ("free", "driven"), ("driven", "fixed")])
def test_the_modal_propagator_converges_to_the_characteristics(ends):
    x, t = np.random.default_rng(0).random((2, 500)) * [[1], [1.7]]
    exact = np.column_stack(Characteristics(every_kind_of_data(LINE, ends))(x[:, None], t))
    errors = []
    for cells in (48, 96):
        problem = every_kind_of_data(fem.functionspace(box(1, cells), ("P", 3)), ends)
        modal = np.column_stack(ModalPropagator(problem, tol=1e-6)(x[:, None], t))
        errors.append(np.linalg.norm(modal - exact) / np.linalg.norm(exact))
    assert rate(errors) > 2.7 and errors[-1] < 2e-4


def test_characteristics_are_exact():
    V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 2, [1, 3]), ("P", 1))

    def f(x, t):
        return -np.cos(np.pi * x[0]) * (9 - 4 * np.pi**2) * np.sin(3 * t)

    problem = WaveProblem(V, T=5, c=2, sources=[f], v0=lambda x: 3 * np.cos(np.pi * x[0]))
    x, t = np.random.default_rng(0).random((2, 99)) * [[2], [5]] + [[1], [0]]
    velocity, gradient = Characteristics(problem)(x[:, None], t)
    assert velocity == pytest.approx(3 * np.cos(np.pi * x) * np.cos(3 * t), abs=1e-11)
    assert gradient[:, 0] == pytest.approx(-np.pi * np.sin(np.pi * x) * np.sin(3 * t), abs=1e-11)


@pytest.mark.parametrize("kind", ["expression", "function", "callable"])
def test_a_matching_mesh_agrees_with_solve_wave(kind):
    V = fem.functionspace(box(1, 8), ("P", 2))
    c = {
        "expression": fem.Constant(V.mesh, 1.0) + ufl.SpatialCoordinate(V.mesh)[0],
        "function": interpolant(V, lambda x: 1 + x[0]),
        "callable": lambda x: 1 + x[0] + x[1],
    }[kind]
    data = {"bcs": [wall(V, 0.5, left)], "sources": [Source(bump, np.sin)], "u0": bump}
    problem = WaveProblem(V, T=0.5, c=c, **data)
    tensor = solve_wave(problem, cells=6, degree=2, tol=1e-10)
    domain, modes = slab([8, 6], 0.5, "quadrilateral"), ModalPropagator(problem, tol=1e-9)
    sol = solve_spacetime(problem, mesh=domain, degree=2, propagator=modes)
    x, t = np.linspace(0, 1, 14), np.linspace(0, 0.5, 10)
    assert sol.at(x, t) == pytest.approx(tensor.at(x, t), abs=1e-9)
    assert (sol.error, sol.norm) == pytest.approx((tensor.error, tensor.norm), rel=1e-7)


def plucked(peak, T=1.0, c=1.0):
    def u0(x):
        return np.minimum(x[0] / peak, (1 - x[0]) / (1 - peak))

    return WaveProblem(LINE, T=T, c=c, bcs=[wall(LINE)], u0=u0)


def true_error(sol, peak, T):
    W = sol.function.function_space
    corners = W.tabulate_dof_coordinates()[W.dofmap.list, :2]
    return plucked_error(corners, sol.function.x.array[W.dofmap.list], peak, T)


def test_adaptivity_on_a_plucked_string():
    sol = solve_spacetime(plucked(1 / 3, T=2), tol=0.03)
    unknowns, errors = np.log([step[:2] for step in sol.history if step.unknowns > 1000]).T
    assert sol.converged and sol.error <= 0.03 * sol.norm
    assert sol.history[-1].unknowns <= 35_000
    assert np.polyfit(unknowns, errors, 1)[0] <= -0.45
    assert sol.error == pytest.approx(true_error(sol, 1 / 3, 2), rel=0.02)


@pytest.mark.parametrize("peak", [0.2505, 0.41], ids=["hugging them", "between quadrature points"])
def test_kinks_parallel_to_the_edges_are_measured(peak):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, diagonal=mesh.DiagonalType.crossed)
    sol = solve_spacetime(plucked(peak), mesh=square, tol=0.05)
    assert sol.error == pytest.approx(true_error(sol, peak, 1), rel=0.05)


def test_refinement_does_not_depend_on_the_unit_of_time():
    slow, fast = (solve_spacetime(plucked(0.3, 1 / c, c), tol=0.15) for c in (1, 1024))
    assert fast.history[-1].unknowns == slow.history[-1].unknowns


def test_a_missed_tolerance_is_reported():
    with pytest.warns(AccuracyWarning, match="limit of 500 unknowns: reached"):
        sol = solve_spacetime(plucked(0.3), tol=0.01, max_unknowns=500)
    assert not sol.converged and sol.history[-1].unknowns <= 500
    assert solve_spacetime(WaveProblem(LINE, T=1, u0=3.0), tol=1e-3).converged
    with pytest.warns(AccuracyWarning, match="double precision"):
        solve_spacetime(WaveProblem(LINE, T=1, v0=3.0), tol=1e-18)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_any_polygon_gets_a_starting_mesh(cell):
    V = fem.functionspace(ring(cell, 1), ("P", 2))
    inner = wall(V, lambda x: x[0], lambda x: np.hypot(x[0], x[1]) < 1.1)
    outer = wall(V, lambda x: x[0], lambda x: np.hypot(x[0], x[1]) > 1.9)
    bcs = [DrivenBoundary(bc, lambda t: 1 + t) for bc in (inner, outer)]
    problem = WaveProblem(V, T=2, bcs=bcs, u0=lambda x: x[0], v0=lambda x: x[0])
    sol = solve_spacetime(problem, degree=2)
    assert sol.at([[1.5, 0.1]], [0.5, 2]) == pytest.approx(np.array([[2.25, 4.5]]), rel=1e-5)
    with pytest.raises(ValueError, match="outside the mesh"):
        sol.at([[0, 0]], [1])


def test_adaptivity_in_2_plus_1():
    V = fem.functionspace(box(2, 6), ("P", 4))
    problem = WaveProblem(V, T=0.3, u0=lambda x: bump(x, width=0.2, dim=2))
    sol = solve_spacetime(problem, tol=0.25)
    assert sol.converged and len(sol.history) > 1
    assert all(b.error < a.error for a, b in itertools.pairwise(sol.history))
    expected = solve_wave(problem).at([[0.4, 0.55]], [0.1, 0.3])
    assert sol.at([[0.4, 0.55]], [0.1, 0.3]) == pytest.approx(expected, abs=0.05)


def test_a_propagator_is_any_function_and_results_plot_and_write(tmp_path):
    problem = WaveProblem(LINE, T=1, u0=lambda x: x[0] ** 2)
    sol = solve_spacetime(problem, degree=2, propagator=lambda x, t: (2 * t, 2 * x))
    assert sol.at([0.3], [0.5, 1]) == pytest.approx(np.array([[0.34, 1.09]]))
    assert sol.plot().images[0].get_array().max() == pytest.approx(2, rel=0.01)
    plt.close("all")
    sol.write(tmp_path / "u.xdmf")
    assert 'Name="displacement"' in (tmp_path / "u.xdmf").read_text()


def problem_on(V=LINE, **data):
    return WaveProblem(V, **{"T": 1, **data})


SQUARE = fem.functionspace(box(2, 4), ("P", 1))
MASS = ufl.TrialFunction(LINE) * ufl.TestFunction(LINE) * ufl.dx
PIN = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(LINE, lambda x: x[0] == 0.5), LINE)
PATCH = wall(SQUARE, 0.0, lambda x: left(x) & (x[1] < 0.3))


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (problem_on(stiffness=MASS), {}, "not a stiffness form"),
        (problem_on(mass=MASS), {}, "not a mass form"),
        (problem_on(fem.functionspace(SQUARE.mesh, ("P", 1, (2,)))), {}, "scalar Lagrange"),
        (problem_on(fem.functionspace(box(3, 1), ("P", 1))), {}, "dimension 1 or 2"),
        (problem_on(fem.functionspace(ring("triangle", 2), ("P", 2))), {}, "same boundary"),
        (problem_on(bcs=PIN), {}, "single or inner"),
        (problem_on(SQUARE, bcs=PATCH), {"mesh": slab([2, 2, 2])}, "ends inside a facet"),
        (problem_on(T=2), {"mesh": slab([2, 2])}, r"spans \[0, 1\]"),
        (problem_on(), {"mesh": slab([2, 2, 2])}, "must have dimension 2"),
        (problem_on(), {"mesh": slab([2, 2], 1, "quadrilateral"), "tol": 0.1}, "quadrilateral"),
        (problem_on(), {"degree": 0}, "degree must be at least 1"),
        (problem_on(u0=lambda x: x[0] > 0.3), {}, "u0 jumps at x = 0.3"),
        (problem_on(u0=1.0, bcs=wall(LINE)), {}, "infinite energy"),
        (problem_on(sources=PointSource(0.3, Impulse(0.5))), {}, "Impulse"),
        (problem_on(sources=PointSource(1.3, 1.0)), {}, "outside the mesh"),
        (problem_on(), {"propagator": lambda x, t: (t, t)}, "must return the shapes"),
        (problem_on(), {"propagator": lambda x, t: (t, x * np.nan)}, "must be finite"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(problem, options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_spacetime(problem, **options)
