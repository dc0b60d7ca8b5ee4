"""Assemble a problem's damping, and refuse a form that would feed energy in."""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import ufl

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Damping, Memory
from tmu_fem.evolution.system import Matrices
from tmu_fem.problem import relaxation
from tmu_fem.problem.damping import PML, Attenuation, ModalDamping, Rayleigh
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.layer.matched import MatchedLayer
from tmu_fem.problem.matrices import (
    FormProduct,
    assemble,
    beside_layer,
    check_finite,
    check_symmetric,
    has_negative_eigenvalue,
    is_symmetric,
)
from tmu_fem.problem.relaxation import Relaxation

ROUNDING = 1e-10  # of the largest diagonal entry: a smaller one is taken for zero


class Forms(NamedTuple):
    """All that a problem's operators are made from."""

    stiffness: ufl.Form
    mass: ufl.Form
    damping: ufl.Form | None
    relaxations: list[Relaxation]

    @classmethod
    def of(cls, problem: WaveProblem, stiffness: ufl.Form, mass: ufl.Form) -> "Forms":
        """Collective."""
        form = sum(term for term in problem.damping if isinstance(term, ufl.Form)) or None
        relaxations = [
            own._replace(form=beside_layer(problem, own.form))
            for term in problem.damping
            if isinstance(term, Attenuation)
            for own in relaxation.relaxations(problem.V, term, stiffness)
        ]
        return cls(stiffness, mass, form and beside_layer(problem, form), relaxations)


class Viscous(NamedTuple):
    """The matrix of the damping forms, and its skew part. None stands for zero."""

    matrix: Operator | None = None
    skew: Operator | None = None


def modal_terms(problem: WaveProblem) -> tuple[float, float, float]:
    """Return the sums of Rayleigh's α and β, and of the modal ratios."""
    rayleigh = [term for term in problem.damping if isinstance(term, Rayleigh)]
    ratio = sum(term.ratio for term in problem.damping if isinstance(term, ModalDamping))
    return sum(term.alpha for term in rayleigh), sum(term.beta for term in rayleigh), ratio


def combined(
    problem: WaveProblem, forms: Forms, matrices: Matrices, C: Viscous, cleanup: ExitStack
) -> Damping:
    """Return all of a problem's damping. Collective."""
    alpha, beta, ratio = modal_terms(problem)
    parts = _relaxing_matrices(problem, forms, matrices, cleanup)
    pml = next((term for term in problem.damping if isinstance(term, PML)), None)
    layers: list[Any] = [None] * len(parts)
    memories = []
    if pml is not None:
        layer = MatchedLayer(problem.V, pml, forms.stiffness, forms.mass, matrices.full_K)
        memories += [Memory(None, layer.mass, inertia=1.0)]
        memories += [Memory(None, layer.mass, dashpot=alpha)] * bool(alpha)
        memories += [Memory(None, layer.stiffness, dashpot=beta, spring=1.0)]
        if forms.damping and (lossy := layer.of(forms.damping, "a damping form", must=False)):
            memories += [Memory(None, lossy, dashpot=1.0)]
        layers = [layer.of(own.form, "an Attenuation's part") for own in forms.relaxations]
    for own, matrix, stretched in zip(forms.relaxations, parts, layers, strict=True):
        memories += [Memory(matrix, stretched, 0.0, 0.0, own.spring, own.strengths, own.rates)]
    viscous = FormProduct(problem.V, forms.damping).force if C.matrix else None
    return Damping(alpha, beta, ratio, C.matrix, C.skew, tuple(memories), viscous)


def checked_matrix(form: ufl.Form | None, matrices: Matrices, cleanup: ExitStack) -> Viscous:
    """Return the damping form's matrix. Collective."""
    if form is None:
        return Viscous()
    C = assemble(form, cleanup)
    check_finite(matrices, C, "damping")
    if not (size := _size(C, matrices)):
        return Viscous()
    skew = None
    with ExitStack() as scratch:
        symmetric = C
        if not is_symmetric(matrices, C):
            turned = C.transposed(scratch)
            symmetric = Operator.sum([(0.5, C), (0.5, turned)], scratch)
            skew = Operator.sum([(0.5, C), (-0.5, turned)], cleanup)
        _check_semi_definite(symmetric, size, matrices, "the damping form")
    return Viscous(C, skew)


def _relaxing_matrices(
    problem: WaveProblem, forms: Forms, matrices: Matrices, cleanup: ExitStack
) -> list[Operator]:
    """Assemble the attenuations' forms. Together they must lose energy, and leave a stiffness."""
    K, terms = matrices.full_K, forms.relaxations
    for term in problem.damping:
        if isinstance(term, Attenuation):
            relaxation.check_field(problem.V, term, forms.stiffness)
    parts = [K if t.form is forms.stiffness else assemble(t.form, cleanup) for t in terms]
    if all(term.part is None for term in problem.damping if isinstance(term, Attenuation)):
        return parts
    for part in parts:
        check_symmetric(matrices, part, "Attenuation's part")
    with ExitStack() as scratch:
        rates = [(Memory(A, None, 0.0, 0.0, *t[1:]), A) for t, A in zip(terms, parts, strict=True)]
        loss = Operator.sum([(memory.loss, A) for memory, A in rates], scratch)
        _check_semi_definite(loss, _size(loss, matrices), matrices, "the Attenuations' part / Q")
    slack = K.diagonal() + sum(t.spring * A.diagonal() for t, A in zip(terms, parts, strict=True))
    if matrices.largest(-slack) > ROUNDING * _size(K, matrices):
        raise ValueError(
            "an Attenuation's part is larger than the stiffness, of which it is a part"
        )
    return parts


def _size(A: Operator, matrices: Matrices) -> float:
    return matrices.largest(np.maximum(np.abs(A.diagonal()), np.abs(A @ A.random())))


def _check_semi_definite(A: Operator, size: float, matrices: Matrices, name: str) -> None:
    """Refuse a symmetric matrix with an eigenvalue below the rounding of `size`."""
    diagonal, image = A.diagonal(), np.abs(A @ A.random())
    if matrices.largest(-diagonal) > ROUNDING * size:
        raise ValueError(f"{name} is negative somewhere, so it would feed energy in")

    # A boundary's form is zero on most dofs. Count the inertia on the others alone.
    used = (diagonal > ROUNDING * size) | (image > ROUNDING * size)
    if not matrices.largest(used):
        return
    with ExitStack() as scratch:
        part = A.restricted(used, scratch)
        part.matrix.shift(ROUNDING * size)
        negative = has_negative_eigenvalue(part, matrices.dimension)
    if negative:
        raise ValueError(f"{name} is indefinite; it must be positive semi-definite")
