"""The terms that remember the past, under the midpoint rule with the step 2/s.

Each has states ψ with ψ' + decay ψ = its input. A step has one *stage*, in its middle. The force at
the stage is linear in the velocity there: `force` is its value for none, and the rest is in A.
"""

from collections.abc import Sequence

import numpy as np

from tmu_fem.evolution.damping import Memory, Section
from tmu_fem.runtime.checks import Array


class Filter:
    """One state, ψ' + decay ψ = input, which adds gain × ψ to its input."""

    def __init__(self, section: Section, s: float, state: Array) -> None:
        self.gain, self.state = section.gain, state
        self._s, self._step = s, 1 / (s + section.decay)

    def stage(self, given: Array | None) -> Array:
        """Return ψ in the middle of the step. None is an input of zero."""
        stage = self._s * self.state
        if given is not None:
            stage += given
        stage *= self._step
        return stage

    def advance(self, given: Array) -> Array:
        """Take the step, and return its `stage`."""
        stage = self.stage(given)
        np.subtract(stage, self.state, out=self.state)
        self.state += stage
        return stage


class Remembering:
    """A `Memory` that marches, for vectors of this `size`. Without `states` it starts from zero."""

    def __init__(self, memory: Memory, s: float, size: int, states: Sequence[Array]) -> None:
        self._memory, self._s, layer = memory, s, memory.layer
        given = (state.copy() for state in states)
        self._relaxing = Filter(  # x / (p + rate), for each rate
            Section(memory.strengths * memory.rates, memory.rates[:, None]),
            s,
            next(given, np.zeros((memory.rates.size, size))),
        )
        self._chains: list[list[Filter]] = []
        if layer is not None:
            for sections, zero in zip(layer.filters, layer.read(np.zeros(size)), strict=True):
                self._chains.append([Filter(f, s, next(given, zero.copy())) for f in sections])

        # The input is g(p) x, or an inertia's velocity. These are its factors at the stage.
        self._of_x, self._of_past = memory.spring, np.zeros(0)
        self._of_velocity = 1.0 if memory.inertia else float(memory.g(s)) / s
        if memory.rates.size:
            self._of_x, self._of_past = (
                float(memory.g(s)),
                -s * self._relaxing.gain / (s + memory.rates),
            )

    def force(self, x: Array) -> Array:
        """Return the force at the stage if u stood still, from the x at the step's start."""
        matrix, layer = self._memory.matrix, self._memory.layer
        given = self._input(x) if self._of_x else None
        force = np.zeros(x.size) if matrix is None or given is None else matrix @ given
        if layer is not None:
            inputs = [None] * len(self._chains) if given is None else layer.read(given)
            force += layer.spread(list(map(self._output, self._chains, inputs)))
        return force

    def advance(self, x: Array, velocity: Array) -> list[Array]:
        """Take the step with this velocity at the stage, and return the states there."""
        layer, relaxing, stages = self._memory.layer, self._relaxing, []
        if layer is not None:
            given = self._of_velocity * velocity + (self._input(x) if self._of_x else 0.0)
            for chain, passing in zip(self._chains, layer.read(given), strict=True):
                for link in chain:
                    stages.append(link.advance(passing))
                    if link is not chain[-1]:
                        passing += link.gain * stages[-1]
        is_relaxing = relaxing.state.size > 0
        return [
            relaxing.advance(x + velocity / self._s) if is_relaxing else relaxing.state,
            *stages,
        ]

    def _input(self, x: Array) -> Array:
        """Return g(p) x at the stage, for no velocity."""
        given = self._of_x * x
        return given + self._of_past @ self._relaxing.state if self._of_past.size else given

    def _output(self, chain: list[Filter], given: Array | None) -> Array:
        """Return (H − 1) × the input. An inertia's input is the velocity, so take its rate."""
        inertia, parts = self._memory.inertia, []
        for link in chain:
            stage = link.stage(given)
            if link is not chain[-1]:
                given = link.gain * stage if given is None else given + link.gain * stage
            parts.append(link.gain * (stage - link.state if inertia else stage))
        output = sum(parts[1:], parts[0])
        return self._s * inertia * output if inertia else output
