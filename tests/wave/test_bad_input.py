"""What `WaveProblem` and `solve_wave` refuse."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.waves import box, wall
from tmu_fem import (
    DrivenBoundary,
    Impulse,
    PointSource,
    Ricker,
    Source,
    WaveProblem,
    solve_wave,
)

V = fem.functionspace(box(2, 4), ("P", 1))
OTHER = fem.functionspace(box(2, 4), ("P", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
LAPLACE = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"T": 0}, "T must be > 0"),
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
        ({"tol": -1}, "tol must be > 0"),
        ({"petsc_options": {"ksp_type": "preonly", "pc_type": "jacobi"}}, "preonly"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_wave(WaveProblem(V, T=1, v0=x[0]), **options)
