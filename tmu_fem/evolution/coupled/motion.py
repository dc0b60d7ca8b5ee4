"""The `Motion` of modes that damping couples: each is a mixture of all the oscillators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tmu_fem.evolution.coupled.decoupling import ROUNDING, Decoupled
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.panels import locate

PROBES = np.array([0.03, 0.29, 0.62, 0.91])  # of a cell: uneven, so that no period fits them
IN_FLIGHT = 2**20  # coefficients of the oscillators


@dataclass(frozen=True, eq=False)
class Mixed:
    """Some `modes` of a mixture. Batches within `own` share one pass over the oscillators."""

    oscillators: Duhamel
    mix: Array  # (the oscillators' Re z and Im z in turn, all modes, their Re z or Im z)
    loudness: Array  # the least energy that each oscillator's |z|² stands for
    nudge: float
    frequencies: Array  # of all modes
    own: range
    modes: range
    _kept: list[Any] = field(default_factory=list)  # the last question, and its answer for `own`

    @classmethod
    def of(
        cls, parts: Decoupled, forcings: Sequence[Forcing], omega: Array, T: float, own: slice
    ) -> "Mixed":
        at_rest = np.zeros(parts.omega.size, complex)
        oscillators = Duhamel(parts.omega, forcings, parts.weights, 0.0, at_rest, parts.damping)
        mix = parts.mix.reshape(-1, omega.size, 2)
        mix[..., 1] *= np.minimum(omega * T, 1.0)
        loudness = 0.5 / np.maximum(parts.condition, 1.0) ** 2
        every = range(omega.size)
        return cls(oscillators, mix, loudness, parts.nudge, omega, every[own], every)

    @property
    def omega(self) -> Array:
        return self.frequencies[self.modes.start : self.modes.stop]

    @property
    def forcings(self) -> Sequence[Forcing]:
        return self.oscillators.forcings

    @property
    def initial(self) -> Array:
        return np.zeros(len(self.modes), complex)

    def __getitem__(self, modes: slice) -> Self:
        return replace(self, modes=self.modes[modes])

    def __call__(self, times: Array) -> Array:
        return self._shared(Mixed._values, times)[0]

    def with_acceleration(self, times: Array) -> tuple[Array, Array]:
        z, acceleration = self.oscillators.with_acceleration(times)
        return self.mixed(z), self.mixed(acceleration + 1j * self.oscillators.omega * z.real).real

    def mixed(self, z: Array) -> Array:
        """Return the modes' z from rows of the oscillators'."""
        return (np.ascontiguousarray(z).view(float) @ self._columns).view(complex)

    def moments(self, nodes: Array, degree: int) -> Moments:
        series, rests = self._shared(Mixed._moments, nodes, degree)
        return Moments(series, rests.swapaxes(1, 2))

    def ringing(self, times: Array) -> Array:
        """Return the oscillators' ringing, each counted to the next mode down in frequency."""
        return self._shared(Mixed._ringing, times)[0]

    def noise(self, times: Array) -> Array:
        """Return the size of what the nudge and the cancellation in the mixture do to z."""
        z = np.ascontiguousarray(self.oscillators(times)).view(float)
        cancelled = ROUNDING * np.abs(z) @ np.abs(self._columns)
        return (cancelled + self.nudge * np.abs(z @ self._columns)).view(complex)

    @property
    def _columns(self) -> Array:
        return self.mix[:, self.modes.start : self.modes.stop].reshape(len(self.mix), -1)

    def _shared(self, work: Callable[..., list[Array]], times: Array, *more: int) -> list[Array]:
        """Return these modes' part of `work`, whose arrays have the modes last."""
        start, stop = self.modes.start - self.own.start, self.modes.stop - self.own.start
        if start < 0 or stop > len(self.own) or self.modes == self.own:
            return work(self, times, *more)
        question = work, times.tobytes(), more
        if not self._kept or self._kept[0] != question:
            self._kept[:] = question, work(replace(self, modes=self.own), times, *more)
        answer = [array[..., start:stop].copy() for array in self._kept[1]]
        if stop == len(self.own):
            self._kept.clear()
        return answer

    def _values(self, times: Array) -> list[Array]:
        return [self.mixed(self.oscillators(times))]

    def _ringing(self, times: Array) -> list[Array]:
        ascending = np.argsort(self.frequencies)
        edges = np.append(self.frequencies[ascending], np.inf)
        result = np.zeros((self.frequencies.size, times.size))
        squares = self.oscillators.ringing(times) * self.loudness
        np.add.at(result, ascending[locate(edges, self.oscillators.omega)], squares.T)
        return [result[self.modes.start : self.modes.stop].T]

    def _moments(self, nodes: Array, degree: int) -> list[Array]:
        """Mix the series. The rests are known only for each oscillator, and do not simply add.

        So their sum is corrected by how the remainders add at a few points of each cell.
        """
        columns, cells = self._columns, nodes.size - 1
        squares = columns**2
        series, rests = np.empty((degree + 1, cells, columns.shape[1])), []
        step, start = max(IN_FLIGHT // (len(columns) * (degree + 1)), 1), self.oscillators.initial
        for first in range(0, cells, step):
            edges = nodes[first : first + step + 1]
            moments = self.oscillators.moments(edges, degree, start)
            own = np.ascontiguousarray(moments.series).view(float)
            series[:, first : first + step] = np.tensordot(own, columns, 1)
            remainders, start = self._remainders(edges, own, start)
            together = (np.tensordot(remainders, columns, 1) ** 2).sum(axis=1)
            apart = (remainders**2).sum(axis=1) @ squares
            ratio = np.divide(together, apart, out=np.ones_like(apart), where=apart > TINY)
            rests.append(moments.rests.reshape(edges.size - 1, -1) @ squares * ratio)
        return [series.view(complex), np.vstack(rests).reshape(cells, -1, 2).swapaxes(1, 2)]

    def _remainders(self, nodes: Array, series: Array, start: Array) -> tuple[Array, Array]:
        """Return what the series omit, as (cells, probes, parts), and the state at the end."""
        left, width, oscillators = nodes[:-1, None], np.diff(nodes)[:, None], self.oscillators
        times = left + width * PROBES
        states = oscillators.states(np.concatenate([nodes[:1], times.ravel(), nodes[-1:]]), start)
        z = states[1:-1]
        for forcing, weights in zip(oscillators.forcings, oscillators.weights, strict=True):
            if forcing.weak is not None:
                z += np.outer(forcing.weak(times.ravel()), weights)
        polynomials = legendre.basis(2 * (times - left) / width - 1, len(series))
        projected = polynomials.transpose(1, 2, 0) @ series.swapaxes(0, 1)
        return z.view(float).reshape(projected.shape) - projected, states[-1]
