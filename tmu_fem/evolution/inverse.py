"""Choose the linear solver for a shifted matrix: a factor, or conjugate gradients while they pay.

Near a wave's frequency the shift makes the matrix well conditioned, and in 3D a few dozen cheap
iterations then beat a factor in time and memory. A stiff structure needs thousands. So we iterate,
and factorise as soon as one solve passes the number of iterations at which the two break even.
"""

from collections.abc import Sequence
from contextlib import ExitStack, suppress

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from tmu_fem.algebra.block_factor import BlockFactor
from tmu_fem.algebra.dissection import dissected
from tmu_fem.algebra.linear_solver import LinearSolver, Options, SolverError, cholesky, lu
from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.system import Matrices
from tmu_fem.runtime.checks import Array

SMALL_FACTOR = 400_000  # unknowns in 2D up to which PETSc's quick solves beat MUMPS's factoring
REPEATED_FACTOR = 100_000  # and up to which they beat MUMPS's on several ranks, each doing all
LEAST_BLOCKED = 3000  # unknowns from which a `BlockFactor`'s products outweigh its calls
THINNED = 1.5  # past that `thinning` of K, METIS fills a third less than PETSc's own dissection

# In iterations, for b unknowns in a cross-section: a solve with the factor costs this times √b,
# and its share of the factoring, spread over some 150 solves, this times b^1.5.
SOLVE_WORK, FACTOR_WORK = 0.6, 1e-4
CUBE_SECTION = 1.2  # of N^(2/3): a graded mesh seems to have more, but factorises no slower
FAVOUR = 2  # for iterating, which needs less memory and gains more from ranks
ITERATIVE = {"pc_type": "jacobi", "ksp_norm_type": "natural", "ksp_rtol": 1e-5}  # until `require`
FEWEST_ITERATIONS = 30  # that a solve needs: with fewer allowed it is not worth a try

SOLVE = {1: 5e-9, 2: 5e-9, 3: 1.5e-8}  # seconds for each entry of K, by dimension
CACHED, FILL = 4e4, 1 / 4  # past so many unknowns in 2D, that rate grows like this power of them
SET_UP = 100  # solves: what a factor costs
CALL = 2e-4  # seconds that a step costs besides, however small the system


def seconds(matrices: Matrices) -> tuple[float, float]:
    """Forecast those of a step with one solve, and of the factor. Collective."""
    entries = matrices.K.matrix.getInfo()["nz_used"] * matrices.full_K.thinning  # the factor fills
    solve = SOLVE[matrices.dimension] * entries
    if matrices.dimension == 2:
        solve *= max(matrices.size / CACHED, 1.0) ** FILL
    return solve + CALL, SET_UP * solve


class Inverse:
    """Products and solves with a sum A of matrices. The user's `options` decide, if any."""

    def __init__(self, matrices: Matrices, options: Options | None, cleanup: ExitStack) -> None:
        self._matrices, self._options = matrices, options
        self._A: Operator | None = None
        self._solver: LinearSolver | BlockFactor | None = None
        self._iterating = False
        self._cleanup = cleanup.enter_context(ExitStack())

    def renew(
        self, terms: Sequence[tuple[float, Operator]], symmetric: bool = True, mild: bool = False
    ) -> None:
        """Make A = Σ factor × operator. A `mild` one is well conditioned; `require` must follow."""
        self._terms, self._symmetric = terms, symmetric
        if mild and symmetric and not self._options and self._use_blocks():
            return
        b = min(self._matrices.section, CUBE_SECTION * self._matrices.size ** (2 / 3))
        most = int(FAVOUR * (SOLVE_WORK * np.sqrt(b) + FACTOR_WORK * b**1.5))
        worth_a_try = self._matrices.dimension == 3 and most >= FEWEST_ITERATIONS
        self._iterating = worth_a_try and symmetric and not self._options
        self._use(ITERATIVE | {"ksp_max_it": most} if self._iterating else self._factor())

    def __matmul__(self, x: Array) -> Array:
        return self._present()[0] @ x

    def require(self, rtol: float) -> None:
        """Solve to `rtol` or better from now on."""
        solver = self._present()[1]
        if isinstance(solver, LinearSolver):
            solver.require(rtol)
        elif not solver.require(rtol):
            self._use(self._factor())

    def solve(self, b: Array) -> Array:
        """Return A⁻¹ b."""
        A, solver = self._present()
        if isinstance(solver, BlockFactor):
            return solver.solve(b)
        try:
            return A.apply(solver.solve, b)
        except SolverError:
            if not self._iterating:
                raise
        self._iterating = False
        self._use(self._factor())
        return self.solve(b)

    def close(self) -> None:
        """Free A and its solver."""
        self._cleanup.close()
        self._A = self._solver = None

    def _factor(self) -> Options:
        matrices, ranks = self._matrices, self._matrices.comm.size
        direct = cholesky if self._symmetric else lu
        ordering = "nd"
        if matrices.full_K.thinning > THINNED and PETSc.Sys.hasExternalPackage("metis"):
            ordering = "metisnd"
        repeats = matrices.dimension < 3 and ranks > 1 and matrices.size <= REPEATED_FACTOR
        if repeats and not self._options:
            own = {f"redundant_{key}": value for key, value in direct(1, ordering).items()}
            return own | {"pc_type": "redundant"}
        small = matrices.dimension < 3 and matrices.size <= SMALL_FACTOR
        return direct(ranks, ordering if small else None)

    def _use(self, defaults: Options) -> None:
        """Make A and its solver, after freeing those before them."""
        self.close()
        self._A = Operator.sum(self._terms, self._cleanup)
        matrix = self._A.matrix
        if self._iterating:  # half the entries: products are bound by the memory's speed
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix.convert(PETSc.Mat.Type.SBAIJ)
        solver = LinearSolver(matrix, defaults, self._options, self._symmetric)
        self._solver = self._cleanup.enter_context(solver)

    def _use_blocks(self) -> bool:
        """Make A and a `BlockFactor`, if that suits. Tell whether it did."""
        cells = self._matrices.K.cells
        if cells is None or not LEAST_BLOCKED <= self._matrices.size <= SMALL_FACTOR:
            return False
        self.close()
        self._A = Operator.sum(self._terms, self._cleanup)
        matrix = sparse.csr_array(self._A.matrix.getValuesCSR()[::-1], self._A.matrix.size)
        with suppress(np.linalg.LinAlgError):
            self._solver = BlockFactor(matrix, dissected(cells, matrix))
        return self._solver is not None

    def _present(self) -> tuple[Operator, LinearSolver | BlockFactor]:
        if self._A is None or self._solver is None:
            raise RuntimeError("no shift has been set")
        return self._A, self._solver
