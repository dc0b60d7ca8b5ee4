"""Carry oscillators across many pieces of few widths, under loads that are straight on each.

That is what a record gives. Its even steps round to a few dozen different floats, and pieces of
exactly one width share their propagator, so no time is moved. On a piece all is linear in the
start and in the load's two coefficients: `pieces` solves for unit data, once for each width.
"""

from typing import NamedTuple

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.moments import IN_CACHE, Moments
from tmu_fem.volterra.pieces import routes
from tmu_fem.volterra.regimes import Regime, Routes
from tmu_fem.volterra.scan import carried, difference, phases, projected

TERMS = 2  # of a straight load's series
LEAST_REPEATS = 16  # pieces for each width, from which the tables pay
FEWEST_PIECES = 256  # and in all
COMMON = 512  # pieces × oscillators of one width, which are worth a product of their own
BLOCK = 32  # steps of the recursion, whose rounding adds up, between exact phases
LARGEST_ANGLE = 1e14  # up to which phases are exact, so that those of steps and blocks agree


class Widths(NamedTuple):
    """The pieces, sorted by their exact width."""

    examples: Array  # a piece of each kind
    kind: Array  # of each piece

    @classmethod
    def if_few(cls, regime: Regime, t0: float, edges: Array) -> "Widths | None":
        """Sort the pieces between `edges`, unless sharing propagators would not serve."""
        if edges.size <= FEWEST_PIECES or regime.radius.max() * (edges[-1] - t0) > LARGEST_ANGLE:
            return None
        widths, lost = difference(edges[1:], edges[:-1])
        keys = widths + 1j * lost if lost.any() else widths
        distinct = np.unique(keys)
        if LEAST_REPEATS * distinct.size > keys.size:
            return None
        kind, examples = np.searchsorted(distinct, keys), np.empty(distinct.size, int)
        examples[kind] = np.arange(kind.size)
        return cls(examples, kind)


