"""The few times at which norms and errors are estimated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tmu_fem.checks import Array
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import merge

COUNT = 24  # evenly spread, and as many again where the signals have their detail
BEFORE_THE_END = 0.7 ** np.arange(7, 18)  # of T: a basis fails at late times first
GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples avoid every period, and so aliasing


class Samples(NamedTuple):
    """A rough quadrature rule on (0, T)."""

    times: Array
    weights: Array

    @classmethod
    def of(cls, forcings: Sequence[Forcing], T: float) -> "Samples":
        edges = merge([np.array([0.0, T]), *(e for forcing in forcings for e in forcing.edges())])
        picks = np.linspace(0, edges.size - 1, COUNT).astype(int)
        cells = merge([np.linspace(0, T, COUNT + 1), edges[picks], T * (1 - BEFORE_THE_END)])
        weights = np.diff(cells)
        inside = 0.2 + 0.6 * (np.arange(weights.size) * GOLDEN % 1)
        times = cells[:-1] + inside * weights
        distinct = np.diff(times, prepend=0.0) > 0
        return cls(times[distinct], weights[distinct])

    def norms(self, squares: Array) -> Array:
        """Return the roots of the integrals of `squares`, which have the times last."""
        return np.sqrt(squares @ self.weights)
