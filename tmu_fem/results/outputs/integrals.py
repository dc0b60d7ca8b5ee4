"""A linear functional of u, such as a flux or a moment, as a vector."""

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.fingerprint import fingerprint


def functional(V: fem.FunctionSpace, form: Callable[[Any], ufl.Form]) -> Array:
    """Return this rank's entries of the vector b with form(u) = bᵀu. Collective."""
    u, name = fields.zero(V), "form(u)"
    with parallel.together(V.mesh.comm):
        if not callable(form) or isinstance(form, ufl.Form) or fields.is_ufl(form):
            raise ValueError(
                f"form must be a function of u, such as lambda u: u * ufl.dx, got {form!r:.60}"
            )
    value = form(u)  # which may communicate
    with parallel.together(V.mesh.comm):
        if not isinstance(value, ufl.Form) or value.arguments():
            raise ValueError(f"{name} must be a scalar times a measure, with no test function")
        if not any(function is u for function in value.coefficients()):
            raise ValueError(f"{name} does not depend on u; take parts as u[i], not as u.sub(i)")
        linear = ufl.replace(value, {u: ufl.TestFunction(V)})
        fields.check_linear(linear, f"{name} must be linear in u, with no term that lacks it")
        fields.check_form(V, linear, 1, name)
    parallel.require_same(V.mesh.comm, form=fingerprint(linear))
    vector = fields.assemble(fem.form(linear))
    fields.require_finite(V.mesh, vector, name)
    return vector
