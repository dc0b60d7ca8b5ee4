"""Assemble a problem's stiffness and mass, and refuse those that are not what they must be."""

from contextlib import ExitStack
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from tmu_fem.algebra.dissection import Cells
from tmu_fem.algebra.linear_solver import LinearSolver, cholesky
from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.system import NOT_DEFINITE, NOT_SEMI_DEFINITE, Matrices
from tmu_fem.problem.damping import PML
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.layer.rules import pinned
from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements, fields
from tmu_fem.space.quadrature import quadrature_for

SKEW = 1e-11  # of a product: what rounding leaves of a symmetric matrix's skew part
DIAGONAL = 1e-15  # the same, of a lumped matrix's other entries
ZERO = 1e-14  # of the diagonal: what it leaves of an entry that a rule on the nodes makes zero
NEGATIVE = 1e-12  # of the largest eigenvalue: one that far below zero is no rounding
NO_MASS = 1e-14  # of the largest diagonal entry: what rounding leaves of a zero
SPANS = 1000  # cells that are enough for a median
LARGE_CELL = 36  # unknowns: from so many, dense blocks beat PETSc's sparse factor
COUNTED = 20_000  # unknowns up to which K's inertia is worth a factorisation of its own


def checked_matrices(
    problem: WaveProblem,
    stiffness: ufl.Form,
    K: Operator,
    M: Operator,
    free: Array,
    cleanup: ExitStack,
) -> Matrices:
    """Restrict the problem's matrices to the `free` dofs, and check them. Collective."""
    V, comm = problem.V, problem.V.mesh.comm
    if not comm.allreduce(int(free.sum())):
        raise ValueError("the Dirichlet conditions leave no degree of freedom")
    elastic = FormProduct(V, stiffness)
    matrices = Matrices(comm, K, M, free, cleanup, elastic, V.mesh.topology.dim, _section(V))
    matrices.K.cells = _large_cells(V, free)
    check_symmetric(matrices, K, "stiffness")
    check_symmetric(matrices, M, "mass")
    _check_mass(matrices, users=problem.mass is not None)
    if problem.stiffness is not None and matrices.top and matrices.size <= COUNTED:
        _check_inertia(matrices)  # otherwise the evolution finds the negative modes it excites
    return matrices


class FormProduct:
    """K x and xᵀK x through the form of K, which takes the strains of x first."""

    def __init__(self, V: fem.FunctionSpace, form: ufl.Form) -> None:
        self._V, self._form = V, form

    def force(self, x: Array) -> Array:
        self._set(x)
        return fields.assemble(self._force)

    def strain(self, x: Array) -> float:
        self._set(x)
        return float(self._V.mesh.comm.allreduce(fem.assemble_scalar(self._strain)))

    @cached_property
    def _u(self) -> fem.Function:
        return fem.Function(self._V)

    @cached_property
    def _force(self) -> fem.Form:
        return fem.form(ufl.action(self._form, self._u))

    @cached_property
    def _strain(self) -> fem.Form:
        return fem.form(ufl.action(ufl.action(self._form, self._u), self._u))

    def _set(self, x: Array) -> None:
        fields.owned(self._u.x)[:] = x
        self._u.x.scatter_forward()


def forms(problem: WaveProblem) -> tuple[ufl.Form, ufl.Form]:
    """Return the stiffness and the mass form."""
    V, c, dx = problem.V, problem.c, ufl.dx
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if any(isinstance(term, PML) for term in problem.damping):
        dx = quadrature_for(V).dx
    mass = ufl.inner(u, v) * dx if problem.mass is None else beside_layer(problem, problem.mass)
    if problem.stiffness is not None:
        return beside_layer(problem, problem.stiffness), mass
    if isinstance(c, fem.Constant):
        checks.positive("c", c.value)
    elif not callable(c):
        c = fem.Constant(V.mesh, float(c))
    elif not fields.is_ufl(c):
        quadrature = quadrature_for(V)
        c, dx = quadrature.sampled(c, (), "c"), quadrature.dx
    return c**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, mass


def beside_layer(problem: WaveProblem, form: ufl.Form) -> ufl.Form:
    """Return a form with stated rules if there is a PML. They are fine enough for its profile."""
    if not any(isinstance(term, PML) for term in problem.damping):
        return form
    return pinned(form, least=2 * problem.V.ufl_element().embedded_superdegree)


