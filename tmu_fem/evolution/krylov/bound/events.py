"""Split forcings into piecewise polynomials and the events at which they are not smooth."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels, merge

KINDS = IMPULSE, JUMP, KINK = range(3)
ROUNDING = 1e-11  # of a function's size: its panels differ by so much where it is smooth


class Events(NamedTuple):
    """Each forcing is its signal, plus impulses. Before the time 0 it is zero."""

    signals: list[Panels]
    times: Array  # from 0 and before T: all at which a formula changes
    sizes: Array  # (IMPULSE or JUMP or KINK, times, forcings)

    @classmethod
    def of(cls, forcings: Sequence[Forcing], T: float, least: float = 0.0) -> "Events":
        """Jumps below the share `least` of what jumps are left out."""
        times = merge([np.zeros(1), *(edges for f in forcings for edges in f.edges())])
        signals, sizes = [], np.zeros((3, times.size, len(forcings)))
        for k, forcing in enumerate(forcings):
            weak = forcing.weak
            parts = [part for part in (forcing.regular, weak and weak.derivative()) if part]
            signal = reduce(add, parts) if parts else Panels.constant(0.0, 0.0, T)
            signals.append(signal)
            for kind, part in ((IMPULSE, weak), (JUMP, signal), (KINK, signal.derivative())):
                if part is not None:
                    jumps = part.jumps()
                    jumps[np.abs(jumps) < least * part.bound()] = 0.0
                    sizes[kind, np.searchsorted(times, part.edges[:-1]), k] = jumps
            when, weights = forcing.impulses.T
            np.add.at(sizes[IMPULSE, :, k], np.searchsorted(times, when), weights)
        return cls(signals, times[times < T], sizes[:, times < T])

    def side_by_side(self, *kinds: int) -> Array:
        """Return the sizes (times, kinds × forcings)."""
        return np.hstack([self.sizes[kind] for kind in kinds])

    def alone(self, kind: int, T: float) -> list[Forcing]:
        """Return for each forcing a staircase of its jumps, or its other events as impulses."""
        forcings = []
        for sizes in self.sizes[kind].T:
            times, sizes = self.times[sizes != 0], sizes[sizes != 0]
            if kind != JUMP or not times.size:
                forcings.append(Forcing(impulses=np.column_stack([times, sizes])))
                continue
            edges = merge([np.array([0.0, T]), times])
            levels = np.append(0.0, np.cumsum(sizes))[-(edges.size - 1) :]
            forcings.append(Forcing(regular=Panels(edges, levels[None])))
        return forcings
