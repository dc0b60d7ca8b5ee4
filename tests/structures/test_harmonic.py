"""`solve_harmonic` against dense complex solves and closed forms, on 1 to 3 ranks."""

import json
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg

from tests.support.vtk_files import read_frames
from tmu_fem import (
    PML,
    AccuracyWarning,
    DrivenBoundary,
    ModalDamping,
    PointSource,
    Rayleigh,
    Ricker,
    Source,
    WaveProblem,
    solve_harmonic,
)
from tmu_fem.problem.model import Model
from tmu_fem.space.quadrature import quadrature_for
from tmu_fem.structures.harmonic import sweep

E, RHO = 2e11, 8000.0
SPEED = np.sqrt(E / RHO)


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def rod(cells=60, degree=2, comm=MPI.COMM_WORLD):
    """Return V, u, v, a steel rod's forms, and the dofs of its left end."""
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), ("P", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = {"stiffness": E * u.dx(0) * v.dx(0) * ufl.dx, "mass": RHO * u * v * ufl.dx}
    return V, u, v, forms, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)


def true_errors(sol, V, exact, K, M):
    """Return the relative errors in energy, from the values at the nodes of a Lagrange space."""
    values = sol.at(V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim])
    errors = []
    for f, u, mine in zip(sol.frequencies, exact, np.swapaxes(values, 0, 1), strict=True):
        A, e = K + (2 * np.pi * f or 1e3) ** 2 * M, mine.ravel() - u
        errors.append(np.sqrt(abs(e.conj() @ A @ e / (u.conj() @ A @ u))))
    return np.array(errors)


@pytest.mark.parametrize("support", ["held", "driven", "free"])
@pytest.mark.parametrize("kinds", ["", "rayleigh", "modal", "form", "rayleigh modal form"])
def test_the_estimate_covers_the_error_against_dense_solves(kinds, support):
    V, u, v, forms, left = rod()
    terms = {"rayleigh": Rayleigh(50, 1e-7), "modal": ModalDamping(0.03)}
    terms["form"] = 0.1 * RHO * SPEED * u * v * ufl.ds
    bc = fem.dirichletbc(1e-4 * (support == "driven"), left, V)
    bcs = {"held": [bc], "driven": [DrivenBoundary(bc, 2.0)], "free": []}[support]
    sources = [PointSource([0.7], 3e7), Source(v * ufl.dx, fem.Constant(V.mesh, -1e7))]
    damping = [terms[kind] for kind in kinds.split()]
    hertz = np.linspace(2e4, 100 * (support == "free"), 25)
    sol = solve_harmonic(WaveProblem(V, damping=damping, bcs=bcs, sources=sources, **forms), hertz)

    K, M = dense(forms["stiffness"]), dense(forms["mass"])
    F = -1e7 * fem.assemble_vector(fem.form(v * ufl.dx)).array
    F[np.abs(V.tabulate_dof_coordinates()[:, 0] - 0.7).argmin()] += 3e7
    free, lift = np.ones(F.size, bool), np.zeros(F.size)
    free[left], lift[left] = support == "free", 2e-4 * (support == "driven")
    inner = np.ix_(free, free)
    C = ("rayleigh" in kinds) * (50 * M + 1e-7 * K) + ("form" in kinds) * dense(terms["form"])
    mu, modes = linalg.eigh(K[inner], M[inner])
    roots = np.sqrt(np.where(mu > 1, mu, 0))
    modal = ("modal" in kinds) * 0.06 * (M[inner] @ modes * roots) @ modes.T @ M[inner]
    exact = np.tile(lift + 0j, (hertz.size, 1))
    for row, p in zip(exact, 2j * np.pi * hertz, strict=True):
        Z = K + p * C + p**2 * M
        load = (F - Z @ lift)[free] + p * modal.sum(axis=1) * lift.max()  # the static lift is rigid
        row[free] = np.linalg.solve(Z[inner] + p * modal, load)
    assert sol.converged and sol.error <= 1e-6
    assert (true_errors(sol, V, exact, K, M) <= sol.errors + 1e-9).all()