def _section(V: fem.FunctionSpace) -> float:
    """Return the usual span of a cell's dofs, which DOLFINx numbers by fronts. Collective."""
    nodes, comm = V.dofmap.list, V.mesh.comm
    spans = np.ptp(nodes[:: len(nodes) // SPANS + 1], axis=1) if nodes.size else np.zeros(1)
    return V.dofmap.bs * comm.allreduce(float(np.median(spans))) / comm.size ** (1 / 3)


def _large_cells(V: fem.FunctionSpace, free: Array) -> Cells | None:
    """Return the cells of a plane mesh on one rank, if they are large enough for dense blocks."""
    mesh, each = V.mesh, V.dofmap.bs * V.dofmap.list.shape[1]
    if mesh.comm.size > 1 or mesh.topology.dim != 2 or each < LARGE_CELL:
        return None
    nodes = mesh.geometry.dofmaps[0]
    unknowns = np.where(free, np.cumsum(free) - 1, -1)[elements.cell_dofs(V, np.arange(len(nodes)))]
    corners = nodes[:, : len(mesh.ufl_cell().sub_entities(0))]
    return Cells(unknowns, corners, mesh.geometry.x[corners, : mesh.geometry.dim].mean(axis=1))


def assemble(form: ufl.Form, cleanup: ExitStack) -> Operator:
    """Return a bilinear form's matrix on all dofs. Collective.

    A rule on the nodes makes most entries of a cell zero, and those are left out.
    """
    names_rule = any("quadrature_rule" in integral.metadata() for integral in form.integrals())
    with ExitStack() as scratch:
        whole = Operator(petsc.assemble_matrix(fem.form(form)), scratch if names_rule else cleanup)
        whole.matrix.assemble()
        return whole.sifted(ZERO, cleanup) if names_rule else whole


def assemble_mass(
    V: fem.FunctionSpace, mass: ufl.Form, like: Operator, cleanup: ExitStack
) -> Operator:
    """The same; but if its rule lumps it, without its many zeros. Collective."""
    if all("quadrature_rule" in integral.metadata() for integral in mass.integrals()):
        product, x = FormProduct(V, mass), like.random()
        sums = product.force(np.ones(x.size))
        is_diagonal = (np.abs(product.force(x) - sums * x) <= DIAGONAL * sums).all()
        if not V.mesh.comm.allreduce(not is_diagonal):
            return like.with_diagonal(sums, cleanup)
    return assemble(mass, cleanup)


def check_finite(matrices: Matrices, A: Operator, name: str) -> None:
    """Collective."""
    if matrices.comm.allreduce(not np.isfinite(A @ A.random()).all()):
        raise ValueError(f"the {name} form is NaN or infinite somewhere; see its coefficients")


def is_symmetric(matrices: Matrices, A: Operator) -> bool:
    """Collective."""
    x = A.random()
    y = A @ x
    skew = np.abs(y - A.apply(A.matrix.multTranspose, x))
    return matrices.largest(skew) <= SKEW * matrices.largest(np.abs(y))


def check_symmetric(matrices: Matrices, A: Operator, name: str) -> None:
    """Refuse a matrix that is not finite or not symmetric. Collective."""
    check_finite(matrices, A, name)
    if not is_symmetric(matrices, A):
        raise ValueError(f"the {name} form is not symmetric")


def _check_mass(matrices: Matrices, users: bool) -> None:
    """Refuse a mass that is not definite, and mark one that is lumped."""
    M = matrices.M
    diagonal, comm = M.diagonal(), matrices.comm
    if comm.allreduce(bool((diagonal < -NO_MASS * matrices.largest(diagonal)).any())):
        raise ValueError(f"{NOT_DEFINITE}: it is negative somewhere; see its density and its rule")
    if massless := comm.allreduce(int((diagonal <= 0).sum())):
        raise ValueError(
            f"{NOT_DEFINITE}: {massless:,} degrees of freedom have no mass; give them a small "
            "density, hold them with a Dirichlet condition, or leave them out of V with a submesh. "
            "A rule that lumps the mass needs a point at every node"
        )
    if users:
        x = M.random()
        if matrices.largest(np.abs((M @ x) / M.diagonal() - x)) <= DIAGONAL:
            M.lumped = M.diagonal()
        matrices.solve_mass(x)  # conjugate gradients fail unless it is definite


def has_negative_eigenvalue(A: Operator, dimension: int) -> bool:
    """Count by Sylvester's law. Without MUMPS we cannot tell, and say no. Collective."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return False
    # Minimum fill is the quickest ordering for one use in 2D; ScaLAPACK would hide pivots.
    mumps = {"mat_mumps_icntl_7": 2 if dimension < 3 else 7, "mat_mumps_icntl_13": 1}
    mumps["mat_mumps_icntl_14"] = 100  # percent of spare room: three ranks have run out of 20
    with LinearSolver(A.matrix, cholesky(A.matrix.comm.size, None) | mumps) as solver:
        pc = solver.ksp.pc
        if reason := pc.getFailedReason():  # a lack of memory tells nothing of the matrix
            return bool(reason != PETSc.PC.FailedReason.FACTOR_OUTMEMORY)
        return bool(pc.getFactorMatrix().getMumpsInfog(12))


def _check_inertia(matrices: Matrices) -> None:
    """Refuse a K with an eigenvalue that is negative beyond round-off."""
    with ExitStack() as cleanup:
        A = Operator.sum([(1.0, matrices.K), (NEGATIVE * matrices.top, matrices.M)], cleanup)
        negative = has_negative_eigenvalue(A, matrices.dimension)
    if negative:
        raise ValueError(NOT_SEMI_DEFINITE)
