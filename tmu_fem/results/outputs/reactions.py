"""What a support exerts on the body: M ü + C u̇ + K u − F, summed over the support's rows.

The motion is that of the evolution, which is exact in time, so the terms balance as they should.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from tmu_fem.evolution.system import System, Term
from tmu_fem.problem.boundary import held_by
from tmu_fem.problem.sources import DrivenBoundary
from tmu_fem.results.windows import Window, Windows
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.volterra.forcing import Forcing


@dataclass(frozen=True, eq=False)
class Supports:
    """The equation's rows for the held dofs. All ranks have all *rows*, in the order of the ranks.

    Attributes:
        held: marks this rank's held dofs.
        known: marks the rows that have no term but these.
        tables: gives K, C and M × a window's modes and lifts, with shape (3, rows, factors).
        loads: (forcings, rows).
        ratio: of the modal damping.
    """

    held: Array
    known: Array
    tables: Callable[[Window], Array]
    loads: Array
    forcings: Sequence[Forcing]
    ratio: float

    @classmethod
    def of(cls, system: System, loads: Sequence[Term]) -> "Supports":
        """Keep the few columns that are needed. `loads` have the held entries. Collective."""
        matrices, damping, held = system.matrices, system.damping, ~system.matrices.free
        comm, (K, M) = matrices.comm, matrices.held_columns
        C = damping.alpha * M + damping.beta * K
        known = np.full(held.sum(), system.extra is None)
        if damping.matrix is not None:
            C = C + damping.matrix.columns(held)
        if damping.skew is not None:  # we want its rows
            C = C - 2 * damping.skew.columns(held)
        known &= ~damping.remembered(held.size)[held]

        def tables(window: Window) -> Array:
            return parallel.total(comm, [window.columns(sparse.csr_array(A.T)) for A in (K, C, M)])

        vectors = np.reshape([term.vector for term in loads], (len(loads), held.sum()))
        vectors, known = parallel.gather(comm, vectors, axis=1), parallel.gather(comm, known)
        acting = np.flatnonzero(vectors.any(axis=1))
        forcings = [loads[k].forcing for k in acting.tolist()]
        return cls(held, known, tables, vectors[acting], forcings, damping.ratio)

    def reaction(self, V: fem.FunctionSpace, windows: Windows, bc: Any, times: Array) -> Array:
        """Return the resultant, with shape (times, components). Collective."""
        weights = self._weights(V, bc)
        result = np.zeros((times.size, len(weights)))
        for forcing, resultant in zip(self.forcings, self.loads @ weights.T, strict=True):
            result -= np.outer(forcing(times), resultant)
        for window, index in windows.split(times):
            tables, factors = weights @ self.tables(window), window.exact_factors(times[index])
            result[index] += sum(f @ table.T for f, table in zip(factors, tables, strict=True))
            if self.ratio:
                result[index] += self._of_modal_damping(window, factors[1]) @ tables[0].T
        return result

    def _weights(self, V: fem.FunctionSpace, bc: Any) -> Array:
        """Return the unit translations of the support alone, with shape (components, rows)."""
        comm, bc = V.mesh.comm, bc.bc if isinstance(bc, DrivenBoundary) else bc
        with parallel.together(comm):
            if not isinstance(bc, fem.DirichletBC):
                raise ValueError(f"bc must be a DirichletBC or a DrivenBoundary, got {bc!r:.60}")
            if not V._cpp_object.contains(bc._cpp_object.function_space):
                raise ValueError("bc is on another space than the solution's")
        own = held_by(V, bc)
        if comm.allreduce(bool((own & ~self.held).any())):
            raise ValueError("bc holds degrees of freedom that were free in this solution")
        if (parallel.gather(comm, own[self.held]) & ~self.known).any():
            raise ValueError(
                "a reaction is not known beside extra, nor for a support in a PML or with an "
                "Attenuation"
            )
        units = np.eye(V.value_size).reshape(-1, *V.value_shape)
        rows = [fields.owned(fields.interpolate(V, unit, "a translation").x) for unit in units]
        return parallel.gather(comm, (own * np.array(rows))[:, self.held], axis=1)

    def _of_modal_damping(self, window: Window, rates: Array) -> Array:
        """Return the factors of the static response to the damping's force, which K passes on.

        That force acts on the motion relative to the static response to the drivers.
        """
        evolution, omega = window.evolution, window.evolution.omega
        of_modes, of_lifts = np.hsplit(rates, [omega.size])
        relative = of_modes + of_lifts @ evolution.static_shares()
        factors = np.where(evolution.rigid, 0.0, 2 * self.ratio / omega)
        return np.hstack([relative * factors, 0 * of_lifts])
