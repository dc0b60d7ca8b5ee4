"""The derivatives of a problem's forms by the controls, with the rules that the solve used.

Each can `pull`, which adds the derivatives of its value to the controls' sums, and `push`, which
gives its change in their directions. Vectors have this rank's entries. All is collective.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import compute_form_data
from ufl.utils.sorting import canonicalize_metadata

from tmu_fem.gradients.controls import Control, Functional
from tmu_fem.problem.matrices import assemble
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields

KEPT = 32  # forms, so that a fit compiles each of them once


class Compiled:
    """Any linear or bilinear form on V, through the form compiler.

    Attributes:
        form: the integrals that hold a control.
    """

    def __init__(self, V: fem.FunctionSpace, form: ufl.Form, controls: Sequence[Control]) -> None:
        self.form = ufl.Form(_controlled(form, controls))
        self._controls = [control for control in controls if control.is_in(self.form)]
        self._functions = [fields.zero(V) for _ in form.arguments()]

    def pull(self, arguments: Iterable[Sequence[Array]]) -> None:
        """Take the sum of its values at some test vectors, or pairs of test and trial vectors."""
        for vectors in arguments:
            for function, entries in zip(self._functions, vectors, strict=True):
                fields.owned(function.x)[:] = entries
                function.x.scatter_forward()
            self._functional.add()

    def push(self, vectors: Array) -> Array:
        """Return the change of a bilinear form's matrix × each of the vectors."""
        if not self._change:
            return np.zeros(vectors.shape)
        with ExitStack() as cleanup:
            matrix = assemble(self._change, cleanup)
            return np.reshape([matrix @ x for x in vectors], vectors.shape)

    def vector(self) -> Array:
        """Return the change of a linear form's vector."""
        if not self._change:
            return np.zeros(fields.owned(self._functions[0].x).size)
        return fields.assemble(fem.form(self._change))

    @cached_property
    def _functional(self) -> Functional:
        values = dict(zip(self.form.arguments(), self._functions, strict=True))
        return Functional(ufl.replace(self.form, values), self._controls)

    @cached_property
    def _change(self) -> ufl.Form | None:
        changes = (control.change(self.form) for control in self._controls)
        return sum(change for change in changes if not change.empty()) or None


Compiler = Callable[[Any], Compiled | None]


def compiler(V: fem.FunctionSpace, controls: Sequence[Control]) -> Compiler:
    """Return what makes a form `Compiled`, or gives None for anything that holds no control."""
    compiled = lru_cache(KEPT)(lambda form: Compiled(V, form, controls))
    return lambda form: compiled(form) if any(c.is_in(form) for c in controls) else None


def _controlled(form: ufl.Form, controls: Sequence[Control]) -> list[ufl.Integral]:
    """Return the integrals that hold a control, each with the degree that the compiler gave it.

    It would estimate another for a derivative. It adds up the integrands that share a measure, and
    takes one rule for their sum.
    """
    groups: dict[Any, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else [tags]:
            key = integral.integral_type(), tag, canonicalize_metadata(integral.metadata())
            groups[key].append(integral.reconstruct(subdomain_id=tag))

    integrals = []
    for group in groups.values():
        own = [i.integrand() for i in group if any(c.is_in(i.integrand()) for c in controls)]
        if own:
            data = group[0].metadata() | _degree(group)
            integrals.append(group[0].reconstruct(integrand=sum(own[1:], own[0]), metadata=data))
    return integrals


def _degree(group: list[ufl.Integral]) -> dict[str, int]:
    given = group[0].metadata()
    if given.get("quadrature_degree", -1) >= 0 or "quadrature_points" in given:
        return {}
    data = compute_form_data(
        ufl.Form(group),
        do_apply_integral_scaling=True,
        do_apply_restrictions=False,
        do_append_everywhere_integrals=False,
    )
    estimates = [
        np.max(integral.metadata()["estimated_polynomial_degree"])
        for part in data.integral_data
        for integral in part.integrals
    ]
    return {"quadrature_degree": int(max(estimates, default=0))}