class Repeats:
    """What a `Chunk` is, for pieces of few `widths`."""

    def __init__(
        self,
        regime: Regime,
        t0: float,
        edges: Array,
        widths: Widths,
        loads: tuple[Array, Array | None, Array | None],
        start: Array,
    ) -> None:
        """`loads` are as for a `Chunk`, with None for what is zero."""
        self._regime, self.edges, self._kind = regime, edges, widths.kind
        left, right = edges[widths.examples], edges[widths.examples + 1]
        self._half = (right - left)[:, None] / 2
        turn = np.ones((left.size, start.size), start.dtype)
        if regime.frequency is not None:
            turn = phases(right, t0, regime.frequency) * phases(left, t0, regime.frequency).conj()
        self._turn = regime.decayed(turn, 2 * self._half)

        # w = y + g starts with a jump, has the further load g', and ends with a jump.
        f, g, self._jump = loads
        self._f, last = legendre.padded(f, TERMS), None
        if g is not None:
            mean, slope = legendre.padded(g, TERMS)
            self._f = np.array([self._f[0] + slope / self._half[self._kind], self._f[1]])
            self._jump = mean - slope + (0.0 if self._jump is None else self._jump)
            last = mean + slope

        gains = np.empty((TERMS, *turn.shape), start.dtype)
        for k, route in self._routes(np.eye(TERMS)):
            gains.reshape(-1)[k] = route.gain
        gains *= self._half
        steps = gains[0].take(self._kind, axis=0)
        steps *= self._f[0]
        steps += gains[1].take(self._kind, axis=0) * self._f[1]
        if self._jump is not None:
            steps += regime.numbers.times(self._turn[self._kind], self._jump)
        if last is not None:
            steps -= last
        self.y = self._scanned(t0, steps, start)

    def moments(self, size: int) -> Moments:
        """Project z on each piece."""
        regime, (pieces, columns) = self._regime, self._f.shape[1:]
        starts = self.y[:-1] if self._jump is None else self.y[:-1] + self._jump
        count, kept = columns // regime.width, max(size, TERMS)
        data = np.empty((2 + TERMS, pieces, count))
        data[0], data[1] = starts.view(complex).real, starts.view(complex).imag
        data[2:] = self._f[..., :: regime.width]

        tables, series = self._series_tables(kept), np.empty((kept, pieces, count), complex)
        is_common = np.bincount(self._kind) * count >= COMMON
        rare = np.flatnonzero(~is_common[self._kind])
        own = data[:, rare].transpose(1, 2, 0)[:, :, None]
        series[:, rare] = (own @ tables[self._kind[rare]]).view(complex)[:, :, 0].transpose(2, 0, 1)
        for kind in np.flatnonzero(is_common):
            table, rows = tables[kind], np.flatnonzero(self._kind == kind)
            for some in np.array_split(rows, -(-rows.size * count * kept // IN_CACHE)):
                own = np.ascontiguousarray(data.take(some, axis=1).transpose(2, 0, 1))
                series[:, some] = (own.mT @ table).view(complex).T

        rests = self._rests(starts, kept)
        if size < kept:
            rests += legendre.mean_square(series.view(float), first=size).reshape(rests.shape)
        rests *= np.diff(self.edges)[:, None, None]
        return Moments(series[:size], rests)

    def _scanned(self, t0: float, steps: Array, start: Array) -> Array:
        """Return y, where y[i + 1] = turn × y[i] + steps[i]. All blocks advance together."""
        times, blocks = self._regime.numbers.times, len(steps) // BLOCK
        turns = [self._turn.take(self._kind[i::BLOCK], axis=0) for i in range(BLOCK)]
        gains = np.zeros((blocks + 1, start.size), start.dtype)
        gains[0], later = start, gains[1:]
        for i, turn in enumerate(turns):
            times(later, turn[:blocks], out=later)
            later += steps[i::BLOCK][:blocks]

        y = np.empty((len(steps) + 1, start.size), start.dtype)
        y[::BLOCK] = carried(self._regime, t0, self.edges[::BLOCK], gains)
        for i, turn in enumerate(turns[:-1]):
            np.add(times(y[i:-1:BLOCK], turn), steps[i::BLOCK], out=y[i + 1 :: BLOCK])
        return y

    def _routes(self, loads: Array) -> Routes:
        """Solve on [−1, 1] for each of the `loads`, each width and each column, in that order."""
        count = len(loads)
        q = np.repeat(loads.T, self._turn.size, axis=1)
        rates = self._regime.rates(np.tile(self._half, (count, 1)))
        return list(routes(rates, q, None, np.tile(self._turn.ravel(), count)))

    def _series_tables(self, size: int) -> Array:
        """Return real matrices (widths, oscillators, 4, 2 × size): from w and f to z's series."""
        count = self._turn.size // self._regime.width
        starts = np.repeat([1, 1j, 0, 0], count).view(self._turn.dtype)
        loads = np.vstack([np.zeros((2, TERMS)), np.eye(TERMS)])
        series, _ = projected(self._regime, self._routes(loads), starts, size, TERMS)
        series = series.reshape(size, len(loads), len(self._half), -1)
        series[:, 2:] *= self._half
        return np.ascontiguousarray(series.transpose(2, 3, 1, 0)).view(float)

    def _rests(self, starts: Array, size: int) -> Array:
        """Return the mean squares (pieces, oscillators, 2) of what `size` terms omit of z.

        That depends on w'' at the piece's start alone, since w'' solves the free equation. So it
        is a quadratic form in two reals, in which a large static part cannot cancel.
        """
        regime, kind, (mean, slope) = self._regime, self._kind, self._f
        half, times = self._half[kind], regime.numbers.times
        rate = (self._half * regime.rate).take(kind, axis=0)
        bend = times(rate, times(rate, starts) + half * (mean - slope)) + half * slope
        a, b = bend.view(complex).real, bend.view(complex).imag

        # From rest, the load (x + 1) B gives w'' = B.
        scales = regime.scales(self._half)
        units = np.array([scales.real, 1j * scales.imag, scales]).ravel().view(starts.dtype)
        rates = regime.rates(np.tile(self._half, (3, 1)))
        ramps = list(routes(rates, np.array([units, units]), None, np.tile(self._turn.ravel(), 3)))
        _, squares = projected(regime, ramps, np.zeros_like(units), size, TERMS)
        aa, bb, both = squares.reshape(3, len(self._half), -1, 2)
        forms = np.moveaxis(np.array([aa, both - aa - bb, bb]), -1, 0)
        forms /= [scales.real**2, scales.real * scales.imag, scales.imag**2]
        rests = np.empty((*a.shape, 2))
        for part, form in enumerate(forms):
            aa, ab, bb = form.take(kind, axis=1)
            np.maximum(a * (a * aa + b * ab) + b * (b * bb), 0.0, out=rests[..., part])
        return rests
