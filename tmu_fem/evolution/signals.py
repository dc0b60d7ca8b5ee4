"""A system's signals as a series sees them: window by window, and continued smoothly past each.

A series converges quickly only where its signals are smooth, also just past its window. So windows
end at the signals' breaks, and beyond a break or T a signal is replaced by a smooth prediction.
The motion within the window does not depend on that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tmu_fem.checks import Array
from tmu_fem.evolution import laguerre
from tmu_fem.evolution.laguerre import POINTS, Kernel
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels, between, locate, merge

MOST_BREAKS = 200  # each costs a window; a signal with more counts as rough throughout
SLIVER = 1e-5  # of T: panels this narrow surround a kink, and breaks this close are one
ROUNDING = 1e-11  # of a signal's size: neighbouring panels differ by so much
CORRELATION = 6  # radians of the band, over which the prediction varies
HISTORY, SAMPLES = 10, 48  # correlation lengths that it is fitted to, and the points in them
OVERSHOOT = 10  # times the signal: a prediction that grows more is fitting its roughness


class Expansion(NamedTuple):
    """The signals on one window."""

    kicks: Array  # (signals,): the impulses at its start
    coefficients: Array  # (terms, signals): of the rest, in 2φₖ
    values: Array  # (points, signals): at the kernel's Gauss points within the window
    rest: Array  # (signals,): the square of what the kernel's panels do not hold


class Signals:
    """Each forcing as a function plus impulses. An impulse holds frequencies up to `highest`."""

    def __init__(self, forcings: Sequence[Forcing], T: float, highest: float) -> None:
        self.T, self._highest = T, highest
        self._breaks = [forcing.breaks for forcing in forcings]
        pairs = [_plain(forcing, T) for forcing in forcings]
        self.functions = [function for function, _ in pairs]
        self._impulses = [impulses for _, impulses in pairs]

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

    def breaks(self, s: float, eps: float) -> Array:
        """Return 0, the times at which some signal is not smooth and not negligible, and T."""
        found = [rows[:, 0] for rows in self._impulses]
        for f, known in zip(self.functions, self._breaks, strict=True):
            slivers = f.edges[:-1][np.diff(f.edges) < SLIVER * self.T]
            kinks = f.edges if len(f.series) <= 2 else slivers  # of a record, or as sampled
            times = between(merge([known, kinks]), 0.0, self.T)
            nearby = np.clip(times + np.array([[-1.0], [-0.1], [0.1], [1.0]]) / s, 0.0, self.T)
            audible = (np.abs(f(nearby)) > eps * f.bound()).any(axis=0)
            if audible.any():
                found.append(self._sharpest(f, times[audible], known))
        inner = between(merge([np.empty(0), *found]), 0.0, self.T)
        inner = inner if inner.size <= MOST_BREAKS else np.empty(0)
        return np.concatenate([[0.0], inner, [self.T]])

    def expand(self, kernel: Kernel, start: float, smooth_until: float) -> Expansion:
        """Expand the signals on the window from `start`, predicting them past `smooth_until`."""
        edges, count = start + kernel.edges, len(self.functions)
        end = min(smooth_until, edges[-1])
        values, rest = np.zeros((kernel.times.size, count)), np.zeros(count)
        projections = _Projections(edges, end, kernel.inside)
        if end < edges[-1] and count:
            band = kernel.band(kernel.stages[len(kernel.stages) // 3])
            values += projections.of_prediction(self.functions, start, CORRELATION / band)
        for j, function in enumerate(self.functions):
            own, rest[j] = projections.of(function)
            values[:, j] += own
        coefficients = kernel.s * kernel.values @ (values * kernel.weights.reshape(-1, 1))

        kicks = np.zeros(count)
        for j, (times, weights) in enumerate(rows.T for rows in self._impulses):
            kicks[j] = weights[times == start].sum()
            if (later := (times > start) & (times < end)).any():
                at = laguerre.functions(kernel.s, times[later] - start, len(coefficients))
                coefficients[:, j] += kernel.s * at @ weights[later]
                within = later & (times < start + kernel.length)
                rest[j] += np.sum(weights[within] ** 2) * self._highest / np.pi
        return Expansion(kicks, coefficients, values[: kernel.inside * POINTS], rest)

    def _sharpest(self, f: Panels, times: Array, known: Array) -> Array:
        """Return one of each cluster of times: a known break, or else the narrowest panel's."""
        clusters = np.split(times, np.flatnonzero(np.diff(times) > 4 * SLIVER * self.T) + 1)
        widths = np.diff(f.edges)
        ranks = (np.where(np.isin(c, known), 0, widths[locate(f.edges, c)]) for c in clusters)
        chosen = np.array([c[r.argmin()] for c, r in zip(clusters, ranks, strict=True) if c.size])
        return between(chosen, 4 * SLIVER * self.T, (1 - 4 * SLIVER) * self.T)


