"""Assemble with DOLFINx and solve with PETSc, to round-off on any mesh.

The matrix has a condition number of 1/h², so one solve loses up to half the digits. The
residual in the form (C − u_h')w' + ω(S − ωu_h)w does not, so we iterate on it: conjugate
gradients, with the PETSc solve as the preconditioner. Two steps are the rule.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc

from tmu_fem import checks, parallel
from tmu_fem.checks import Array
from tmu_fem.linear_solver import LinearSolver, Options, cholesky
from tmu_fem.ode.distributed import own_moments, own_nodes
from tmu_fem.ode.forms import MomentForm, bilinear_form
from tmu_fem.ode.mesh import create_time_mesh
from tmu_fem.ode.solution import OdeSolution
from tmu_fem.volterra import legendre
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.panels import Panels

_MAX_STEPS = 200


def solve_on(
    nodes: Array,
    duhamel: Duhamel,
    u0: float,
    degree: int,
    comm: MPI.Intracomm,
    options: Options | None,
) -> OdeSolution:
    """Return the H¹_μ projection of the exact solution onto the given mesh."""
    omega, own = float(duhamel.omega[0]), own_nodes(nodes, comm)
    moments = own_moments(duhamel, nodes, degree, comm)
    system = _System(nodes, omega, degree, comm)

    # A function travels as its Legendre series u' + iu, exact on the smallest cell.
    u = np.zeros((degree + 1, own.size - 1), complex)
    u[0] = 1j * u0
    system.iterate(u, np.ascontiguousarray(moments.series[..., 0]), options)

    z = system.weighted(u)
    errors = parallel.gather(comm, moments.distance(own, z[..., None])[:, 0])
    norm = np.sqrt(system.inner(z, z))
    u = parallel.gather(comm, u, axis=1)
    values, slopes = Panels(nodes, u.imag.copy()), Panels(nodes, u.real[:-1].copy())
    system.function.x.array[:] += u0
    return OdeSolution(system.function, values, slopes, np.sqrt(errors), float(norm))


class _System:
    def __init__(self, nodes: Array, omega: float, degree: int, comm: MPI.Intracomm) -> None:
        self._nodes, self._omega, self._comm = nodes, omega, comm
        self._widths = np.diff(own_nodes(nodes, comm))
        V = fem.functionspace(create_time_mesh(nodes, comm), ("Lagrange", degree))
        self.function = fem.Function(V, name="u")
        self._dofs = V.dofmap.list[: self._widths.size]
        first = parallel.share(nodes.size - 1, comm).start == 0
        self._fixed = np.array(self._dofs[:1, 0] if first else [], np.int32)
        self._load = MomentForm(V, omega)
        self._residual = fem.form(self._load.form)
        points = (legendre.gauss(degree + 1).points[:, None] + 1) / 2
        self._to_series = legendre.fit(V.element.basix_element.tabulate(0, points)[0, :, :, 0])

    def weighted(self, u: Array) -> Array:
        """Turn u' + iu into u' + iωu."""
        z = u.copy()
        z.imag *= self._omega
        return z

    def inner(self, y: Array, z: Array) -> float:
        """Return the H¹_μ product of two functions given as u' + iωu."""
        products = np.einsum("nk,nk->nk", y.view(float), z.view(float))
        means = 1 / (2 * np.arange(len(y)) + 1) @ products
        return self._comm.allreduce(float((means[::2] + means[1::2]) @ self._widths))

    def iterate(self, u: Array, target: Array, options: Options | None) -> None:
        """Move `u` and `function` to where u' + iωu is closest to `target`."""
        V = self.function.function_space
        b, x = fem.Function(V).x, fem.Function(V).x
        defect = target - self.weighted(u)
        size = np.sqrt(max(self.inner(target, target), self.inner(defect, defect)))
        if not np.isfinite(size):
            raise ValueError("the solution overflows double precision; rescale the problem")
        matrix = self._matrix()
        try:
            with LinearSolver(matrix, cholesky(self._comm.size, "natural"), options) as solver:
                last, before = None, 0.0
                for _ in range(_MAX_STEPS):
                    self._load.set(defect)
                    b.array[:] = 0.0
                    fem.assemble_vector(b.array, self._residual)
                    b.scatter_reverse(la.InsertMode.add)
                    b.array[self._fixed] = 0.0
                    solver.solve(b.petsc_vec, x.petsc_vec)
                    x.array[self._fixed] = 0.0
                    x.scatter_forward()

                    nodal, step = x.array.copy(), self._series(x.array)
                    if last is not None:
                        beta = self.inner(self.weighted(step), self.weighted(last[1])) / last[2]
                        nodal -= beta * last[0]
                        step = self._series(nodal)  # anew: a difference of series leaves the space
                    z = self.weighted(step)
                    square = self.inner(z, z)
                    alpha = self.inner(defect, z) / square if square > 1e-290 else 1.0
                    self.function.x.array[:] += alpha * nodal
                    u += alpha * step
                    defect -= alpha * z

                    change = abs(alpha) * np.sqrt(square)
                    if change <= 1e-15 * size or change**2 <= 1e-17 * size * before:
                        return
                    last, before = (nodal, step, square), change
        finally:
            matrix.destroy()
        checks.warn(
            f"the linear solve still changed the solution by {change / size:.1e} of its norm after "
            f"{_MAX_STEPS} corrections; sol.error includes what is left"
        )

    def _matrix(self) -> "petsc.PETSc.Mat":
        V = self.function.function_space
        bc = fem.dirichletbc(0.0, self._fixed, V)
        matrix = petsc.assemble_matrix(fem.form(bilinear_form(V, self._omega**2)), bcs=[bc])
        matrix.assemble()
        if (np.diff(self._nodes) < 1e-11 * (self._nodes[1:] - self._nodes[0])).any():
            # Next to so small a cell a pivot is mostly rounding. Keep it positive.
            diagonal = matrix.getDiagonal()
            tiny = self._widths < 1e-11 * (own_nodes(self._nodes, self._comm)[1:] - self._nodes[0])
            dofs = np.unique(self._dofs[tiny])
            diagonal.array[dofs[dofs < diagonal.local_size]] *= 1 + 1e-14
            matrix.setDiagonal(diagonal)
            diagonal.destroy()
        return matrix

    def _series(self, nodal: Array) -> Array:
        """Return the series of u' + iu. Differences come first, so that no digit is lost."""
        values = nodal[self._dofs.T]
        varying = self._to_series @ (values - values[0])
        series = np.empty(varying.shape, complex)
        series.real = legendre.differentiation(len(values)) @ varying * (2 / self._widths)
        varying[0] += values[0]
        series.imag = varying
        return series
