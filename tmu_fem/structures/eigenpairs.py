"""The lowest solutions of K x = μ M x, by the block Davidson method, and counted by inertia.

Products with K come from `Matrices.force`, and the factor of K + σM is only a preconditioner. So a
thin member keeps the digits that rounding K's entries costs an eigensolver on the matrices.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.equilibrium import NEGATIVE, RIGID, least_shifted
from tmu_fem.evolution.inverse import Inverse
from tmu_fem.evolution.system import NOT_SEMI_DEFINITE, Matrices
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.runtime.progress import Progress

MOST_MODES, MOST_ENTRIES = 1000, 5e7  # and modes × unknowns: the basis then takes about 4 GB
ACCURACY = 1e-8  # of a residual, in the norm of the preconditioner; an eigenvalue has its square
NOISE = 1e4 * EPS  # of the rounding of K: the squared residual that rounding a mode may leave
SPARE, ROOM, KEPT = 4, 4, 2  # vectors more in a block; blocks in the basis, and after a restart
SPREAD = 1e-6  # of the highest eigenvalue wanted: the small problem's shift, which serves both ends
CLEANINGS = 4  # of a new vector: two are enough, unless only its rounding is new
SLOW, MOST_ROUNDS = 12, 300  # rounds after which a nearer shift is worth a factor; and in all
DOUBT = 10  # times the rounding of K: how far off a count by inertia may be
TIE = 1e-7  # eigenvalues within this share of each other are one, repeated
MOST_SEARCHES = 5  # for modes that the count shows to be missing
FACTOR = {"ksp_type": "preonly"}  # not to iterate in 3D: the count needs a factor's memory anyway
MUMPS = {13: 1, 14: 100}  # ScaLAPACK would hide pivots; percent of room for those that are delayed


def most_modes(matrices: Matrices) -> int:
    """Return how many can be asked for."""
    return min(matrices.size, MOST_MODES, max(int(MOST_ENTRIES / matrices.size), 1))


def lowest(matrices: Matrices, count: int, progress: Progress) -> tuple[Array, Array]:
    """Return the eigenvalues, and M-orthonormal rows on the free entries. Collective."""
    with ExitStack() as cleanup:
        progress(f"factorising {matrices.size:,} unknowns")
        search = Davidson(matrices, progress, cleanup)
        mu = search.converge(count)
        if mu[-1] > RIGID * search.rounding and not search.is_complete:
            progress("counting the modes")
            if not _confirmed(search, matrices, mu[-1], count):
                checks.warn("a count by inertia could not confirm that no mode is missing")
        return search.pairs(count)


def _confirmed(search: "Davidson", matrices: Matrices, last: float, count: int) -> bool:
    """Count the eigenvalues below the `last`, and search until all are found.

    Where the rounding of K blurs that count, go safely past the last, and find those modes too.
    """
    doubt = DOUBT * search.rounding
    limit = last * (1 - 2 * TIE) if doubt < TIE * last else last + doubt
    below = count_below(matrices, limit)
    if below is None or below > max(count, most_modes(matrices)):
        return False
    for _ in range(MOST_SEARCHES):
        if below > count or search.mu[:below].max(initial=0.0) > limit + doubt:
            search.converge(max(below, count))
        if search.mu[:below].max(initial=0.0) <= limit + doubt:
            return True
    return False


def count_below(matrices: Matrices, limit: float) -> int | None:
    """Count eigenvalues by Sylvester's law, or return None if MUMPS cannot. Collective."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return None
    with ExitStack() as cleanup:
        A = Operator.sum([(1.0, matrices.K), (-limit, matrices.M)], cleanup).matrix
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        A.setOption(PETSc.Mat.Option.SPD, False)  # so that MUMPS pivots
        pc = PETSc.PC().create(A.comm)
        cleanup.callback(pc.destroy)
        pc.setOperators(A)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        cleanup.callback(factor.destroy)
        for control, value in MUMPS.items():
            factor.setMumpsIcntl(control, value)
        pc.setUp()
        return None if factor.getMumpsInfog(1) < 0 else int(factor.getMumpsInfog(12))


