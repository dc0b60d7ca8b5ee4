"""Evaluate the theorem of docs/error-bound.md: from a residual's norms to the error's."""

import numpy as np

from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.krylov.bound.events import IMPULSE, JUMP, Events
from tmu_fem.evolution.krylov.bound.integrals import ONCE, RATE, TWICE, VALUE, Integrals, Norms
from tmu_fem.evolution.krylov.bound.residual import Residual
from tmu_fem.evolution.krylov.bound.ringing import Ringing
from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.panels import POINTS, merge, subdivide

# Any cells give a bound. These numbers only make it sharp and cheap.
RECORD, RECORD_DEGREE = 1000, 2  # from so many events on, cells are short and a low degree will do
RADIANS_PER_DEGREE = 0.4  # of √σ × a first cell
FEWEST_CELLS, MOST_CELLS = 32, 4096  # besides one for each event
PARTS, MOST_PASSES = 4, 6  # of a cell that is split; and how often
BLUNT = 1.3  # times what the series alone give: a bound from which finer cells are worth a pass
MATTERS, HOPELESS = 0.1, 3  # of the allowed error: between these a sharper bound is of use


def gain_of(system: System) -> float:
    """Return G of the theorem: how far damping lets a resonance build up. It may be infinite."""
    damping = system.damping
    if not damping.is_modal:
        return np.inf
    ratio = damping.ratio + np.sqrt(damping.alpha) * np.sqrt(damping.beta)
    by_ratio = np.hypot(1, 1 / (2 * ratio)) if ratio else np.inf
    return float(min(by_ratio, 2 + np.sqrt(system.T / damping.beta) if damping.beta else np.inf))


class Theorem:
    """Bounds the error that a `residual` causes, and the `ringing` that was taken out of it.

    The solver's matrix is K + `shift` × M + `drag` × the damping's matrix.
    """

    def __init__(
        self,
        residual: Residual,
        ringing: Ringing | None,
        system: System,
        shift: float,
        drag: float = 0.0,
    ) -> None:
        events = Events.of(residual.oscillators.forcings, system.T)
        ringing = ringing or Ringing(np.zeros((2, events.times.size)), 0 * events.times[:, None])
        self._times, self._ringing, self._T = events.times, ringing, system.T
        self._root, self._drag, self._gain = np.sqrt(shift), drag, gain_of(system)
        self._comm = comm = system.matrices.comm
        terms = max(len(signal.series) for signal in events.signals)
        self._degree = max(terms, RECORD_DEGREE if events.times.size > RECORD else POINTS)
        self._integrals = Integrals(residual, events, ringing.steps, self._degree, comm)

        sizes, jumps = events.side_by_side(IMPULSE, JUMP), np.zeros(events.times.size)
        for term in np.concatenate([residual.of_impulses, residual.of_signals], axis=-1):
            jumps += np.linalg.norm(sizes @ np.linalg.qr(term, mode="r").T, axis=1)
        self._jumps = np.array([jumps, np.linalg.norm(ringing.steps, axis=1)])  # of ρ and of P

    def bound(self, norm: Norm, allowed: float) -> Array:
        """Return the bounds by `Norm`, on cells that are fine enough for this one. Collective."""
        edges = np.append(self._times, self._T)
        cells = self._root * self._T / (RADIANS_PER_DEGREE * self._degree)
        parts = np.diff(edges) / self._T * np.clip(cells, FEWEST_CELLS, MOST_CELLS)
        nodes, least = merge([subdivide(edges, np.ceil(parts).astype(int))]), np.full(2, np.inf)
        most = nodes.size + MOST_CELLS
        for _ in range(MOST_PASSES):
            above, below = self._comm.bcast(self._integrals.on(nodes))
            least, seen = np.minimum(least, self._from(above, nodes)), self._from(below, nodes)
            is_blunt = least[norm] > max(BLUNT * seen[norm], MATTERS * allowed)
            unseen = (self._growth(above, nodes) - self._growth(below, nodes))[norm]
            finer = merge([subdivide(nodes, np.where(unseen > unseen.mean() / PARTS, PARTS, 1))])
            if not (is_blunt and seen[norm] < HOPELESS * allowed and finer.size <= most):
                break
            nodes = finer
        return least

    def _growth(self, norms: Norms, nodes: Array) -> Array:
        """Bound ∫ √(|ρ'|² + σ|ρ|²) on each cell, and the same of P, by Cauchy and Schwarz."""
        rates, values = norms.on_cells[[RATE, VALUE]], norms.on_cells[[VALUE, ONCE]]
        return np.sqrt(np.diff(nodes)) * np.hypot(rates, self._root * values)

    def _from(self, norms: Norms, nodes: Array) -> Array:
        """Return the smaller of the theorem's two bounds, with the ringing's."""
        widths, whole = np.diff(nodes), norms.whole
        last = np.searchsorted(self._times, nodes[:-1], side="right") - 1  # each cell's event
        ringing = 2 * np.cumsum(self._ringing.sizes, axis=1)[:, last]
        peaks = np.cumsum(self._growth(norms, nodes), axis=1)
        peaks += np.cumsum(self._jumps, axis=1)[:, last]
        peaks += np.sqrt(self._drag / 2 * np.cumsum(norms.on_cells[[VALUE, ONCE]] ** 2, axis=1))
        by_energy = np.sqrt((peaks + ringing) ** 2 @ widths) + np.array([whole[VALUE], 0.0])
        if np.isinf(self._gain):
            return by_energy

        steps = np.sqrt(widths @ (np.cumsum(self._ringing.steps, axis=0)[last] ** 2).sum(axis=1))
        energy = np.sqrt(2) * (whole[VALUE] + self._root * (whole[ONCE] + steps))
        by_gain = self._gain * np.array([energy, whole[ONCE] + self._root * whole[TWICE]])
        return np.minimum(by_energy, by_gain + np.sqrt(ringing**2 @ widths))
