"""Assemble with DOLFINx and solve with PETSc, to round-off on any mesh.

The matrix has a condition number of 1/h², so one solve loses up to half the digits. The
residual in the form (C − u_h')w' + ω(S − ωu_h)w does not, so we iterate on it: conjugate
gradients, with the PETSc solve as the preconditioner. Two steps are the rule.

A function travels as the Legendre series of u' and of u on each cell, in one array of shape
(2, degree + 1, cells). Unlike nodal values, that is exact on the smallest cell.
"""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc

from tmu_fem.algebra.linear_solver import LinearSolver, Options, cholesky
from tmu_fem.ode.distributed import own_nodes
from tmu_fem.ode.forms import MomentForm, bilinear_form
from tmu_fem.ode.mesh import create_time_function, create_time_mesh
from tmu_fem.ode.solution import OdeSolution
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.on_demand import OnDemand
from tmu_fem.volterra import legendre
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.panels import Panels

_MAX_STEPS = 200  # enough for a weak preconditioner of the user's choice
_LEAST_NORM = 1e-135  # below it, the squares of errors at round-off underflow
_LEAST_SQUARE = 1e-290  # a step with a smaller one has no digits to find its length from
_ROUND_OFF = 1e-15  # of the norm: a correction that changes nothing
_NEXT_ROUND_OFF = 1e-17  # the same for a forecast of the next correction, with a margin
_TINY_CELL = 1e-11  # of its distance from t0: beside it, a pivot keeps only a few digits
_PIVOT_LIFT = 1e-14  # of the diagonal: more than the rounding of a pivot


def solve_on(
    nodes: Array,
    moments: Moments,
    omega: float,
    u0: float,
    comm: MPI.Intracomm,
    options: Options | None,
) -> OdeSolution:
    """Return the H¹_μ projection of the solution onto a mesh, from this rank's moments."""
    series, rest = moments.series, moments.rest
    defect = np.array([series[..., 0].real, series[..., 0].imag])
    del series, moments
    system = _System(nodes, omega, defect.shape[1] - 1, comm)
    u = system.solve(defect, u0, options)

    errors = parallel.gather(comm, rest[:, 0] + system.squares(defect))
    norm = float(np.sqrt(system.inner(u, u, system.factors**2)))
    slopes, values = parallel.gather(comm, u, axis=2)
    nodal = parallel.gather(comm, system.function.x.array[system.dofs])
    function = OnDemand(system.function, partial(create_time_function, nodes, nodal), comm)
    return OdeSolution(
        function, Panels(nodes, values), Panels(nodes, slopes[:-1]), np.sqrt(errors), norm
    )


