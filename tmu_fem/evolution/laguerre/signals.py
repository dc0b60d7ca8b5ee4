"""A system's signals as a series sees them: window by window, and continued smoothly past each.

A series converges quickly only where its signals are smooth, also just past its window. So windows
end at the signals' breaks, and beyond a break or T a signal is replaced by a smooth prediction.
The motion within the window does not depend on that.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.laguerre import functions as laguerre
from tmu_fem.evolution.laguerre.breaks import FEW_KINKS, SLIVER, Breaks
from tmu_fem.evolution.laguerre.functions import POINTS, Kernel
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels, between, locate, merge

ROUNDING = 1e-11  # of a signal's size: neighbouring panels differ by so much
KINK = 1e-6  # of a speed: a jump that sampling a smooth signal does not leave
SHORT_PIECES = 2e-3, 0.05  # of a panel: on these its polynomials are nearly of low degree,
EXTRA_POINTS = 1, 5, POINTS  # and so many Gauss points more than the signal's own will do
AT_ONCE = 4096  # pieces, so that a long record takes little memory
OVERSAMPLING, LOG_SPECTRUM = 4, 20  # of a spectrum: points to a radian, and log₂ of the most
CORRELATION = 6  # radians of the band, over which the prediction varies
HISTORY, SAMPLES = 10, 48  # correlation lengths that it is fitted to, and the points in them
OVERSHOOT = 10  # times the signal: a prediction that grows more is fitting its roughness


def of_speed(signal: Panels) -> Forcing:
    """Return the speed of a driver. Where it jumps, the signal has a kink, as a record does."""
    speed = signal.derivative()
    is_kink = np.abs(speed.jumps()[1:]) > KINK * speed.bound()
    is_wide = np.diff(speed.edges)[1:] >= SLIVER * speed.edges[-1]
    return Forcing(regular=speed, samples=speed.edges[1:-1][is_kink & is_wide])


class Expansion(NamedTuple):
    """The signals on one window."""

    kicks: Array  # (signals,): the impulses at its start
    coefficients: Array  # (terms, signals): of the rest, in 2φₖ
    values: Array  # (points, signals): at the kernel's Gauss points within the window
    total: Array  # (signals,): the integral over the window, without the kicks
    rest: Array  # (signals,): the square of what the kernel's panels do not hold
    heard: Array  # as much of that as may lie below the `highest` frequency
    highest: float
    is_record: Array  # (signals,): whether it is sampled


class Signals:
    """Each forcing as a function plus impulses. An impulse holds frequencies up to `highest`.

    The first `loads` of them are loads, and the others are the speeds of drivers. `coherence` is
    the time over which what a series misses of them may keep in phase.
    """

    def __init__(self, forcings: Sequence[Forcing], loads: int, T: float, highest: float) -> None:
        self.T, self._highest, self._loads = T, highest, loads
        pairs = [_plain(forcing, T) for forcing in forcings]
        self.functions = [function for function, _ in pairs]
        self._impulses = [impulses for _, impulses in pairs]
        kicks = merge([np.empty(0), *(rows[:, 0] for rows in self._impulses)])
        known = [merge([forcing.breaks, forcing.samples]) for forcing in forcings]
        self._integrals = [
            [_integral(f)] if forcing.samples.size else []
            for f, forcing in zip(self.functions, forcings, strict=True)
        ]
        self._is_record = np.array([forcing.samples.size > 0 for forcing in forcings], bool)
        self.breaks = Breaks(self.functions, known, kicks, loads)
        kinked = [f.derivative() if j < loads else f for j, f in enumerate(self.functions)]
        records = zip(kinked, (forcing.samples for forcing in forcings), strict=True)
        self.coherence = max((_coherence(f, at) for f, at in records if at.size), default=T)

    def squares(self, ends: Array) -> Array:
        """Return about ∫ f² from 0 to each of the `ends`, with shape (ends, signals)."""
        squares = np.zeros((ends.size, len(self.functions)))
        for column, f, (times, weights) in zip(
            squares.T, self.functions, (rows.T for rows in self._impulses), strict=True
        ):
            sums = np.cumsum(legendre.mean_square(f.series) * np.diff(f.edges))
            column += np.interp(ends, f.edges, np.append(0.0, sums))
            column += (times < ends[:, None]) @ weights**2 * self._highest / np.pi
        return squares

    def band_of_drivers(self, norm: Norm, tol: float) -> float:
        """Return the frequency above which the sampled drivers hold `tol`, up to the highest.

        What a driver holds enters the body at full size, whereas a load's shape may filter it.
        """
        count = 2 ** int(np.clip(np.log2(OVERSAMPLING * self._highest * self.T), 4, LOG_SPECTRUM))
        times, band = np.linspace(0, self.T, count + 1), 0.0
        omega = np.pi / self.T * np.arange(1, min(count, self._highest * self.T / np.pi + 2))
        for (integral,) in filter(None, self._integrals[self._loads :]):
            amounts = fft.dct(np.diff(integral(times)))[1 : omega.size + 1]
            amounts /= omega if norm == Norm.DISPLACEMENT else 1
            tails = np.cumsum(amounts[::-1] ** 2)[::-1]
            band = max(band, omega[tails > tol**2 * tails[0]].max(initial=0.0))
        return band

    def expand(self, kernel: Kernel, start: float, smooth_until: float) -> Expansion:
        """Expand the signals on the window from `start`, predicting them past `smooth_until`."""
        edges, count = start + kernel.edges, len(self.functions)
        end = min(smooth_until, edges[-1])
        values, (rest, heard) = np.zeros((kernel.times.size, count)), np.zeros((2, count))
        projections = _Projections(edges, end, kernel.inside)
        if end < edges[-1] and count:
            band = kernel.band(kernel.stages[len(kernel.stages) // 3])
            values += projections.of_prediction(self.functions, start, CORRELATION / band)
        for j, function in enumerate(self.functions):
            own, rests = projections.of([function, *self._integrals[j]])
            values[:, j] += own[:, 0]
            # A part below some frequency is at most that frequency × its integral.
            rest[j], heard[j] = rests[0], min([rests[0], *(rests[1:] * self._highest**2)])
        coefficients = kernel.s * kernel.values @ (values * kernel.weights.reshape(-1, 1))

        inside = values[: kernel.inside * POINTS]
        kicks, total = np.zeros(count), kernel.weights[: kernel.inside].ravel() @ inside
        for j, (times, weights) in enumerate(rows.T for rows in self._impulses):
            kicks[j] = weights[times == start].sum()
            if (later := (times > start) & (times < end)).any():
                at = laguerre.functions(kernel.s, times[later] - start, len(coefficients))
                coefficients[:, j] += kernel.s * at @ weights[later]
                within = later & (times < start + kernel.length)
                total[j] += weights[within].sum()
                heard[j] += np.sum(weights[within] ** 2) * self._highest / np.pi
        return Expansion(
            kicks, coefficients, inside, total, rest, heard, self._highest, self._is_record
        )


class _Rule(NamedTuple):
    """Gauss rules on some pieces of the kernel's panels."""

    times: Array  # (pieces, points)
    weights: Array
    panel: Array  # of each piece
    basis: Array  # (pieces, points, POINTS): that panel's polynomials