class _Projections:
    """L² projections onto the panels between `edges`, as values at their Gauss points."""

    def __init__(self, edges: Array, end: float, inside: int) -> None:
        self._edges, self._end, self._inside = edges, end, inside
        self._rules: dict[int, tuple[Array, Array, Array, Array]] = {}

    def of(self, f: Panels) -> tuple[Array, float]:
        """Project f, cut off at the end. Also return the square of its rest within the window."""
        first, last = locate(f.edges, np.array([self._edges[0], self._end]))
        if not f.series[:, first : last + 1].any():
            return np.zeros((self._edges.size - 1) * POINTS), 0.0
        if id(f.edges) not in self._rules:  # a moving load's signals share theirs
            self._rules = {id(f.edges): self._rule(self._edges[0], self._end, f.edges)}
        times, weights, panel, basis = self._rules[id(f.edges)]
        values = f.evaluate(locate(f.edges, times[:, POINTS // 2, None]), times)
        series = self._series(values[..., None], weights, panel, basis)[..., 0]
        misfit = values - np.einsum("pqn,pn->pq", basis, series[panel])
        rest = (misfit**2 * weights)[panel < self._inside].sum()
        return (series @ legendre.gauss(POINTS).to_values.T).ravel(), float(rest)

    def of_prediction(self, functions: list[Panels], start: float, correlation: float) -> Array:
        """Project the functions' continuations, which are zero before the end."""
        times, weights, panel, basis = self._rule(self._end, self._edges[-1], np.empty(0))
        values = _predicted(functions, start, self._end, correlation, times.ravel())
        series = self._series(values.reshape(*times.shape, -1), weights, panel, basis)
        return (legendre.gauss(POINTS).to_values @ series).reshape(-1, len(functions))

    def _rule(self, a: float, b: float, cuts: Array) -> tuple[Array, Array, Array, Array]:
        """Return a Gauss rule on the pieces of (a, b), their panels, and those panels' basis."""
        pieces = merge([np.array([a, b]), between(self._edges, a, b), between(cuts, a, b)])
        rule, widths = legendre.gauss(POINTS), np.diff(pieces)[:, None]
        times = pieces[:-1, None] + widths * (rule.points + 1) / 2
        panel = locate(self._edges, pieces[:-1])
        x = 2 * (times - self._edges[panel, None]) / np.diff(self._edges)[panel, None] - 1
        return times, widths * rule.weights, panel, np.moveaxis(legendre.basis(x, POINTS), 0, -1)

    def _series(self, values: Array, weights: Array, panel: Array, basis: Array) -> Array:
        series = np.zeros((self._edges.size - 1, POINTS, values.shape[-1]))
        np.add.at(series, panel, basis.mT @ (values * weights[..., None]))
        return series * ((2 * np.arange(POINTS) + 1) / np.diff(self._edges)[:, None])[..., None]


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
