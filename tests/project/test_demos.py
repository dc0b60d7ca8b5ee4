"""Run every demo, and check its numbers and that it drew its picture."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from PIL import Image
from scipy import linalg, signal, special

from tmu_fem import PointSource, WaveProblem, solve_wave

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def demo(tmp_path, monkeypatch, rough_pictures):
    save = Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda *given, **more: save(*given, **{"dpi": 30} | more)
    )

    def run(name, *arguments, picture=True):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        monkeypatch.chdir(tmp_path)
        namespace = runpy.run_path(str(DEMOS / f"{name}.py"))
        assert (tmp_path / "output" / f"{name}.png").exists() == picture
        return namespace

    yield run
    plt.close("all")


def test_paper_example(demo):
    assert demo("paper_example")["errors"] == pytest.approx((4.198312066e-04, 1.656387955e-01))


def test_forms_by_hand(demo):
    assert demo("forms_by_hand", picture=False)["error"] < 5e-7


def test_why_it_matters(demo):
    found = demo("why_it_matters")
    plain, stable = np.array(found["plain"]), found["mus"] < 12 * found["cells"] ** 2
    assert plain[stable].max() < 0.2 and plain[~stable].min() > 1e6
    assert max(found["coercive"]) < 0.1


def test_breather(demo):
    assert demo("breather")["errors"].max() < 5e-5


def test_adaptivity(demo):
    found = demo("adaptivity")
    assert found["best"].nodes.size < 1000
    assert found["best"].error < found["uniform"][-1].error / 10


def test_rough_load(demo):
    sol = demo("rough_load")["sol"]
    assert sol.converged and sol(0.5) == pytest.approx(0.05 * (1 - np.cos(5)), abs=1e-7)


@pytest.mark.parametrize("arguments", [(), ("record.csv",)], ids=["made up", "from a file"])
def test_response_spectrum(demo, tmp_path, arguments):
    t = 3 + np.arange(200) / 100
    np.savetxt(tmp_path / "record.csv", np.column_stack([t, np.sin(t**3)]), delimiter=",")
    found = demo("response_spectrum", *arguments)
    record = found["record"]
    assert (record.times[0] == 3) == bool(arguments)
    for ratio, spectrum in found["spectra"].items():
        long = found["periods"] >= 10 * np.diff(record.times).max()  # whose peaks are at samples
        for period, peak in zip(found["periods"][long][::15], spectrum[long][::15], strict=True):
            omega = 2 * np.pi / period
            system = [-(omega**2)], [1, 2 * ratio * omega, omega**2]
            exact = signal.lsim(system, record.values, record.times - record.times[0])[1]
            assert peak == pytest.approx(np.abs(exact).max(), rel=1e-9)


def test_mathieu_chart(demo):
    """At the characteristic values of order n, the solutions have u(t + π) = (−1)ⁿ u(t)."""
    half_trace = demo("mathieu_chart", "11", "6")["half_trace"]
    for q in (0.7, 1.9):
        for n in range(3):
            edges = [special.mathieu_a(n, q), special.mathieu_b(n + 1, q)]
            assert half_trace(edges, q) == pytest.approx([(-1) ** n, -((-1) ** n)], abs=1e-3)
            assert abs(half_trace(np.mean(edges), q)) < 1


def test_no_cfl_condition(demo):
    ours, plain, leapfrog = demo("no_cfl_condition")["errors"].values()
    assert max(ours[-4:]) < 2e-4 and min(plain[-3:] + leapfrog[-3:]) > 1e6
    assert plain[2] == pytest.approx(ours[2], rel=0.1) and leapfrog[2] < 0.02


def test_layered_medium(demo, tmp_path, monkeypatch):
    """The reference is the right half of a wider ground, with a mirror through the shot."""
    monkeypatch.setattr(Axis, "draw", lambda *_: None)  # ticks take most of a frame's time
    found = demo("layered_medium")
    arrivals = found["t"][found["traces"][:5].argmax(axis=1)] - 0.3
    assert arrivals == pytest.approx(found["offsets"][:5] - 0.5, abs=0.03)
    assert Image.open(tmp_path / "output/layered_medium.gif").n_frames == 31
    wide = mesh.create_rectangle(
        found["ground"].comm, [[0.5, -1.6], [2.7, 0]], [44, 32], mesh.CellType.quadrilateral
    )
    c = ufl.conditional(ufl.SpatialCoordinate(wide)[1] > -0.3, 1.0, 2.0)
    V, before_echoes = fem.functionspace(wide, ("Lagrange", 3)), found["t"] <= 2
    walled = solve_wave(WaveProblem(V, T=2, c=c, sources=found["shot"]), tol=1e-3)
    expected = walled.at([[x, 0] for x in found["offsets"]], found["t"][before_echoes]) / 2
    assert found["traces"][:, before_echoes] == pytest.approx(expected, abs=2e-3 * expected.max())


def test_basin(demo):
    """By reciprocity, a trace is M : ∇u at the focus under a force at the station."""
    found = demo("basin")
    problem, early, peaks = found["problem"], found["t"] <= 5, found["peaks"]
    assert peaks.max() > 3 * peaks[0] and abs(found["stations"][peaks.argmax()]) < found["EDGE"]
    problem.T, problem.sources = 5.0, PointSource([0, 0], found["rate"], [1, 0])
    slopes = solve_wave(problem, tol=1e-2).at([found["focus"]], found["t"][early], of=ufl.grad)[0]
    expected = np.tensordot(slopes, found["tensor"])
    assert found["traces"][8, early, 0] == pytest.approx(expected, abs=1e-2 * peaks.max())


def test_nafems_5t(demo):
    """The peaks of the series over the exact modes of Timoshenko's beam, in s, mm and MPa."""
    found = demo("nafems_5t")
    series = {"Rayleigh": (0.01168, 1.04243, 18.474), "modal": (0.01157, 1.04189, 18.564)}
    for name, (time, deflection, stress) in series.items():
        assert found["t"][found["deflections"][name].argmax()] == pytest.approx(time, abs=1e-5)
        assert found["deflections"][name].max() == pytest.approx(deflection, rel=1e-5)
        assert found["stresses"][name].max() == pytest.approx(stress, rel=1e-3)