class Davidson:
    """An M-orthonormal basis that grows by its Ritz modes' residuals. All is collective.

    Attributes:
        mu: the Ritz values, which are upper bounds of the eigenvalues.
        rounding: how far the rounding of K's entries may move an eigenvalue.
    """

    def __init__(self, matrices: Matrices, progress: Progress, cleanup: ExitStack) -> None:
        self._matrices, self._progress = matrices, progress
        self._of_factor = cleanup.enter_context(ExitStack())
        self._options = FACTOR if matrices.dimension == 3 else None
        solver = least_shifted(matrices, self._options, self._of_factor)
        self._solve, self._shift, self.rounding = solver.solve, solver.shift, solver.rounding
        self._basis = self._forces = np.empty((0, int(matrices.free.sum())))
        self._random = np.random.default_rng(matrices.comm.rank)
        self._size, self.mu = 0, np.empty(0)

    @property
    def is_complete(self) -> bool:
        return self._size == self._matrices.size

    def converge(self, count: int) -> Array:
        """Return the lowest eigenvalues. Each call starts from more random vectors."""
        matrices, block = self._matrices, count + SPARE
        self._restart(KEPT * block, min(ROOM * block, matrices.size))
        for _ in range(min(block, len(self._basis) - self._size)):
            self._add(self._solve(matrices.M @ self._random.normal(size=self._basis.shape[1])))
        rough = everything = np.arange(count)
        of_lowest = partial(_pairs_by_inverse, count=count, least_shift=self._shift)
        for rounds in range(1, MOST_ROUNDS):
            if self.is_complete:
                self._finish()
                break
            self._diagonalise(of_lowest)
            if rounds == SLOW and (more := self._below_shift(count)) > count:
                return self.converge(more)[:count]
            if rounds % SLOW == 0:
                self._move_shift(count)
            corrections = self._corrections(rough)
            if not corrections and rough.size < count:  # a late mode may have moved the others up
                corrections = self._corrections(everything)
            if not corrections:
                break
            rough = np.array(list(corrections))
            self._progress(f"{count - rough.size} of {count} modes")
            if matrices.size > len(self._basis) < self._size + block:
                self._restart(KEPT * block, len(self._basis))
            for correction in corrections.values():
                self._add(correction)
        else:
            self._diagonalise(of_lowest)
            checks.warn(f"{rough.size} of the modes did not converge; they may be too high")
        return self.mu[:count]

    def pairs(self, count: int) -> tuple[Array, Array]:
        """Return the lowest, each eigenvalue from the strains of its own mode."""
        matrices, modes = self._matrices, self._turn[:count] @ self._basis[: self._size]
        mu = np.array([matrices.dot(x, self._force(x)) for x in modes])
        if mu.min() < -NEGATIVE * self.rounding:
            raise ValueError(NOT_SEMI_DEFINITE)
        mu[mu <= RIGID * self.rounding] = 0.0
        order = np.argsort(mu, kind="stable")
        return mu[order], modes[order]

    def _corrections(self, indices: Array) -> dict[int, Array]:
        """Return the preconditioned residuals of those Ritz modes that have not converged."""
        matrices, turn, found = self._matrices, self._turn[indices], {}
        modes, forces = turn @ self._basis[: self._size], turn @ self._forces[: self._size]
        for k, mode, force in zip(indices.tolist(), modes, forces, strict=True):
            residual = force - self.mu[k] * (matrices.M @ mode)
            correction = self._solve(residual)
            allowed = ACCURACY**2 * abs(self.mu[k]) + NOISE * self.rounding
            if abs(matrices.dot(correction, residual)) > allowed:
                found[k] = correction
        return found

    def _add(self, x: Array) -> None:
        """Add what is new in x, if there is room."""
        matrices, basis = self._matrices, self._basis[: self._size]
        if self._size == len(self._basis):
            return
        x = x / (matrices.largest(np.abs(x)) or 1.0)
        for _ in range(CLEANINGS):
            momentum = matrices.M @ x
            along, square = matrices.dot(basis, momentum), float(matrices.dot(x, momentum))
            x = x - along @ basis
            if along @ along < square / 2:
                self._basis[self._size] = x / np.sqrt(square - along @ along)
                self._forces[self._size] = self._force(self._basis[self._size])
                self._size += 1
                return

    def _finish(self) -> None:
        """Solve in a basis of all unknowns, whose eigenvalues may span any number of digits."""
        self._diagonalise(_pairs)
        self._restart(self._size, self._size)  # which sorts the vectors by their stiffness
        self._forces[:] = [self._force(x) for x in self._basis]
        self._diagonalise(partial(_pairs_by_jacobi, shift=self._shift))

    def _diagonalise(self, method: Callable[[Array], tuple[Array, Array]]) -> None:
        """Find the Ritz modes. One rank's serve all: another's could differ in sign."""
        comm, size = self._matrices.comm, self._size
        H = self._matrices.dot(self._basis[:size], self._forces[:size].T)
        with parallel.together(comm):
            pairs = None if comm.rank else method((H + H.T) / 2)
        self.mu, self._turn = comm.bcast(pairs)

    def _restart(self, kept: int, room: int) -> None:
        """Keep the lowest Ritz modes, in a basis with `room` for so many vectors."""
        turn = self._turn[:kept] if self._size else np.empty((0, 0))
        basis, forces = turn @ self._basis[: self._size], turn @ self._forces[: self._size]
        if room != len(self._basis):
            self._basis, self._forces = np.empty((2, room, basis.shape[1]))
        self._size = len(turn)
        self._basis[: self._size], self._forces[: self._size] = basis, forces

    def _below_shift(self, count: int) -> int:
        """Count the modes below σ if the wanted ones are too: the factor cannot tell them apart."""
        if self.mu[count - 1] > self._shift:
            return 0
        return min(count_below(self._matrices, self._shift) or 0, most_modes(self._matrices))

    def _move_shift(self, count: int) -> None:
        """Factorise just below the modes if they crowd far above zero, as on an elastic bed."""
        matrices, first = self._matrices, self.mu[0]
        below = first - max(self.mu[count : count + SPARE].max() - first, self._shift)
        if below > first / 2 and count_below(matrices, below + self._shift / 2) == 0:
            self._of_factor.close()
            inverse = Inverse(matrices, self._options, self._of_factor)
            inverse.renew([(1.0, matrices.K), (-below, matrices.M)])
            self._solve = inverse.solve

    def _force(self, x: Array) -> Array:
        return self._matrices.force(self._matrices.padded(x))[self._matrices.free]


