"""Dirichlet conditions, fixed and driven, as arrays over the dofs of V that a rank owns."""

from typing import Any

import numpy as np
from dolfinx import fem

from tmu_fem import checks
from tmu_fem.checks import Array
from tmu_fem.ode.distributed import SharedSampler
from tmu_fem.volterra.panels import Panels
from tmu_fem.wave import fields
from tmu_fem.wave.problem import WaveProblem
from tmu_fem.wave.sources import DrivenBoundary

_JUMP = 1e-6  # of a signal's size: the tail of a pulse may be cut off


class Boundary:
    """On the `constrained` dofs, u = `fixed` + Σ values × signal(t), over the pairs in `driven`."""

    def __init__(self, problem: WaveProblem) -> None:
        V, comm = problem.V, problem.V.mesh.comm
        self._scratch = fem.Function(V)
        self._size = fields.owned(self._scratch.x).size
        self.fixed = np.zeros(self._size)
        self.constrained, self.moving = np.zeros((2, self._size), bool)
        for bc in problem.bcs:
            dofs, values = self._read(bc)
            self.fixed[dofs] = values[dofs]

        drivers: list[tuple[Array, Array, Any]] = []
        for source in problem.sources:
            if isinstance(source, DrivenBoundary):
                dofs, values = self._read(source.bc)
                if not comm.allreduce(int(values.any())):
                    checks.warn("a DrivenBoundary's bc is zero, so it stays at rest", UserWarning)
                self.fixed[dofs], self.moving[dofs] = 0.0, True
                for other_dofs, other, _ in drivers:
                    if comm.allreduce(not np.array_equal(dofs, other_dofs)):
                        other[dofs] = 0.0
                drivers.append((dofs, values, source.signal))
        sampler = SharedSampler(0.0, problem.T, comm)
        self.driven = [(values, _continuous(sampler, signal)) for _, values, signal in drivers]

    def start(self, u0: Any) -> fem.Function:
        """Return the interpolant of u0, with the conditions' values for t = 0. Collective."""
        u = fields.interpolate(self._scratch.function_space, u0, "u0")
        values = self.fixed + sum(values * s(np.array(0.0)) for values, s in self.driven)
        fields.owned(u.x)[self.constrained] = values[self.constrained]
        u.x.scatter_forward()
        return u

    def _read(self, bc: fem.DirichletBC) -> tuple[Array, Array]:
        dofs, count = bc.dof_indices()
        self.constrained[dofs[:count]] = True
        self._scratch.x.array[:] = 0.0
        bc.set(self._scratch.x.array)
        values = self._scratch.x.array[: self._size].copy()
        fields.require_finite(self._scratch.function_space.mesh, values, "a Dirichlet value")
        return dofs[:count], values


def _continuous(sampler: SharedSampler, signal: Any) -> Panels:
    panels = sampler.function(signal, "a DrivenBoundary's signal").panels
    if (time := panels.first_jump(_JUMP * panels.bound())) is not None:
        raise ValueError(
            f"a DrivenBoundary's signal jumps at t = {time:.6g}, which takes infinite energy; "
            "give it a ramp"
        )
    return panels.compact()
