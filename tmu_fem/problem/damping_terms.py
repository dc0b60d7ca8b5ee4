"""Assemble a problem's damping, and refuse a form that would feed energy in."""

import numpy as np
import ufl

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.system import Matrices
from tmu_fem.problem.damping import PML, ModalDamping, Rayleigh
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.layer.terms import MatchedLayer
from tmu_fem.problem.matrices import FormProduct, assemble, check_symmetric, has_negative_eigenvalue

ROUNDING = 1e-10  # of the largest diagonal entry: a smaller one is taken for zero


def assemble_damping(problem: WaveProblem, matrices: Matrices) -> Damping:
    """Return the sum of a problem's damping terms. Collective."""
    terms = problem.damping
    alpha = sum(term.alpha for term in terms if isinstance(term, Rayleigh))
    beta = sum(term.beta for term in terms if isinstance(term, Rayleigh))
    ratio = sum(term.ratio for term in terms if isinstance(term, ModalDamping))
    forms = [term for term in terms if isinstance(term, ufl.Form)]
    matrix = _checked(sum(forms), matrices) if forms else None
    pml = next((term for term in terms if isinstance(term, PML)), None)
    if pml is None:
        viscous = FormProduct(problem.V, sum(forms)).force if matrix else None
        return Damping(alpha, beta, ratio, matrix, viscous=viscous)
    layer = MatchedLayer(problem, pml, alpha, beta, matrices.K.cleanup)
    matrix = Operator.sum([(1.0, matrix), (1.0, layer.damping)]) if matrix else layer.damping
    return Damping(alpha, beta, ratio, matrix, layer, layer.spring)


def _checked(form: ufl.Form, matrices: Matrices) -> Operator | None:
    """Return the form's matrix, or None if it is zero."""
    C = assemble(form, matrices.K.cleanup)
    check_symmetric(matrices, C, "damping")
    diagonal, image = C.diagonal(), np.abs(C @ C.random())
    if not (size := matrices.largest(np.maximum(np.abs(diagonal), image))):
        return None
    if matrices.largest(-diagonal) > ROUNDING * size:
        raise ValueError("the damping form is negative somewhere, so it would feed energy in")

    # A boundary's form is zero on most dofs. Count the inertia on the others alone.
    used = (diagonal > ROUNDING * size) | (image > ROUNDING * size)
    part = C.restricted(used)
    part.matrix.shift(ROUNDING * size)
    negative = has_negative_eigenvalue(part, matrices.dimension)
    part.matrix.destroy()
    if negative:
        raise ValueError("the damping form is indefinite; it must be positive semi-definite")
    return C
