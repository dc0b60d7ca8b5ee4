"""One orthonormal basis in time for a solution, its adjoint and the loads, so that ∫ f g is f · g.

A function's first *rows* are its Legendre coefficients, cell by cell. One more row belongs to each
instant at which the velocity may jump. There a load has its impulse, and the adjoint its value.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.interface import Evolution
from tmu_fem.gradients.temporal.band import Band
from tmu_fem.results.windows import JUST_AFTER, Window
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels, between, locate, merge, subdivide

TERMS = 12  # on a cell: twice those of a time mesh, and an integral errs by a product of two rests
CELL_RADIANS = 8.0  # of the band's top, at most
APART = 1e-12  # of T: nodes that are closer are one
ROUNDING = 1e-10  # of a signal: neighbouring panels differ by so much


class Stretch(NamedTuple):
    """A window's modes and lifts × their factors in time, which have some of the `rows`."""

    window: Window
    rows: Array
    factors: Array  # (rows, modes and lifts), or those of u − u0, u̇ and ü along a first axis

    def vectors(self, coefficients: Array) -> Array:
        """Return this rank's entries of some sums of the modes and lifts."""
        evolution = self.window.evolution
        return evolution.vectors(*np.hsplit(coefficients, [evolution.omega.size]))


class Timeline:
    """Cells from 0 to the `end`. Past T, functions are continued within the `band`.

    Args:
        edges: sorted arrays of times that should be nodes.
        kicks: the times of impulses, and the ends of windows.
    """

    def __init__(
        self, band: Band, T: float, end: float, edges: Sequence[Array], kicks: Array
    ) -> None:
        self.end, self._known = end, min(T, end)
        self.instants = np.append(0.0, between(merge([kicks, np.array([T])]), 0.0, end))
        fixed, others = np.append(self.instants, end), between(merge(edges), 0.0, end)
        nearest = np.abs(others - fixed[locate(fixed, others) + np.array([[0], [1]])]).min(axis=0)
        is_apart = np.minimum(nearest, np.diff(others, prepend=0.0)) > APART * T
        self.nodes = merge([fixed, others[is_apart]])
        if not band.breaks.size:
            parts = np.ceil(np.diff(self.nodes) * band.top / CELL_RADIANS).astype(int)
            self.nodes = subdivide(self.nodes, parts)
        self.cells = self.nodes.size - 1
        self.count = self.cells * TERMS + self.instants.size
        self._scales = np.sqrt(np.diff(self.nodes)[:, None] / (2 * np.arange(TERMS) + 1))
        self._beyond = int(np.searchsorted(self.nodes, self._known))  # the first cell past T
        self._history, self._continuation = np.empty(0), np.empty((0, 0))
        if self._beyond < self.cells:
            self._history, matrix = band.continuation(T, self._points()[self._beyond :].ravel())
            matrix = matrix.reshape(-1, TERMS, self._history.size)
            self._continuation = (legendre.gauss(TERMS).to_series @ matrix)[..., self._history >= 0]
            self._history = self._history[self._history >= 0]

    def of_motion(self, window: Window) -> Stretch | None:
        """Return a window of the solution, if it starts in time. Collective."""
        evolution, (start, stop) = window.evolution, window.evolution.span
        first, last = np.minimum(np.searchsorted(self.nodes, [start, stop]), self._beyond)
        if first >= last:
            return None
        nodes = self.nodes[first : last + 1]
        state = np.concatenate([_moments(evolution, nodes), _of_lifts(evolution, nodes)], axis=3)
        ends = window.exact_factors(np.append(nodes[:-1], nodes[1:] - 2 * JUST_AFTER * stop))[1]
        ends = ends.reshape(2, last - first, -1)

        history = self._history
        if (seen := (start <= history) & ((history < stop) | (stop >= self._known))).any():
            more = self._continuation[..., seen] @ window.exact_factors(history[seen])[:2, None]
            more = np.pad(more, ((0, 0), (self._beyond - last, 0), (0, 0), (0, 0)))
            state = np.concatenate([state, more], axis=1)
            at_ends = legendre.basis(np.array([-1.0, 1.0]), TERMS).T @ more[1]
            ends, last = np.concatenate([ends, at_ends.swapaxes(0, 1)], axis=1), self.cells
        state[..., evolution.omega.size] = 0.0  # the lift u0

        nodes = self.nodes[first : last + 1]
        series = np.array([*state, _slopes(state[1], ends, np.diff(nodes))])
        jumps = np.pad(ends[0], ((0, 1), (0, 0))) - np.pad(ends[1], ((1, 0), (0, 0)))
        _, own, instants = np.intersect1d(nodes, self.instants, return_indices=True)
        kicks = np.pad(jumps[own][None], ((2, 0), (0, 0), (0, 0)))
        return self._stretch(window, slice(first, last), series, instants, kicks)

    def of_adjoint(self, windows: Sequence[Window], order: int) -> list[Stretch]:
        """Return a solution whose time τ runs backwards from the end. Collective.

        It is differentiated `order` times by τ. An impulse at a node then belongs to the cell after
        it, as the sample that gave it does.
        """
        lags, stretches = self.end - self.nodes, []
        starts = np.array([window.evolution.span[0] for window in windows])
        owners = np.searchsorted(starts, lags + JUST_AFTER * self.end, "right") - 1
        owners[-1] = -1
        for number, window in enumerate(windows):
            (start, stop), modes = window.evolution.span, window.evolution.omega.size
            nodes = np.flatnonzero(owners == number)
            at_nodes = np.zeros((3, lags.size, modes + 1))
            if nodes.size:
                at_nodes[:, nodes] = window.exact_factors(np.maximum(lags[nodes], start))
            series = np.zeros((self.cells, TERMS, modes + 1))
            if start < self.end:
                edges = merge([np.array([start, stop]), between(lags[::-1], start, stop)])
                own = _moments(window.evolution, edges)[min(order, 1), ::-1]
                own = own * (-1.0) ** np.arange(TERMS)[:, None]
                cells, own = projected(self.end - edges[::-1], own, self.nodes)
                series[cells, :, :modes] = own
            if order == 2:
                ends = np.array([at_nodes[1, :-1], at_nodes[1, 1:]])
                series = -_slopes(series, ends, np.diff(self.nodes))
            instants = at_nodes[order, np.searchsorted(self.nodes, self.instants)]
            factors = self.rows(series)
            factors[self._scales.size :] = instants
            rows = np.flatnonzero(factors.any(axis=1))
            stretches += [Stretch(window, rows, factors[rows])] if rows.size else []
        return stretches

    def of_forcing(self, forcing: Forcing) -> Array:
        """Return all rows of a load's signal."""
        series, kicks = np.zeros((self.cells, TERMS)), np.zeros(self.instants.size)
        weak = None if forcing.weak is None else forcing.weak.derivative()
        for part in (part for part in (forcing.regular, weak) if part is not None):
            known = part.restricted(0.0, self._known)
            cells, own = projected(known.edges, known.series.T[..., None], self.nodes)
            series[cells] += own[..., 0]
            if self._history.size:
                series[self._beyond :] += self._continuation @ part(self._history)
        times, weights = impulses(forcing).T
        np.add.at(
            kicks,
            np.searchsorted(self.instants, times[times < self.end]),
            weights[times < self.end],
        )
        return np.append(series * self._scales, kicks)

    def series(self, rows: Array) -> Array:
        """Return the Legendre series (cells, TERMS, n) of functions with all rows."""
        return rows[: self._scales.size].reshape(self.cells, TERMS, -1) / self._scales[..., None]

    def rows(self, series: Array) -> Array:
        """Return all rows of such series, with no impulses."""
        rows = (series * self._scales[..., None]).reshape(self._scales.size, -1)
        return np.pad(rows, ((0, self.instants.size), (0, 0)))

    def relaxed(self, rows: Array, rate: float) -> Array:
        """Return ψ with ψ′ + `rate` ψ = f from zero, by Galerkin's method on each cell in turn."""
        widths = np.diff(self.nodes)[:, None, None]
        inverses = np.linalg.inv(upwind(TERMS) + rate * widths * np.eye(TERMS))
        at_start, at_end = end_values(TERMS)
        # In the orthonormal polynomials of the unit interval.
        psi = inverses @ (rows[: self._scales.size].reshape(self.cells, TERMS, -1) * widths**0.5)
        value = np.zeros(psi.shape[2])
        for own, free in zip(psi, inverses @ at_start, strict=True):
            own += np.outer(free, value)
            value = at_end @ own
        return self.rows(psi * at_end[:, None])

    def as_impulses(self, rows: Array) -> tuple[Array, Array]:
        """Return times, and the weights there that act on a smooth function as the loads do."""
        rule = legendre.gauss(TERMS)
        weights = np.diff(self.nodes)[:, None, None] * rule.weights[:, None]
        weights = (rule.to_values @ self.series(rows) * weights).reshape(self._scales.size, -1)
        times = np.append(self._points(), self.instants)
        return times, np.vstack([weights, rows[self._scales.size :]])

    def _points(self) -> Array:
        shares = (legendre.gauss(TERMS).points + 1) / 2
        return self.nodes[:-1, None] + np.diff(self.nodes)[:, None] * shares

    def _stretch(
        self, window: Window, cells: slice, series: Array, instants: Array, values: Array
    ) -> Stretch:
        scaled = series * self._scales[cells, :, None]
        scaled = scaled.reshape(*series.shape[:-3], -1, series.shape[-1])
        rows = np.arange(cells.start * TERMS, cells.stop * TERMS), self._scales.size + instants
        return Stretch(window, np.concatenate(rows), np.concatenate([scaled, values], axis=-2))


