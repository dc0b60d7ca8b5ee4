"""Tie a file's dofs to a space, whatever its partition and numbering.

Neither changes the order of a cell's nodes. So a cell is known by their coordinates, and a field on
it by its coefficients in the basis of the reference cell.
"""

import basix
import numpy as np
from dolfinx import fem
from scipy import linalg, sparse, spatial

from tmu_fem.results.storage.archive import Reader, Writer
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements

SAME_PLACE = 1e-6  # of a cell's size: coordinates that went through a text file
SAME_BASIS = 1e-9  # of its values


def write_space(out: Writer, V: fem.FunctionSpace) -> None:
    """The file's dofs are the ranks' own, in the order of the ranks. Collective."""
    if V.element.needs_dof_transformations:
        V.mesh.topology.create_entity_permutations()
    comm, index_map, block = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs
    local = elements.cell_dofs(V, _cells(V))
    nodes = index_map.local_to_global((local // block).ravel().astype(np.int32))
    dofs = block * nodes.reshape(local.shape) + local % block
    arrays = {"cells": _coordinates(V), "dofs": dofs}
    if (turns := _turns(V, _cells(V), dual=False)) is not None:
        arrays["turns"] = turns.mT
    out.put("space/", **{name: parallel.gather(comm, array) for name, array in arrays.items()})
    out.put("space/", value_shape=np.array(V.value_shape, int), element=_element_values(V))


def read_space(read: Reader, V: fem.FunctionSpace) -> tuple[sparse.csr_array, Array]:
    """Return the matrix from the file's dofs to this rank's, and the file's cells for its own."""
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    size, topology = index_map.size_global * block, V.mesh.topology
    expected, found = _element_values(V), read("space/element", float, None)
    is_same = expected.shape == found.shape and np.allclose(expected, found, atol=SAME_BASIS)
    if not is_same or tuple(read("space/value_shape", int, None)) != V.value_shape:
        raise read.refusal(f"it belongs to another space: its element is not {V.ufl_element()}")

    cells = np.arange(len(V.dofmap.list))  # with ghosts, one of which may hold a dof of this rank
    ours, theirs = _coordinates(V, cells), read("space/cells", float, "cells", None, 3)
    other_mesh = read.refusal("it belongs to another space: its mesh has other cells than V's")
    if theirs.shape != (topology.index_map(topology.dim).size_global, *ours.shape[1:]):
        raise other_mesh
    twins = spatial.KDTree(theirs.mean(axis=1)).query(ours.mean(axis=1))[1]
    distances = np.abs(theirs[twins] - ours).max(axis=(1, 2), initial=0.0)
    if (distances > SAME_PLACE * np.ptp(ours, axis=1).max(axis=1, initial=0.0)).any():
        raise other_mesh

    local = elements.cell_dofs(V, cells)
    dofs = read("space/dofs", int, "cells", local.shape[1])
    if dofs.min() != 0 or dofs.max() != size - 1:
        raise read.refusal("it belongs to another space: it has another number of unknowns")
    read.sizes["dofs"], owned = size, index_map.size_local * block
    first = np.unique(local, return_index=True)[1][:owned]
    cell, place = np.divmod(first, local.shape[1])
    turns = _turns(V, cells, dual=True)
    if turns is None:
        columns, weights = dofs[twins[cell], place][:, None], np.ones((owned, 1))
    else:
        stored = read("space/turns", float, "cells", *turns.shape[1:])
        columns, weights = dofs[twins[cell]], (turns @ stored[twins])[cell, place]
    starts = columns.shape[1] * np.arange(owned + 1)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (owned, size))
    matrix.data[np.abs(matrix.data) < SAME_BASIS] = 0.0
    matrix.eliminate_zeros()
    return matrix, twins[: _cells(V).size]


def _cells(V: fem.FunctionSpace) -> Array:
    return np.arange(V.mesh.topology.index_map(V.mesh.topology.dim).size_local)


def _coordinates(V: fem.FunctionSpace, cells: Array | None = None) -> Array:
    geometry = V.mesh.geometry
    return geometry.x[geometry.dofmaps[0][_cells(V) if cells is None else cells]]


def _element_values(V: fem.FunctionSpace) -> Array:
    """Return numbers that tell elements apart, whatever they are called: values at one point."""
    vertices = basix.geometry(V.mesh.basix_cell())
    weights = np.sqrt(np.arange(2.0, 2 + len(vertices)))
    point, values = (weights @ vertices / weights.sum())[None], []
    for part in elements.parts(V.ufl_element()):
        own = (
            part.custom_quadrature()[0]
            if part.is_quadrature
            else part.basix_element.tabulate(0, point)
        )
        values += [[part.dim], own.ravel()]
    return np.concatenate(values)


def _turns(V: fem.FunctionSpace, cells: Array, dual: bool) -> Array | None:
    """Return each cell's matrix of `elements.orient`, or None if the dofmap does it all."""
    if not V.element.needs_dof_transformations:
        return None
    blocks = []
    for part in elements.parts(V.ufl_element()):
        own = np.tile(np.eye(part.dim // part.block_size), (cells.size, 1, 1))
        turned = elements.orient(V.mesh, part, cells, own, dual=dual)
        blocks.append(np.kron(turned, np.eye(part.block_size)[None]))
    if not cells.size:
        return np.empty((0, *2 * [V.ufl_element().dim]))
    return np.array([linalg.block_diag(*of_cell) for of_cell in zip(*blocks, strict=True)])
