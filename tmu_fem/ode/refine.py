"""Refine a time mesh until its error meets a tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from tmu_fem.checks import EPS, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.panels import between, locate, merge, subdivide

Estimate = Callable[[Array], tuple[Array, float]]  # nodes → squared error per cell, and the norm

FIRST_CELLS = 8
_MAX_PARTS = 8
_ROUND_OFF = 1e-15


@dataclass
class Refinement:
    """Refinement towards error <= tol × norm. `obstacle` names what stopped it short."""

    tol: float
    degree: int
    max_cells: int
    forcings: Sequence[Forcing]
    obstacle: str = "double precision"

    def run(self, nodes: Array, lower_bound: Estimate, true_error: Estimate) -> None:
        """Refine by a cheap bound, then by the true error. Its last call is for the result."""
        nodes = self._with_nodes(nodes, merge([np.empty(0), *(f.breaks for f in self.forcings)]))
        self._refined(self._refined(nodes, lower_bound, 0.85), true_error, 1.0)

    def _refined(self, nodes: Array, estimate: Estimate, margin: float) -> Array:
        """Refine until `margin` × tol is met or out of reach."""
        samples = merge([np.empty(0), *(forcing.samples for forcing in self.forcings)])
        before, cells = np.inf, 0.5
        while True:
            errors, norm = estimate(nodes)
            error = np.sqrt(errors.sum())
            if error <= margin * self.tol * norm or not np.isfinite(error):
                return nodes
            size = max(norm, error)
            if error <= _ROUND_OFF * size or (error < 1e-11 * size and error > 0.9 * before):
                return nodes
            target = max(margin * self.tol, _ROUND_OFF) * size
            parts = self._parts(nodes, errors, target)
            if parts.max() == 1:
                return nodes

            # If the rate so far leads to a cell for every other sample of a record, take the
            # samples for nodes: between them the solution is smooth.
            rate = np.log(before / error) / np.log(errors.size / cells)
            reach = rate * np.log(max(samples.size / 2, 1) / errors.size)
            before, cells = error, errors.size
            if (
                samples.size
                and error < 0.1 * size
                and np.isfinite(rate)
                and reach < np.log(error / target)
            ):
                nodes = self._with_nodes(nodes, samples[parts[locate(nodes, samples)] > 1])
                if margin < 1 and nodes.size > samples.size:
                    return nodes  # most likely final: spare it the bound
            if nodes.size - 1 == cells:
                nodes = subdivide(nodes, parts)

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
        most = np.diff(nodes) // _smallest_width(np.maximum(-nodes[:-1], nodes[1:]), nodes)
        stuck = errors[most < 2].sum()
        budget = max(0.85 * target**2 - stuck, 0.1 * stuck)
        errors = np.where(most < 2, 0.0, errors) / budget
        if errors.sum() <= 1:
            return np.ones(errors.size, int)

        order = 2 * self.degree
        weights = errors ** (1 / (order + 1))
        bins = np.log2(np.maximum(weights / weights.max(), 2.0**-40)) * -64
        binned = np.bincount(bins.astype(int), errors)  # keeps the search for the scale cheap
        typical = 2 ** (-(np.arange(binned.size) + 0.5) / 64)

        def excess(log_scale: float) -> float:
            parts = np.maximum(np.round(np.exp(log_scale) * typical), 1)
            return float(binned @ parts**-order - 1)

        scale = max(np.exp(brentq(excess, -1.0, 120.0, xtol=1e-3) + 2e-3), 1.6)
        wanted = np.round(scale * weights / weights.max())
        # A cell far from resolved says little about its needs: approach them in equal steps.
        steps = np.maximum(np.ceil(np.log(np.maximum(wanted, 1)) / np.log(_MAX_PARTS) - 1e-9), 1)
        parts = np.clip(np.round(wanted ** (1 / steps)), 1, np.maximum(most, 1)).astype(int)

        if parts.sum() > self.max_cells:
            self.obstacle = f"the limit of {self.max_cells:,} time cells"
            added = np.cumsum(parts - 1)
            spare = max(self.max_cells - parts.size, 0)
            parts = 1 + np.diff(added * spare // max(added[-1], 1), prepend=0)
        return parts


def first_cells(forcings: Sequence[Forcing]) -> int:
    """Return the cells to start from. A pass costs as much as the load has panels: skip some."""
    panels = sum(edges.size for forcing in forcings for edges in forcing.edges())
    return max(FIRST_CELLS, 2 ** (panels.bit_length() - 7))


def local_errors(moments: Moments, nodes: Array) -> Array:
    """Return a lower bound of each cell's squared error that needs no solve.

    It is the distance of z from all u' + iωu with u a polynomial on that cell alone.
    """
    degree = len(moments.series) - 1
    top = moments.series[-1].real ** 2 / (2 * degree + 1)  # u' has one degree less than u
    return (moments.rest + np.diff(nodes)[:, None] * top).sum(axis=1)


def squared_norm(moments: Moments, nodes: Array) -> float:
    """Return ∫ |z|², summed over the oscillators."""
    return float(moments.rest.sum() + (np.diff(nodes) @ legendre.mean_square(moments.series)).sum())


def _smallest_width(t: Array, nodes: Array) -> Array:
    scale = np.maximum(np.maximum(np.abs(t), np.abs(t - nodes[0])), 1e-40 * np.ptp(nodes))
    return 512 * EPS * scale
