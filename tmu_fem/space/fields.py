"""Users' functions of space, in any of their guises, as values, functions and load vectors."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms import check_arities, expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.interpolation import set_dofs

Shape = tuple[int, ...]

_TEMPLATE = "_tmu_fem_zero_vector"


def is_ufl(field: Any) -> bool:
    """Tell whether `field` is a UFL expression, which functions and constants are too."""
    return isinstance(field, ufl.core.expr.Expr)


def check_field(mesh: Mesh, field: Any, shape: Shape, name: str) -> None:
    """Refuse what is not a function of the given value shape on `mesh`."""
    if is_ufl(field):
        found = field.ufl_shape
        if ufl.algorithms.extract_arguments(field):
            raise ValueError(f"{name} must not hold a test or trial function")
        _check_mesh(mesh, field, name)
        check_real(field, name)
        if field.ufl_free_indices:
            raise ValueError(f"{name} has free indices; make them axes with ufl.as_tensor")
    elif isinstance(field, ufl.Form | fem.Form | fem.Expression):
        raise ValueError(
            f"{name} must be a field, got a {type(field).__name__}; give its UFL expression"
        )
    elif callable(field):
        return
    else:
        values = checks.measures(name, field)
        found = values.shape if values.any() else shape
    if found != shape:
        raise ValueError(f"{name} must have the value shape {shape}, got {found}")


def check_form(V: fem.FunctionSpace, form: Any, rank: int, name: str) -> None:
    """Refuse what is not a linear (rank 1) or a bilinear (rank 2) form on V."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        raise ValueError(f"{name} must be a {'bi' * (rank - 1)}linear UFL form, not yet compiled")
    if any(argument.ufl_function_space() != V for argument in form.arguments()):
        raise ValueError(f"{name} is a form on another space than V")
    for integral in form.integrals():
        _check_mesh(V.mesh, integral.integrand(), name)
        check_real(integral.integrand(), name)
        if integral.ufl_domain() != V.mesh.ufl_domain():
            raise ValueError(
                f"{name} integrates over another mesh than V's, such as a submesh or its parent; "
                "use a measure on V's mesh"
            )


def check_linear(form: ufl.Form, demand: str) -> None:
    """Refuse a form that is not linear in its test function, with the words `demand`."""
    try:
        check_arities.check_form_arity(expand_derivatives(form), form.arguments())
    except check_arities.ArityMismatch as error:
        raise ValueError(f"{demand}: {error}") from None


def check_real(expression: Any, name: str) -> None:
    """Refuse a UFL expression that holds anything but real numbers in double precision."""
    for terminal in traverse_unique_terminals(expression):
        if isinstance(terminal, ufl.classes.ComplexValue):
            raise ValueError(f"{name} holds the complex number {terminal}; it must be real")
        if isinstance(terminal, fem.Function | fem.Constant):
            if terminal.dtype != np.float64:
                kind = "function" if isinstance(terminal, fem.Function) else "constant"
                raise ValueError(
                    f"{name} holds a complex or single-precision {kind} ({terminal.dtype}); "
                    "make it of float64"
                )
        elif isinstance(terminal, ufl.Coefficient | ufl.Constant):
            raise ValueError(
                f"{name} holds a symbol without values; use fem.Function or fem.Constant"
            )


def _check_mesh(mesh: Mesh, expression: Any, name: str) -> None:
    """Refuse functions and coordinates of another mesh. A constant is the same on any."""
    for terminal in traverse_unique_terminals(expression):
        domains = () if isinstance(terminal, ufl.Constant) else ufl.domain.extract_domains(terminal)
        if any(domain != mesh.ufl_domain() for domain in domains):
            raise ValueError(
                f"{name} lives on another mesh than V, wholly or in part; interpolate what is on a "
                "submesh or a parent mesh onto V's mesh"
            )


