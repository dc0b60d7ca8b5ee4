"""Tell when a layer feeds energy in.

A body without a layer gains no more energy than the work that is done on it. A layer holds some in
its memory, and its field is not physical, so we allow a margin.
"""

import numpy as np

from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import Array
from tmu_fem.wave.open_sides.history import History

MARGIN = 4.0  # times the earlier energy and the work since: a kinetic energy above it has grown
QUIET = 1e-6  # of the largest energy so far: growth below it moves no trace by more than 0.1%
NOISE = 100.0  # times the mean square of the error: what the energy may be off by at one time


def onset(system: System, past: History, velocities: Array, error: float) -> float | None:
    """Return the time from which the layer plainly grows, if any.

    `velocities` are the loads' products with u̇, and `error` is in the energy norm.
    """
    kicks = [term.forcing.breaks.max(initial=0.0) for term in system.loads if term.forcing.kicks]
    energy = past.strain + past.kinetic
    work = 2 * np.cumsum(past.weights * _power(system, past, velocities))
    earlier = np.where(past.times > max(kicks, default=0.0), energy - work, np.inf)
    allowed = MARGIN * (np.minimum.accumulate(earlier) + work)
    allowed += QUIET * np.maximum.accumulate(energy) + NOISE * error**2 / system.T
    has_grown = past.kinetic > allowed
    return float(past.times[has_grown][0]) if has_grown.any() else None


def _power(system: System, past: History, velocities: Array) -> Array:
    """Bound that of the loads and the drivers. A driver's inertia is integrated by parts."""
    power = np.zeros(past.times.size)
    for term, velocity in zip(system.loads, velocities, strict=True):
        power += np.abs(term.forcing(past.times) * velocity)
    for driver, force, momentum in zip(system.drivers, *past.pulls, strict=True):
        speed = driver.signal.derivative()(past.times)
        power += np.abs(speed * force) + np.abs(np.gradient(speed, past.times) * momentum)
    return power
