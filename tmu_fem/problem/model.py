"""The matrices of a problem, kept between solves and assembled again when their data change."""

from contextlib import ExitStack
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.system import Matrices
from tmu_fem.problem.damping import PML, Attenuation, check_without_modes
from tmu_fem.problem.damping_terms import Forms, checked_matrix, combined, modal_terms
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.matrices import assemble, assemble_mass, checked_matrices, forms
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.kept import Kept, digest
from tmu_fem.space.fields import is_ufl


class Model:
    """Holds the operators of problems on V. `cleanup` frees them. All is collective."""

    def __init__(self, V: fem.FunctionSpace, cleanup: ExitStack) -> None:
        places = [Kept(V.mesh.comm, cleanup) for _ in range(5)]
        self._K, self._M, self._C, self._matrices, self._damping = places

    def operators(self, problem: WaveProblem, free: Array) -> tuple[Matrices, Damping]:
        """Return them as the problem is now. Each is the object of last time, if that is right."""
        V, (stiffness, mass) = problem.V, forms(problem)
        geometry = digest(V.mesh.geometry.x)
        is_ours = problem.stiffness is None and not is_ufl(problem.c)  # made anew for each solve
        key: Any = geometry, _state(stiffness), is_ours or _owners(stiffness)
        K = self._K.get(key, lambda own: assemble(stiffness, own))
        M = self._M.get((geometry, _state(mass)), lambda own: assemble_mass(V, mass, K, own))
        matrices = self._matrices.get(
            (K, M, digest(free)), lambda own: checked_matrices(problem, stiffness, K, M, free, own)
        )

        every = Forms.of(problem, stiffness, mass)
        C = self._C.get(
            every.damping and (geometry, _state(every.damping), _owners(every.damping)),
            lambda own: checked_matrix(every.damping, matrices, own),
        )
        if C.skew is not None:
            name = "a damping form that is not symmetric"
            check_without_modes(name, problem.damping, problem.extra is not None)
        layers = [digest(term.box, term.cross) for term in problem.damping if isinstance(term, PML)]
        of_forms = [(_state(r.form), r.spring, digest(r.rates)) for r in every.relaxations]
        memories = (layers or of_forms) and (K, M, _owners(mass), _lossy(problem), layers, of_forms)
        key = C, modal_terms(problem), memories
        return matrices, self._damping.get(
            key, lambda own: combined(problem, every, matrices, C, own)
        )


def _lossy(problem: WaveProblem) -> list[int]:
    """Return the `_owners` in the attenuations, whose forms a layer keeps."""
    terms = [term for term in problem.damping if isinstance(term, Attenuation)]
    forms = [term.Q * ufl.dx(problem.V.mesh) for term in terms if is_ufl(term.Q)]
    forms += [term.part for term in terms if term.part is not None]
    return [count for form in forms for count in _owners(form)]


def _owners(form: ufl.Form) -> list[int]:
    """Tell a form's functions and constants from equal ones. A kept form reads them again."""
    return [item.count() for item in (*form.coefficients(), *form.constants())]


def _state(form: ufl.Form) -> tuple[Any, ...]:
    """Return all that a form's matrix depends on, but for the mesh's coordinates."""
    values = [function.x.array for function in form.coefficients()]
    values += [constant.value for constant in form.constants()]
    for integral in form.integrals():
        data = integral.subdomain_data()
        if isinstance(data, MeshTags):
            values += [data.indices, data.values]
        elif data is not None:  # pairs of a tag and its entities
            values += [part for pair in data for part in pair]
        rule = integral.metadata()
        values += [
            rule[name] for name in ("quadrature_points", "quadrature_weights") if name in rule
        ]
    return form.signature(), digest(*values)
