"""The matrix that writes a Lagrange function in a richer space, on the same mesh or a finer one."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from tmu_fem.space.refinement.tagged_mesh import Descendant, fetch


def embedding(V: fem.FunctionSpace, W: fem.FunctionSpace, finer: Descendant) -> Any:
    """Return a PETSc matrix from V to W, which is on a descendant of V's mesh. Collective."""
    comm, coarse, rich = V.mesh.comm, V.dofmap.index_map, W.dofmap.index_map
    topology, size = V.mesh.topology, V.dofmap.bs
    nodes = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    nodes = fetch(comm, coarse.local_to_global(nodes.ravel()).reshape(nodes.shape), finer.roots)

    first = np.unique(W.dofmap.list, return_index=True)[1][: rich.size_local]
    cells, places = np.divmod(first, W.dofmap.list.shape[1])
    linear = basix.create_element(basix.ElementFamily.P, V.mesh.basix_cell(), 1)
    weights = linear.tabulate(0, W.element.basix_element.points)[0, ..., 0]
    points = np.einsum("nv,nvt->nt", weights[places], finer.corners[cells])
    values = V.element.basix_element.tabulate(0, points)

    starts = nodes.shape[1] * np.arange(rich.size_local + 1)
    shape = rich.size_local, coarse.size_global
    scalar = sparse.csr_array((values.ravel(), nodes[cells].ravel(), starts), shape)
    rows = sparse.kron(scalar, sparse.identity(size), "csr")
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = [(size * each.size_local, size * each.size_global) for each in (rich, coarse)]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
