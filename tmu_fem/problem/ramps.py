"""Make a driven boundary's signal continuous, where a pulse was cut off just short of zero.

A jump of a Dirichlet value takes infinite energy. A small one is replaced by a straight ramp,
which starts at the jump and is about as short as the signal's fastest change.
"""

import numpy as np

from tmu_fem.loads import Samples
from tmu_fem.ode.distributed import SharedSampler
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.panels import Panels, between, merge

LARGEST = 0.02  # of the signal's range: beyond that a jump is a step, and is refused
ROUNDING = 1e-10  # of its size: neighbouring panels differ by so much
LONGEST = 0.01  # of T, for a ramp


class SupportSampler(SharedSampler):
    """Samples the signals of driven boundaries. A support stays where a record leaves it."""

    def _record(self, record: Samples) -> Panels:
        times, values = record.times, record.values
        if self.t0 < times[-1] < self.T:
            record = Samples(np.append(times, self.T), np.append(values, values[-1]))
        return super()._record(record)


def ramped(signal: Panels, name: str) -> tuple[Panels, Array]:
    """Return the continuous signal, and its relative change in energy and in displacement."""
    values = signal.sampled()[0]
    times, jumps = signal.edges[1:-1], signal.jumps()[1:]
    real = np.abs(jumps) > ROUNDING * np.abs(values).max()
    if not real.any():
        return signal, np.zeros(2)
    times, jumps, span = times[real], jumps[real], np.ptp(values)
    if (steps := np.abs(jumps) > LARGEST * span).any():
        raise ValueError(
            f"{name} jumps at t = {times[steps][0]:.6g}, by {abs(jumps[steps][0]) / span:.0%} of "
            "its range, which takes infinite energy; give it a ramp"
        )

    t0, T = signal.edges[[0, -1]]
    steepest = np.abs(signal.derivative().sampled()[0]).max()
    length = span / max(2 * steepest, span / (LONGEST * (T - t0)))
    change = _saw_teeth(times, -jumps, length, t0, T)
    result = signal + change
    in_value, in_slope = _ratio(change, result), _ratio(change.derivative(), result.derivative())
    return result, np.array([max(in_value, in_slope), in_value])


def _saw_teeth(times: Array, heights: Array, length: float, t0: float, T: float) -> Panels:
    """Return the sum of functions that jump to their height, and fall to zero over `length`."""
    edges = merge([np.array([t0, T]), times, between(times + length, t0, T)])
    middles = (edges[:-1] + edges[1:]) / 2
    first, last = np.searchsorted(times, [middles - length, middles])
    sums = np.cumsum(np.pad([heights, heights * times], ((0, 0), (1, 0))), axis=1)
    total, moment = sums[:, last] - sums[:, first]  # over the teeth that cover each panel
    means = total - (total * middles - moment) / length
    return Panels(edges, np.array([means, -total / length * np.diff(edges) / 2]))


def _ratio(f: Panels, g: Panels) -> float:
    return float(np.sqrt(f.inner(f) / g.inner(g)))
