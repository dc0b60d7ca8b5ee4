"""Turn a problem into the matrices, vectors and signals of a `System`."""

from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.system import System, Term
from tmu_fem.ode.distributed import SharedSampler
from tmu_fem.problem.boundary import Boundary
from tmu_fem.problem.callables.loads import compress
from tmu_fem.problem.description import WaveProblem, starts_static
from tmu_fem.problem.drivers.fields import Driving
from tmu_fem.problem.extra import ExtraForm
from tmu_fem.problem.layer.matched import zone_of
from tmu_fem.problem.load_vectors import by_signal
from tmu_fem.problem.model import Model
from tmu_fem.problem.narrow_sources import QuadratureCheck
from tmu_fem.problem.static import GivenStart, Split, StaticStart
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.space import fields

# The bound for a boundary's field is about √(T × the mesh's highest frequency) times what the field
# usually radiates. The first accuracy that is asked for has so much to spare.
SPARE = 5.0


class DataError(NamedTuple):
    """How far a system's sources are from the problem's."""

    compression: float  # of the callables f(x, t) and the boundaries' fields, relative
    bound: float  # on its effect, in the energy norm
    ramps: Array  # that replace the small jumps of driven boundaries: relative, by `Norm`


class Assembled(NamedTuple):
    system: System
    error: DataError
    held_loads: list[Term]  # the sources on the held dofs, which reactions need


class Assembly:
    """A problem's data, beside the matrices of a model. All is collective."""

    def __init__(self, problem: WaveProblem, model: Model) -> None:
        self._problem, self._boundary = problem, Boundary(problem, finds_static=True)
        boundary, comm = self._boundary, problem.V.mesh.comm
        self.matrices, self._damping = model.operators(problem, ~boundary.constrained)

        kind = StaticStart if starts_static(problem) else GivenStart
        self._start = kind(problem, self.matrices)
        self._u0 = fields.owned(boundary.start(self._start.u0).x).copy()
        self._v0 = fields.owned(fields.interpolate(problem.V, problem.v0, "v0").x).copy()
        self._v0[boundary.constrained & ~boundary.moving] = 0.0
        self._extra = problem.extra and ExtraForm(problem.V, problem.extra)

        self._separable: list[Split] = []
        self._is_checked = False  # the quadrature of the callables, and the data in a layer
        sampler = SharedSampler(0.0, problem.T, comm)
        for vector, signal in by_signal(problem):
            with parallel.together(comm):
                forcing = sampler.forcing(signal, "a source's signal")
            self._separable.append(self._start.of_signal(Term(vector, forcing), signal, sampler))

    def system(self, accuracy: float, memory: float, progress: Progress) -> Assembled:
        """Return the system, with callables of (x, t) compressed to the relative `accuracy`.

        For u0="static" it has its `preload`, but u0 has only its values on the boundary.
        """
        V, T, free = self._problem.V, self._problem.T, self.matrices.free
        splits, driving = list(self._separable), self._driving(accuracy, memory, progress)
        compression, bound = driving.error, T * driving.dropped
        for number, f in enumerate(self._problem.sources):
            if callable(f):
                mass = self.matrices.full_M.diagonal()
                change = compress(V, self._start.changing(f), T, mass, accuracy, memory, progress)
                check = None if self._is_checked else QuadratureCheck(V)
                splits.append(self._start.of_callable(number, change, check))
                compression = max(compression, change.error)
                bound += np.sqrt(T) * change.bound

        loads = [Term(vector[free], f) for split in splits for vector, f in split.rest]
        held = [Term(vector[~free], f) for split in splits for vector, f in split.whole]
        preload = np.zeros(free.size) + sum(split.preload for split in splits)
        data = self._u0, self._v0, loads, driving.drivers
        system = System(self.matrices, T, *data, self._damping, self._extra)
        error = DataError(compression, bound, driving.ramps)
        system = self._start.completed(system, preload[free])
        if not self._is_checked and (zone := zone_of(self._damping)):
            zone.check_data(system)
        self._is_checked = True
        return Assembled(system, error, held)

    def _driving(self, accuracy: float, memory: float, progress: Progress) -> Driving:
        """The strain energy of a boundary's speed, integrated over time, bounds its wave."""
        matrices, T = self.matrices, self._problem.T
        weights = np.abs(matrices.full_K.diagonal()) + matrices.full_M.diagonal() / T**2
        weights[weights <= 0] = matrices.largest(weights)
        accuracy *= SPARE / max(np.sqrt(T * np.sqrt(matrices.top)), SPARE)
        return self._boundary.driving(weights, accuracy, memory, progress)
