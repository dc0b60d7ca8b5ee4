"""Piecewise polynomials: the form in which every load reaches the kernel."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from tmu_fem.runtime.checks import EPS, TINY, Array
from tmu_fem.volterra import legendre

POINTS = 16  # Gauss points, and so coefficients, on a sampled panel
UNSEEN = EPS / 8  # of a panel's size: coefficients below it do not add up to a rounding error
SHORT, MANY = 1e-3, 500  # pieces this short, and this many to a panel, are quicker by Taylor
RECORD = 1000  # so many straight panels are a record, in which no two would join
JOIN_RTOL = 1e-13  # of the mean of |f|: the accuracy to which it was sampled
CHOP_SHARE = 1 / 50  # of the tolerance: all dropped coefficients together stay well within it


@dataclass(frozen=True, eq=False)
class Panels:
    """The function Σₙ series[n, k] Pₙ on panel k, which runs from edges[k] to edges[k + 1]."""

    edges: Array
    series: Array

    @classmethod
    def constant(cls, value: float, t0: float, T: float) -> "Panels":
        return cls(np.array([t0, T]), np.array([[float(value)]]))

    def __call__(self, t: Array) -> Array:
        """Evaluate; at an edge the panel to the right counts."""
        return self.evaluate(locate(self.edges, t), t)

    def evaluate(self, panel: Array, t: Array) -> Array:
        """Evaluate the polynomials of the given panels."""
        a, b = self.edges[panel], self.edges[panel + 1]
        return legendre.evaluate(self.series.take(panel, axis=1), 2 * (t - a) / (b - a) - 1)

    def __add__(self, other: "Panels") -> "Panels":
        edges = merge([self.edges, other.edges])
        parts = self.on(edges), other.on(edges)
        size = max(map(len, parts))
        return Panels(edges, legendre.padded(parts[0], size) + legendre.padded(parts[1], size))

    def __mul__(self, factor: float) -> "Panels":
        return Panels(self.edges, self.series * factor)

    def derivative(self) -> "Panels":
        """Differentiate panel by panel, ignoring jumps."""
        size = len(self.series)
        slopes = legendre.differentiation(size)[: max(size - 1, 1)] @ self.series
        return Panels(self.edges, slopes * (2 / np.diff(self.edges)))

    def reflected(self) -> "Panels":
        """Return t ↦ f(−t)."""
        signs = (-1.0) ** np.arange(len(self.series))
        return Panels(-self.edges[::-1], signs[:, None] * self.series[:, ::-1])

    def jumps(self) -> Array:
        """Return the jump at the start of each panel, the first one being from zero."""
        signs = (-1.0) ** np.arange(len(self.series))
        return signs @ self.series - np.append(0.0, self.series.sum(axis=0)[:-1])

    def first_jump(self, slack: float) -> float | None:
        """Return the first inner edge at which the function jumps by more than `slack`."""
        return next(iter(self.edges[1:-1][np.abs(self.jumps()[1:]) > slack].tolist()), None)

    def bound(self) -> float:
        """Return an upper bound of |f|, sharp within a small factor."""
        return float(np.abs(self.series).sum(axis=0).max())

    def sampled(self) -> tuple[Array, Array]:
        """Return the values at every panel's Gauss points, in the order of time, and weights."""
        rule = legendre.gauss(min(len(self.series) + 1, POINTS))
        values = rule.to_values @ legendre.padded(self.series, rule.points.size)
        return values.T.ravel(), np.outer(np.diff(self.edges), rule.weights).ravel()

    def inner(self, other: "Panels") -> float:
        """Return ∫ f g."""
        edges = merge([self.edges, other.edges])
        f, g = self.on(edges), other.on(edges)
        n = np.arange(min(len(f), len(g)))
        return float((f[: n.size] * g[: n.size]) @ np.diff(edges) @ (1 / (2 * n + 1)))

    def on(self, edges: Array) -> Array:
        """Return the series on pieces, each of which lies within one panel.

        Coefficients below round-off are left out: on short pieces that is most of them.
        """
        first, last = locate(self.edges, edges[[0, -2]])
        own, series = self.edges[first : last + 2], self.series[:, first : last + 1]
        if np.array_equal(own, edges):
            return series
        firsts = np.concatenate([[0], edges[:-1].searchsorted(own[1:-1]), [edges.size - 1]])
        counts = firsts[1:] - firsts[:-1]
        if len(series) == 1:
            return series.repeat(counts, axis=1)
        start, width = own[:-1].repeat(counts), (own[1:] - own[:-1]).repeat(counts)
        ratio = (edges[1:] - edges[:-1]) / width

        bounds = _restriction_bounds(len(series)) @ np.abs(series)
        largest = (bounds / np.maximum(bounds[0], TINY)).max(axis=1)
        needed = largest * ratio.max() ** np.arange(len(series)) > UNSEEN
        size = int(np.flatnonzero(needed).max(initial=0)) + 1

        middle = 2 * (edges[:-1] - start) / width - 1 + ratio
        if ratio.max() < SHORT and edges.size > MANY * own.size:
            return _by_taylor(series, counts, middle, ratio, size)
        x = middle + ratio * legendre.gauss(size).points[:, None]
        return legendre.fit(legendre.evaluate(np.repeat(series, counts, axis=1), x))

    def restricted(self, a: float, b: float) -> "Panels":
        """Return the part on [a, b]."""
        edges = merge([np.array([a, b]), between(self.edges, a, b)])
        return Panels(edges, self.on(edges))

    def compact(self) -> "Panels":
        """Return the function, to round-off, on as few panels as joining neighbours gives."""
        is_record = len(self.series) <= 2 and self.edges.size > RECORD
        if is_record or len(self.series) > POINTS:
            return self
        mean = np.abs(self.series).max(axis=0) @ (np.diff(self.edges) / np.ptp(self.edges))
        return coarsened(self.edges, self.series[..., None], JOIN_RTOL * mean)[0]


