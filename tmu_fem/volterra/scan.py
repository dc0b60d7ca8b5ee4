"""Carry oscillators across consecutive pieces, on each of which every load is one polynomial."""

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.pieces import SLOW, routes
from tmu_fem.volterra.regimes import Regime, Routes, mapped, mapped_squares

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

        phase = None if regime.frequency is None else phases(edges, t0, regime.frequency)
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
        self.y = _carried(regime, edges, steps, phase)

    def moments(self, size: int) -> Moments:
        """Project z on each piece."""
        starts, pieces = (self.y[:-1] + self._kicks).ravel(), self.edges.size - 1
        series, rest = projected(self._regime, self._routes, starts, size, self._terms)
        rests = rest.reshape(pieces, -1, 2) * np.diff(self.edges)[:, None, None]
        return Moments(series.reshape(size, pieces, -1), rests)


def projected(
    regime: Regime, solved: Routes, starts: Array, size: int, terms: int
) -> tuple[Array, Array]:
    """Return z's series and the mean squares of its rest, flattened, for loads of `terms` terms."""
    count, to_z = starts.size // regime.width, regime.to_z
    if to_z is not None:
        to_z = np.tile(to_z, count // to_z.shape[-1])
    series, rest = np.empty((size, count), complex), np.empty((count, 2))
    for k, w, omitted in regime.expansions(solved, starts, max(size, terms + 1)):
        matrix = None if to_z is None else to_z[..., k]
        z = mapped(matrix, w)
        series[:, k] = z[:size]
        squares = legendre.mean_square(z.view(float), first=size).reshape(-1, 2)
        rest[k] = squares if omitted is None else squares + mapped_squares(matrix, omitted)
    return series, rest


def carried(regime: Regime, t0: float, times: Array, steps: Array) -> Array:
    """Return at each time the sum of the steps so far, each moved freely since its own time."""
    phase = None if regime.frequency is None else phases(times, t0, regime.frequency)
    return _carried(regime, times, steps, phase)


def _carried(regime: Regime, times: Array, steps: Array, phase: Array | None) -> Array:
    if phase is None:
        return _accumulated(regime, times, steps)
    y = _accumulated(regime, times, steps * phase.conj()) * phase
    y[0] = steps[0]
    return y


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


def phases(times: Array, t0: float, omega: Array) -> Array:
    """Return exp(iω(t − t0)), with shape (times, oscillators).

    A large angle is rounded by much more than ε, which would kick the oscillator at every
    edge. So its rounding error is found exactly, by Knuth's sum and Dekker's product.
    """
    span, lost = difference(times[:, None], t0)
    angle = span * omega
    phase, largest = np.exp(1j * angle), float(np.max(angle))
    if not _EXACT_ANGLES[0] < largest < _EXACT_ANGLES[1]:
        return phase
    (a, b), (c, d) = _halves(span), _halves(omega)
    error = (a * c - angle + a * d + b * c) + b * d + lost * omega
    return phase * (1 + 1j * error if largest < _SMALL_CORRECTION else np.exp(1j * error))


def difference(x: Array, y: Array | float) -> tuple[Array, Array]:
    """Return x − y as it is rounded, and exactly what that loses, by Knuth's sum."""
    rounded = x - y
    part = rounded - x
    return rounded, (x - (rounded - part)) - (y + part)


def _halves(x: Array) -> tuple[Array, Array]:
    """Split floats into two of 26 bits, whose products are exact."""
    scaled = x * (2**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high
