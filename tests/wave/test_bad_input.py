"""What `WaveProblem` and `solve_wave` refuse."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.waves import box, wall
from tmu_fem import (
    PML,
    DrivenBoundary,
    Impulse,
    PointSource,
    Rayleigh,
    Ricker,
    Source,
    WaveProblem,
    solve_wave,
)

V = fem.functionspace(box(2, 4), ("P", 1))
OTHER = fem.functionspace(box(2, 4), ("P", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
LAPLACE = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
COMPLEX = fem.Constant(V.mesh, 2 + 1j)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"T": 0}, "T must be > 0"),
        ({"T": True}, "T must be a real number"),
        ({"c": fem.Constant(V.mesh, -2.0)}, "c must be > 0"),
        ({"c": fem.Constant(V.mesh, np.float32(2))}, r"c holds .* constant \(float32\)"),
        ({"c": 1 + COMPLEX}, r"c holds .* constant \(complex128\)"),
        ({"c": ufl.Constant(V.mesh)}, "symbol without values"),
        ({"stiffness": 1j * LAPLACE}, "stiffness holds the complex number"),
        ({"mass": fem.Function(V, dtype=complex) * u * v * ufl.dx}, "mass holds a complex"),
        ({"damping": COMPLEX * u * v * ufl.ds}, "damping holds a complex"),
        ({"bcs": fem.dirichletbc(np.complex128(1), np.int32([0]), V)}, "condition has complex"),
        ({"sources": Source(COMPLEX * v * ufl.ds, 1)}, "shape holds a complex"),
        ({"sources": Source(1, Ricker(1) + COMPLEX)}, "signal holds a complex"),
        ({"sources": v * ufl.dx}, "a source is a Source.* got Form"),
        ({"u0": v * ufl.dx}, "u0 must be a field"),
        ({"u0": True}, "u0 must be real numbers"),
        ({"u0": np.array("1", object)}, "u0 must be real numbers"),
        ({"u0": x[ufl.i]}, "free indices"),
        ({"u0": lambda x: np.ma.sqrt(x[0] - 0.5)}, "masked"),
        ({"mass": ufl.conditional(x[0] < 0.5, 1, 0) * u * v * ufl.dx}, "10 .* no mass; give them"),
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
        ({"tol": True}, "tol must be a real number"),
        ({"nodes": [False, True]}, "nodes must be real numbers"),
        ({"progress": "no"}, "progress must be True or False"),
        ({"petsc_options": []}, "must be a dict"),
        ({"petsc_options": {1: "cg"}}, "keys of petsc_options"),
        ({"petsc_options": {"ksp_type cg": None}}, "keys of petsc_options"),
        ({"petsc_options": {"ksp_type": "cg", "-ksp_type": "gmres"}}, "twice"),
        ({"petsc_options": {"ksp_rtol": np.nan}}, "ksp_rtol.* must be a text"),
        ({"petsc_options": {"ksp": {"type": "cg"}}}, "must be a text"),
        ({"tol": -1}, "tol must be > 0"),
        ({"petsc_options": {"ksp_type": "preonly", "pc_type": "jacobi"}}, "preonly"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_wave(WaveProblem(V, T=1, v0=x[0]), **options)


def test_a_subspace_is_refused():
    with pytest.raises(ValueError, match=r"V is a subspace.*collapse"):
        WaveProblem(fem.functionspace(V.mesh, ("P", 1, (2,))).sub(1), T=1)


@pytest.mark.parametrize(
    ("owner", "name", "value", "cause"),
    [
        ("problem", "T", -1, "T must be > 0"),
        ("problem", "c", "2", "c must be a real number"),
        ("problem", "damping", 0.05, "damping is Rayleigh"),
        ("problem", "sources", [Ricker(1)], "got Ricker"),
        ("problem", "V", None, "V must be"),
        ("source", "direction", [1, 0], "direction of shape"),
        ("source", "signal", "t", "a load is"),
        ("layer", "box", [[1, 1], [0, 0]], "lower corner first"),
    ],
)
def test_later_changes_are_checked(owner, name, value, cause):
    source, layer = PointSource([0.5, 0.5], 1), PML([[0, 0], [0.75, 1]])
    problem = WaveProblem(V, T=1, sources=source, damping=layer)
    setattr({"problem": problem, "source": source, "layer": layer}[owner], name, value)
    with pytest.raises(ValueError, match=cause):
        solve_wave(problem)


def test_good_later_changes_hold():
    problem = WaveProblem(V, T=1, v0=1.0)
    problem.T, problem.damping = 2, Rayleigh(1, 0)
    assert solve_wave(problem, tol=1e-8).at([[0.3, 0.3]], 2) == pytest.approx(1 - np.exp(-2))


def test_bad_questions_to_a_solution():
    sol, point = solve_wave(WaveProblem(V, T=1, v0=1.0)), [[0.5, 0.5]]
    for derivative in (3, -1, 0.5, "no", None, [True]):
        with pytest.raises(ValueError, match="derivative must be 0, 1"):
            sol.at(point, 0.5, derivative=derivative)
    for derivative, value in ((0, 0.5), (np.True_, 1), (1, 1)):
        assert sol.at(point, 0.5, derivative=derivative) == pytest.approx(value)
    for bad in (True, "0.5", 0.5 + 0j, np.array([0.5j], object)):
        for ask in (sol, sol.derivative, sol.energy, lambda t: sol.at(point, t)):
            with pytest.raises(ValueError, match="times must be real numbers"):
                ask(bad)
    with pytest.raises(ValueError, match="points must be real numbers"):
        sol.at([[True, False]], 0.5)
    with pytest.raises(ValueError, match="of holds a complex"):
        sol.at(point, 0.5, of=lambda u: COMPLEX * u)
