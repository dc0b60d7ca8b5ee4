"""The second-order Krylov space of a system whose damping couples its modes.

A state (u, u̇) moves by a generator G. Arnoldi's process on (s − G)⁻¹, in the energy product,
costs one solve with s²M + sC + K a step. Both halves of every state lie in one basis Q, and only
their coordinates are kept (two-level orthogonal Arnoldi). Q is orthonormal in K + σM, as that of
`Lanczos` is. The states only choose its directions: the system is then projected on Q itself.
"""

from collections import deque
from contextlib import ExitStack
from functools import partial

import numpy as np
from scipy import linalg

from tmu_fem.algebra.basis import BLOCK, Basis
from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.krylov.lanczos import CLEANINGS, LEAST, NEGATIVE, NOTHING
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import NOT_SEMI_DEFINITE, Matrices, System, Term
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.kept import Kept

LEAST_MASS = 1e-14  # of 1/σ: added to QᵀMQ in the states' product, which so stays definite
CLEAN = 0.9  # of its length: a vector that keeps less passes on the errors of the others, enlarged
SPLIT_EVERY = 8  # steps: once between any two comparisons
ROOM = 1.25  # the factor by which the small matrices grow when they are full


class Pencil:
    """s²M + s(αM + βK + C) + K = (1 + sβ)(K + σM + drag × C), with C on the free entries."""

    def __init__(
        self, matrices: Matrices, damping: Damping, C: Operator, cleanup: ExitStack
    ) -> None:
        self.matrices, self.C = matrices, C.restricted(matrices.free, cleanup)
        self.alpha, self.beta, self._damping = damping.alpha, damping.beta, damping

    def __call__(self, frequency: float, cleanup: ExitStack) -> Operator:
        """Return the `Losses` of a `ShiftedSolver` with the shift `frequency`²."""
        return _Loss(self, self.drag(frequency**2), cleanup)

    def resistance(self, x: Array, accurately: bool) -> Array:
        """Return C x."""
        return self._damping.resistance(self.matrices.padded(x), accurately)[self.matrices.free]

    def s(self, shift: float) -> float:
        half = (self.alpha - self.beta * shift) / 2
        larger = float(np.hypot(half, np.sqrt(shift))) + abs(half)
        return shift / larger if half > 0 else larger

    def drag(self, shift: float) -> float:
        return 1 / (1 / self.s(shift) + self.beta)


class _Loss(Operator):
    """drag × C. A solver that corrects its solves takes its products, so they are accurate."""

    def __init__(self, pencil: Pencil, drag: float, cleanup: ExitStack) -> None:
        super().__init__(pencil.C.matrix * drag, cleanup)
        self._pencil, self._drag = pencil, drag

    def __matmul__(self, x: Array) -> Array:
        return self._drag * self._pencil.resistance(x, accurately=True)


