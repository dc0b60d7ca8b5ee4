"""What `solve_spacetime` refuses."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.meshes import ring, slab
from tests.support.waves import LINE, box, left, wall
from tmu_fem import (
    Characteristics,
    Impulse,
    PointSource,
    Rayleigh,
    WaveProblem,
    solve_spacetime,
    spacetime_forms,
)


def problem_on(V=LINE, **data):
    return WaveProblem(V, **{"T": 1, **data})


def with_form(name, form, element=("P", 2)):
    V = fem.functionspace(LINE.mesh, element)
    return problem_on(V, **{name: form(ufl.TrialFunction(V), ufl.TestFunction(V))})


def mass(u, v):
    return ufl.inner(u, v) * ufl.dx


SQUARE = fem.functionspace(box(2, 4), ("P", 1))
MIXED = basix.ufl.mixed_element([LINE.ufl_element()] * 2)
OWN = {"propagator": lambda x, t: (t, x, t)}
PIN = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(LINE, lambda x: x[0] == 0.5), LINE)
PATCH = wall(SQUARE, 0.0, lambda x: left(x) & (x[1] < 0.3))


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (with_form("stiffness", lambda u, v: u.dx(0, 0) * v.dx(0, 0) * ufl.dx), {}, "second deriv"),
        (with_form("stiffness", lambda u, v: ufl.avg(u) * ufl.avg(v) * ufl.dS), {}, "interior fac"),
        (with_form("stiffness", lambda u, v: (u * v).dx(0) * ufl.ds), {}, "Nitsche"),
        (with_form("stiffness", lambda u, v: -u * v * ufl.dx), OWN, "semi-definite"),
        (with_form("stiffness", lambda u, v: u.dx(0) * v * ufl.dx), OWN, "not symmetric"),
        (with_form("mass", lambda u, v: u.dx(0) * v.dx(0) * ufl.dx), {}, "mass form holds a deriv"),
        (with_form("stiffness", mass, ("DG", 1)), {}, "continuous Lagrange"),
        (with_form("stiffness", mass, MIXED), {}, "continuous Lagrange"),
        (with_form("stiffness", mass, ("P", 1, (2, 2))), {}, "scalars or vectors"),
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


def test_characteristics_take_only_the_plain_wave():
    strings = fem.functionspace(LINE.mesh, ("P", 1, (2,)))
    for name, problem in {
        "stiffness form": with_form("stiffness", mass),
        "mass form": with_form("mass", mass),
        "damping": problem_on(damping=Rayleigh(1, 0)),
        "vector-valued V": problem_on(strings),
        "extra term": problem_on(extra=lambda t, u, du, v: u**3 * v * ufl.dx),
    }.items():
        with pytest.raises(ValueError, match=f"characteristics take no {name}"):
            Characteristics(problem)
    with pytest.raises(ValueError, match=r"W must have V's value shape \(2,\)"):
        spacetime_forms(problem_on(strings), SQUARE)
