"""The change of the equation's right side: F − K u0 + M v0 δ, and u0 itself.

For u0="static", K u0 is the load at t = 0. That moves u0, and F keeps only its change since then.
Under attenuation, K is here the relaxed stiffness.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl

from tmu_fem.evolution.system import System, Term
from tmu_fem.gradients.controls import Control
from tmu_fem.gradients.temporal.loads import Loads
from tmu_fem.gradients.temporal.timeline import Stretch, Timeline
from tmu_fem.gradients.terms.forms import Compiled, Compiler
from tmu_fem.gradients.terms.laws import Tabulated
from tmu_fem.gradients.terms.operators import Operators
from tmu_fem.gradients.terms.pointwise import InitialField
from tmu_fem.ode.distributed import SharedSampler
from tmu_fem.problem.boundary import Boundary
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.sources import DrivenBoundary, Source
from tmu_fem.problem.static import GivenStart, StaticStart
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels


class Shape(NamedTuple):
    """A source whose shape holds a control. Its signal is `start` + `forcing`."""

    form: Compiled
    forcing: Forcing
    start: float


class Data:
    """The sources and the initial data of a problem that was solved as `system`. Collective.

    Attributes:
        forcings: those of the separable sources, each by itself.
        is_sudden: whether a change may start with a jolt, though the solution does not.
    """

    def __init__(
        self, problem: WaveProblem, system: System, controls: Sequence[Control], compiled: Compiler
    ) -> None:
        V, free = problem.V, system.matrices.free
        self._system, self._shapes = system, list[Shape]()
        sampler, signals = SharedSampler(0.0, system.T, V.mesh.comm), {}
        start = (StaticStart if system.is_balanced else GivenStart)(problem, system.matrices)
        for source in problem.sources:
            if callable(source) or isinstance(source, DrivenBoundary):
                continue
            if id(signal := source.signal) not in signals:
                unit = Term(np.ones(()), sampler.forcing(signal, "a source's signal"))
                _, rest, preload = start.of_signal(unit, signal, sampler)
                signals[id(signal)] = rest[0].forcing if rest else Forcing(), float(preload)
            shape = source.shape if isinstance(source, Source) else None
            if fields.is_ufl(shape):
                shape = ufl.inner(shape, ufl.TestFunction(V)) * ufl.dx(V.mesh)
            if form := compiled(shape):
                self._shapes.append(Shape(form, *signals[id(signal)]))
        self.forcings = [forcing for forcing, _ in signals.values()]

        moving = Boundary(problem, timed=False).moving
        self._u0 = InitialField(V, problem.u0, "u0", free, controls)
        self._v0 = InitialField(V, problem.v0, "v0", free | moving, controls)
        self.is_sudden = bool(self._u0 or self._v0)

    def pull(
        self, adjoint: list[Stretch], timeline: Timeline, operators: Operators, direct: Array
    ) -> None:
        """Add to the controls' sums.

        `direct` is what the weights make of a constant u. If u0 is static, it is K⁻¹ × that.
        """
        system, matrices = self._system, self._system.matrices

        def paired(rows: Array) -> Array:
            """Return ∫ λ × a function of time."""
            parts = (s.vectors(rows[None, s.rows] @ s.factors)[0] for s in adjoint)
            return sum(parts, np.zeros(direct.size))

        for shape, forcing, start in self._shapes:
            shape.pull([[paired(timeline.of_forcing(forcing)) + start * direct]])
        step, kick = self._in_time(timeline)
        total, first = direct if system.is_balanced else paired(step), paired(kick)
        for form, spring, inertia in self._at_start(operators):
            pairs = [(-spring * total, system.u0)] if spring else []
            pairs += [(inertia * first, system.v0)] if inertia else []
            form.pull(pairs)
        if self._u0:
            self._u0.pull(direct - matrices.force(total) - system.damping.creep(total))
        if self._v0:
            self._v0.pull(matrices.full_M @ first)

    def push(
        self, timeline: Timeline, operators: Operators, loads: Loads
    ) -> tuple[Array, Array, Array]:
        """Add to the loads. Return the changes of u0 and of v0, and the load on a static u0."""
        system, (step, kick) = self._system, self._in_time(timeline)
        preload, momentum = np.zeros((2, 1, system.u0.size))
        for form, spring, inertia in self._at_start(operators):
            if spring:
                preload -= spring * form.push(system.u0[None])
            if inertia:
                momentum += inertia * form.push(system.v0[None])
        if not system.is_balanced:
            loads.add(preload, slice(None), step[:, None])
        loads.add(momentum, slice(None), kick[:, None])
        for shape, forcing, start in self._shapes:
            vector = shape.vector()[None]
            loads.add(vector, slice(None), timeline.of_forcing(forcing)[:, None])
            preload = preload + start * vector
        return self._u0.push(), self._v0.push(), preload[0]

    def _at_start(
        self, operators: Operators
    ) -> Iterator[tuple[Compiled | Tabulated, float, float]]:
        """Yield each form with its factors for u0 and for v0."""
        system = self._system
        has_u0, has_v0 = (system.matrices.largest(np.abs(x)) > 0 for x in (system.u0, system.v0))
        for _, g, form in operators.terms:
            yield form, has_u0 * g.powers[0], has_v0 * g.powers[2]

    def _in_time(self, timeline: Timeline) -> tuple[Array, Array]:
        """Return the rows of 1, and of an impulse at t = 0."""
        step = Forcing(regular=Panels.constant(1.0, 0.0, self._system.T))
        kick = Forcing(impulses=np.array([[0.0, 1.0]]))
        return timeline.of_forcing(step), timeline.of_forcing(kick)
