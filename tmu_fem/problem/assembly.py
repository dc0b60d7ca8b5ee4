"""Turn a problem into the matrices, vectors and signals of a `System`."""

from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.system import System, Term
from tmu_fem.ode.distributed import SharedSampler
from tmu_fem.problem.boundary import Boundary
from tmu_fem.problem.callables.loads import compress
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.extra import ExtraForm
from tmu_fem.problem.load_vectors import by_signal
from tmu_fem.problem.model import Model
from tmu_fem.problem.narrow_sources import QuadratureCheck
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.space import fields
from tmu_fem.volterra.forcing import Forcing


class DataError(NamedTuple):
    """How far a system's sources are from the problem's."""

    compression: float  # of the callables f(x, t), relative
    bound: float  # on its effect, in the energy norm
    ramps: Array  # that replace the small jumps of driven boundaries: relative, by `Norm`


class Assembly:
    """A problem's data, beside the matrices of a model. All is collective."""

    def __init__(self, problem: WaveProblem, model: Model) -> None:
        self._problem, self._boundary = problem, Boundary(problem)
        boundary, comm = self._boundary, problem.V.mesh.comm
        self.matrices, self._damping = model.operators(problem, ~boundary.constrained)

        self._u0 = fields.owned(boundary.start(problem.u0).x).copy()
        self._v0 = fields.owned(fields.interpolate(problem.V, problem.v0, "v0").x).copy()
        self._v0[boundary.constrained & ~boundary.moving] = 0.0
        self._extra = problem.extra and ExtraForm(problem.V, problem.extra)

        self._loads: list[Term] = []
        self._checked: set[int] = set()  # the callables whose quadrature has been
        sampler = SharedSampler(0.0, problem.T, comm)
        for vector, signal in by_signal(problem):
            with parallel.together(comm):
                forcing = sampler.forcing(signal, "a source's signal")
            self._loads.append(Term(vector[self.matrices.free], forcing.compact()))

    def system(
        self, accuracy: float, memory: float, progress: Progress
    ) -> tuple[System, DataError]:
        """Return the system, with callables f(x, t) compressed to the relative `accuracy`."""
        V, T, free = self._problem.V, self._problem.T, self.matrices.free
        loads, compression, bound = list(self._loads), 0.0, 0.0
        for number, f in enumerate(self._problem.sources):
            if not callable(f):
                continue
            mass = self.matrices.full_M.diagonal()
            parts = compress(V, f, T, free, mass, accuracy, memory, progress)
            for vector, signal in zip(parts.vectors, parts.signals, strict=True):
                loads.append(Term(vector[free], Forcing(regular=signal)))
            if number not in self._checked:
                self._checked.add(number)
                sizes = np.sqrt([signal.inner(signal) for signal in parts.signals])
                QuadratureCheck(V).in_time(number, f, T, sizes @ np.abs(parts.vectors))
            compression = max(compression, parts.error)
            bound += np.sqrt(T) * parts.bound
        data = self._u0, self._v0, loads, self._boundary.driven
        system = System(self.matrices, T, *data, self._damping, self._extra)
        return system.preloaded(), DataError(compression, bound, self._boundary.ramps)
