"""Turn a problem into the matrices, vectors and signals of a `System`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.system import System, Term
from tmu_fem.ode.distributed import SharedSampler
from tmu_fem.problem import static
from tmu_fem.problem.boundary import Boundary
from tmu_fem.problem.callables.loads import Compressed, compress
from tmu_fem.problem.description import WaveProblem, starts_static
from tmu_fem.problem.extra import ExtraForm
from tmu_fem.problem.load_vectors import LoadVectors, by_signal
from tmu_fem.problem.model import Model
from tmu_fem.problem.narrow_sources import QuadratureCheck
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.space import fields
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels


class DataError(NamedTuple):
    """How far a system's sources are from the problem's."""

    compression: float  # of the callables f(x, t), relative
    bound: float  # on its effect, in the energy norm
    ramps: Array  # that replace the small jumps of driven boundaries: relative, by `Norm`


class Assembly:
    """A problem's data, beside the matrices of a model. All is collective.

    Attributes:
        held_loads: the sources on the held dofs, as in the last `system`. Reactions need them.
    """

    def __init__(self, problem: WaveProblem, model: Model) -> None:
        self._problem, self._boundary = problem, Boundary(problem, finds_static=True)
        boundary, comm = self._boundary, problem.V.mesh.comm
        self.matrices, self._damping = model.operators(problem, ~boundary.constrained)

        self._is_static = starts_static(problem)
        self._u0 = fields.owned(boundary.start(None if self._is_static else problem.u0).x).copy()
        self._v0 = fields.owned(fields.interpolate(problem.V, problem.v0, "v0").x).copy()
        self._v0[boundary.constrained & ~boundary.moving] = 0.0
        self._extra = problem.extra and ExtraForm(problem.V, problem.extra)

        self._loads: list[Term] = []
        self._checked: set[int] = set()  # the callables whose quadrature has been
        self._preload = np.zeros(self.matrices.free.sum())  # if static: those loads at t = 0
        self._held: list[Term] = []
        self.held_loads: list[Term] = []
        sampler = SharedSampler(0.0, problem.T, comm)
        for vector, signal in by_signal(problem):
            with parallel.together(comm):
                forcing = sampler.forcing(signal, "a source's signal")
            self._held.append(Term(vector[boundary.constrained], forcing))
            if self._is_static:
                start = static.start_of(signal, forcing, sampler)
                self._preload += start * vector[self.matrices.free]
                forcing = forcing.less(start)
                if not forcing.kicks and not (forcing.regular and forcing.regular.bound()):
                    continue
            self._loads.append(Term(vector[self.matrices.free], forcing.compact()))

    def system(
        self, accuracy: float, memory: float, progress: Progress
    ) -> tuple[System, DataError]:
        """Return the system, with callables f(x, t) compressed to the relative `accuracy`.

        For u0="static" it has its `preload`, but u0 has only its values on the boundary.
        """
        V, T, free = self._problem.V, self._problem.T, self.matrices.free
        loads, compression, bound = list(self._loads), 0.0, 0.0
        preload = self._preload.copy()
        self.held_loads = list(self._held)
        for number, f in enumerate(self._problem.sources):
            if not callable(f):
                continue
            mass = self.matrices.full_M.diagonal()
            change = static.change_of(f, V.value_shape) if self._is_static else f
            parts = compress(V, change, T, mass, accuracy, memory, progress)
            start = np.zeros(free.size)
            if self._is_static:
                start = LoadVectors(V)(static.at_start(f))
                self._add_start(start, parts, preload, loads)
            for vector, signal in zip(parts.vectors, parts.signals, strict=True):
                loads.append(Term(vector[free], Forcing(regular=signal)))
                self.held_loads.append(Term(vector[~free], loads[-1].forcing))
            if number not in self._checked:
                self._checked.add(number)
                check, has_start = QuadratureCheck(V), self.matrices.largest(np.abs(start)) > 0
                if has_start:
                    check.shape(number, static.at_start(f), start)
                if parts.signals or not has_start:
                    sizes = np.sqrt([signal.inner(signal) for signal in parts.signals])
                    check.in_time(number, change, T, sizes @ np.abs(parts.vectors))
            compression = max(compression, parts.error)
            bound += np.sqrt(T) * parts.bound
        data = self._u0, self._v0, loads, self._boundary.driven
        system = System(self.matrices, T, *data, self._damping, self._extra)
        system = replace(system, preload=preload) if self._is_static else system.preloaded()
        return system, DataError(compression, bound, self._boundary.ramps)

    def _add_start(
        self, start: Array, change: Compressed, preload: Array, loads: list[Term]
    ) -> None:
        """Add a load to the `preload`; or to the `loads`, if it is faint beside its `change`."""
        matrices = self.matrices
        steady = Forcing(regular=Panels.constant(1.0, 0.0, self._problem.T))
        self.held_loads.append(Term(start[~matrices.free], steady))
        start = start[matrices.free]
        peaks = np.array([signal.bound() for signal in change.signals]) @ np.abs(change.vectors)
        if 0 < matrices.largest(np.abs(start)) <= static.FAINT * matrices.largest(peaks):
            loads.append(Term(start, steady))
        else:
            preload += start