class _Projections:
    """L² projections onto the panels between `edges`, as values at their Gauss points."""

    def __init__(self, edges: Array, end: float, inside: int) -> None:
        self._edges, self._end, self._inside = edges, end, inside
        self._shared: dict[tuple[int, int], list[_Rule]] = {}

    def of(self, functions: list[Panels]) -> tuple[Array, Array]:
        """Project functions with common edges, cut off at the end.

        Also returns the squares of their rests within the window.
        """
        series = np.zeros((self._edges.size - 1, POINTS, len(functions)))
        rests, edges = np.zeros(len(functions)), functions[0].edges
        first, last = locate(edges, np.array([self._edges[0], self._end]))
        if not functions[0].series[:, first : last + 1].any():
            return self._values(series), rests
        size = max(len(f.series) for f in functions)

        def sampled() -> Iterator[tuple[_Rule, Array]]:
            for rule in self._rules_for(edges, size, keep=last - first < AT_ONCE):
                own = locate(edges, rule.times[:, rule.times.shape[1] // 2, None])
                yield rule, np.stack([f.evaluate(own, rule.times) for f in functions], axis=-1)

        for rule, values in sampled():
            self._add(series, rule, values)
        for rule, values in sampled():
            misfits = values - rule.basis @ series[rule.panel]
            weights = rule.weights * (rule.panel < self._inside)[:, None]
            rests += np.tensordot(weights, misfits**2, 2)
        return self._values(series), rests

    def of_prediction(self, functions: list[Panels], start: float, correlation: float) -> Array:
        """Project the functions' continuations, which are zero before the end."""
        series = np.zeros((self._edges.size - 1, POINTS, len(functions)))
        for rule in self._rules(self._end, self._edges[-1], np.empty(0), POINTS):
            values = _predicted(functions, start, self._end, correlation, rule.times.ravel())
            self._add(series, rule, values.reshape(*rule.times.shape, -1))
        return self._values(series)

    def _rules_for(self, cuts: Array, size: int, keep: bool) -> Iterable[_Rule]:
        """Return the rules up to the end. The signals of a moving load share theirs."""
        rules, key = self._rules(self._edges[0], self._end, cuts, size), (id(cuts), size)
        if keep and key not in self._shared:
            self._shared = {key: list(rules)}
        return self._shared.get(key, rules)

    def _rules(self, a: float, b: float, cuts: Array, size: int) -> Iterator[_Rule]:
        """Yield rules that cover (a, b), for series of a `size` between the `cuts`."""
        pieces = merge([np.array([a, b]), between(self._edges, a, b), between(cuts, a, b)])
        panels, widths = locate(self._edges, pieces[:-1]), np.diff(pieces)
        lengths = np.diff(self._edges)[panels]
        kinds = np.searchsorted(SHORT_PIECES, widths / lengths)
        for kind, extra in enumerate(EXTRA_POINTS):
            rule, chosen = legendre.gauss(min(size + extra, POINTS)), np.flatnonzero(kinds == kind)
            for first in range(0, chosen.size, AT_ONCE):
                k = chosen[first : first + AT_ONCE, None]
                times = pieces[k] + widths[k] * (rule.points + 1) / 2
                x = 2 * (times - self._edges[panels[k]]) / lengths[k] - 1
                basis = np.moveaxis(legendre.basis(x, POINTS), 0, -1)
                yield _Rule(times, widths[k] * rule.weights, panels[k[:, 0]], basis)

    def _add(self, series: Array, rule: _Rule, values: Array) -> None:
        """Add to `series` (panels, POINTS, functions) what the pieces of a rule hold."""
        panels, first = np.unique(rule.panel, return_index=True)
        moments = np.add.reduceat(rule.basis.mT @ (values * rule.weights[..., None]), first)
        scales = (2 * np.arange(POINTS) + 1) / np.diff(self._edges)[panels, None]
        series[panels] += moments * scales[..., None]

    def _values(self, series: Array) -> Array:
        return (legendre.gauss(POINTS).to_values @ series).reshape(-1, series.shape[-1])


def _coherence(f: Panels, samples: Array) -> float:
    """Return how long a sine would last whose spectrum had as sharp a peak as f's jumps have."""
    jumps = f.jumps()[locate(f.edges, samples)]
    if samples.size <= FEW_KINKS or not jumps.any():
        return float(f.edges[-1])
    jumps = jumps / np.abs(jumps).max()
    peak = np.abs(fft.rfft(jumps, fft.next_fast_len(2 * jumps.size))).max()
    return float(2 * peak**2 / (jumps @ jumps) * np.diff(samples).mean())


def _integral(f: Panels) -> Panels:
    """Return the integral of f from the start."""
    widths = np.diff(f.edges)
    series = np.polynomial.legendre.legint(f.series, lbnd=-1) * widths / 2
    series = legendre.padded(series, len(f.series) + 1).copy()
    series[0, 1:] += np.cumsum(f.series[0] * widths)[:-1]
    return Panels(f.edges, series)


def _predicted(
    functions: list[Panels], start: float, end: float, length: float, at: Array
) -> Array:
    """Continue functions past `end` as a Gaussian process would, with shape (at, functions).

    Each takes as many of the process's principal components as keep its prediction bounded.
    """
    span = min(HISTORY * length, end - start)
    past = end - span * (1 - np.cos(np.pi / 2 * (np.arange(SAMPLES) + 0.5) / SAMPLES))
    known = np.column_stack([f(past) for f in functions])
    variances, components = np.linalg.eigh(np.exp(-(((past - past[:, None]) / length) ** 2) / 2))
    usable = np.flatnonzero(variances > np.finfo(float).eps * SAMPLES * variances[-1] / 10)[::-1]
    components, variances = components[:, usable], variances[usable]
    ahead = np.exp(-(((past - at[:, None]) / length) ** 2) / 2) @ components / variances
    amounts = components.T @ known
    growth = np.cumsum(np.abs(ahead).max(axis=0)[:, None] * np.abs(amounts), axis=0)
    return ahead @ np.where(growth <= OVERSHOOT**2 * np.abs(known).max(axis=0), amounts, 0.0)


def _plain(forcing: Forcing, T: float) -> tuple[Panels, Array]:
    """Return a forcing's function and its impulses, with the weak derivative carried out."""
    function, impulses = forcing.regular or Panels.constant(0.0, 0.0, T), forcing.impulses
    if (g := forcing.weak) is not None:
        jumps = np.column_stack([g.edges[:-1], g.jumps()])
        real = np.abs(jumps[:, 1]) > ROUNDING * g.bound()
        function, impulses = function + g.derivative(), np.vstack([impulses, jumps[real]])
    return function, impulses
