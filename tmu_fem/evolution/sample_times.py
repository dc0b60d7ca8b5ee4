"""The few times at which norms and errors are estimated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import merge

COUNT = 24  # evenly spread, and as many again where the signals have their detail
BEFORE_THE_END = 0.7 ** np.arange(7, 18)  # of T: a basis fails at late times first
EVENTS = 6  # the longest panels of the signals, at whose start a transient is looked for
SHORTEST = 1e-10  # of a panel: the shortest transient that is looked for
GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples avoid every period, and so aliasing


class SampleTimes(NamedTuple):
    """A rough quadrature rule on (0, T)."""

    times: Array
    weights: Array

    @classmethod
    def of(cls, forcings: Sequence[Forcing], T: float, decay: float = 0.0) -> "SampleTimes":
        """Return a rule for a motion whose transients die at rates up to `decay`."""
        edges = merge([np.array([0.0, T]), *(e for forcing in forcings for e in forcing.edges())])
        picks = np.linspace(0, edges.size - 1, COUNT).astype(int)
        cells = merge([np.linspace(0, T, COUNT + 1), edges[picks], T * (1 - BEFORE_THE_END)])
        if decay * T > 1:
            cells = merge([cells, _after_events(edges, decay)])
        weights = np.diff(cells)
        inside = 0.2 + 0.6 * (np.arange(weights.size) * GOLDEN % 1)
        times = cells[:-1] + inside * weights
        distinct = np.diff(times, prepend=0.0) > 0
        return cls(times[distinct], weights[distinct])

    def norms(self, squares: Array) -> Array:
        """Return the roots of the integrals of `squares`, which have the times last."""
        return np.sqrt(squares @ self.weights)


def _after_events(edges: Array, decay: float) -> Array:
    """Return times that halve their distance from the start of each long panel."""
    widths, times = np.diff(edges), []
    for k in np.argsort(widths)[-EVENTS:]:
        halvings = np.log2(np.clip(4 * decay * widths[k], 1, 1 / SHORTEST))
        times.append(edges[k] + widths[k] / 2 ** np.arange(1, halvings))
    return np.sort(np.concatenate(times))
