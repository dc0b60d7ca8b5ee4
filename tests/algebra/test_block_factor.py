"""The block factor on grids of cells, against SuperLU, and within a solve against PETSc's LU."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse.linalg import spsolve

import tmu_fem as tmu
from tmu_fem.algebra.block_factor import BlockFactor
from tmu_fem.algebra.dissection import Cells, depth_of, dissected


def grid(columns, rows, degree, holes=0.0, neighbours=False):
    """Return cells with a held edge, and a random definite matrix in units from 1e-9 to 1e9."""
    generator = np.random.default_rng(1)
    nodes = np.arange((degree * columns + 1) * (degree * rows + 1)).reshape(-1, degree * rows + 1)
    blocks = np.lib.stride_tricks.sliding_window_view(nodes, (degree + 1,) * 2)[::degree, ::degree]
    kept = generator.random(columns * rows) >= holes
    corners = blocks[..., ::degree, ::degree].reshape(-1, 4)[kept]
    centres = np.indices((columns, rows)).reshape(2, -1).T[kept] ** 1.5
    blocks = blocks.reshape(columns * rows, -1)[kept]
    is_free = np.isin(nodes, blocks) & (nodes >= nodes.shape[1])
    unknowns = np.where(is_free.ravel(), np.cumsum(is_free) - 1, -1)[blocks]

    coupled = np.hstack([unknowns, np.roll(unknowns, 3, axis=0)]) if neighbours else unknowns
    cell, node = np.nonzero(coupled >= 0)
    B = sparse.csr_array((generator.normal(size=cell.size), (cell, coupled[cell, node])))
    units = sparse.diags_array(10 ** generator.uniform(-9, 9, B.shape[1]))
    A = units @ (B.T @ B + sparse.eye_array(B.shape[1])) @ units
    return Cells(unknowns, corners, centres), sparse.csr_array(A), units


@pytest.mark.parametrize(
    "shape",
    [(13, 7, 5), (1, 1, 5), (40, 1, 3), (30, 23, 1), (14, 11, 3, 0.5), (9, 8, 3, 0.1, True)],
    ids=["plain", "one cell", "strip", "small cells", "islands", "coupled across cuts"],
)
def test_a_solve_is_as_accurate_as_required(shape):
    cells, A, units = grid(*shape)
    factor = BlockFactor(A, dissected(cells, A))
    b = units @ np.random.default_rng(2).normal(size=A.shape[0])
    scales = sparse.diags_array(1 / units.diagonal())
    exact = spsolve(sparse.csc_array(scales @ A @ scales), scales @ b)
    errors = []
    for rtol, size in [(1e-12, 1.0), (1e-5, 1e-200), (1e-5, 1e200), (1e-12, 1.0)]:
        assert factor.require(rtol)
        found = units @ (factor.solve(size * b) / size)
        errors.append(np.linalg.norm(found - exact) / np.linalg.norm(exact))
        assert errors[-1] < rtol
    assert errors[1] > 1e-9  # single precision
    assert not factor.require(1e-17) and not factor.solve(0 * b).any()
    assert np.isnan(factor.solve(np.nan * b)).all()


def test_the_first_cut_is_the_short_one():
    cells, A, _ = grid(12, 4, 5)
    assert np.count_nonzero(depth_of(dissected(cells, A)) == 0) == 4 * 5 + 1


@pytest.mark.parametrize(("tol", "precision"), [(1e-3, np.float32), (1e-7, np.float64)])
def test_a_shot_on_large_cells_is_that_with_petscs_factor(monkeypatch, tol, precision):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 12, 11, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 5))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 9})
    problem = tmu.WaveProblem(
        V,
        T=0.7,
        stiffness=ufl.inner(ufl.grad(u), ufl.grad(v)) * dx,
        mass=u * v * dx,
        damping=tmu.Attenuation(20, (1, 10)),
        sources=tmu.PointSource([0.4, 0.3], tmu.Ricker(4.0, 0.4)),
    )
    used, solve = set(), BlockFactor.solve
    monkeypatch.setattr(
        BlockFactor, "solve", lambda self, b: used.add(self._work.dtype.type) or solve(self, b)
    )
    found, other = (
        tmu.solve_wave(problem, tol=tol, petsc_options=options).at([(0.5, 0.5)], [0.5, 0.6, 0.7])
        for options in (None, {"pc_type": "lu"})
    )
    assert used == {precision} and np.abs(found - other).max() < 0.1 * tol * np.abs(other).max()
