"""A problem's further term b(t, u, du, v), compiled once and assembled for any state."""

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem, la

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.fingerprint import fingerprint


class ExtraForm:
    """The `Extra` of a system. All is collective."""

    def __init__(self, V: fem.FunctionSpace, extra: Callable[..., Any]) -> None:
        self._t, self._vector = fem.Constant(V.mesh, 0.0), fields.zero(V).x
        self._u, self._du = fields.zero(V, "u"), fields.zero(V, "du")
        with parallel.together(V.mesh.comm):
            form = _checked(V, extra, self._t, self._u, self._du)
        parallel.require_same(V.mesh.comm, extra=fingerprint(form))
        self.takes_velocity = any(f is self._du for f in form.coefficients())
        self.takes_time = any(c is self._t for c in form.constants())
        self._form, self._has_ghosts = fem.form(form), V.mesh.comm.size > 1

    def __call__(self, t: float, u: Array, velocity: Array) -> Array:
        self._t.value = t
        for function, entries in ((self._u, u), (self._du, velocity))[: 1 + self.takes_velocity]:
            fields.owned(function.x)[:] = entries
            if self._has_ghosts:
                function.x.scatter_forward()
        self._vector.array[:] = 0.0
        fem.assemble_vector(self._vector.array, self._form)
        if self._has_ghosts:
            self._vector.scatter_reverse(la.InsertMode.add)
        return fields.owned(self._vector).copy()


def _checked(V: fem.FunctionSpace, extra: Callable[..., Any], *state: Any) -> ufl.Form:
    try:
        form = extra(*state, ufl.TestFunction(V))
    except Exception as error:
        error.add_note(
            "raised by extra(t, u, du, v), which gets UFL expressions: use ufl.sin, not np.sin"
        )
        raise
    name = "what extra(t, u, du, v) returns"
    if isinstance(form, ufl.core.expr.Expr):
        raise ValueError(f"{name} must be a form; multiply it by a measure, such as ufl.dx")
    fields.check_form(V, form, 1, name)
    fields.check_linear(form, f"{name} must be linear in v")
    return form
