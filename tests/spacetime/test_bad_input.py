"""What `solve_spacetime` refuses."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.meshes import ring, slab
from tests.support.waves import LINE, box, left, wall
from tmu_fem import (
    Impulse,
    PointSource,
    WaveProblem,
    solve_spacetime,
)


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
