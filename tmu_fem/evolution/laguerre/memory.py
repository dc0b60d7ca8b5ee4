"""The terms that remember the past, under the midpoint rule with the step 2/s.

Each has states ψ with ψ' + decay ψ = its input. A step has one *stage*, in its middle. The force at
the stage is linear in the velocity there: `force` is its value for none, and the rest is in A.

A memory's g(p) is the same everywhere, so it commutes with its matrix and with its layer. We apply
it to their products with the velocity. A step then takes one of each, and K's is at hand.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tmu_fem.evolution.damping import Memory, Section, stretch
from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import Array


class Remembering:
    """All memories of a system, from the displacement x. Without `states` they start from zero."""

    def __init__(self, system: System, s: float, x: Array, states: Sequence[Array]) -> None:
        self._matrices, self._free = system.matrices, np.flatnonzero(system.matrices.free)
        memories = system.damping.memories
        self._of_matrices = [
            (matrix, _Modulus(memory, s, (matrix @ x)[self._free]))
            for matrix, memory in _merged(memories, lambda memory: memory.matrix)
        ]
        self._of_layers = []
        for layer, memory in _merged(memories, lambda memory: memory.layer):
            blocks = zip(layer.filters, layer.read(x), strict=True)
            self._of_layers.append((layer, [_Block(memory, s, *block) for block in blocks]))
        for own, given in zip(self.states(), states, strict=bool(states)):
            own[...] = given
        for modulus in self._moduli():
            modulus.predict()

    def states(self) -> list[Array]:
        """Return the arrays that hold the past, until the next step."""
        filtered = [b.states for _, blocks in self._of_layers for b in blocks]
        return [modulus.states for modulus in self._moduli()] + filtered

    def force(self) -> Array:
        """Return the force on the free entries at the next stage, if u stood still."""
        parts = [layer.spread([b.force() for b in blocks]) for layer, blocks in self._of_layers]
        total = sum(parts[1:], parts[0])[self._free] if parts else np.zeros(self._free.size)
        for _, modulus in self._of_matrices:
            total += modulus.still
        return total

    def advance(self, velocity: Array, elastic: Array | None = None) -> None:
        """Take the step with this velocity at the stage. `elastic` is K × it, where it is free."""
        for matrix, modulus in self._of_matrices:
            is_known = matrix is self._matrices.full_K and elastic is not None
            modulus.advance(elastic if is_known else (matrix @ velocity)[self._free])
        for layer, blocks in self._of_layers:
            for block, rate in zip(blocks, layer.read(velocity), strict=True):
                block.advance(rate)

    def _moduli(self) -> list["_Modulus"]:
        in_layers = [b.modulus for _, blocks in self._of_layers for b in blocks if b.modulus]
        return [modulus for _, modulus in self._of_matrices] + in_layers


class _Modulus:
    """Applies a memory's g(p) to some y, from its first value and its rates.

    The rows of its arrays are y, each y / (p + rate), and two for the inputs and the outputs.
    """

    def __init__(self, memory: Memory, s: float, y: Array) -> None:
        self._shape, rates = y.shape, memory.rates[:, None]
        self._rows, self._next = np.zeros((2, rates.size + 3, y.size))
        self._rows[0] = y.ravel()

        # A step is linear, so take it with unit vectors.
        units = np.eye(rates.size + 2)
        old, rate = units[:-1], units[-1]
        at_stage = old[0] + rate / s
        stages = np.vstack([at_stage, (s * old[1:] + at_stage) / (s + rates)])
        output = memory.dashpot * rate + memory.spring * at_stage
        output += memory.strengths @ (at_stage - rates * stages[1:])
        new, self._if_still = 2 * stages - old, output[:-1]
        self._step = np.vstack([new, output, self._if_still @ new])

    @property
    def states(self) -> Array:
        return self._rows[1:-2]

    @property
    def still(self) -> Array:
        """g(p) y at the next stage, if y stood still."""
        return self._rows[-1].reshape(self._shape)

    def predict(self) -> None:
        """Find `still` from the `states`."""
        self._rows[-1] = self._if_still @ self._rows[:-2]

    def advance(self, rate: Any) -> Array:
        """Take the step with this rate of y at the stage. Return g(p) y there."""
        self._rows[-2] = rate.ravel()
        np.matmul(self._step, self._rows[:-1], out=self._next)
        self._rows, self._next = self._next, self._rows
        return self._rows[-2].reshape(self._shape)


class _Block:
    """Applies g(p) (H − 1) to a block's stresses y. Each of the `sections` of H has one state."""

    def __init__(self, memory: Memory, s: float, sections: Sequence[Section], y: Array) -> None:
        self.modulus = None if memory.inertia else _Modulus(memory, s, y)
        self.states = np.zeros((len(sections), *y.shape))
        self._links = [(gain, 1 / (s + decay), s / (s + decay)) for gain, decay in sections]
        self._of_input, of_states = stretch(sections, s), []
        for k, (gain, _, kept) in enumerate(self._links):
            factor = gain * kept * (1 + stretch(sections[k + 1 :], s))
            # An inertia's input is the velocity, and its force is the rate of the output.
            of_states.append(s * memory.inertia * (factor - gain) if memory.inertia else factor)
        self._of_states = np.array(of_states)

    def force(self) -> Array:
        force = np.einsum("k...,k...->...", self._of_states, self.states)
        if self.modulus:
            force += self._of_input * self.modulus.still
        return np.asarray(force)

    def advance(self, rate: Array) -> None:
        passing = self.modulus.advance(rate) if self.modulus else rate
        for k, (gain, step, kept) in enumerate(self._links):
            state = self.states[k]
            stage = kept * state
            stage += step * passing
            np.subtract(stage, state, out=state)
            state += stage
            if k + 1 < len(self._links):
                passing += gain * stage


def _merged(
    memories: Sequence[Memory], part: Callable[[Memory], Any]
) -> Iterator[tuple[Any, Memory]]:
    """Yield each matrix, or each layer, with the sum of the g(p) on it. An inertia stays alone."""
    groups: dict[tuple[int, bool], list[Memory]] = {}
    for memory in memories:
        if part(memory) is not None:
            groups.setdefault((id(part(memory)), bool(memory.inertia)), []).append(memory)
    for group in groups.values():
        total = replace(
            group[0],
            inertia=sum(memory.inertia for memory in group),
            dashpot=sum(memory.dashpot for memory in group),
            spring=sum(memory.spring for memory in group),
            strengths=np.concatenate([memory.strengths for memory in group]),
            rates=np.concatenate([memory.rates for memory in group]),
        )
        yield part(total), total
