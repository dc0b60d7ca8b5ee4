"""The space-time forms: their defining identity, and their use in `LinearProblem`."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from tests.support.meshes import slab
from tests.support.oracles import composite_gauss
from tests.support.waves import LINE, dense, interpolant, standing_wave, wall
from tmu_fem import (
    Source,
    WaveProblem,
    solve_spacetime,
    spacetime_forms,
    transform,
)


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
    assert np.abs(A - A.T).max() <= 1e-12 and np.linalg.eigvalsh(A).min() > 0
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11}
    solver = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="st_", petsc_options=options)
    direct = solve_spacetime(problem, mesh=W.mesh, degree=2).function
    assert solver.solve().x.array == pytest.approx(direct.x.array, abs=1e-9)
    assert solver.solver.getIterationNumber() < 40