def _pairs(H: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues, and orthonormal rows."""
    values, vectors = linalg.eigh(H, driver="evd")
    return values, vectors.T


def _pairs_by_jacobi(H: Array, shift: float) -> tuple[Array, Array]:
    """The same, with all digits of each if H is graded."""
    root, failed = linalg.lapack.dpotrf(H + shift * np.eye(len(H)))
    if failed:
        raise ValueError(NOT_SEMI_DEFINITE)
    # Relative accuracy for scaled columns, and only the right singular vectors.
    _, _, vectors, _, _, failed = linalg.lapack.dgejsv(root, joba=0, jobu=3, jobv=0)
    if failed:
        raise RuntimeError("Jacobi's method did not converge on the modes")
    rows = vectors.T[::-1]
    return np.einsum("ij,ij->i", rows @ H, rows), rows


def _pairs_by_inverse(H: Array, count: int, least_shift: float) -> tuple[Array, Array]:
    """The same, and quicker, with most digits of the lowest `count`."""
    shift = max(SPREAD * linalg.eigvalsh(H)[:count].max(), least_shift)
    identity = np.eye(len(H))
    try:
        vectors = linalg.eigh(identity, H + shift * identity)[1][:, ::-1]
    except linalg.LinAlgError:
        raise ValueError(NOT_SEMI_DEFINITE) from None
    rows = linalg.qr(vectors)[0].T
    return np.einsum("ij,ij->i", rows @ H, rows), rows