@pytest.mark.filterwarnings("ignore:the PML at", "ignore:the waves are too long")
@pytest.mark.parametrize("dim", [2, 3])
def test_a_layer_against_dense_solves(dim):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(MPI.COMM_WORLD, *[14 if dim == 2 else 4] * dim), ("P", 1))
    damping = [PML([[0.25] * dim, [0.75] * dim]), Rayleigh(0.1, 1e-3)]
    problem = WaveProblem(V, damping=damping, sources=PointSource([0.5] * dim, 1.0))
    sol = solve_harmonic(problem, np.linspace(0.2, 2, 12), tol=1e-5)
    F = np.isclose(V.tabulate_dof_coordinates()[:, :dim], 0.5).all(axis=1)
    with ExitStack() as cleanup:
        _, terms = Model(V, cleanup).operators(problem, np.ones(F.size, bool))

    # The stretched forms, with the real or the imaginary parts of their weights at the points.
    rule, u, v = quadrature_for(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    weights, values = rule.coefficient((dim + 1,))
    products = ufl.as_vector([u * v, *(u.dx(i) * v.dx(i) for i in range(dim))])
    form = fem.form(ufl.dot(weights, products) * rule.dx)

    def matrix(at_points):
        values[:] = at_points
        return fem.assemble_matrix(form).to_dense()

    axes, exact = terms.memories[0].layer.profile.at(rule.x()), []
    for p in 2j * np.pi * sol.frequencies:
        s = np.array([axis.at(p) for axis in axes])
        law = (s.prod(axis=0) * np.vstack([p * (p + 0.1) + 0 * s[0], (1 + 1e-3 * p) / s**2])).T
        exact.append(np.linalg.solve(matrix(law.real) + 1j * matrix(law.imag), F))
    K, M = matrix([0] + [1] * dim), matrix([1] + [0] * dim)
    assert sol.converged and (true_errors(sol, V, exact, K, M) <= sol.errors + 1e-9).all()
    assert sol.modes <= 4 * sol.frequencies.size


def test_a_layer_warns_of_long_waves_and_of_data_in_it():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 14, 14), ("P", 1))
    edge = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    for source, hertz, words in [
        (PointSource([0.5, 0.5], 1.0), 0.01, "too long for the PML"),
        (PointSource([0.1, 0.5], 1.0), 3.0, "a source reaches into the PML"),
        (DrivenBoundary(fem.dirichletbc(1.0, edge, V), 1.0), 3.0, "Boundary reaches into the PML"),
    ]:
        problem = WaveProblem(V, damping=PML([[2 / 7] * 2, [5 / 7] * 2]), sources=source)
        with pytest.warns(UserWarning, match=words):
            solve_harmonic(problem, hertz, tol=1e-2)


def test_a_wide_band_goes_on_with_factors_at_its_frequencies(monkeypatch):
    monkeypatch.setattr(sweep, "REAL_VECTORS", 10)
    V, _, _, forms, left = rod(100, 4)
    problem = WaveProblem(V, bcs=DrivenBoundary(fem.dirichletbc(1.0, left, V), 1.0), **forms)
    hertz = np.array([50_100, 50_300, 50_700])
    sol = solve_harmonic(problem, hertz)
    assert sol.converged and sol.modes < 40
    assert sol.at([[1.0]])[0] == pytest.approx(1 / np.cos(2 * np.pi * hertz / SPEED), rel=1e-5)