class _System:
    def __init__(self, nodes: Array, omega: float, degree: int, comm: MPI.Intracomm) -> None:
        self._nodes, self._omega, self._comm = nodes, omega, comm
        self._widths = np.diff(own_nodes(nodes, comm))
        self._means = 1 / (2 * np.arange(degree + 1) + 1)
        self.factors = np.array([1.0, omega])  # from (u', u) to (u', ωu)
        V = fem.functionspace(create_time_mesh(nodes, comm), ("Lagrange", degree))
        self.function = fem.Function(V, name="u")
        self.dofs = V.dofmap.list[: self._widths.size]
        first = parallel.share(nodes.size - 1, comm).start == 0
        self._fixed = np.array(self.dofs[:1, 0] if first else [], np.int32)
        self._load = MomentForm(V, omega)
        self._residual = fem.form(self._load.form)
        points = (legendre.gauss(degree + 1).points[:, None] + 1) / 2
        self._to_series = legendre.fit(V.element.basix_element.tabulate(0, points)[0, :, :, 0])

    def inner(self, y: Array, z: Array, factors: Array) -> float:
        """Return the L² products of the two parts of y and z, added with the given factors."""
        products = np.einsum("ink,ink,k->in", y, z, self._widths)
        return float(self._comm.allreduce(factors @ products @ self._means))

    def squares(self, z: Array) -> Array:
        """Return ∫ |z|² on each cell."""
        return np.einsum("ink,ink,n->k", z, z, self._means) * self._widths

    def solve(self, defect: Array, u0: float, options: Options | None) -> Array:
        """Return the u for which (u', ωu) is closest to `defect`, and subtract that from it."""
        u = np.zeros(defect.shape)
        u[1, 0] = self.function.x.array[:] = u0
        defect[1, 0] -= self._omega * u0
        size = np.sqrt(self.inner(defect, defect, np.ones(2)) + self.inner(u, u, self.factors**2))
        underflows = size < _LEAST_NORM and self._comm.allreduce(int(defect.any()))
        if underflows or not np.isfinite(size):
            raise ValueError("the energy overflows or underflows; rescale the problem")
        matrix = self._matrix()
        try:
            with LinearSolver(matrix, cholesky(self._comm.size, "natural"), options) as solver:
                self._iterate(u, defect, size, solver.solve)
        finally:
            matrix.destroy()
        return u

    def _iterate(self, u: Array, defect: Array, size: float, solve: Callable[..., None]) -> None:
        V = self.function.function_space
        b, x = fem.Function(V).x, fem.Function(V).x
        own, step = slice(V.dofmap.index_map.size_local), np.empty(u.shape)
        direction, last, product, before = np.zeros(x.array.size), np.zeros(own.stop), np.inf, 0.0
        for _ in range(_MAX_STEPS):
            self._load.set(*defect)
            b.array[:] = 0.0
            fem.assemble_vector(b.array, self._residual)
            b.scatter_reverse(la.InsertMode.add)
            b.array[self._fixed] = 0.0
            solve(b.petsc_vec, x.petsc_vec)
            x.array[self._fixed] = 0.0
            x.scatter_forward()

            new, old = parallel.total(self._comm, [x.array[own] @ y for y in (b.array[own], last)])
            direction *= max((new - old) / product, 0.0)  # Polak and Ribière's rule
            direction += x.array
            last[:], product = b.array[own], new or np.inf

            self._series(direction, step)
            square = self.inner(step, step, self.factors**2)
            alpha = (
                self.inner(defect, step, self.factors) / square if square > _LEAST_SQUARE else 1.0
            )
            self.function.x.array[:] += alpha * direction
            step *= alpha
            u += step
            step[1] *= self._omega
            defect -= step

            change = abs(alpha) * np.sqrt(square)
            next_is_idle = change**2 <= _NEXT_ROUND_OFF * size * before
            if change <= _ROUND_OFF * size or next_is_idle:
                return
            before = change
        checks.warn(
            f"the linear solve still changed the solution by {change / size:.1e} of its norm after "
            f"{_MAX_STEPS} corrections; sol.error includes what is left"
        )

    def _matrix(self) -> "petsc.PETSc.Mat":
        V = self.function.function_space
        bc = fem.dirichletbc(0.0, self._fixed, V)
        matrix = petsc.assemble_matrix(fem.form(bilinear_form(V, self._omega**2)), bcs=[bc])
        matrix.assemble()
        if (np.diff(self._nodes) < _TINY_CELL * (self._nodes[1:] - self._nodes[0])).any():
            # Next to so small a cell a pivot is mostly rounding. Keep it positive.
            diagonal = matrix.getDiagonal()
            distances = own_nodes(self._nodes, self._comm)[1:] - self._nodes[0]
            tiny = self._widths < _TINY_CELL * distances
            dofs = np.unique(self.dofs[tiny])
            diagonal.array[dofs[dofs < diagonal.local_size]] *= 1 + _PIVOT_LIFT
            matrix.setDiagonal(diagonal)
            diagonal.destroy()
        return matrix

    def _series(self, nodal: Array, series: Array) -> None:
        """Fill in the series of u' and u. Differences come first, so that no digit is lost."""
        values = nodal.take(self.dofs.T)
        values[1:] -= values[0]
        np.matmul(self._to_series[:, 1:], values[1:], out=series[1])
        np.matmul(2 * legendre.differentiation(len(values)), series[1], out=series[0])
        series[0] /= self._widths
        series[1, 0] += values[0]
