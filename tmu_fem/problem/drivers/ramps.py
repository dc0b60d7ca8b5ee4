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


def ramped(signals: list[Panels], name: str, from_zero: bool = False) -> tuple[list[Panels], Array]:
    """Return the continuous signals, and their relative change in energy and in displacement.

    They are the components of one vector, on common edges. `from_zero`, its start is a jump too.
    """
    edges, first = signals[0].edges, int(not from_zero)
    values = np.array([signal.sampled()[0] for signal in signals])
    times, jumps = edges[first:-1], np.array([signal.jumps()[first:] for signal in signals])
    sizes = np.hypot.reduce(np.abs(jumps))
    real = sizes > ROUNDING * _peak(values)
    if not real.any():
        return signals, np.zeros(2)
    times, jumps, sizes = times[real], jumps[:, real], sizes[real]
    span = np.hypot.reduce(np.ptp(values, axis=1))
    if (steps := sizes > LARGEST * span).any():
        raise ValueError(
            f"{name} jumps at t = {times[steps][0]:.6g}, by {sizes[steps][0] / span:.0%} of "
            "its range, which takes infinite energy; give it a ramp"
        )

    t0, T = edges[[0, -1]]
    steepest = _peak(np.array([signal.derivative().sampled()[0] for signal in signals]))
    length = span / max(2 * steepest, span / (LONGEST * (T - t0)))
    changes = [_saw_teeth(times, -heights, length, t0, T) for heights in jumps]
    sums = [signal + change for signal, change in zip(signals, changes, strict=True)]
    results = [Panels(sums[0].edges, one.series) for one in sums]  # shared edges save work
    in_value = _ratio(changes, results)
    in_slope = _ratio(*([f.derivative() for f in part] for part in (changes, results)))
    return results, np.array([max(in_value, in_slope), in_value])


def _peak(values: Array) -> float:
    """Return the largest length of a column."""
    return float(np.hypot.reduce(np.abs(values)).max())


def _saw_teeth(times: Array, heights: Array, length: float, t0: float, T: float) -> Panels:
    """Return the sum of functions that jump to their height, and fall to zero over `length`."""
    edges = merge([np.array([t0, T]), times, between(times + length, t0, T)])
    middles = (edges[:-1] + edges[1:]) / 2
    first, last = np.searchsorted(times, [middles - length, middles])
    sums = np.cumsum(np.pad([heights, heights * times], ((0, 0), (1, 0))), axis=1)
    total, moment = sums[:, last] - sums[:, first]  # over the teeth that cover each panel
    means = total - (total * middles - moment) / length
    return Panels(edges, np.array([means, -total / length * np.diff(edges) / 2]))


def _ratio(fs: list[Panels], gs: list[Panels]) -> float:
    return float(np.sqrt(sum(f.inner(f) for f in fs) / sum(g.inner(g) for g in gs)))
