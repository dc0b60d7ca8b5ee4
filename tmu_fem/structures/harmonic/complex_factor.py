"""Solves with Z(p) for a complex p, as a real system of twice the size."""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from tmu_fem.algebra.linear_solver import LinearSolver
from tmu_fem.algebra.operator import Operator
from tmu_fem.runtime.checks import Array
from tmu_fem.structures.harmonic.pencil import Pencil

OFF_AXIS = 0.01  # Re p / ω: enough to make Z regular at any resonance


class ComplexFactor:
    """Nearly inverts Z at the frequency `omega`, on the free entries. Collective."""

    def __init__(self, pencil: Pencil, omega: float, cleanup: ExitStack) -> None:
        with ExitStack() as scratch:
            real, imaginary = _parts(pencil, (OFF_AXIS + 1j) * omega, scratch)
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


def _parts(pencil: Pencil, p: complex, cleanup: ExitStack) -> list[Operator]:
    """Return Re Z and Im Z. Modal damping is that of the modes near p."""
    matrices, damping, layer = pencil.matrices, pencil.damping, pencil.damping.layer
    terms = [
        (1 + damping.beta * p, matrices.full_K),
        (p * (p + damping.alpha + 2 * damping.ratio * abs(p)), matrices.full_M),
        (p, damping.matrix),
        (1.0, damping.spring),
    ]
    parts = []
    for part in (np.real, np.imag):
        own = [(float(part(factor)), A) for factor, A in terms if A is not None]
        if layer is not None:
            strength = layer.first if layer.second is None else layer.first + layer.second / p
            own.append((1.0, layer.matrix(part(strength / (p + layer.decay)), cleanup)))
        parts.append(Operator.sum(own, cleanup).restricted(matrices.free, cleanup))
    return parts
