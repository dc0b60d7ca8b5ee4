"""Refine a time mesh until its error meets a tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.panels import between, locate, merge, subdivide

Estimate = Callable[[Array], tuple[Array, float]]  # nodes → squared error per cell, and the norm

FIRST_CELLS = 8  # a pass on fewer costs no less
PANELS_PER_CELL = 64  # at the start, at least: a coarser mesh makes a pass no cheaper
BOUND_MARGIN = 0.85  # of tol, for the lower bound: the true error then mostly passes at once
AIM = 0.85  # of the squared target, so that a pass does not end just short of it
STUCK_SHARE = 0.1  # of the squared error in cells too small to split: the others stop there
LONG_RECORD = 4000  # samples, from which a pass costs more than its cells do
SHORTFALL = 1.3  # × √(error / target): by about that factor a pass on a rough record falls short
SPARE_CELLS = 1.5  # times the cells needed: the most that making up for it costs a smooth record
NEARLY = 8  # times the target: from there one such pass mostly arrives
SNAP = 0.25  # of a new cell: how far its node may move to lie on a sample
MAX_PARTS = 8  # of a cell in one pass
LEAST_PARTS = 1.6  # of the worst cell: it rounds to 2, so that every pass makes progress
ROUND_OFF = 1e-15  # a relative error that no mesh improves
NOISY, STALLED = 1e-11, 0.9  # a relative error below the first that falls by less is noise
NO_GAIN, FEW = 0.99, 1 / 64  # the share of the error kept, and of the cells split, at a thin layer
ASYMPTOTIC = 0.1  # a relative error below which its rate of decrease can be trusted
BINS, OCTAVES = 64, 40  # cells are grouped by their needs: bins to an octave, and octaves
LOG_SCALES, LOG_SCALE_TOL = (-1.0, 120.0), 1e-3  # the search for the worst cell's parts
SMALLEST_CELL = 512 * EPS  # of its time: the points inside it stay distinct
NEAREST_ZERO = 1e-40  # of the interval: an end to grading where the floats never run out


@dataclass
class Refinement:
    """Refinement towards error <= tol × norm. `obstacle` names what stopped it short.

    If the estimates' norm leaves out a large state, they set `background` to the whole norm,
    whose round-off is in the error. They may also `give_up`.
    """

    tol: float
    degree: int
    max_cells: int
    forcings: Sequence[Forcing]
    obstacle: str = "double precision"
    background: float = 0.0
    given_up: bool = False

    def give_up(self, obstacle: str) -> None:
        """Refine no further."""
        self.obstacle, self.given_up = obstacle, True

    def run(self, nodes: Array, lower_bound: Estimate, true_error: Estimate) -> None:
        """Refine by a cheap bound, then by the true error. Its last call is for the result."""
        nodes = self._with_nodes(nodes, merge([np.empty(0), *(f.breaks for f in self.forcings)]))
        self._refined(self._refined(nodes, lower_bound, BOUND_MARGIN), true_error, 1.0)

    def first_nodes(self, nodes: Array) -> Array:
        """Add some of the records' samples, to skip passes that cost as much as later ones."""
        return self._with_nodes(nodes, self._samples[PANELS_PER_CELL::PANELS_PER_CELL])

    @property
    def _samples(self) -> Array:
        return merge([np.empty(0), *(forcing.samples for forcing in self.forcings)])

    def _refined(self, nodes: Array, estimate: Estimate, margin: float) -> Array:
        """Refine until `margin` × tol is met or out of reach."""
        samples, before, cells = self._samples, np.inf, 0.5
        while True:
            errors, norm = estimate(nodes)
            error = np.sqrt(errors.sum())
            if error <= margin * self.tol * norm or not np.isfinite(error):
                return nodes
            size = max(norm, error)
            whole = max(size, self.background)
            if self.given_up or _is_round_off(error, before, whole):
                return nodes
            target = max(margin * self.tol * size, ROUND_OFF * whole)
            # While the record sets the cost of a pass, spare cells are cheaper than another one.
            is_sparse = samples.size > max(LONG_RECORD, 2 * errors.size)
            ahead = min(SHORTFALL * np.sqrt(error / target), SPARE_CELLS**self.degree)
            parts = self._parts(nodes, errors, target / ahead if is_sparse else target)
            if parts.max() == 1:
                return nodes
            if _meets_a_layer(parts, error, before):
                parts = self._hastened(nodes, parts)

            rate = np.log(before / error) / np.log(errors.size / cells)
            before, cells = error, errors.size
            is_nearly_there = is_sparse and error < NEARLY * target
            if error < ASYMPTOTIC * size and _needs_samples(samples, cells, rate, error / target):
                nodes = self._with_nodes(nodes, samples[parts[locate(nodes, samples)] > 1])
                is_nearly_there |= nodes.size > (samples.size / 2 if is_sparse else samples.size)
            if nodes.size - 1 == cells:
                nodes = _snapped(subdivide(nodes, parts), nodes, samples)
            if margin < 1 and is_nearly_there:
                return nodes  # most likely final: spare it the bound

    def _with_nodes(self, nodes: Array, times: Array) -> Array:
        """Add nodes, unless that makes a sliver or passes the limit."""
        times = between(times, nodes[0], nodes[-1])
        cell, room = locate(nodes, times), _smallest_width(times, nodes)
        previous = np.maximum(nodes[cell], np.append(-np.inf, times)[:-1])
        times = times[(times - previous > room) & (nodes[cell + 1] - times > room)]
        return nodes if nodes.size - 1 + times.size > self.max_cells else merge([nodes, times])

    def _parts(self, nodes: Array, errors: Array, target: float) -> Array:
        """Return into how many parts to split each cell, so as to need the fewest in all.

        In n parts a smooth cell keeps n^(−2p) of its squared error e, so n ∝ e^(1/(2p + 1)).
        """
        most = _most_parts(nodes)
        stuck = errors[most < 2].sum()
        budget = max(AIM * target**2 - stuck, STUCK_SHARE * stuck)
        errors = np.where(most < 2, 0.0, errors) / budget
        if errors.sum() <= 1:
            return np.ones(errors.size, int)

        order = 2 * self.degree
        weights = errors ** (1 / (order + 1))
        bins = np.log2(np.maximum(weights / weights.max(), 2.0**-OCTAVES)) * -BINS
        binned = np.bincount(bins.astype(int), errors)  # keeps the search for the scale cheap
        typical = 2 ** (-(np.arange(binned.size) + 0.5) / BINS)

        def excess(log_scale: float) -> float:
            parts = np.maximum(np.round(np.exp(log_scale) * typical), 1)
            return float(binned @ parts**-order - 1)

        from scipy.optimize import brentq  # slow to import, and a given mesh needs none of it

        log_scale = brentq(excess, *LOG_SCALES, xtol=LOG_SCALE_TOL) + 2 * LOG_SCALE_TOL
        scale = max(np.exp(log_scale), LEAST_PARTS)
        wanted = np.round(scale * weights / weights.max())
        # A cell far from resolved says little about its needs: approach them in equal steps.
        steps = np.maximum(np.ceil(np.log(np.maximum(wanted - 0.5, 1)) / np.log(MAX_PARTS)), 1)
        parts = np.clip(np.round(wanted ** (1 / steps)), 1, np.maximum(most, 1)).astype(int)

        if parts.sum() > self.max_cells:
            self.obstacle = f"the limit of {self.max_cells:,} time cells"
            added = np.cumsum(parts - 1)
            spare = max(self.max_cells - parts.size, 0)
            parts = 1 + np.diff(added * spare // max(added[-1], 1), prepend=0)
        return parts

    def _hastened(self, nodes: Array, parts: Array) -> Array:
        """Split the cells that are split at all as far as one pass may, if there is room."""
        more = np.where(parts > 1, np.minimum(_most_parts(nodes), MAX_PARTS), 1).astype(int)
        return more if more.sum() <= self.max_cells else parts


def first_cells(forcings: Sequence[Forcing]) -> int:
    """Return the cells to start from. A pass costs as much as the load has panels: skip some."""
    panels = sum(edges.size for forcing in forcings for edges in forcing.edges())
    return max(FIRST_CELLS, 2 ** (panels // PANELS_PER_CELL).bit_length() // 2)


def local_errors(moments: Moments, nodes: Array) -> Array:
    """Return a lower bound of each cell's squared error that needs no solve.

    It is the distance of z from all u' + iωu with u a polynomial on that cell alone.
    """
    return local_errors_of_each(moments, nodes).sum(axis=1)


def local_errors_of_each(moments: Moments, nodes: Array) -> Array:
    """Return `local_errors` by oscillator, with shape (cells, oscillators)."""
    degree = len(moments.series) - 1
    top = moments.series[-1].real ** 2 / (2 * degree + 1)  # u' has one degree less than u
    return moments.rest + np.diff(nodes)[:, None] * top


def squared_norm(moments: Moments, nodes: Array) -> float:
    """Return ∫ |z|², summed over the oscillators."""
    return float(moments.rest.sum() + (np.diff(nodes) @ legendre.mean_square(moments.series)).sum())


def _is_round_off(error: float, before: float, size: float) -> bool:
    """Is the error as small as double precision allows, given the one of the pass before?"""
    is_noise = STALLED * before < error < NOISY * size
    return is_noise or error <= ROUND_OFF * size


def _meets_a_layer(parts: Array, error: float, before: float) -> bool:
    """Does a pass split few cells, to no avail? A layer keeps its error until a cell is as thin."""
    return bool(error > NO_GAIN * before and np.count_nonzero(parts > 1) <= FEW * parts.size)


def _needs_samples(samples: Array, cells: float, rate: float, excess: float) -> bool:
    """Does the rate so far lead to a cell for every other sample of a record?

    Then the samples are the best nodes, since between them the solution is smooth.
    """
    if not samples.size or not np.isfinite(rate):
        return False
    return bool(rate * np.log(max(samples.size / 2, 1) / cells) < np.log(excess))


def _snapped(nodes: Array, old: Array, samples: Array) -> Array:
    """Move new nodes onto samples close by: a step that no node cuts is far cheaper."""
    if samples.size < 2:
        return nodes
    new = np.flatnonzero(old[np.searchsorted(old, nodes)] != nodes)
    times, widths = nodes[new], nodes[new + 1] - nodes[new]
    nearest = samples[np.searchsorted((samples[1:] + samples[:-1]) / 2, times)]
    nodes[new] = np.where(np.abs(nearest - times) < SNAP * widths, nearest, times)
    return nodes


def _most_parts(nodes: Array) -> Array:
    return np.diff(nodes) // _smallest_width(np.maximum(-nodes[:-1], nodes[1:]), nodes)


def _smallest_width(t: Array, nodes: Array) -> Array:
    scale = np.maximum(np.maximum(np.abs(t), np.abs(t - nodes[0])), NEAREST_ZERO * np.ptp(nodes))
    return SMALLEST_CELL * scale
