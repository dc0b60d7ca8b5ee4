"""The terms that remember the past, under the midpoint rule with the step 2/s.

Each has states ψ with ψ' + decay ψ = its input. A step has one *stage*, in its middle. The force at
the stage is linear in the velocity there: `force` is its value for none, and the rest is in A.

A memory's g(p) is the same everywhere, so it commutes with its matrix and with its layer. We apply
it to their products with the velocity. A step then takes one of each, and K's is at hand.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from tmu_fem.evolution.damping import Layer, Memory, Section
from tmu_fem.evolution.system import Matrices
from tmu_fem.runtime.checks import Array

AT_ONCE = 8  # states that join the sums in one product: each is several vectors long


class Remembering:
    """All memories of a system, for one s. `start` comes first. Collective."""

    def __init__(self, matrices: Matrices, memories: Sequence[Memory], s: float) -> None:
        self._K, self._free = matrices.full_K, np.flatnonzero(matrices.free)
        self._of_matrices = [
            (matrix, _Modulus(memory, s, self._free.size))
            for matrix, memory in _merged(memories, lambda memory: memory.matrix)
        ]
        self._of_layers = [
            _Filtered(layer, memory, s, matrices.free.size)
            for layer, memory in _merged(memories, lambda memory: memory.layer)
        ]
        self._moduli = [modulus for _, modulus in self._of_matrices]
        self._moduli += [part.modulus for part in self._of_layers if part.modulus]

    def start(self, x: Array, state: Array | None) -> None:
        """Start from the displacement x, and from a `state`, or else from zero."""
        first = 0
        for own in self._states():
            own.flat = 0.0 if state is None else state[first : (first := first + own.size)]
        for matrix, modulus in self._of_matrices:
            modulus.start((matrix @ x)[self._free])
        for part in self._of_layers:
            if part.modulus:
                part.modulus.start(part.read(x))

    def state(self) -> Array:
        """Return all that holds the past, as one vector."""
        return np.concatenate(self._states(), axis=None)

    def force(self) -> Array:
        """Return the force on the free entries at the next stage, if u stood still."""
        parts = [part.still() for part in self._of_layers]
        total = sum(parts[1:], parts[0]).take(self._free) if parts else np.zeros(self._free.size)
        for _, modulus in self._of_matrices:
            total += modulus.still
        return total

    def advance(self, velocity: Array, elastic: Array | None = None) -> None:
        """Take the step with this velocity at the stage. `elastic` is K × it, where it is free."""
        for matrix, modulus in self._of_matrices:
            if matrix is self._K and elastic is not None:
                modulus.step(elastic)
            else:
                modulus.step((matrix @ velocity).take(self._free))
        for part in self._of_layers:
            part.step(velocity)

    def _states(self) -> list[Array]:
        return [m.states for m in self._moduli] + [part.states for part in self._of_layers]


class StateSums:
    """Sums of a memory's stages, one for each row of `weights` (sums, steps).

    Which sum a window needs is known only when its march is over.
    """

    def __init__(self, memory: Remembering, weights: Array) -> None:
        self._memory, first = memory, memory.state()
        # A stage is the mean of two states.
        self._weights = (np.pad(weights, [(0, 0), (1, 0)]) + np.pad(weights, [(0, 0), (0, 1)])) / 2
        self._sums, self._waiting, self._done = np.zeros((len(weights), first.size)), [first], 0

    def add(self) -> None:
        """Take in the step that the memory has just made."""
        self._waiting.append(self._memory.state())
        if len(self._waiting) == AT_ONCE:
            self._flush()

    def total(self, row: int) -> Array:
        self._flush()
        return self._sums[row].copy()

    def _flush(self) -> None:
        if self._waiting:
            steps = slice(self._done, self._done + len(self._waiting))
            self._sums += self._weights[:, steps] @ np.array(self._waiting)
            self._waiting, self._done = [], steps.stop


class _Modulus:
    """Applies a memory's g(p) to some y, from its first value and its rates.

    The rows of its arrays are y, each y / (p + rate), and two for the inputs and the outputs.
    """

    def __init__(self, memory: Memory, s: float, size: int) -> None:
        rates = memory.rates[:, None]
        self._rows, self._next = np.zeros((2, rates.size + 3, size))

        # A step is linear, so take it with unit vectors.
        units = np.eye(rates.size + 2)
        old, rate = units[:-1], units[-1]
        at_stage = old[0] + rate / s
        stages = np.vstack([at_stage, (s * old[1:] + at_stage) / (s + rates)])
        output = memory.dashpot * rate + memory.spring * at_stage
        output += memory.strengths @ (at_stage - rates * stages[1:])
        new, self._if_still = 2 * stages - old, output[:-1]
        self._transition = np.vstack([new, output, self._if_still @ new])

    @property
    def states(self) -> Array:
        return self._rows[1:-2]

    @property
    def still(self) -> Array:
        """g(p) y at the next stage, if y stood still."""
        return self._rows[-1]

    def start(self, y: Array) -> None:
        """Start from y and the present `states`."""
        self._rows[0] = y
        self._rows[-1] = self._if_still @ self._rows[:-2]

    def step(self, rate: Array) -> Array:
        """Take the step with this rate of y at the stage. Return g(p) y there."""
        self._rows[-2] = rate
        np.matmul(self._transition, self._rows[:-1], out=self._next)
        self._rows, self._next = self._next, self._rows
        return self._rows[-2]


class _Filtered:
    """Applies g(p) Σ Bᵀ (H − 1) D B of a `layer` to a vector of this `size`.

    The stresses of all blocks lie in a row. Each has a state for each section of H that acts on it.
    """

    def __init__(self, layer: Layer, memory: Memory, s: float, size: int) -> None:
        self._layer, self._shapes = layer, [block.shape for block in layer.read(np.zeros(size))]
        self._edges = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self.modulus = None if memory.inertia else _Modulus(memory, s, self._edges[-1])

        # Sections that only pass their input on fill up the blocks that have fewer.
        gains, decays = np.zeros((2, max(map(len, layer.filters), default=0), self._edges[-1]))
        for k, (gain, decay) in enumerate(zip(gains, decays, strict=True)):
            blocks = zip(layer.filters, self._blocks(gain), self._blocks(decay), strict=True)
            for sections, own_gain, own_decay in blocks:
                own_gain[...], own_decay[...] = sections[k] if k < len(sections) else (0.0, 0.0)
        self._transition, self._output = _filter(Section(gains, decays), s, memory.inertia)
        self._known = np.zeros(self._transition.shape[1])
        self.states, self._input = np.split(self._known, [self._transition.shape[0]])

    def read(self, u: Array) -> Array:
        return np.concatenate([np.empty(0), *self._layer.read(u)], axis=None)

    def still(self) -> Array:
        """Return its force at the next stage, if u stood still."""
        self._input[:] = self.modulus.still if self.modulus else 0.0
        return self._layer.spread(self._blocks(self._output @ self._known))

    def step(self, velocity: Array) -> None:
        rates = self.read(velocity)
        self._input[:] = self.modulus.step(rates) if self.modulus else rates
        self.states[:] = self._transition @ self._known

    def _blocks(self, row: Array) -> list[Array]:
        spans = zip(self._edges, self._edges[1:], self._shapes, strict=False)
        return [row[start:end].reshape(shape) for start, end, shape in spans]


def _filter(sections: Section, s: float, inertia: float) -> tuple[sparse.csr_array, ...]:
    """Return the matrices that take the states and the inputs to the next states, and to H − 1.

    `sections` has the shape (sections, points). An `inertia`'s input is the velocity, and its force
    is the rate of H − 1 times that.
    """
    count, points = sections.gain.shape
    units = np.eye(count + 1)[..., None]  # a step is linear, so take it with unit vectors
    rows = np.zeros((count + 1, count + 1, points))
    passing, output = units[-1], rows[-1]
    for k, (gain, decay) in enumerate(zip(*sections, strict=True)):
        stage = (s * units[k] + passing) / (s + decay)
        rows[k], passing = 2 * stage - units[k], passing + gain * stage
        output += s * inertia * gain * (stage - units[k]) if inertia else gain * stage
    if inertia:
        output[-1] = 0.0

    is_used = np.vstack([sections.gain != 0, np.ones(points, bool)])
    numbers, size = np.cumsum(is_used).reshape(is_used.shape) - 1, np.count_nonzero(is_used)
    rows = rows.transpose(0, 2, 1)
    is_entry = (rows != 0) & is_used[..., None] & is_used.T
    columns = np.broadcast_to(numbers.T.astype(np.int32), rows.shape)[is_entry]
    starts = np.append(0, np.cumsum(is_entry.sum(axis=2)[is_used])).astype(np.int32)
    whole = sparse.csr_array((rows[is_entry], columns, starts), (size, size))
    return whole[: size - points], whole[size - points :]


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
