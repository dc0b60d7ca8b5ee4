"""What a support exerts on the body: M ü + C u̇ + K u − F, summed over the support's rows.

The motion is that of the evolution, which is exact in time, so the terms balance as they should.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import linalg, sparse

from tmu_fem.evolution.interface import RIGID_PHASE
from tmu_fem.evolution.polynomial import Polynomials
from tmu_fem.evolution.system import System, Term
from tmu_fem.problem.boundary import held_by
from tmu_fem.problem.sources import DrivenBoundary
from tmu_fem.results.windows import Window, Windows
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels


@dataclass(frozen=True, eq=False)
class Supports:
    """The equation's rows for the held dofs. All ranks have all *rows*, in the order of the ranks.

    Attributes:
        held: marks this rank's held dofs.
        known: marks the rows that have no term but these.
        tables: gives K, C and M × a window's modes and lifts, with shape (3, rows, factors).
            Under attenuation K is the relaxed stiffness, and each part that relaxes follows M.
        loads: (forcings, rows).
        ratio: of the modal damping.
        relaxing: the rates of attenuation, and below them each part's strengths.
    """

    held: Array
    known: Array
    tables: Callable[[Window], Array]
    loads: Array
    forcings: Sequence[Forcing]
    ratio: float
    relaxing: Array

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
        known &= ~damping.stretched(held.size)[held]
        memories = damping.relaxing
        parts = [memory.matrix.columns(held) for memory in memories if memory.matrix]
        K = sum((memory.spring * part for memory, part in zip(memories, parts, strict=True)), K)
        rates = np.concatenate([[], *(memory.rates for memory in memories)])
        strengths = linalg.block_diag(*(memory.strengths for memory in memories))
        relaxing = np.vstack([rates, strengths[: len(parts)]])

        def tables(window: Window) -> Array:
            rows = (sparse.csr_array(A.T) for A in (K, C, M, *parts))
            return parallel.total(comm, [window.columns(A) for A in rows])

        vectors = np.reshape([term.vector for term in loads], (len(loads), held.sum()))
        vectors, known = parallel.gather(comm, vectors, axis=1), parallel.gather(comm, known)
        acting = np.flatnonzero(vectors.any(axis=1))
        forcings = [loads[k].forcing for k in acting.tolist()]
        return cls(held, known, tables, vectors[acting], forcings, damping.ratio, relaxing)

    def reaction(self, V: fem.FunctionSpace, windows: Windows, bc: Any, times: Array) -> Array:
        """Return the resultant, with shape (times, components). Collective."""
        weights = self._weights(V, bc)
        result = np.zeros((times.size, len(weights)))
        for forcing, resultant in zip(self.forcings, self.loads @ weights.T, strict=True):
            result -= np.outer(forcing(times), resultant)
        for window, index in windows.split(times):
            tables, factors = weights @ self.tables(window), window.exact_factors(times[index])
            result[index] += sum(f @ table.T for f, table in zip(factors, tables[:3], strict=True))
            if self.ratio:
                result[index] += self._of_modal_damping(window, factors[1]) @ tables[0].T
        if self.relaxing.size and times.size:
            result += self._of_attenuation(windows, weights, times)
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
            raise ValueError("a reaction is not known beside extra, nor for a support in a PML")
        units = np.eye(V.value_size).reshape(-1, *V.value_shape)
        rows = [fields.owned(fields.interpolate(V, unit, "a translation").x) for unit in units]
        return parallel.gather(comm, (own * np.array(rows))[:, self.held], axis=1)

    def _of_attenuation(self, windows: Windows, weights: Array, times: Array) -> Array:
        """Return Σ strength × ψ, where ψ′ + rate × ψ is the resultant of a part × the velocity.

        That ψ is the velocity of a free mass with a dashpot.
        """
        rates, strengths = self.relaxing[0], self.relaxing[1:]
        omega = np.full(rates.size, RIGID_PHASE / windows.nodes[-1])
        tables = [weights @ self.tables(window)[3:] for window in windows.all]
        (distinct, index), result = np.unique(times, return_inverse=True), []
        for component in range(len(weights)):
            rows = ([table[part, component] for table in tables] for part in range(len(strengths)))
            forcings = [Forcing(regular=_velocity(windows, own)) for own in rows]
            masses = Duhamel(omega, forcings, strengths, 0.0, np.zeros(rates.size, complex), rates)
            result.append(masses(distinct).real.sum(axis=1)[index])
        return np.transpose(result)

    def _of_modal_damping(self, window: Window, rates: Array) -> Array:
        """Return the factors of the static response to the damping's force, which K passes on.

        That force acts on the motion relative to the static response to the drivers.
        """
        evolution, omega = window.evolution, window.evolution.omega
        of_modes, of_lifts = np.hsplit(rates, [omega.size])
        relative = of_modes + of_lifts @ evolution.static_shares()
        factors = np.where(evolution.rigid, 0.0, 2 * self.ratio / omega)
        return np.hstack([relative * factors, 0 * of_lifts])


def _velocity(windows: Windows, rows: Sequence[Array]) -> Panels:
    """Return each window's row × the rates of its modes and lifts, for a series in time."""
    edges, series = [np.zeros(1)], []
    for (evolution, _), row in zip(windows.all, rows, strict=True):
        motion = evolution.motion
        assert isinstance(motion, Polynomials)
        of_modes, of_lifts = np.split(row, [evolution.omega.size])  # all share their lifts
        edges.append(motion.edges[1:])
        series.append(motion.series.real @ of_modes)
    pairs = zip(evolution.lifts.signals, of_lifts, strict=True)
    velocity = Panels(np.concatenate(edges), np.vstack(series).T)
    return sum((signal.derivative() * factor for signal, factor in pairs), velocity)
