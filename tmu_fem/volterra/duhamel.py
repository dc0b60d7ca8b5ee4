"""Duhamel's formula z = u' + iωu for u'' + cu' + ω²u = f, and its moments, in O(cells).

For the load f + WeakDerivative(g) + impulses, z = g + y with y' = iωz − c Re z + f + impulses.
Only y at the left end of a piece links it to the past, and those values are a prefix sum.
`regimes` makes the equation a scalar one, `pieces` solves it on a piece, and `scan` joins those.
Pieces of one width, as a record has, share that work in `repeats`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.mixture import Mixture
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.panels import POINTS, Panels, between, locate, merge
from tmu_fem.volterra.regimes import Regime, mapped, regimes
from tmu_fem.volterra.repeats import TERMS, Repeats, Widths
from tmu_fem.volterra.scan import Chunk

_CHUNK = 2**13  # pieces × oscillators in flight: small enough for the cache
_FEWEST_PIECES = 16  # in a chunk, lest Python's overhead take over
_CHUNKS_SHARING = 16  # so many chunks' pieces may share propagators, whose tables take 2 ms


@dataclass(frozen=True, eq=False)
class Duhamel:
    """Oscillators k = 0, 1, … with frequency omega[k] and load Σⱼ weights[j, k] forcings[j]."""

    omega: Array
    forcings: Sequence[Forcing]
    weights: Array
    t0: float
    initial: Array  # y(t0) = v0 + iω u0
    damping: Array | None = None  # each oscillator's c >= 0

    @classmethod
    def single(
        cls, omega: float, forcing: Forcing, t0: float, initial: complex = 0j, damping: float = 0.0
    ) -> "Duhamel":
        start = np.array([initial], complex)
        return cls(np.array([omega]), [forcing], np.ones((1, 1)), t0, start, np.array([damping]))

    def __getitem__(self, k: slice | Array) -> "Duhamel":
        damping = None if self.damping is None else self.damping[k]
        weights = self.weights[:, k]
        return Duhamel(self.omega[k], self.forcings, weights, self.t0, self.initial[k], damping)

    def unloaded(self) -> "Duhamel":
        """Return the same oscillators, left to themselves."""
        return replace(self, forcings=[], weights=self.weights[:0])

    def states(self, times: Array, start: Array | None = None) -> Array:
        """Return y just before each of the increasing `times`, from `start` at the first."""
        result = np.empty((times.size, self.omega.size), complex)
        result[:] = self.initial if start is None else start
        for k, regime in self._regimes(times[-1]):
            for chunk in self[k]._chunks(regime, times, result[0, k]):
                wanted = slice(*np.searchsorted(times, chunk.edges[[0, -1]], side="right"))
                y = chunk.y[np.searchsorted(chunk.edges, times[wanted])]
                result[wanted, k] = mapped(regime.to_z, y.view(complex))
        return result

    def __call__(self, times: Array) -> Array:
        """Return z at increasing times after t0, with shape (times, oscillators)."""
        z = self.states(np.append(self.t0, times))[1:]
        for forcing, weights in zip(self.forcings, self.weights, strict=True):
            if forcing.weak is not None:
                z += np.outer(forcing.weak(times), weights)
        return z

    def with_acceleration(self, times: Array) -> tuple[Array, Array]:
        """Return z, and u'' from the equation. Impulses do not show in it."""
        z = self(times)
        loads = np.reshape([forcing(times) for forcing in self.forcings], (-1, times.size))
        return z, loads.T @ self.weights - self._c * z.real - self.omega * z.imag

    def moments(self, nodes: Array, degree: int, start: Array | None = None) -> Moments:
        """Project z on the cells between `nodes`, given y at the first node (by default t0)."""
        start = self.initial if start is None else start
        groups = list(self._regimes(nodes[-1]))
        if len(groups) == 1:
            result = self._moments(groups[0][1], nodes, degree, start)
        else:
            shape = (nodes.size - 1, self.omega.size)
            result = Moments(np.empty((degree + 1, *shape), complex), np.empty((*shape, 2)))
            for k, regime in groups:
                part = self[k]._moments(regime, nodes, degree, start[k])
                result.series[..., k], result.rests[:, k] = part
        for forcing, weights in zip(self.forcings, self.weights, strict=True):
            for time, energy in forcing.hidden:
                if nodes[0] <= time < nodes[-1]:
                    rest = result.rests[locate(nodes, time), :, 0]
                    rest[:] = np.maximum(rest + energy * weights**2, 0.0)
        return result

    def ringing(self, times: Array) -> Array:
        """Return the mean square of the free oscillation in z that is far faster than the load.

        It is what polynomials of the load's degree leave of z on the panel around each time,
        spread over the panel as it decays. From critical damping on, nothing oscillates.
        """
        rings = (self._c < 2 * self.omega) | (self._c == 0)
        if not rings.all():
            result = np.zeros((times.size, rings.size))
            if rings.any():
                result[:, rings] = self[rings].ringing(times)
            return result
        own = (edges for forcing in self.forcings for edges in forcing.edges())
        edges = merge([np.array([self.t0, times[-1]]), *own])
        panel = locate(edges, times)
        starts, ends = edges[panel], edges[panel + 1]
        now = np.exp(-np.outer(times - starts, self._c))
        on_average = exprel(-np.outer(ends - starts, self._c))
        starts, first, index = np.unique(starts, return_index=True, return_inverse=True)
        states = self.states(merge([np.array([self.t0]), starts]))[-starts.size :]
        rows = [
            self.moments(np.array([a, b]), POINTS, y).rest[0] / (b - a)
            for a, b, y in zip(starts, ends[first], states, strict=True)
        ]
        return np.array(rows)[index] * now / on_average

    def blurred_singularity(self) -> float | None:
        """Return a singular time, if any, at which 1/c is below the spacing of the floats.

        What panels hide of a singularity is reckoned as if damping had no time to act on it.
        """
        times = (time for forcing in self.forcings for time in forcing.hidden[:, 0])
        return next((time for time in times if self._c.max() * np.spacing(abs(time)) > 1), None)

    @property
    def _c(self) -> Array:
        return np.zeros(self.omega.size) if self.damping is None else self.damping

    def _regimes(self, end: float) -> Iterator[tuple[slice | Array, Regime]]:
        return regimes(self.omega.astype(float), self._c.astype(float), end - self.t0)

    def _moments(self, regime: Regime, nodes: Array, degree: int, start: Array) -> Moments:
        parts, cuts = [], [nodes]
        for chunk in self._chunks(regime, nodes, start):
            a, b = chunk.edges[[0, -1]]
            cells = np.concatenate([[a], between(nodes, a, b), [b]])
            parts.append(chunk.moments(degree + 1).coarsened(chunk.edges, cells))
            cuts.append(np.array([b]))
        series, rests = zip(*parts, strict=True)
        result = Moments(np.concatenate(series, axis=1), np.concatenate(rests))
        del parts, series, rests
        return result.coarsened(merge(cuts), nodes)

    def _chunks(self, regime: Regime, times: Array, start: Array) -> Iterator[Chunk | Repeats]:
        columns = np.repeat(self.weights, regime.width, axis=1)
        regular = Mixture([forcing.regular for forcing in self.forcings], columns)
        weak = Mixture([forcing.weak for forcing in self.forcings], columns)
        rows = zip(self.forcings, columns, strict=True)
        kicks = [(forcing.impulses, weights) for forcing, weights in rows if forcing.impulses.size]
        changes = [*regular.edges, *weak.edges, *(impulses[:, 0] for impulses, _ in kicks)]
        edges = merge([times, *(between(e, times[0], times[-1]) for e in changes)])
        y = mapped(regime.from_z, start.astype(complex)).view(regime.rate.dtype)
        step = max(_CHUNK // self.omega.size, _FEWEST_PIECES)
        are_straight = max(regular.terms, weak.terms) <= TERMS
        for stretch in _stretches(edges, _CHUNKS_SHARING * min(step, _CHUNK // 2)):
            chunk: Chunk | Repeats
            if are_straight and (widths := Widths.if_few(regime, self.t0, stretch)):
                g = weak.on(stretch) if weak.terms else None
                jumps = _kicks_on(stretch, kicks, y.size) if kicks else None
                chunk = Repeats(
                    regime, self.t0, stretch, widths, (regular.on(stretch), g, jumps), y
                )
                y = chunk.y[-1]
                yield chunk
                continue
            for own in _stretches(stretch, step):
                loads = regular.on(own), weak.on(own), _kicks_on(own, kicks, y.size)
                chunk = Chunk(regime, self.t0, own, loads, y)
                y = chunk.y[-1]
                yield chunk


def _stretches(edges: Array, pieces: int) -> Iterator[Array]:
    """Yield the edges of so many pieces at a time."""
    return (edges[i : i + pieces + 1] for i in range(0, edges.size - 1, pieces))


def _kicks_on(edges: Array, kicks: list[tuple[Array, Array]], columns: int) -> Array:
    """Add up impulses, each with its weights, at the left ends of the pieces."""
    total = np.zeros((edges.size - 1, columns))
    for impulses, weights in kicks:
        times, sizes = impulses.T
        k = slice(*np.searchsorted(times, edges[[0, -1]]))
        np.add.at(total, locate(edges, times[k]), np.outer(sizes[k], weights))
    return total


def project(g: Panels, nodes: Array, degree: int, hidden: Array) -> Moments:
    """Project a function on the cells. For ω = 0 and the load WeakDerivative(g), z is g."""
    return Duhamel.single(0.0, Forcing(weak=g, hidden=hidden), nodes[0]).moments(nodes, degree)