def test_shaken_structure(demo):
    """Against the other way of shaking, and a dense modal analysis by `lsim`."""
    found = demo("shaken_structure")
    V, t, sway = found["V"], found["t"], found["sway"]
    assert found["driven_sway"] == pytest.approx(sway, abs=1e-5 * abs(sway).max())
    forms = (fem.form(found["structure"][name]) for name in ("stiffness", "mass"))
    K, M = (fem.assemble_matrix(form).to_dense() for form in forms)
    x = np.repeat(V.tabulate_dof_coordinates()[:, :2], 2, axis=0)
    free, along = x[:, 1] > 1e-9, np.arange(len(x)) % 2 == 0
    mus, modes = linalg.eigh(K[free][:, free], M[free][:, free], subset_by_index=[0, 39])
    top = (along & np.isclose(x, found["top"]).all(axis=1))[free]
    weights = modes[top][0] * ((M @ along)[free] @ modes)
    systems = (([-1], [1, 0.1 * np.sqrt(mu), mu]) for mu in mus)
    exact = weights @ [signal.lsim(system, found["record"].values, t)[1] for system in systems]
    assert sway == pytest.approx(exact, abs=1e-5 * abs(exact).max())


def test_elastic_body(demo):
    found = demo("elastic_body")
    tip, t = found["deflection"][-1], found["t"]
    falls = t[1:][(tip[:-1] > 0) & (tip[1:] <= 0) & (t[1:] > 0.002)]
    euler_bernoulli = 1.8751**2 * 0.05 * np.sqrt(7e10 / 2700 / 12)
    assert 2 * np.pi / np.diff(falls) == pytest.approx(euler_bernoulli, rel=0.05)
    assert found["energy"][50:] == pytest.approx(found["energy"][-1], rel=1e-3)


def test_gmsh_lens(demo):
    pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    found = demo("gmsh_lens")
    before, _, focused = found["frames"]
    assert found["sol"].converged and 0.005 < found["sol"].spatial_error / found["sol"].norm < 0.02
    assert before.max() == pytest.approx(1, abs=0.02) and focused.max() > 2


def test_l_shape(demo):
    found = demo("l_shape")
    adaptive, uniform = found["sol"].history[-1], found["uniform"][-1]
    assert adaptive.error <= 1e-3 * adaptive.norm and adaptive.unknowns <= 15_000
    assert uniform.error > 5 * adaptive.error and uniform.unknowns > 0.7 * adaptive.unknowns


def test_plucked_string(demo):
    found = demo("plucked_string")
    adaptive, uniform = found["sol"].history[-1], found["uniform"][-1]
    assert adaptive.error <= 0.03 * adaptive.norm
    assert uniform.unknowns * (uniform.error / adaptive.error) ** 4 > 20 * adaptive.unknowns


def test_two_materials(demo):
    found = demo("two_materials")
    t, sol, push = found["t"], found["sol"], found["push"]
    c1, c2 = np.sqrt(210e9 / 7850), np.sqrt(70e9 / 2700)
    echo = (7850 * c1 - 2700 * c2) / (7850 * c1 + 2700 * c2)
    steel = push(t - 0.45 / c1) + echo * (push(t - 1.35 / c1) - push(t - 2.25 / c1))
    assert found["steel"] == pytest.approx(1e5 * steel, abs=0.005)
    aluminium = (1 + echo) * push(t - 0.9 / c1 - 0.6 / c2)
    assert found["aluminium"] == pytest.approx(1e5 * aluminium, abs=0.005)
    assert sol.converged and sol.history[-1].unknowns < 12_000


def test_tower(demo):
    """On a coarse mesh, the base carries the weight and balances the momentum."""
    pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    found = demo("tower", "2")
    sol, t, rho, domain = (found[name] for name in ("sol", "t", "rho", "domain"))
    mass = rho * fem.assemble_scalar(fem.form(1 * ufl.dx(domain)))
    assert found["weight"][0] == pytest.approx(mass * found["g"], rel=1e-8)
    momentum = sol.integral(lambda u: rho * u[0] * ufl.dx, t, 2) + mass * found["ground"]
    assert found["shear"] == pytest.approx(momentum, abs=1e-4 * abs(momentum).max())
    assert found["modes"].frequency[:3] == pytest.approx([2.205, 2.294, 10.68], rel=0.1)
    assert found["stresses"].max() > mass * found["g"] / (np.pi * (3**2 - 2.4**2))
