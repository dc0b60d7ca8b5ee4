"""The times at which signals are not smooth, and which of them are worth a window.

A window that ends at a break spares the series its high frequencies, but costs terms of its own.
Steps, which are impulses and a load's large jumps, are worth that. Other breaks are only while they
are few: a record's kinks are so many, and each so slight, that a wider band is far cheaper.
"""

from collections.abc import Sequence

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.panels import Panels, between, locate, merge

MOST_BREAKS = 200  # each costs a window; signals with more count as rough throughout
FEW_KINKS, RADIANS_PER_KINK = 4, 40  # so many get windows, which at most doubles the terms
SLIVER = 1e-5  # of T: panels this narrow surround a kink, and breaks this close are one
STEP, SLIGHT = 0.1, 1e-4  # of a load: a jump that is a step; one that comes before any kink
NEARBY = np.array([[-1.0], [-0.1], [0.1], [1.0]])  # radians from a break, where it is listened for


class Breaks:
    """Those of some functions. The first `loads` are loads, and the others are drivers' speeds.

    Args:
        known: for each function, the times that its description names.
        impulses: the times of all impulses.
    """

    def __init__(
        self, functions: Sequence[Panels], known: Sequence[Array], impulses: Array, loads: int
    ) -> None:
        self._functions, self._impulses, self._loads = functions, impulses, loads
        self._times = [_candidates(f, own) for f, own in zip(functions, known, strict=True)]

    def worth_windows(self, s: float, T: float, eps: float, at_any_cost: bool) -> Array:
        """Return 0, the breaks that are to end a window, and T. Below `eps` a signal is silent."""
        times, jumps = self._audible(s, T, eps)
        steps, slight, every = (merge([times[jumps >= least]]) for least in (STEP, SLIGHT, 0))
        more = MOST_BREAKS if at_any_cost else FEW_KINKS + s * T / RADIANS_PER_KINK
        most = min(steps.size + more, MOST_BREAKS)
        chosen = next((some for some in (every, slight, steps) if some.size <= most), np.empty(0))
        return np.concatenate([[0.0], between(chosen, 0.0, T), [T]])

    def _audible(self, s: float, T: float, eps: float) -> tuple[Array, Array]:
        """Return the breaks, and the jump of a load at each, as a share of that load."""
        found = [np.array([self._impulses, np.ones(self._impulses.size)])]
        for number, (f, times) in enumerate(zip(self._functions, self._times, strict=True)):
            nearby = f(np.clip(times + NEARBY / s, 0.0, T))
            times = times[(np.abs(nearby) > eps * f.bound()).any(axis=0)]
            found.append(np.array([times, _jumps(f, times) / f.bound() * (number < self._loads)]))
        times, jumps = np.hstack(found)
        return times, jumps


def _candidates(f: Panels, known: Array) -> Array:
    """Return one break of each cluster: a known one, or else the narrowest panel's start."""
    T, widths = f.edges[-1], np.diff(f.edges)
    if len(f.series) <= 2:  # a record, whose every edge is a break
        return between(f.edges, 4 * SLIVER * T, (1 - 4 * SLIVER) * T)
    times = between(merge([known, f.edges[:-1][widths < SLIVER * T]]), 0.0, T)
    cluster = np.cumsum(np.diff(times, prepend=-np.inf) > 4 * SLIVER * T)
    rank = np.where(np.isin(times, known), 0, widths[locate(f.edges, times)])
    order = np.lexsort((rank, cluster))
    chosen = times[order[np.diff(cluster, prepend=0) > 0]]
    return between(chosen, 4 * SLIVER * T, (1 - 4 * SLIVER) * T)


def _jumps(f: Panels, times: Array) -> Array:
    """Return the size of the jumps at some edges. Sampling may have spread one over slivers."""
    at_edges = np.abs(f.jumps()[locate(f.edges, times)])
    if len(f.series) <= 2:
        return at_edges
    near = SLIVER * f.edges[-1]
    return np.maximum(at_edges, np.abs(f(times + near) - f(times - near)))
