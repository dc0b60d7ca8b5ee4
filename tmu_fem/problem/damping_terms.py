"""Assemble a problem's damping, and refuse a form that would feed energy in."""

from collections import Counter, defaultdict
from collections.abc import Callable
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
    COUNTED,
    FormProduct,
    assemble,
    beside_layer,
    check_finite,
    check_symmetric,
    has_negative_eigenvalue,
)
from tmu_fem.problem.relaxation import Relaxation
from tmu_fem.runtime.checks import Array

ROUNDING = 1e-10  # of a matrix's `_scales`: a smaller eigenvalue is taken for zero
SKEW = 1e-13  # of the same: a smaller skew part is rounding
FAINT = 1e-4  # of the largest rate: the least that counts as a scale
OTHER_RULE = 0.1  # of the stiffness: by so much a part may pass it, if their quadrature differs


class Forms(NamedTuple):
    """All that a problem's operators are made from."""

    stiffness: ufl.Form
    mass: ufl.Form
    damping: ufl.Form | None
    relaxations: list[Relaxation]
    shares: list[float]  # of the relaxations' forms in the sum of each part over its Q

    @classmethod
    def of(cls, problem: WaveProblem, stiffness: ufl.Form, mass: ufl.Form) -> "Forms":
        """Collective."""
        form, relaxations, shares = _damping_form(problem), [], []
        for term in (term for term in problem.damping if isinstance(term, Attenuation)):
            for own in relaxation.relaxations(problem.V, term, stiffness):
                relaxations.append(own._replace(form=beside_layer(problem, own.form)))
                shares.append(relaxation.uniform_loss(term.Q) or 1.0)
        return cls(stiffness, mass, form and beside_layer(problem, form), relaxations, shares)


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
        elastic = FormProduct(problem.V, own.form).force
        memories += [Memory(matrix, stretched, 0.0, 0.0, *own[1:], elastic)]
    viscous = FormProduct(problem.V, forms.damping).force if C.matrix else None
    return Damping(alpha, beta, ratio, C.matrix, C.skew, tuple(memories), viscous)


def checked_matrix(form: ufl.Form | None, matrices: Matrices, cleanup: ExitStack) -> Viscous:
    """Return the damping form's matrix. Collective."""
    if form is None:
        return Viscous()
    C = assemble(form, cleanup)
    check_finite(matrices, C, "damping")
    if not matrices.largest(scales := _scales(C, matrices)):
        return Viscous()
    with ExitStack() as scratch:
        turned = C.transposed(scratch)
        symmetric = Operator.sum([(0.5, C), (0.5, turned)], scratch)
        if cause := _negativity(symmetric, scales, matrices, np.ones(scales.size, bool)):
            raise ValueError(
                f"the damping form is {cause}, so it would feed energy in; its symmetric part "
                "must be positive semi-definite"
            )
        if not _is_skewed(C, scales, matrices):
            return Viscous(C)
        return Viscous(C, Operator.sum([(0.5, C), (-0.5, turned)], cleanup))


def has_skew_part(problem: WaveProblem, matrices: Matrices) -> bool:
    """Tell whether the sum of a problem's damping forms has one. Collective."""
    if not (form := _damping_form(problem)):
        return False
    with ExitStack() as scratch:
        C = assemble(form, scratch)
        scales = _scales(C, matrices)
        return bool(matrices.largest(scales)) and _is_skewed(C, scales, matrices)


def _damping_form(problem: WaveProblem) -> ufl.Form | None:
    return sum(term for term in problem.damping if isinstance(term, ufl.Form)) or None


def _is_skewed(C: Operator, scales: Array, matrices: Matrices) -> bool:
    x = C.random() / np.sqrt(scales)
    difference = C @ x - C.apply(C.matrix.multTranspose, x)
    return matrices.largest(np.abs(difference) / np.sqrt(scales)) > SKEW


