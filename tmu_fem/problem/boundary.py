"""Dirichlet conditions, fixed and driven, as arrays over the dofs of V that a rank owns."""

from itertools import chain
from typing import Any

import numpy as np
from dolfinx import fem, la

from tmu_fem.evolution.system import Driver
from tmu_fem.problem.description import WaveProblem, starts_static
from tmu_fem.problem.drivers.fields import DrivenField, Driving
from tmu_fem.problem.drivers.ramps import SupportSampler, ramped
from tmu_fem.problem.sources import DrivenBoundary
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.space import fields

SETTLED, MEMORY = 1e-9, 1e9  # of a field where no tolerance steers it: beyond any space-time mesh


class Boundary:
    """On the `constrained` dofs, u = `fixed` + Σ values × signal(t), over the pairs in `driven`.

    `ramps` is the relative error, in energy and in displacement, of making the signals continuous.
    Of a field g(x, t), `fixed` has the start, and `driving` gives the change. Unless it is `timed`,
    nothing is sampled: `driven` is empty, and `drivers` has the user's signals. In time,
    u0="static" is refused unless the caller `finds_static` itself.
    """

    def __init__(
        self, problem: WaveProblem, timed: bool = True, finds_static: bool = False
    ) -> None:
        if timed and starts_static(problem) and not finds_static:
            raise ValueError(
                'u0="static" is for solve_wave, WaveSolver and adapt_wave; for space-time meshes '
                "and their propagators give a function, such as solve_wave(problem)(0.0)"
            )
        V, comm = problem.V, problem.V.mesh.comm
        self._scratch = fem.Function(V)
        size = fields.owned(self._scratch.x).size
        self.fixed = np.zeros(size)
        self.constrained, self.moving = np.zeros((2, size), bool)
        for bc in problem.bcs:
            held, values = self._read(bc)
            self.fixed[held] = values[held]

        sources = [source for source in problem.sources if isinstance(source, DrivenBoundary)]
        pairs = list(zip(self._shapes(sources), sources, strict=True))
        self.drivers = [(values, s.signal) for values, s in pairs if s.field is None]
        self.driven: list[Driver] = []
        self.ramps, self._fields = np.zeros(2), list[DrivenField]()
        if not timed:
            return
        sampler, name = SupportSampler(0.0, problem.T, comm), "a DrivenBoundary's signal"
        for values, load in self.drivers:
            (signal,), change = ramped([sampler.function(load, name).panels], name)
            self.driven.append(Driver(values, signal.compact()))
            self.ramps = np.maximum(self.ramps, change)
        for values, source in pairs:
            if source.field is not None and comm.allreduce(int(values.any())):
                self._fields.append(DrivenField(V, source.bc, values > 0, source.field, problem.T))
                self.fixed += self._fields[-1].start

    def driving(
        self, weights: Array, accuracy: float, memory: float, progress: Progress
    ) -> Driving:
        """Return `driven`, and the fields' changes as `DrivenField.driving` does. Collective."""
        parts = [Driving(self.driven, 0.0, 0.0, self.ramps)]
        parts += [field.driving(weights, accuracy, memory, progress) for field in self._fields]
        drivers, errors, dropped, ramps = zip(*parts, strict=True)
        return Driving([*chain(*drivers)], max(errors), sum(dropped), np.max(ramps, axis=0))

    def settle_fields(self, progress: Progress) -> None:
        """Put the fields into `driven` for good, and all their error into `ramps`. Collective."""
        driving = self.driving(np.ones(self.fixed.size), SETTLED, MEMORY, progress)
        self.driven, self.ramps, self._fields = driving.drivers, driving.ramps + driving.error, []

    def start(self, u0: Any) -> fem.Function:
        """Return the interpolant of u0, with the conditions' values for t = 0. Collective."""
        u = fields.interpolate(self._scratch.function_space, u0, "u0")
        values = self.fixed + sum(values * s(np.array(0.0)) for values, s in self.driven)
        fields.owned(u.x)[self.constrained] = values[self.constrained]
        u.x.scatter_forward()
        return u

    def _shapes(self, sources: list[DrivenBoundary]) -> list[Array]:
        """Return their values, or ones for a field, where no later condition overrides them."""
        comm, masks, shapes = self._scratch.function_space.mesh.comm, list[Array](), list[Array]()
        for source in sources:
            held, values = self._read(source.bc)
            if source.field is not None:
                values = held.astype(float)
            if not comm.allreduce(int(values.any())):
                checks.warn("a DrivenBoundary's bc is zero, so it stays at rest", UserWarning)
            self.fixed[held], self.moving[held] = 0.0, True
            differ = [not np.array_equal(held, other) for other in masks]
            for k in np.flatnonzero(parallel.total(comm, np.array(differ, int))):
                shapes[k][held] = 0.0
            masks.append(held)
            shapes.append(values)
        return shapes

    def _read(self, bc: fem.DirichletBC) -> tuple[Array, Array]:
        """Return a condition's mask and its values."""
        x = self._scratch.x
        listed_here, listings = _listings(x, bc)
        x.array[:] = 0.0
        bc.set(x.array)
        own = fields.owned(x).copy()
        x.scatter_reverse(la.InsertMode.add)
        values = np.where(listed_here, own, fields.owned(x) / np.maximum(listings, 1))
        fields.require_finite(self._scratch.function_space.mesh, values, "a Dirichlet value")
        self.constrained |= listings > 0
        return listings > 0, values


def held_by(V: fem.FunctionSpace, bc: fem.DirichletBC) -> Array:
    """Mark the dofs of this rank that a condition holds. Collective."""
    return _listings(fields.zero(V).x, bc)[1] > 0


def _listings(x: la.Vector, bc: fem.DirichletBC) -> tuple[Array, Array]:
    """Return whether this rank lists each of its dofs, and how many ranks do. `x` is scratch.

    DOLFINx counts the owned dofs as if they were sorted, so its count is of no use. And a dof
    may be listed only where it is a ghost.
    """
    x.array[:] = 0.0
    x.array[bc.dof_indices()[0]] = 1.0
    listed_here = fields.owned(x) > 0
    x.scatter_reverse(la.InsertMode.add)
    return listed_here, fields.owned(x).copy()
