"""Apply any element's degrees of freedom to a field, cell by cell.

DOLFINx's own interpolation leaves out mixed and Hermite elements, and mapped ones on surfaces.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements
from tmu_fem.space.cells import CellPoints, determinants

_SAME = 1e-8  # the relative difference that round-off in a field or a mesh may explain
_FIT_DEGREE = 8  # of the polynomial whose derivatives stand for a field's: far above Hermite's 3

Sampler = Callable[[CellPoints], Array]


def set_dofs(u: fem.Function, sample: Sampler, name: str) -> None:
    """Interpolate into u a field that `sample` gives as (cells, points, size). Collective."""
    V, mesh = u.function_space, u.function_space.mesh
    index_map = mesh.topology.index_map(mesh.topology.dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts)
    dofs, first_dof = elements.cell_dofs(V, cells), 0
    for element, components in elements.components(V):
        X, matrix = _functionals(element)
        points = CellPoints(mesh, X, cells)
        values = sample(points)[..., components]
        _check(mesh, element, values, name)
        if element.is_symmetric:
            order = element.reference_value_shape[0]
            values = values[..., np.ravel_multi_index(np.tril_indices(order), (order, order))]
        if not element.pullback.is_identity:
            values = _pulled_back(element, values, points.jacobians()).mT
            values = values.reshape(cells.size, matrix.shape[1], 1)
        if not element.is_quadrature:
            values = elements.orient(mesh, element, cells, matrix @ values, dual=True)
        count = values.shape[1] * values.shape[2]
        u.x.array[dofs[:, first_dof : first_dof + count]] = values.reshape(cells.size, count)
        first_dof += count


def _functionals(element: Any) -> tuple[Array, Array]:
    """Return reference points, and the matrix from the values there to the dofs."""
    if element.is_quadrature:
        points = element.custom_quadrature()[0]
        return points, np.eye(len(points))
    own = element.basix_element
    if not own.interpolation_nderivs:
        return own.points, own.interpolation_matrix
    variant = basix.LagrangeVariant.gll_warped
    fit = basix.create_element(basix.ElementFamily.P, own.cell_type, _FIT_DEGREE, variant)
    table = fit.tabulate(own.interpolation_nderivs, own.points)[..., 0]
    return fit.points, own.interpolation_matrix @ table.swapaxes(0, 1).reshape(-1, fit.dim)


def _pulled_back(element: Any, values: Array, J: Array) -> Array:
    """Undo a Piola map, for values (cells, points, size) and J (cells, points, gdim, tdim)."""
    determinant, (gdim, tdim) = determinants(J), J.shape[2:]
    if element.map_type == basix.MapType.L2Piola:
        return values * determinant[..., None]
    if element.map_type in (basix.MapType.covariantPiola, basix.MapType.doubleCovariantPiola):
        A = J.mT
    else:
        A = determinant[..., None, None] * np.linalg.solve(J.mT @ J, J.mT)
    if len(element.reference_value_shape) == 1:
        return (A @ values[..., None])[..., 0]
    return (A @ values.reshape(*J.shape[:2], gdim, gdim) @ A.mT).reshape(*J.shape[:2], tdim**2)


def _check(mesh: Mesh, element: Any, values: Array, name: str) -> None:
    """Refuse a field that has no interpolant, since cells or entries would disagree on a dof."""
    if element.is_symmetric:
        tensors = values.reshape(-1, *element.reference_value_shape)
        if _largest(mesh, tensors - tensors.mT) > _SAME * _largest(mesh, tensors):
            raise ValueError(f"{name} is not symmetric, as V's element is")
    if element.is_real and _varies(mesh, values):
        raise ValueError(f"{name} must be constant in a real element")
    if _largest(mesh, values) and (fault := fault_of(mesh, element)):
        raise ValueError(f"cannot interpolate {name}: {fault}")


def fault_of(mesh: Mesh, element: Any) -> str | None:
    """Say why DOLFINx does not join the cells' basis functions on this mesh, if so. Collective."""
    if elements.has_derivative_dofs(element):
        jacobians = CellPoints(mesh, basix.geometry(mesh.basix_cell())).jacobians()
        if _varies(mesh, jacobians):
            return (
                "DOLFINx does not scale the derivative dofs of a Hermite element, which therefore "
                "needs equal, parallel cells"
            )
    if element.pullback is ufl.contravariant_piola and mesh.topology.dim < mesh.geometry.dim:
        # A facet's unit flux leaves one cell and enters the other, unless they face opposite ways.
        flux = ufl.TestFunction(fem.functionspace(mesh, ("RT", 1)))
        outflow = fem.assemble_vector(fem.form(ufl.div(flux) * ufl.dx))
        outflow.scatter_reverse(la.InsertMode.add)
        if _largest(mesh, outflow.array) > 1.5:
            return (
                f"an H(div) element ({element.family_name}) on a surface needs cells whose "
                "vertices all run the same way round"
            )
    return None


def _largest(mesh: Mesh, values: Array) -> float:
    return float(mesh.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX))


def _varies(mesh: Mesh, values: Array) -> bool:
    """Tell whether values (cells, points, ...) differ anywhere on the mesh."""
    first = parallel.gather(mesh.comm, values[:1, 0])[0]
    return _largest(mesh, values - first) > _SAME * _largest(mesh, values)
