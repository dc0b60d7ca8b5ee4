"""Choose the linear solver for a shifted matrix: a factor, or conjugate gradients while they pay.

Near a wave's frequency the shift makes the matrix well conditioned, and in 3D a few dozen cheap
iterations then beat a factor in time and memory. A stiff structure needs thousands. So we iterate,
and factorise as soon as one solve passes the number of iterations at which the two break even.
"""

from typing import Any

import numpy as np

from tmu_fem.evolution.operator import Operator
from tmu_fem.evolution.system import Matrices
from tmu_fem.linear_solver import LinearSolver, Options, SolverError, cholesky

SMALL_FACTOR = 400_000  # unknowns in 2D up to which PETSc's quick solves beat MUMPS's factoring
REPEATED_FACTOR = 100_000  # and up to which they beat MUMPS's on several ranks, each doing all

# In iterations, for b unknowns in a cross-section: a solve with the factor costs this times √b,
# and its share of the factoring, spread over some 150 solves, this times b^1.5.
SOLVE_WORK, FACTOR_WORK = 0.6, 1e-4
FAVOUR = 2  # for iterating, which needs less memory and gains more from ranks
ITERATIVE = {"pc_type": "jacobi", "ksp_norm_type": "natural", "ksp_rtol": 1e-5}  # until `require`
FEWEST_ITERATIONS = 30  # that a solve needs: with fewer allowed it is not worth a try


class Inverse:
    """Solves with A, whose entries may change. The user's `options` decide, if there are any."""

    def __init__(self, A: Operator, matrices: Matrices, options: Options | None) -> None:
        self._A, self._matrices, self._options = A, matrices, options
        self._solver: LinearSolver | None = None
        self._iterating, self._rtol = False, 1.0

    def renew(self) -> None:
        """Take note that A has changed."""
        b = self._matrices.section
        most = int(FAVOUR * (SOLVE_WORK * np.sqrt(b) + FACTOR_WORK * b**1.5))
        worth_a_try = self._matrices.dimension == 3 and most >= FEWEST_ITERATIONS
        if worth_a_try and not self._options and not self._iterating:
            self._use(ITERATIVE | {"ksp_max_it": most})
            self._iterating = True
        elif self._solver is None:
            self._use(self._factor())

    def require(self, rtol: float) -> None:
        """Solve to `rtol` or better from now on."""
        self._rtol = min(self._rtol, rtol)
        self._present().require(self._rtol)

    def solve(self, b: Any, x: Any) -> None:
        """Solve A x = b, for PETSc vectors."""
        try:
            self._present().solve(b, x)
        except SolverError:
            if not self._iterating:
                raise
            self._use(self._factor())
            self._iterating = False
            self._present().solve(b, x)

    def _factor(self) -> Options:
        matrices, ranks = self._matrices, self._matrices.comm.size
        repeats = matrices.dimension < 3 and ranks > 1 and matrices.size <= REPEATED_FACTOR
        if repeats and not self._options:
            own = {f"redundant_{key}": value for key, value in cholesky(1, "nd").items()}
            return own | {"pc_type": "redundant"}
        small = matrices.dimension < 3 and matrices.size <= SMALL_FACTOR
        return cholesky(ranks, "nd" if small else None)

    def _use(self, defaults: Options) -> None:
        if self._solver is not None:
            self._solver.close()
        solver = LinearSolver(self._A.matrix, defaults, self._options)
        if self._options:  # only then may it have options to complain of, and it is the only one
            self._A.cleanup.enter_context(solver)
        else:
            self._A.cleanup.callback(solver.close)
        self._solver = solver

    def _present(self) -> LinearSolver:
        if self._solver is None:
            raise RuntimeError("no shift has been set")
        return self._solver
