"""Assemble a problem's damping, and refuse a form that would feed energy in."""

from contextlib import ExitStack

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


def modal_terms(problem: WaveProblem) -> tuple[float, float, float]:
    """Return the sums of Rayleigh's α and β, and of the modal ratios."""
    rayleigh = [term for term in problem.damping if isinstance(term, Rayleigh)]
    ratio = sum(term.ratio for term in problem.damping if isinstance(term, ModalDamping))
    return sum(term.alpha for term in rayleigh), sum(term.beta for term in rayleigh), ratio


def combined(
    problem: WaveProblem, form: ufl.Form | None, C: Operator | None, cleanup: ExitStack
) -> Damping:
    """Return all of a problem's damping, given the sum of its forms as C. Collective."""
    alpha, beta, ratio = modal_terms(problem)
    pml = next((term for term in problem.damping if isinstance(term, PML)), None)
    if pml is None:
        viscous = FormProduct(problem.V, form).force if C else None
        return Damping(alpha, beta, ratio, C, viscous=viscous)
    layer = MatchedLayer(problem, pml, alpha, beta, cleanup)
    matrix = Operator.sum([(1.0, C), (1.0, layer.damping)], cleanup) if C else layer.damping
    return Damping(alpha, beta, ratio, matrix, layer, layer.spring)


def checked_matrix(form: ufl.Form, matrices: Matrices, cleanup: ExitStack) -> Operator | None:
    """Return the form's matrix, or None if it is zero. Collective."""
    C = assemble(form, cleanup)
    check_symmetric(matrices, C, "damping")
    diagonal, image = C.diagonal(), np.abs(C @ C.random())
    if not (size := matrices.largest(np.maximum(np.abs(diagonal), image))):
        return None
    if matrices.largest(-diagonal) > ROUNDING * size:
        raise ValueError("the damping form is negative somewhere, so it would feed energy in")

    # A boundary's form is zero on most dofs. Count the inertia on the others alone.
    used = (diagonal > ROUNDING * size) | (image > ROUNDING * size)
    with ExitStack() as scratch:
        part = C.restricted(used, scratch)
        part.matrix.shift(ROUNDING * size)
        negative = has_negative_eigenvalue(part, matrices.dimension)
    if negative:
        raise ValueError("the damping form is indefinite; it must be positive semi-definite")
    return C