class Arnoldi:
    """A `Process` that is fully orthogonalised, and drops what is far below `drift`."""

    def __init__(
        self,
        pencil: Pencil,
        solver: ShiftedSolver,
        terms: list[Term],
        drift: float,
        nothing: float = NOTHING,
    ) -> None:
        self._pencil, self._matrices, self._solver = pencil, pencil.matrices, solver
        self._s, self._nothing = pencil.s(solver.shift), max(nothing * drift, LEAST)
        self.basis = Basis(int(self._matrices.free.sum()))
        # A candidate is a load, or the index of the state that it comes from.
        self._queue = deque[Term | int](t for t in terms if self._matrices.largest(abs(t.vector)))
        self.width = len(self._queue)
        self._kicks: list[Array] = []  # the coordinates of the velocities that loads start
        self._vectors = np.reshape([term.vector for term in terms], (len(terms), self.basis.length))
        self._products = np.zeros((0, len(self._vectors)))  # Qᵀ × those
        self._projected = np.zeros((3, 0, 0))  # QᵀMQ, QᵀCQ, and the Cholesky factor L of QᵀMQ
        self._states, self._count = np.zeros((2, 0, 0)), 0  # (u or Lᵀu̇, states, coordinates)

    @property
    def exhausted(self) -> bool:
        return not self._queue or self.basis.size == self._matrices.size

    @property
    def damping(self) -> Array:
        return self._projected[1, : self.basis.size, : self.basis.size]

    def eigenpairs(self, size: int) -> tuple[Array, Array]:
        values, vectors = linalg.eigh(self._projected[0, :size, :size], driver="evd")
        return values[::-1], np.ascontiguousarray(vectors[:, ::-1])

    def loads(self, vectors: Array) -> Array:
        return self._products[: len(vectors)].T @ vectors

    def step(self) -> None:
        """Add the next state. The basis grows unless it holds that already."""
        candidate = self._queue.popleft()
        state = self._seed(candidate) if isinstance(candidate, Term) else self._next(candidate)
        # One rank's coordinates serve all: another's could differ in the last bit.
        comm = self._matrices.comm
        new = comm.bcast(None if comm.rank else self._orthonormalised(state))
        if new is not None:
            self._states = _with_room(self._states, (2, self._count + 1, self.basis.size))
            self._states[:, self._count, : self.basis.size] = new
            self._queue.append(self._count)
            self._count += 1
            if self._count % SPLIT_EVERY == 0 and self._kicks:
                self._split_roughest()

    @property
    def _root(self) -> Array:
        return self._projected[2, : self.basis.size, : self.basis.size]

    def _seed(self, term: Term) -> Array:
        """Start from the response to b exp(st); for a load that kicks, from the velocity M⁻¹b."""
        b = term.vector / self._matrices.largest(np.abs(term.vector))
        if not term.forcing.kicks:
            return np.outer([1.0, self._s], self._coordinates(self._solver.solve(b)))
        self._kicks.append(self._coordinates(self._matrices.solve_mass(b)))
        return np.outer([0.0, 1.0], self._kicks[-1])

    def _split_roughest(self) -> None:
        """Add the part of the kicks' roughest remainder on which C does not act.

        One vector stands for all the fast modes that the solves have not reached. A lossy region
        would stop all of it at once, and no comparison would miss what rings on outside.
        """
        rough = np.zeros(self.basis.size)
        for kick in self._kicks:
            rough[: kick.size] += kick / (linalg.norm(kick) or 1.0)
        rough = linalg.cho_solve((self._root, True), rough, check_finite=False)
        if not self.exhausted:
            self._coordinates(self.basis.combine(rough) * (self._pencil.C.diagonal() == 0))

    def _next(self, index: int) -> Array:
        """Return (s − G)⁻¹ × a state. The solver's own matrix stands in for the βK of damping."""
        s, beta, old = self._s, self._pencil.beta, self._states[:, index, : self.basis.size]
        velocity = linalg.solve_triangular(self._root.T, old[1], check_finite=False)
        u, v = self.basis.combine(np.array([old[0], velocity]))
        load = self._matrices.M @ (v + self._solver.shift / s * u)
        load += self._pencil.resistance(u, self._solver.corrected) / (1 + s * beta)
        solved = self._coordinates(self._solver.solve(load))
        before = np.pad(old[0], (0, solved.size - old.shape[1]))
        return np.array([solved + beta * before, s * solved - before]) / (1 + s * beta)

    def _coordinates(self, x: Array) -> Array:
        """Return those of x, after adding to the basis what it lacks of x."""
        coordinates, new = orthogonalised(
            x, self.basis, self._matrices, self._solver, self._nothing
        )
        if new is not None:
            self._append(new)
        return coordinates

    def _append(self, q: Array) -> None:
        matrices, k = self._matrices, self.basis.size
        root = self._root
        self.basis.append(q)
        images = np.column_stack(
            [matrices.M @ q, self._pencil.resistance(q, self._solver.corrected)]
        )
        rows = parallel.total(matrices.comm, self.basis.products(images)).T
        self._projected = _with_room(self._projected, (3, k + 1, k + 1))
        self._projected[:2, k, : k + 1] = self._projected[:2, : k + 1, k] = rows
        row = linalg.solve_triangular(root, rows[0, :k], lower=True, check_finite=False)
        pivot = max(rows[0, k] - row @ row, 0.0) + LEAST_MASS / self._solver.shift
        self._projected[2, k, : k + 1] = np.append(row, np.sqrt(pivot))
        self._products = _with_room(self._products, (k + 1, len(self._vectors)))
        self._products[k] = matrices.dot(self._vectors, q)
        self._states = _with_room(self._states, (2, self._count, k + 1))

    def _orthonormalised(self, state: Array) -> Array | None:
        """Return what is new in a state, of unit energy, or None if there is nothing."""
        states = self._states[:, : self._count, : self.basis.size]
        new = np.array([state[0], state[1] @ self._root])
        new /= np.abs(new).max(initial=0.0) or 1.0
        length = whole = np.linalg.norm(new)
        for _ in range(CLEANINGS):
            new -= (states @ new[..., None]).sum(axis=0)[:, 0] @ states
            before, length = length, np.linalg.norm(new)
            if length <= self._nothing * whole:
                break
            if length > CLEAN * before:
                return new / length
        return None


def pencil_of(system: System, place: Kept) -> Pencil | None:
    """Return the pencil, if the damping has a matrix. Collective."""
    if (C := system.damping.matrix) is None:
        place.close()
        return None
    return place.get(system.damping, partial(Pencil, system.matrices, system.damping, C))


def orthogonalised(
    x: Array, basis: Basis, matrices: Matrices, solver: ShiftedSolver, nothing: float
) -> tuple[Array, Array | None]:
    """Return the coordinates of x, and the unit vector that the basis lacks for it, if any.

    The product is that of K + σM. A share `nothing` of x may be left out. Collective.
    """
    coordinates = np.zeros(basis.size)
    x = x / (scale := matrices.largest(np.abs(x)) or 1.0)
    image = solver.lossless(x)
    square = whole = float(matrices.dot(x, image))
    for _ in range(CLEANINGS):
        along = parallel.total(matrices.comm, basis.products(image))
        coordinates += along
        x -= basis.combine(along)
        image = solver.lossless(x)
        before, square = square, float(matrices.dot(x, image))
        if square < -NEGATIVE * abs(whole):
            raise ValueError(NOT_SEMI_DEFINITE)
        if square <= nothing**2 * whole:
            break
        if square > CLEAN**2 * before:
            return scale * np.append(coordinates, np.sqrt(square)), x / np.sqrt(square)
    return scale * coordinates, None


def _with_room(array: Array, shape: tuple[int, ...]) -> Array:
    """Return the array, padded with zeros if it is smaller than `shape`."""
    sizes = zip(array.shape, shape, strict=True)
    more = [0 if need <= have else int(ROOM * need) + BLOCK - have for have, need in sizes]
    return np.pad(array, [(0, extra) for extra in more]) if any(more) else array
