"""Carry oscillators across consecutive pieces, on each of which every load is one polynomial."""

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.pieces import SLOW, routes
from tmu_fem.volterra.regimes import Regime, mapped, mapped_squares

_EXACT_ANGLES = (100, 1e150)  # below, rounding is harmless; above, Dekker's product overflows
_SMALL_CORRECTION = 1e7  # up to this angle, the square of its rounding error is below ε


class Chunk:
    """The solution on some pieces. `y` holds w − g just before each edge, in the regime's terms."""

    def __init__(
        self,
        regime: Regime,
        t0: float,
        edges: Array,
        loads: tuple[Array, Array, Array],
        start: Array,
    ) -> None:
        """`loads` are the series (n, pieces, columns) of f and g, and each piece's first kick."""
        self._regime, self.edges = regime, edges
        f, g, self._kicks = loads
        widths, shape = np.diff(edges)[:, None], self._kicks.shape
        self._terms = max(len(f), len(g))
        q = legendre.padded(f * (widths / 2), self._terms).reshape(self._terms, -1)
        weak = legendre.padded(g, self._terms).reshape(q.shape) if g.any() else None

        phase = None if regime.frequency is None else _phase(edges, t0, regime.frequency)
        rates, turn = regime.rates(widths / 2), np.ones(shape, start.dtype)
        if rates.radius.max() > SLOW or self._kicks.any():
            turn = regime.decayed(turn if phase is None else phase[1:] * phase[:-1].conj(), widths)
        self._routes = list(routes(rates, q, weak, turn.ravel()))

        steps = np.empty((edges.size, start.size), start.dtype)
        steps[0] = start
        for k, route in self._routes:
            steps[1:].reshape(-1)[k] = route.gain
        if self._kicks.any():
            steps[1:] += self._kicks * turn
        if phase is None:
            self.y = _accumulated(regime, edges, steps)
        else:
            self.y = _accumulated(regime, edges, steps * phase.conj()) * phase
            self.y[0] = start

    def moments(self, size: int) -> Moments:
        """Project z on each piece."""
        regime, starts = self._regime, (self.y[:-1] + self._kicks).ravel()
        pieces, count = self.edges.size - 1, starts.size // regime.width
        to_z = None if regime.to_z is None else np.tile(regime.to_z, pieces)
        series, rest = np.empty((size, count), complex), np.empty((count, 2))
        for k, w, omitted in regime.expansions(self._routes, starts, max(size, self._terms + 1)):
            matrix = None if to_z is None else to_z[..., k]
            z = mapped(matrix, w)
            series[:, k] = z[:size]
            squares = legendre.mean_square(z.view(float), first=size).reshape(-1, 2)
            rest[k] = squares if omitted is None else squares + mapped_squares(matrix, omitted)
        rests = rest.reshape(pieces, -1, 2) * np.diff(self.edges)[:, None, None]
        return Moments(series.reshape(size, pieces, -1), rests)


def _accumulated(regime: Regime, times: Array, steps: Array) -> Array:
    """Return at each time the sum of the steps so far, each decayed since its own time.

    Neighbours are joined in pairs, recursively. So no factor grows, and each step is rounded
    only a logarithmic number of times.
    """
    if regime.to_z is None or times.size == 1:
        return np.cumsum(steps, axis=0)
    gaps, sums = np.diff(times)[:, None], steps.copy()
    pairs = regime.decayed(steps[:-1:2], gaps[::2]) + steps[1::2]
    sums[1::2] = _accumulated(regime, times[1::2], pairs)
    sums[2::2] += regime.decayed(sums[1:-1:2], gaps[1::2])
    return sums


def _phase(times: Array, t0: float, omega: Array) -> Array:
    """Return exp(iω(t − t0)), with shape (times, oscillators).

    A large angle is rounded by much more than ε, which would kick the oscillator at every
    edge. So its rounding error is found exactly, by Knuth's sum and Dekker's product.
    """
    t = times[:, None]
    span = t - t0
    angle = span * omega
    phase, largest = np.exp(1j * angle), float(np.max(angle))
    if not _EXACT_ANGLES[0] < largest < _EXACT_ANGLES[1]:
        return phase
    start = span - t
    lost = (t - (span - start)) - (t0 + start)
    (a, b), (c, d) = _halves(span), _halves(omega)
    error = (a * c - angle + a * d + b * c) + b * d + lost * omega
    return phase * (1 + 1j * error if largest < _SMALL_CORRECTION else np.exp(1j * error))


def _halves(x: Array) -> tuple[Array, Array]:
    """Split floats into two of 26 bits, whose products are exact."""
    scaled = x * (2**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high