def _relaxing_matrices(
    problem: WaveProblem, forms: Forms, matrices: Matrices, cleanup: ExitStack
) -> list[Operator]:
    """Assemble the attenuations' forms. Together they must lose energy, and leave a stiffness."""
    K, terms = matrices.full_K, forms.relaxations
    parts = [K if t.form is forms.stiffness else assemble(t.form, cleanup) for t in terms]
    attenuations = [term for term in problem.damping if isinstance(term, Attenuation)]
    for part in parts:
        check_symmetric(matrices, part, "Attenuation's part")
    if not parts or (len(attenuations) == 1 and attenuations[0].part is None):
        return parts

    def negativity(summands: list[tuple[float, Operator]]) -> str | None:
        scales = np.sum([abs(factor) * _scales(A, matrices) for factor, A in summands], axis=0)
        with ExitStack() as scratch:
            total = Operator.sum(summands, scratch)
            return _negativity(total, scales, matrices, matrices.free, matrices.size <= COUNTED)

    for form in (term.part for term in attenuations if not _is_summand(term.part, problem)):
        with ExitStack() as scratch:
            if negativity([(1 + OTHER_RULE, K), (-1.0, assemble(form, scratch))]):
                raise ValueError(
                    "an Attenuation's part is stiffer than the stiffness form, so it is no part of "
                    "it; write the stiffness as the sum of its parts"
                )
    by_band = defaultdict(list)
    for term, share, part in zip(terms, forms.shares, parts, strict=True):
        by_band[term.rates[0], term.rates[-1]].append((share, part))
    for cause in filter(None, map(negativity, by_band.values())):
        raise ValueError(
            f"the sum of part / Q over the Attenuations of one band is {cause}, so it would feed "
            "energy in; the loss in compression must not be negative"
        )
    if negativity([(1.0, K), *((t.spring, A) for t, A in zip(terms, parts, strict=True))]):
        raise ValueError(
            "the Attenuations leave no stiffness once they have relaxed; their parts should add "
            "up to no more than the stiffness form"
        )
    return parts


def _is_summand(part: ufl.Form | None, problem: WaveProblem) -> bool:
    """Tell whether the stiffness form was written as this part plus others, or is all of it."""
    if part is None or problem.stiffness is None:
        return part is None
    own, whole = (
        Counter((i.integrand(), i.integral_type(), i.subdomain_id()) for i in form.integrals())
        for form in (part, problem.stiffness)
    )
    return own <= whole


def _scales(A: Operator, matrices: Matrices) -> Array:
    """Return for each dof the size of A's entries around it, which their rounding goes by.

    Entries are compared as rates, over the mass, since the fields of V may differ in their units.
    """
    masses = matrices.full_M.diagonal()
    roots = np.sqrt(np.where(masses > 0, masses, matrices.largest(masses)))
    with ExitStack() as scratch:
        sizes, ones = (_mapped(A, f, scratch) for f in (np.abs, np.ones_like))
        rates = (sizes @ (1 / roots)) / roots
        nearby = ones @ rates / np.maximum(ones @ np.ones(rates.size), 1)
    return roots**2 * (np.maximum(rates, nearby) + FAINT * matrices.largest(rates))


def _mapped(A: Operator, f: Callable[[Array], Array], cleanup: ExitStack) -> Operator:
    """Return the matrix with f of each stored entry."""
    starts, columns, values = A.matrix.getValuesCSR()
    mapped = Operator(A.matrix.duplicate(), cleanup)
    mapped.matrix.setValuesCSR(starts, columns, f(values))
    mapped.matrix.assemble()
    return mapped


def _negativity(
    A: Operator, scales: Array, matrices: Matrices, among: Array, count: bool = True
) -> str | None:
    """Say how a symmetric matrix fails to be semi-definite `among` some dofs, if it does.

    Without a `count` of its eigenvalues, which takes a factor, only its diagonal tells.
    """
    noise, diagonal, roots = ROUNDING * scales, A.diagonal(), np.sqrt(scales)
    if matrices.largest(among & (diagonal < -noise)):
        return "negative somewhere"
    if not count or not matrices.largest(scales):
        return None

    # A boundary's form is zero on most dofs. Count the inertia on the others alone.
    used = among & ((diagonal > noise) | (roots * np.abs(A @ (A.random() / roots)) > noise))
    if not matrices.largest(used):
        return None
    with ExitStack() as scratch:
        shifted = Operator.sum([(1.0, A), (1.0, A.with_diagonal(noise, scratch))], scratch)
        negative = has_negative_eigenvalue(shifted.restricted(used, scratch), matrices.dimension)
    return "indefinite" if negative else None
