"""The load of a callable source f(x, t), as a short sum of load vectors times signals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from scipy import sparse

from tmu_fem.problem.callables.compression import SAMPLES, separate
from tmu_fem.problem.callables.snapshots import Snapshots
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.space import fields
from tmu_fem.space.quadrature import Quadrature, quadrature_for
from tmu_fem.volterra.panels import Panels


class Compressed(NamedTuple):
    """The load Σₖ vectors[k] signals[k](t)."""

    vectors: Array  # (terms, owned dofs)
    signals: list[Panels]  # all on the same edges
    error: float  # relative
    bound: float  # about the integral over time of the M⁻¹ norm of what was left out


def compress(
    V: fem.FunctionSpace,
    f: Callable[..., Any],
    T: float,
    mass_diagonal: Array,
    accuracy: float,
    memory: float,
    progress: Progress,
) -> Compressed:
    """Compress to the relative `accuracy`, or as far as `memory` bytes allow. Collective.

    `mass_diagonal` covers the owned dofs. In all norms, that diagonal stands for M.
    """
    quadrature = quadrature_for(V)
    snapshots = Snapshots(f, quadrature.x(), quadrature.weights(), V.value_shape, V.mesh.comm)
    heaviest = max(V.mesh.comm.allgather(mass_diagonal.max(initial=0.0)))
    roots = np.sqrt(np.where(mass_diagonal > 0, mass_diagonal, heaviest))  # a held dof needs none
    assembler = _Assembler(V, quadrature, 1 / roots)
    vectors, signals, error, size = separate(
        snapshots, assembler, roots.size, T, accuracy, memory, progress
    )
    vectors *= roots
    return Compressed(vectors, signals, error, error * size)


class _Assembler:
    """Takes values at some quadrature points to load vectors, times `scale`. Collective."""

    def __init__(self, V: fem.FunctionSpace, quadrature: Quadrature, scale: Array) -> None:
        Q = quadrature.coefficient(V.value_shape)[0].function_space
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(Q)) * quadrature.dx
        matrix = petsc.assemble_matrix(fem.form(form))
        matrix.assemble()
        starts, columns, weights = matrix.getValuesCSR()
        matrix.destroy()

        # A row for each entry of a snapshot, and a column for each dof, ghosts included.
        dofs, block = V.dofmap.index_map, V.dofmap.index_map_bs
        if V.mesh.comm.size > 1:
            nodes = dofs.global_to_local((columns // block).astype(np.int64))
            columns = block * nodes + columns % block
        shape = starts.size - 1, block * (dofs.size_local + dofs.num_ghosts)
        self._matrix = sparse.csr_array((weights, columns, starts), shape)
        self._matrix.eliminate_zeros()
        self._loads, self._scale = la.vector(dofs, block * SAMPLES), scale

    def __call__(self, entries: Array, values: Array) -> tuple[Array, Array]:
        """Return the owned dofs that are loaded, and their loads with shape (dofs, SAMPLES)."""
        self._loads.array[:] = (self._matrix[entries].T @ values).ravel()
        self._loads.scatter_reverse(la.InsertMode.add)
        loads = fields.owned(self._loads).reshape(-1, SAMPLES)
        dofs = np.flatnonzero(loads.any(axis=1))
        return dofs, loads[dofs] * self._scale[dofs, None]