def coarsened(edges: Array, series: Array, tolerance: float) -> list[Panels]:
    """Join neighbours wherever one polynomial stays within `tolerance` of both.

    `series` has shape (n, panels, functions), and the functions keep common edges.
    """
    series, offset, idle = legendre.padded(series, POINTS).copy(), 0, 0
    x = (legendre.gauss(POINTS).points[:, None] + 1) / 2
    while idle < 2 and edges.size > 2:
        left = np.arange(offset, edges.size - 2, 2)
        split = (edges[left + 1] - edges[left]) / (edges[left + 2] - edges[left])
        y = np.where(x < split, x / split, (x - split) / np.maximum(1 - split, EPS))
        values = legendre.evaluate(series[:, left + (x >= split)], 2 * y[..., None] - 1)
        joined = legendre.fit(values)
        misfit = np.abs(joined[-2:]).sum(axis=0)
        for side, inside in enumerate((x * split, split + x * (1 - split))):
            back = legendre.fit(legendre.evaluate(joined, 2 * inside[..., None] - 1))
            misfit += np.abs(back - series[:, left + side]).max(axis=0)
        good = (misfit <= tolerance).all(axis=1)
        series[:, left[good]] = joined[:, good]
        gone = left[good] + 1
        edges, series = np.delete(edges, gone), np.delete(series, gone, axis=1)
        offset, idle = 1 - offset, 0 if gone.size else idle + 1
    return [
        Panels(edges, chopped(one, CHOP_SHARE * tolerance)) for one in np.moveaxis(series, 2, 0)
    ]


def chopped(series: Array, noise: Array | float) -> Array:
    """Drop each panel's trailing coefficients that are below `noise`."""
    keep = np.logical_or.accumulate((np.abs(series) > noise)[::-1], axis=0)[::-1]
    return np.where(keep, series, 0.0)[: max(int(keep.any(axis=1).sum()), 1)]


def locate(edges: Array, t: Array | float) -> Array:
    """Return the interval that holds each time; the last interval is closed."""
    return edges[1:-1].searchsorted(t, side="right")


def between(times: Array, a: float, b: float) -> Array:
    """Return those of the sorted `times` that are strictly between a and b."""
    return times[times.searchsorted(a, side="right") : times.searchsorted(b)]


def merge(arrays: Iterable[Array]) -> Array:
    """Return the union of sorted arrays, in linear time."""
    times = np.concatenate([[-np.inf], *arrays])
    times.sort(kind="stable")
    return times[1:][times[1:] > times[:-1]]


def subdivide(edges: Array, parts: Array) -> Array:
    """Split interval k into parts[k] equal ones."""
    interval = np.repeat(np.arange(parts.size), parts)
    rank = np.arange(interval.size) - (np.cumsum(parts) - parts)[interval]
    return np.append(edges[interval] + (np.diff(edges) / parts)[interval] * rank, edges[-1])


def _by_taylor(series: Array, counts: Array, middle: Array, ratio: Array, size: int) -> Array:
    """Restrict panels to `counts` short pieces each, from derivatives at the pieces' middles."""
    derivatives = [series]
    for n in range(1, size):
        derivatives.append(legendre.differentiation(len(series)) @ derivatives[-1] / n)
    blocks = np.split(legendre.basis(middle, len(series)), np.cumsum(counts)[:-1], axis=1)
    powers = np.hstack(list(map(np.matmul, np.transpose(derivatives, (2, 0, 1)), blocks)))
    for n in range(1, size):
        powers[n:] *= ratio
    return legendre.fit(legendre.gauss(size).points[:, None] ** np.arange(size)) @ powers


@cache
def _restriction_bounds(size: int) -> Array:
    """Return B: on a piece r times as long, Pₖ has an nth coefficient of at most B[n, k] rⁿ."""
    rows, derivative = [], np.eye(size)
    for n in range(size):
        rows.append(derivative.sum(axis=0))
        derivative = legendre.differentiation(size) @ derivative / (2 * n + 1)
    return np.array(rows)