def end_values(terms: int) -> tuple[Array, Array]:
    """Return the values of the unit interval's orthonormal polynomials at 0 and at 1."""
    at_end = np.sqrt(2 * np.arange(terms) + 1)
    return (-1.0) ** np.arange(terms) * at_end, at_end


def upwind(terms: int) -> Array:
    """Return d/dt between those polynomials, for a function that is zero before the interval."""
    at_start, at_end = end_values(terms)
    return 2 * legendre.differentiation(terms) * at_end / at_end[:, None] + np.outer(
        *[at_start] * 2
    )


def impulses(forcing: Forcing) -> Array:
    """Return the rows (time, weight) of all that a load has, with the jumps of a weak part."""
    if (g := forcing.weak) is None:
        return forcing.impulses
    jumps = np.column_stack([g.edges[:-1], g.jumps()])
    return np.vstack([forcing.impulses, jumps[np.abs(jumps[:, 1]) > ROUNDING * g.bound()]])


def projected(edges: Array, series: Array, nodes: Array, terms: int = TERMS) -> tuple[slice, Array]:
    """Project series (panels, n, functions), which are zero elsewhere, onto the cells they meet."""
    a, b = max(edges[0], nodes[0]), min(edges[-1], nodes[-1])
    pieces = merge([np.array([a, b]), between(edges, a, b), between(nodes, a, b)])
    rule, widths = legendre.gauss(max(series.shape[1], terms)), np.diff(pieces)[:, None]
    offsets = widths * (rule.points + 1) / 2

    def basis(ends: Array, size: int) -> tuple[Array, Array]:
        k = locate(ends, pieces[:-1])
        x = 2 * ((pieces[:-1] - ends[k])[:, None] + offsets) / np.diff(ends)[k, None] - 1
        return k, np.moveaxis(legendre.basis(x, size), 0, 1)

    (panel, old), (cell, new) = basis(edges, series.shape[1]), basis(nodes, terms)
    weights = widths / np.diff(nodes)[cell, None] * rule.weights
    maps = (2 * np.arange(terms)[:, None] + 1) * new * weights[:, None] @ old.mT
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    return slice(cell[0], cell[-1] + 1), np.add.reduceat(maps @ series[panel], starts)


