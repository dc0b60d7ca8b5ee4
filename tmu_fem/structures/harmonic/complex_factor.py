"""Vectors from solves with Z(p) for a complex p, as a real system of twice the size."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from tmu_fem.algebra.linear_solver import LinearSolver
from tmu_fem.algebra.operator import Operator
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.structures.harmonic.pencil import Pencil
from tmu_fem.structures.harmonic.subspace import Subspace


class ComplexFactor:
    """Inverts Z(p), on the free entries. Collective."""

    def __init__(self, pencil: Pencil, p: complex, cleanup: ExitStack) -> None:
        with ExitStack() as scratch:
            real, imaginary = _parts(pencil, p, scratch)
            negated = Operator.sum([(-1.0, imaginary)], scratch)
            blocks = [[real.matrix, negated.matrix], [imaginary.matrix, real.matrix]]
            nest = PETSc.Mat().createNest(blocks, comm=real.matrix.comm)
            scratch.callback(nest.destroy)
            self._Z = Operator(nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat()), cleanup)
        options = {"pc_type": "redundant", "redundant_pc_factor_zeropivot": 1e-300}
        if PETSc.Sys.hasExternalPackage("mumps"):
            options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
            options["mat_mumps_icntl_14"] = 100  # percent of room for the fill that pivots cause
        self._solver = cleanup.enter_context(LinearSolver(self._Z.matrix, options))

    def solve(self, real: Array, imaginary: Array) -> list[Array]:
        """Return the two parts of the solution, from those of the load."""
        return np.split(self._Z.apply(self._solver.solve, np.append(real, imaginary)), 2)


def add_moments(space: Subspace, factor: ComplexFactor, targets: Sequence[int]) -> None:
    """Add a vector for each frequency in `targets`, which lie near the factor's. Collective.

    They come from Galerkin's method in their own complex span, so they are about the solution's
    first derivatives in ω. Residuals in the whole basis would carry its other vectors' errors too.
    """
    own = np.zeros((0, space.size), complex)  # orthonormal rows of coordinates
    for target in targets:
        factors, y = space.pencil.factors[:, target], np.zeros(space.size, complex)
        if len(own):
            tested = own.real @ space.projected - 1j * (own.imag @ space.projected)
            Z = np.tensordot(factors, tested, 1)
            y = linalg.lstsq(Z @ own.T, own.conj() @ space.load - Z[:, 0])[0] @ own
        y[0] = 1.0
        forces = np.outer(factors, y)
        parts = factor.solve(space.residual(1.0, forces.real), space.residual(0.0, forces.imag))
        for part in parts:
            space.extend(part)
        new = space.coordinates(parts[0]) + 1j * space.coordinates(parts[1])
        own = np.pad(own, ((0, 0), (0, space.size - own.shape[1])))
        own = linalg.orth(np.vstack([own, new / max(linalg.norm(new), TINY)]).T).T


def _parts(pencil: Pencil, p: complex, cleanup: ExitStack) -> list[Operator]:
    """Return Re Z and Im Z. Modal damping is that of the modes near p."""
    matrices, damping = pencil.matrices, pencil.damping
    terms = [
        (1 + damping.beta * p, matrices.full_K),
        (p * (p + damping.alpha + 2 * damping.ratio * abs(p)), matrices.full_M),
        (p, damping.matrix),
    ]
    parts = []
    for part in (np.real, np.imag):
        own = [(float(part(factor)), A) for factor, A in terms if A is not None]
        own += [term for memory in damping.memories for term in memory.matrices(p, part, cleanup)]
        parts.append(Operator.sum(own, cleanup).restricted(matrices.free, cleanup))
    return parts
