"""Duhamel's formula z = u' + iωu for u'' + ω²u = f, and its moments, in O(cells).

For the load f + WeakDerivative(g) + impulses, z = g + y with y' = iωy + f + iωg + impulses.
Only y at the left end of a piece links it to the past, and those values are a prefix sum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tmu_fem.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.mixture import Mixture
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.panels import POINTS, Panels, between, locate, merge
from tmu_fem.volterra.pieces import SLOW, Fast, Slow

_CHUNK = 2**13  # pieces × oscillators in flight: small enough for the cache
_FEWEST_PIECES = 16  # in a chunk, lest Python's overhead take over
_EXACT_ANGLES = (100, 1e150)  # below, rounding is harmless; above, Dekker's product overflows
_SMALL_CORRECTION = 1e7  # up to this angle, the square of its rounding error is below ε


@dataclass(frozen=True, eq=False)
class Duhamel:
    """Oscillators k = 0, 1, … with frequency omega[k] and load Σⱼ weights[j, k] forcings[j]."""

    omega: Array
    forcings: Sequence[Forcing]
    weights: Array
    t0: float
    initial: Array  # y(t0) = v0 + iω u0

    @classmethod
    def single(cls, omega: float, forcing: Forcing, t0: float, initial: complex = 0j) -> "Duhamel":
        return cls(np.array([omega]), [forcing], np.ones((1, 1)), t0, np.array([initial], complex))

    def __getitem__(self, k: slice | Array) -> "Duhamel":
        return Duhamel(self.omega[k], self.forcings, self.weights[:, k], self.t0, self.initial[k])

    def phase(self, t: Array | float) -> Array:
        """Return exp(iω(t − t0)), with the oscillators along a new last axis.

        A large angle is rounded by much more than ε, which would kick the oscillator at every
        edge. So its rounding error is found exactly, by Knuth's sum and Dekker's product.
        """
        span = np.subtract(t, self.t0)[..., None]
        angle = span * self.omega
        phase = np.exp(1j * angle)
        if not _EXACT_ANGLES[0] < (largest := float(np.max(angle))) < _EXACT_ANGLES[1]:
            return phase
        start = span - np.expand_dims(t, -1)
        lost = (np.expand_dims(t, -1) - (span - start)) - (self.t0 + start)
        (a, b), (c, d) = _halves(span), _halves(self.omega)
        error = (a * c - angle + a * d + b * c) + b * d + lost * self.omega
        return phase * (1 + 1j * error if largest < _SMALL_CORRECTION else np.exp(1j * error))

    def states(self, times: Array, start: Array | None = None) -> Array:
        """Return y just before each of the increasing `times`, from `start` at the first."""
        result = np.empty((times.size, self.omega.size), complex)
        result[0] = self.initial if start is None else start
        for chunk in self._chunks(times, result[0]):
            wanted = slice(*np.searchsorted(times, chunk.edges[[0, -1]], side="right"))
            result[wanted] = chunk.y[np.searchsorted(chunk.edges, times[wanted])]
        return result

    def __call__(self, times: Array) -> Array:
        """Return z at increasing times after t0, with shape (times, oscillators)."""
        z = self.states(np.append(self.t0, times))[1:]
        for forcing, weights in zip(self.forcings, self.weights, strict=True):
            if forcing.weak is not None:
                z += np.outer(forcing.weak(times), weights)
        return z

    def moments(self, nodes: Array, degree: int, start: Array | None = None) -> Moments:
        """Project z on the cells between `nodes`, given y at the first node (by default t0)."""
        parts, cuts = [], [nodes]
        for chunk in self._chunks(nodes, self.initial if start is None else start):
            a, b = chunk.edges[[0, -1]]
            cells = np.concatenate([[a], between(nodes, a, b), [b]])
            parts.append(chunk.moments(degree + 1).coarsened(chunk.edges, cells))
            cuts.append(np.array([b]))
        series, rests = zip(*parts, strict=True)
        result = Moments(np.concatenate(series, axis=1), np.concatenate(rests))
        del parts, series, rests
        result = result.coarsened(merge(cuts), nodes)
        for forcing, weights in zip(self.forcings, self.weights, strict=True):
            for time, energy in forcing.hidden:
                if nodes[0] <= time < nodes[-1]:
                    rest = result.rests[locate(nodes, time), :, 0]
                    rest[:] = np.maximum(rest + energy * weights**2, 0.0)
        return result

    def ringing(self, times: Array) -> Array:
        """Return the mean square of the free oscillation in z that is far faster than the load.

        It is what polynomials of the load's degree leave of z on the panel around each time.
        """
        own = (edges for forcing in self.forcings for edges in forcing.edges())
        edges = merge([np.array([self.t0, times[-1]]), *own])
        panel = locate(edges, times)
        starts, ends = edges[panel], edges[panel + 1]
        starts, first, index = np.unique(starts, return_index=True, return_inverse=True)
        states = self.states(merge([np.array([self.t0]), starts]))[-starts.size :]
        rows = [
            self.moments(np.array([a, b]), POINTS, y).rest[0] / (b - a)
            for a, b, y in zip(starts, ends[first], states, strict=True)
        ]
        return np.array(rows)[index]

    def _chunks(self, times: Array, start: Array) -> Iterator["_Chunk"]:
        regular = Mixture([forcing.regular for forcing in self.forcings], self.weights)
        weak = Mixture([forcing.weak for forcing in self.forcings], self.weights)
        rows = zip(self.forcings, self.weights, strict=True)
        kicks = [(forcing.impulses, weights) for forcing, weights in rows if forcing.impulses.size]
        changes = [*regular.edges, *weak.edges, *(impulses[:, 0] for impulses, _ in kicks)]
        edges = merge([times, *(between(e, times[0], times[-1]) for e in changes)])
        step = max(_CHUNK // self.omega.size, _FEWEST_PIECES)
        for i in range(0, edges.size - 1, step):
            own = edges[i : i + step + 1]
            chunk = _Chunk(self, own, regular.on(own), weak.on(own), kicks, start)
            start = chunk.y[-1]
            yield chunk


def _halves(x: Array) -> tuple[Array, Array]:
    """Split floats into two of 26 bits, whose products are exact."""
    scaled = x * (2**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high


class _Chunk:
    """Consecutive pieces, on each of which every load is one polynomial."""

    def __init__(
        self,
        problem: Duhamel,
        edges: Array,
        q: Array,
        weak: Array,
        kicks: list[tuple[Array, Array]],
        start: Array,
    ) -> None:
        """`q` and `weak` are series (n, pieces, oscillators); `kicks` are impulses with weights."""
        self.edges, self._weak = edges, weak
        half = np.diff(edges)[:, None] / 2
        if self._weak.any():
            size = max(len(q), len(self._weak))
            q = legendre.padded(q, size) + 1j * problem.omega * legendre.padded(self._weak, size)
        q = (q * half).reshape(len(q), -1)

        phase = problem.phase(edges)
        kappa = (half * problem.omega).ravel()
        fast = kappa > SLOW
        self._routes: list[tuple[slice | Array, Slow | Fast]] = []
        if not fast.all():
            k = np.flatnonzero(~fast) if fast.any() else slice(None)
            self._routes.append((k, Slow(kappa[k], q[:, k])))
        if fast.any():
            k = slice(None) if fast.all() else np.flatnonzero(fast)
            turn = (phase[1:] * phase[:-1].conj()).ravel()
            self._routes.append((k, Fast(kappa[k], q[:, k], turn[k])))

        self._kicks = np.zeros((len(half), problem.omega.size))
        for impulses, weights in kicks:
            times, sizes = impulses.T
            k = slice(*np.searchsorted(times, edges[[0, -1]]))
            np.add.at(self._kicks, locate(edges, times[k]), np.outer(sizes[k], weights))

        gains = np.empty(kappa.size, complex)
        for k, route in self._routes:
            gains[k] = route.gain
        back = phase.conj()
        steps = gains.reshape(self._kicks.shape) * back[1:] + self._kicks * back[:-1]
        self.y = np.vstack([start, (np.cumsum(steps, axis=0) + start * back[0]) * phase[1:]])

    def moments(self, size: int) -> Moments:
        """Project z on each piece."""
        starts = (self.y[:-1] + self._kicks).ravel()
        weak = self._weak.reshape(len(self._weak), -1)
        series, rest = np.empty((size, starts.size), complex), np.empty((starts.size, 2))
        for k, route in self._routes:
            z, tail = route.series(starts[k], max(size, len(weak)))
            z[: len(weak)] += weak[:, k]
            series[:, k] = z[:size]
            rest[k] = tail + legendre.mean_square(z.view(float), first=size).reshape(-1, 2)
        shape = self._kicks.shape
        rests = rest.reshape(*shape, 2) * np.diff(self.edges)[:, None, None]
        return Moments(series.reshape(size, *shape), rests)


def project(g: Panels, nodes: Array, degree: int, hidden: Array | None = None) -> Moments:
    """Project a function on the cells. For ω = 0 and the load WeakDerivative(g), z is g."""
    forcing = Forcing(weak=g) if hidden is None else Forcing(weak=g, hidden=hidden)
    return Duhamel.single(0.0, forcing, nodes[0]).moments(nodes, degree)
