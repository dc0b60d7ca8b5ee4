"""What the other helpers need to know of a UFL element, whatever it is made of."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from tmu_fem.runtime.checks import Array


def parts(element: Any) -> list[Any]:
    """Return the elements in a mixed one, however nested, in the order of its dofs."""
    if not element.is_mixed:
        return [element]
    return [part for sub in element.sub_elements for part in parts(sub)]


def components(V: fem.FunctionSpace) -> list[tuple[Any, slice]]:
    """Return the `parts` of V's element, each with its components among V's flattened values."""
    result, start = [], 0
    for element in parts(V.ufl_element()):
        size = ufl.FunctionSpace(V.mesh.ufl_domain(), element).value_size
        result.append((element, slice(start, start + size)))
        start += size
    return result


def is_lagrange(V: fem.FunctionSpace) -> bool:
    """Tell whether V is a continuous Lagrange space, of scalars, vectors or tensors."""
    element = V.ufl_element()
    if element.is_mixed or element.is_quadrature or element.discontinuous:
        return False
    return bool(element.element_family == basix.ElementFamily.P)


def has_derivative_dofs(element: Any) -> bool:
    """Tell whether some dofs are derivatives, as in Hermite elements."""
    return any(
        not part.is_quadrature and part.basix_element.interpolation_nderivs
        for part in parts(element)
    )


def has_point_dofs(element: Any) -> bool:
    """Tell whether each dof of an element that is not mixed is one component at one point."""
    if element.is_quadrature or element.is_real or not element.pullback.is_identity:
        return False
    return bool(element.basix_element.interpolation_is_identity)


def require_point_values(element: Any, purpose: str) -> None:
    """Refuse an element that is not a function on the whole cell."""
    if any(part.is_quadrature for part in parts(element)):
        raise ValueError(
            f"{purpose} needs values anywhere in a cell, and a quadrature element has them only at "
            "its own points; use a DG space"
        )


def unknowns(V: fem.FunctionSpace) -> int:
    """Count the dofs of all ranks."""
    return int(V.dofmap.index_map.size_global * V.dofmap.index_map_bs)


def cell_dofs(V: fem.FunctionSpace, cells: Array) -> Array:
    """Return, for each cell, the positions of its dofs in a function's array."""
    size, blocks = V.dofmap.bs, V.dofmap.list[cells]
    dofs = size * blocks[..., None] + np.arange(size)
    return dofs.reshape(len(cells), size * blocks.shape[1])


def orient(mesh: Mesh, element: Any, cells: Array, data: Array, *, dual: bool = False) -> Array:
    """Turn basis functions (cells, dofs, n) from the reference cell's orientation to the mesh's.

    With `dual`, turn the values of dofs. Mere permutations are in the dofmap already.
    """
    own = element.basix_element
    while hasattr(own, "basix_element"):  # a component gives the UFL element that it is part of
        own = own.basix_element
    if own.dof_transformations_are_permutations or not data.size:
        return data
    plain = basix.ufl.wrap_element(own)
    compiled = fem.finiteelement(mesh.topology.cell_type, plain, np.float64)
    apply = compiled.Tt_inv_apply if dual else compiled.T_apply
    result = np.array(data, order="C")
    apply(result.reshape(-1), mesh.topology.get_cell_permutation_info()[cells], data.shape[2])
    return result
