"""Look between a window's Gauss points for what its polynomial has missed.

Where b is zero or smooth the windows are long, and a brief contact fits between their points. So b
is probed in every long gap, and where u turns, since that is where it comes nearest an obstacle.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.krylov.iteration.modes import Modes
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import POINTS, locate

WIDEST = 1 / 150  # of T: the longest time in which b is not looked at
WIDEST_IF_WARY = 1 / 600  # once it has hidden something: it then costs more than its probes
WIDEST_PHASE = 1.0  # radians of the motion, likewise: each swing then shows its turn
NARROWEST = 1e-4  # of T: a faster motion is not followed, which bounds the work
FAINT = 1e-5  # of the fastest entry's way in a gap: a turn that gets no farther is not probed


class Window(NamedTuple):
    """A solved window."""

    times: Array  # its start, its Gauss points and its end
    start: Array  # the oscillators' y
    series: Array
    frequency: float  # the mean one of its motion


def mean_frequency(state: Array) -> float:
    """Return the speed of a motion over its extent."""
    speed, extent = np.linalg.norm(state[1]), np.linalg.norm(state[0] - state[0].mean(axis=0))
    return float(speed / extent) if extent else 0.0


def missed_impulse(modes: Modes, window: Window, suspects: Array | None) -> Array | None:
    """Return the largest impulse on the modes that b may have beside the polynomial. Collective.

    None says that b is not finite. There are `suspects`, more times to look at, once b is known to
    hide things.
    """
    start, end = window.times[[0, -1]]
    knots = _knots(window, modes.evolution.span[1], WIDEST if suspects is None else WIDEST_IF_WARY)
    if suspects is not None:
        knots = np.union1d(knots, suspects[(start < suspects) & (suspects < end)])
    probes = np.union1d(np.setdiff1d(knots, window.times), _turns(modes, window, knots))
    gaps, largest = np.diff(knots), np.zeros(window.series.shape[1])
    for times, state, signals in _batches(modes, window, probes):
        if (found := modes.loads(times, state, signals)) is None:
            return None
        x = 2 * (times - start) / (end - start) - 1
        departures = found[1] - legendre.basis(x, POINTS).T @ window.series
        largest = max(largest, *(departures * gaps[locate(knots, times), None]), key=np.linalg.norm)
    return largest


def _knots(window: Window, T: float, widest: float) -> Array:
    """Return the window's times, and more wherever they are too far apart."""
    gap = T * np.clip(WIDEST_PHASE / (T * window.frequency + TINY), NARROWEST, widest)
    counts = np.ceil(np.diff(window.times) / gap).astype(int)
    ends = np.append(0, np.cumsum(counts))
    return np.interp(np.arange(ends[-1] + 1), ends, window.times)


def _turns(modes: Modes, window: Window, knots: Array) -> Array:
    """Return, for each gap in which entries of u turn, the time of the one that goes farthest."""
    evolution = modes.evolution
    velocities = (
        row
        for _, state, signals in _batches(modes, window, knots)
        for row in evolution.vectors(state[1], signals[1])
    )
    own = [_turn(before, after) for before, after in pairwise(velocities)]
    by_gap = zip(*evolution.comm.allgather(own), strict=True)
    reach, fraction = np.transpose([max(turns) for turns in by_gap])
    return np.asarray(knots[:-1] + fraction * np.diff(knots))[reach > 0]


def _turn(before: Array, after: Array) -> tuple[float, float]:
    """Return how far u gets past both ends of a gap, and when, if its velocity is linear in it."""
    turning = np.sign(before) * np.sign(after) < 0
    if not turning.any():
        return 0.0, 0.0
    faint = FAINT * np.abs(before).max()
    before, after = np.abs(before[turning]), np.abs(after[turning])
    fraction = before / (before + after)
    reach = np.minimum(before * fraction, after * (1 - fraction))
    k = reach.argmax()
    return (float(reach[k]), float(fraction[k])) if reach[k] > faint else (0.0, 0.0)


def _batches(modes: Modes, window: Window, times: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the times with their states and lifts' signals, as many at once as an iteration has."""
    if not times.size:
        return
    spanned = np.concatenate([window.times[:1], times, window.times[-1:]])
    state = modes.unforced(spanned, window.start)[0] + modes.response(spanned, window.series)[0]
    for first in range(0, times.size, POINTS):
        k = slice(first, first + POINTS)
        yield times[k], state[:, k], modes.evolution.lifts.at(times[k])