def test_a_thin_strip_keeps_its_static_deflection():
    strip = mesh.create_rectangle(
        MPI.COMM_WORLD, [[0, 0], [1, 1e-3]], [40, 1], mesh.CellType.quadrilateral
    )
    V = fem.functionspace(strip, ("P", 3, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = WaveProblem(
        V,
        stiffness=E * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx,
        mass=RHO * ufl.inner(u, v) * ufl.dx,
        damping=ModalDamping(0.02),
        bcs=fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V),
        sources=PointSource([1, 5e-4], 1.0, direction=[0, 1]),
    )
    for hertz in ([0], np.linspace(0, 100, 50)):
        sol = solve_harmonic(problem, hertz)
        assert sol.converged
        assert sol.at([[1, 5e-4]])[0, 0, 1] == pytest.approx(4 / (E * 1e-9), rel=2e-6)


@pytest.mark.parametrize("dashpot", [False, True])
def test_an_undamped_resonance_is_reported(dashpot):
    V, u, v, forms, _ = rod(20)
    mu = linalg.eigvalsh(dense(forms["stiffness"]), dense(forms["mass"]))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    at_node = ufl.conditional(abs(x - 0.5) < 1e-6, 1e6, 0) * u("+") * v("+") * ufl.dS
    damping = at_node if dashpot else None
    problem = WaveProblem(V, damping=damping, sources=PointSource([1.0], 1.0), **forms)
    with pytest.warns(AccuracyWarning, match="undamped resonance at 0, 2500"):
        sol = solve_harmonic(problem, [0, np.sqrt(mu[1]) / (2 * np.pi), 700])
    assert not sol.converged and sol.errors[2] < 1e-6
    assert np.isnan(sol.at([[1.0]])[0]).tolist() == [True, True, False]


def test_a_free_body_in_balance_has_a_static_response():
    V, _, _, forms, _ = rod()
    problem = WaveProblem(V, sources=[PointSource([1.0], E), PointSource([0.0], -E)], **forms)
    for hertz in (0, np.linspace(0, 2e4, 8)):
        sol = solve_harmonic(problem, hertz)
        assert sol.converged and sol.at([[0.0], [1.0]])[:, 0] == pytest.approx([-0.5, 0.5])


@pytest.mark.parametrize("amplitude", [1e-200, 1e200])
def test_a_free_body_under_its_weight_moves_rigidly(amplitude):
    V, _, v, forms, _ = rod(5)
    weight = Source(RHO * v * ufl.dx, amplitude)
    problem = WaveProblem(V, damping=ModalDamping(0.1), sources=weight, **forms)
    sol = solve_harmonic(problem, [1e-3, 1e4])
    assert sol.at([[0.3]], derivative=2) / amplitude == pytest.approx(1.0)
    with pytest.warns(AccuracyWarning, match="free body under a net load"):
        assert not solve_harmonic(problem, 0).converged


def test_limits_are_reported_and_frames_are_written(tmp_path):
    V, _, _, forms, _ = rod()
    problem = WaveProblem(V, damping=Rayleigh(9, 0), sources=PointSource([1.0], 1.0), **forms)
    with pytest.warns(AccuracyWarning, match="max_memory"):
        assert not solve_harmonic(problem, [1e3, 9e4], max_memory=1e5).converged
    with pytest.warns(AccuracyWarning, match="rounding"):
        assert not solve_harmonic(problem, [1e3, 2e3], tol=1e-18).converged
    assert not solve_harmonic(WaveProblem(V, **forms), 5.0).at([[0.5]]).any()
    sol = solve_harmonic(problem, [2e3, 1e3, 2e3])
    sol.write(tmp_path / "sweep.pvd")
    frames = read_frames(tmp_path / "sweep.pvd")
    assert len(frames) == 2
    written = (frames[1]["real"] + 1j * frames[1]["imaginary"]).ravel()
    assert written == pytest.approx(sol.at(frames[1]["x"][:, :1])[:, 0], rel=1e-6, abs=1e-20)


def test_what_has_no_meaning_is_refused_by_name():
    V, _, _, _, left = rod(8)
    refused = {
        "extra": {"extra": lambda t, u, du, v: u * v * ufl.dx},
        "callable f": {"sources": lambda x, t: x[0]},
        "vary in time; got Ricker": {"sources": Source(1.0, Ricker(1.0))},
        "leave out u0": {"u0": 1.0},
        "leave out v0": {"v0": 1.0},
        "not zero": {"bcs": fem.dirichletbc(1.0, left, V)},
        "PML has no meaning": {"damping": PML([0.25, 0.75])},
    }
    for words, data in refused.items():
        with pytest.raises(ValueError, match=words):
            solve_harmonic(WaveProblem(V, **data), [0, 1])
    for hertz in ([], [-1], [[1]], [np.nan], [1j], "1", [1e200], np.ones(100_001)):
        with pytest.raises(ValueError, match="frequencies"):
            solve_harmonic(WaveProblem(V), hertz)


def closed_forms():
    """Return the errors of a shaken rod's tip and root, of one mode, and of an outgoing wave."""
    V, _, _, forms, left = rod(40, 4)
    hertz = np.linspace(0, 1e4, 40)
    p = 2j * np.pi * hertz
    k = np.sqrt(-p * (p + 30) / (1 + 1e-6 * p)) / SPEED
    shaken = DrivenBoundary(fem.dirichletbc(1.0, left, V), 2.0)
    sol = solve_harmonic(WaveProblem(V, damping=Rayleigh(30, 1e-6), bcs=shaken, **forms), hertz)
    pairs = [
        (sol.at([[1.0]], derivative=2), 2 * p**2 / np.cos(k)),
        (sol.at([[0.0]], of=lambda u: u.dx(0)), 2 * k * np.tan(k)),
    ]
    mode, omega = Source(lambda x: RHO * np.cos(np.pi * x[0]), 1.0), np.pi * SPEED
    sol = solve_harmonic(
        WaveProblem(V, damping=ModalDamping(0.02), sources=mode, **forms), hertz[1:]
    )
    pairs.append((sol.at([[0.0]]), 1 / (omega**2 + 0.04 * omega * p + p**2)[1:]))
    problem = WaveProblem(V, damping=PML([0.25, 0.75]), sources=PointSource([0.5], 1.0))
    p = 2j * np.pi * (hertz := np.linspace(3, 4, 8))
    pairs.append((solve_harmonic(problem, hertz).at([[0.7]], derivative=1), np.exp(-0.2 * p) / 2))
    return [float(np.abs(mine - exact).max() / np.abs(exact).max()) for mine, exact in pairs]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_closed_forms(script, ranks):
    tip, root, mode, outgoing = json.loads(script(__file__, ranks=ranks))
    assert tip < 1e-6 and root < 1e-5 and mode < 1e-6 and outgoing < 1e-3


if __name__ == "__main__":
    print(json.dumps(closed_forms()))