def values_at(field: Any, x: Array, shape: Shape, name: str) -> Array:
    """Evaluate a constant or a callable at points x (3, n). The result has shape (n, size).

    A value that is given once for all points is broadcast, so its first stride is zero.
    """
    size, n = math.prod(shape), x.shape[1]
    if not n:
        return np.empty((0, size))
    with np.errstate(all="ignore"):
        try:
            values = field(x.copy()) if callable(field) else field
        except Exception as error:
            error.add_note(f"raised by {name}, which gets all its points as x of shape (3, n)")
            raise
    if any(map(np.ma.is_masked, values if isinstance(values, list | tuple) else [values])):
        raise ValueError(f"{name} must give no masked entries")
    if isinstance(values, list | tuple):  # such as (x[1], 0)
        values = np.broadcast_arrays(*values)
    values = np.asarray(values)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must give real numbers, got {values.dtype}")
    if values.shape in ((n,) * (size == 1), (size, n), (*shape, n)) and values.ndim:
        values = values.reshape(size, n).T
    elif values.shape == shape or (values.ndim == 0 and values == 0):
        values = np.broadcast_to(values.astype(float).ravel(), (n, size))
    else:
        raise ValueError(f"{name} must give shape {(*shape, n)} for {n} points, got {values.shape}")
    if not np.isfinite(values).all():
        where = x[:, np.isfinite(values).all(axis=1).argmin()]
        raise ValueError(f"{name} is NaN or infinite at x = {where.tolist()}")
    return values.astype(float, copy=False)


def interpolate(V: fem.FunctionSpace, field: Any, name: str) -> fem.Function:
    """Return the interpolant of a field in V; None stands for zero. Collective."""
    u, comm = zero(V), V.mesh.comm
    if field is None:
        return u
    if is_ufl(field) and not ufl.domain.extract_domains(field):  # such as 0 * x[0]
        entries = [float(field[i] if i else field) for i in np.ndindex(field.ufl_shape)]
        field = np.reshape(entries, field.ufl_shape)

    def sample(points: CellPoints) -> Array:
        if is_ufl(field):
            _check_known_at(points, field, name)
            values = points.evaluate(field)
        else:
            with parallel.together(comm):
                values = values_at(field, points.x(), V.value_shape, name)
        return values.reshape(-1, len(points.points), V.value_size)

    if is_in(V, field):
        u.x.array[:] = field.x.array
    else:
        with np.errstate(invalid="ignore"):
            set_dofs(u, sample, name)
    u.x.scatter_forward()
    require_finite(V.mesh, u.x.array, name)
    return u


def is_in(V: fem.FunctionSpace, field: Any) -> bool:
    """Tell whether a field is a function in V, or in a twin with the same numbering. Collective."""
    W = field.function_space if isinstance(field, fem.Function) else None
    is_twin = W is not None and not W.component() and W.ufl_element() == V.ufl_element()
    is_twin = is_twin and np.array_equal(field.function_space.dofmap.list, V.dofmap.list)
    return not V.mesh.comm.allreduce(not is_twin)


def _check_known_at(points: CellPoints, expression: Any, name: str) -> None:
    for element in ufl.algorithms.extract_elements(expression):
        own = element.custom_quadrature()[0] if element.has_custom_quadrature else None
        if own is not None and not np.array_equal(own, points.points):
            elements.require_point_values(element, f"interpolating {name}")


def require_finite(mesh: Mesh, values: Array, name: str) -> None:
    """Refuse, on every rank, values that are not finite on one."""
    if mesh.comm.allreduce(not np.isfinite(values).all()):
        raise ValueError(f"{name} is NaN or infinite somewhere on the mesh")


def owned(vector: la.Vector) -> Array:
    """Return the entries that this rank owns, as a view."""
    return vector.array[: vector.index_map.size_local * vector.block_size]


def zero(V: fem.FunctionSpace, name: str = "f") -> fem.Function:
    """Return a new function in V. Collective.

    Each `fem.Function(V)` takes two MPI communicators for its scatterer, of about 2,000. Copies of
    a vector share theirs, so V keeps one to copy. It must not be a function, which would hold V.
    """
    if V.mesh.comm.size == 1:
        return fem.Function(V, name=name)
    if _TEMPLATE not in vars(V):
        vars(V)[_TEMPLATE] = fem.Function(V).x._cpp_object
    template = vars(V)[_TEMPLATE]
    return fem.Function(V, la.Vector(type(template)(template)), name=name)


def function(V: fem.FunctionSpace, entries: Array, name: str = "f") -> fem.Function:
    """Return the function with these owned entries. Collective."""
    u = zero(V, name)
    owned(u.x)[:] = entries
    u.x.scatter_forward()
    return u


def integral(mesh: Mesh, form: ufl.Form) -> float:
    """Return the value of a functional. Collective."""
    return float(mesh.comm.allreduce(fem.assemble_scalar(fem.form(form))))


def assemble(form: fem.Form) -> Array:
    """Return the owned entries of a compiled linear form."""
    b = fem.assemble_vector(form)
    b.scatter_reverse(la.InsertMode.add)
    return owned(b).copy()
