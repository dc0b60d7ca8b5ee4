"""Time steppers for M ü + C u̇ + K u = b s(t) from rest, each as fast as we can make it.

Each returns the displacement and the velocity at `FRAMES` equally spaced times, the last being T.
"""

import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import legendre
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import eigsh, splu

from tmu_fem import WaveProblem
from tmu_fem.algebra.linear_solver import LinearSolver, cholesky
from tmu_fem.runtime.checks import Array

FRAMES = 10


class System:
    """The matrices and the load on the free dofs, without the entries that are round-off."""

    def __init__(self, problem: WaveProblem, lumped: bool = False) -> None:
        u, v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
        (source,) = problem.sources
        load = source.shape if isinstance(source.shape, ufl.Form) else source.shape * v * ufl.dx
        b = fem.assemble_vector(fem.form(load)).array
        held = [dof for bc in problem.bcs for dof in bc.dof_indices()[0]]
        self.free = np.setdiff1d(np.arange(b.size), held)
        self.b, self.signal, self.T = b[self.free], source.signal, problem.T
        self.K = self._matrix(problem.stiffness or ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        mass = problem.mass or u * v * ufl.dx
        if lumped:
            ones = fem.Function(problem.V)
            ones.x.array[:] = 1
            sums = fem.assemble_vector(fem.form(ufl.action(mass, ones))).array
            self.M = sparse.diags_array(sums[self.free], format="csr")
        else:
            self.M = self._matrix(mass)
        forms = [term for term in problem.damping if isinstance(term, ufl.Form)]
        self.C = self._matrix(sum(forms)) if forms else None

    def _matrix(self, form: ufl.Form) -> sparse.csr_array:
        A = sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy(), copy=True)
        A.data[np.abs(A.data) < 1e-13 * np.repeat(A.diagonal(), np.diff(A.indptr))] = 0
        A.eliminate_zeros()
        return A[self.free][:, self.free]

    def stable_steps(self) -> int:
        """Return the fewest steps with which `leapfrog` is stable."""
        scale = sparse.diags_array(self.M.diagonal() ** -0.5)
        top = eigsh(scale @ self.K @ scale, 1, tol=1e-3, return_eigenvectors=False)[0]
        return int(1.001 * self.T * np.sqrt(top / 12)) + 1


def _petsc(A: sparse.csr_array) -> PETSc.Mat:
    A = A.sorted_indices()
    indices = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(A.shape, csr=(*indices, A.data), comm=PETSc.COMM_SELF)


def newmark(system: System, steps: int, ordering: str | None = "nd") -> Array:
    """β = 1/4, as (M + τ²K/4) δ²u = τ² (mean f − K u): one solve and one product a step."""
    tau, frames = system.T / steps, []
    s = np.convolve(system.signal(tau * np.arange(-1, steps + 2)), [0.25, 0.5, 0.25], "valid")
    matrix, C = system.M / tau**2 + system.K / 4, None
    if system.C is not None:
        matrix, C = matrix + system.C / (2 * tau), _petsc(-system.C / tau)
    K, A = _petsc(-system.K), _petsc(matrix)
    u, step, change, r, b = (K.createVecRight() for _ in range(5))
    b.array[:] = system.b
    with LinearSolver(A, cholesky(1, ordering)) as solver:
        for n in range(steps + 1):
            K.mult(u, r)
            r.axpy(s[n], b)
            if C:
                C.multAdd(step, r, r)
            solver.ksp.solve(r, change)
            if n and n % (steps // FRAMES) == 0:
                frames.append([u.array.copy(), (step.array + change.array / 2) / tau])
            step.axpy(1.0, change)
            u.axpy(1.0, step)
    return np.array(frames)


def leapfrog(system: System, steps: int) -> Array:
    """Of fourth order, by the modified equation δ²u = τ²ü + τ⁴u⁗/12. The mass is diagonal.

    A step is two products and two sums, and the load while it lasts.
    """
    tau, frames = system.T / steps, []
    inverse = tau**2 / system.M.diagonal()
    A = _petsc(sparse.diags_array(-inverse) @ system.K)
    early, s, late = (system.signal(tau * (np.arange(steps + 1) + k)) for k in (-1, 0, 1))
    u, step, a, change, b = (A.createVecRight() for _ in range(5))
    b.array[:] = inverse * system.b
    for n in range(steps + 1):
        loaded = abs(s[n]) + abs(early[n]) > 1e-14
        A.mult(u, a)
        if loaded:
            a.axpy(s[n], b)
        A.mult(a, change)
        if loaded:
            change.axpy(early[n] - 2 * s[n] + late[n], b)
        if n and n % (steps // FRAMES) == 0:
            mean = step + a / 2 + change / 24
            jerk = (A * mean).array + (late[n] - early[n]) / 2 * b.array
            frames.append([u.array.copy(), (mean.array - jerk / 6) / tau])
        step.maxpy([1.0, 1 / 12] if n else [1 / 2, 1 / 24], [a, change])
        u.axpy(1.0, step)
    return np.array(frames)


def gauss_legendre(system: System, steps: int, stages: int) -> Array:
    """The Butcher matrix is diagonalised, leaving one solve with M + (τλ)²K per conjugate pair.

    PETSc is real here, so SuperLU does those, in its symmetric mode.
    """
    tau, frames = system.T / steps, []
    x, weights = legendre.leggauss(stages)
    integrals = legendre.legval(x, legendre.legint(np.eye(stages), lbnd=-1)).T / 2
    values, vectors = np.linalg.eig(integrals @ np.linalg.inv(legendre.legvander(x, stages - 1)))
    inverse, modes = np.linalg.inv(vectors), []
    for value, row, weight in zip(values, inverse, weights / 2 @ vectors, strict=True):
        if value.imag > -1e-12:
            paired = value.imag > 1e-12
            value, row, weight = (z if paired else z.real for z in (value, row, weight))
            A = (system.M + (tau * value) ** 2 * system.K).tocsc()
            lu = splu(A, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            modes.append((value, row, (1 + paired) * weight, lu))
    u, v = np.zeros((2, system.b.size))
    for n in range(steps):
        s, Ku, Kv = system.signal(tau * (n + (x + 1) / 2)), system.K @ u, system.K @ v
        u += tau * v
        for value, row, weight, lu in modes:
            k = weight * tau * lu.solve(row @ s * system.b - row.sum() * (Ku + tau * value * Kv))
            u += (tau * value * k).real
            v += k.real
        if (n + 1) % (steps // FRAMES) == 0:
            frames.append([u.copy(), v.copy()])
    return np.array(frames)