def overlaps(
    adjoint: Sequence[Stretch], motion: Iterable[Stretch]
) -> Iterator[tuple[Stretch, Stretch, Array]]:
    """Yield each pair that has rows in common, with the integrals of their factors' products."""
    for forward in motion:
        for backward in adjoint:
            _, i, j = np.intersect1d(backward.rows, forward.rows, True, return_indices=True)
            if i.size:
                yield backward, forward, backward.factors[i].T @ forward.factors[j]


def _moments(evolution: Evolution, nodes: Array) -> Array:
    """Return the series (2, cells, TERMS, modes) of the modes' amplitudes and of their rates."""
    parts = [batch.moments(nodes, TERMS - 1).series for batch in evolution.batches()]
    own = np.concatenate([np.empty((TERMS, nodes.size - 1, 0), complex), *parts], axis=2)
    z = parallel.gather(evolution.comm, own, axis=2).swapaxes(0, 1)
    return np.array([z.imag / evolution.omega, z.real])


def _of_lifts(evolution: Evolution, nodes: Array) -> Array:
    """Likewise, of the lifts' signals."""

    def series(signal: Panels) -> Array:
        return projected(signal.edges, signal.series.T[..., None], nodes)[1][..., 0]

    pairs = [[series(s), series(s.derivative())] for s in evolution.lifts.signals]
    return np.stack(pairs, axis=3)


def _slopes(series: Array, ends: Array, widths: Array) -> Array:
    """Return the series of a derivative, by parts. `ends` has the values at the cells' two ends."""
    n = np.arange(TERMS)[:, None]
    inner = legendre.differentiation(TERMS).T @ (series * 2 / (2 * n + 1))
    parts = ends[1][:, None] - (-1.0) ** n * ends[0][:, None] - inner
    return parts * (2 * n + 1) / widths[:, None, None]
