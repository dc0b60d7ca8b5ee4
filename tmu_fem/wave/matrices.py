"""The matrices of M ü + K u = F, checked, and solves with K + σM."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from tmu_fem import parallel
from tmu_fem.checks import Array
from tmu_fem.linear_solver import LinearSolver, Options, SolverError, cholesky
from tmu_fem.wave import fields
from tmu_fem.wave.problem import WaveProblem
from tmu_fem.wave.quadrature import quadrature_for

NOT_SEMI_DEFINITE = "the stiffness form is not positive semi-definite"
NOT_DEFINITE = "the mass form is not positive definite"

_SMALL_FACTOR = 400_000  # unknowns in 2D up to which PETSc's quick solves beat MUMPS's factoring
_ALWAYS_FACTORED = 100_000  # unknowns up to which K's inertia is counted for any solver


class Operator:
    """A PETSc matrix that acts on NumPy arrays of the entries that this rank owns."""

    def __init__(self, matrix: Any, cleanup: ExitStack) -> None:
        self.matrix = matrix
        self.lumped: Array | None = None  # its diagonal, if that is all there is to it
        self._x, self._y = matrix.createVecs()
        for item in (matrix, self._x, self._y):
            cleanup.callback(item.destroy)

    def __matmul__(self, x: Array) -> Array:
        return self.apply(self.matrix.mult, x) if self.lumped is None else self.lumped * x

    def apply(self, action: Callable[[Any, Any], None], x: Array) -> Array:
        """Return the y of action(x, y)."""
        self._x.array_w[:] = x
        action(self._x, self._y)
        return self._y.array_r.copy()

    def diagonal(self) -> Array:
        self.matrix.getDiagonal(self._y)
        return self._y.array_r.copy()


class Matrices:
    """`K` and `M` on the free dofs, and `full_K` and `full_M` on all. `cleanup` frees them."""

    def __init__(
        self, problem: WaveProblem, free: Array, options: Options | None, cleanup: ExitStack
    ) -> None:
        self.comm, self.free = problem.V.mesh.comm, free
        self.size = self.comm.allreduce(int(free.sum()))
        self.shift = 0.0
        self._options, self._cleanup = options, cleanup
        self._flat = problem.V.mesh.topology.dim < 3
        self._solver: LinearSolver | None = None
        if not self.size:
            raise ValueError("the Dirichlet conditions leave no degree of freedom")

        self._stiffness, mass = _forms(problem)
        self.full_K, self.K = self._assemble(self._stiffness, "stiffness")
        self.full_M, self.M = self._assemble(mass, "mass")
        self.A = Operator(self.K.matrix.copy(), cleanup)
        self.A.matrix.axpy(1.0, self.M.matrix, PETSc.Mat.Structure.UNKNOWN)

        if self.comm.allreduce(bool((self.M.diagonal() <= 0).any())):
            raise ValueError(NOT_DEFINITE)
        # The largest eigenvalue, within a small factor.
        self.top = self.largest(np.abs(self.K.diagonal()) / self.M.diagonal())
        if problem.mass is not None:
            x = self._random(self.M)
            if self.largest(np.abs((self.M @ x) / self.M.diagonal() - x)) <= 1e-15:
                self.M.lumped = self.M.diagonal()
            else:
                self.solve_mass(x)  # conjugate gradients fail unless it is definite
        if problem.stiffness is not None and self.top:
            self._check_inertia()

    def largest(self, values: Array) -> float:
        """Return the largest entry on any rank, or zero."""
        return self.comm.allreduce(float(values.max(initial=0.0)), MPI.MAX)

    def dot(self, x: Array, y: Array) -> Array:
        """Return x @ y, where the contracted axis is shared among the ranks."""
        return parallel.total(self.comm, x @ y)

    def strain(self, u: fem.Function) -> tuple[Array, float]:
        """Return K u and uᵀK u. Through the forms, an offset or a rigid motion costs no digits."""
        if not self.largest(np.abs(u.x.array)):
            return np.zeros(self.free.size), 0.0
        force = ufl.action(self._stiffness, u)
        energy = fields.integral(u.function_space.mesh, ufl.action(force, u))
        return fields.assemble(fem.form(force)), energy

    def set_shift(self, shift: float, rtol: float) -> None:
        """Make A = K + `shift` × M, and prepare to solve with it to `rtol` or better."""
        self._combine(shift)
        if self._solver is None:
            own = self._flat and self.size <= _SMALL_FACTOR
            defaults = cholesky(self.comm.size, "nd" if own else None)
            solver = LinearSolver(self.A.matrix, defaults, self._options)
            self._solver = self._cleanup.enter_context(solver)
        self._solver.require(rtol)

    def solve(self, b: Array) -> Array:
        """Return A⁻¹ b."""
        if self._solver is None:
            raise RuntimeError("no shift has been set")
        return self.A.apply(self._solver.solve, b)

    def solve_mass(self, b: Array) -> Array:
        """Return M⁻¹ b."""
        try:
            with LinearSolver(self.M.matrix, {"pc_type": "jacobi", "ksp_rtol": 1e-14}) as solver:
                return self.M.apply(solver.solve, b)
        except SolverError as error:
            raise ValueError(NOT_DEFINITE) from error

    def _combine(self, shift: float) -> None:
        self.shift = shift
        self.A.matrix.zeroEntries()
        for factor, term in ((1.0, self.K), (shift, self.M)):
            self.A.matrix.axpy(factor, term.matrix, PETSc.Mat.Structure.UNKNOWN)

    def _random(self, operator: Operator) -> Array:
        return np.random.default_rng(self.comm.rank).random(operator.matrix.local_size[0]) - 0.5

    def _assemble(self, form: ufl.Form, name: str) -> tuple[Operator, Operator]:
        full = Operator(petsc.assemble_matrix(fem.form(form)), self._cleanup)
        full.matrix.assemble()
        x = self._random(full)
        y = full @ x
        if self.comm.allreduce(not np.isfinite(y).all()):
            raise ValueError(f"the {name} form is NaN or infinite somewhere; see its coefficients")
        skew = np.abs(y - full.apply(full.matrix.multTranspose, x))
        if self.largest(skew) > 1e-11 * self.largest(np.abs(y)):
            raise ValueError(f"the {name} form is not symmetric")
        rows = full.matrix.owner_range[0] + np.flatnonzero(self.free).astype(PETSc.IntType)
        index = PETSc.IS().createGeneral(rows, full.matrix.comm)
        part = Operator(full.matrix.createSubMatrix(index, index), self._cleanup)
        index.destroy()
        return full, part

    def _check_inertia(self) -> None:
        """Count the eigenvalues of K that are negative beyond round-off, by Sylvester's law."""
        may_not_fit = self._options and self.size > _ALWAYS_FACTORED
        if may_not_fit or not PETSc.Sys.hasExternalPackage("mumps"):
            return  # the Krylov basis still finds those that the data excite
        self._combine(1e-12 * self.top)
        # Minimum fill is the quickest ordering for one use in 2D; ScaLAPACK would hide pivots.
        mumps = {"mat_mumps_icntl_7": 2 if self._flat else 7, "mat_mumps_icntl_13": 1}
        with LinearSolver(self.A.matrix, cholesky(self.comm.size, None) | mumps) as solver:
            pc = solver.ksp.pc
            if pc.getFailedReason() or pc.getFactorMatrix().getMumpsInfog(12):
                raise ValueError(NOT_SEMI_DEFINITE)


def _forms(problem: WaveProblem) -> tuple[ufl.Form, ufl.Form]:
    V, c, dx = problem.V, problem.c, ufl.dx
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass = ufl.inner(u, v) * dx if problem.mass is None else problem.mass
    if problem.stiffness is not None:
        return problem.stiffness, mass
    if not callable(c):
        c = fem.Constant(V.mesh, float(c))
    elif not fields.is_ufl(c):
        quadrature = quadrature_for(V)
        c, dx = quadrature.sampled(c, (), "c"), quadrature.dx
    return c**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, mass
