"""Tell when a layer feeds energy in.

A body without a layer gains no more energy than the work that is done on it. A layer holds some in
its memory, and its field is not physical, so we allow a margin. What grows shows first in the
layer's strain. But so does a long wave that enters it, and then only the kinetic energy tells.
"""

import numpy as np

from tmu_fem.evolution.system import System
from tmu_fem.problem.layer.zone import Zone
from tmu_fem.runtime.checks import Array
from tmu_fem.wave.open_sides.history import History

MARGIN = 3.0  # times the earlier energy and the work since: an energy above that has grown
QUIET = 1e-6  # of the largest energy so far: growth below it moves no trace by more than 0.1%
NOISE = 30.0  # times the mean square of the error: what the energy may be off by at one time
LONG = 0.25  # ω × depth/c of a wave that gains as much strain in the layer as the margin allows


def has_grown(system: System, zone: Zone, past: History, velocities: Array) -> bool:
    """`velocities` are the loads' products with u̇."""
    kicks = [term.forcing.breaks.max(initial=0.0) for term in system.loads if term.forcing.kicks]
    energy = past.strain + past.kinetic
    work = 2 * np.cumsum(past.weights * _power(system, past, velocities))
    earlier = np.where(past.times > max(kicks, default=0.0), energy - work, np.inf)
    allowed = MARGIN * (np.minimum.accumulate(earlier) + work)
    allowed += np.maximum.accumulate(QUIET * energy + NOISE * past.noise)

    slowest = LONG * zone.crossing_rate
    is_short = past.weights @ past.kinetic > slowest**2 * (past.weights @ past.displacement)
    return bool(((energy if is_short and zone.is_solid else past.kinetic) > allowed).any())


def _power(system: System, past: History, velocities: Array) -> Array:
    """Bound that of the loads and the drivers. A driver's inertia is integrated by parts."""
    power = np.zeros(past.times.size)
    for term, velocity in zip(system.loads, velocities, strict=True):
        power += np.abs(term.forcing(past.times) * velocity)
    for driver, force, momentum in zip(system.drivers, *past.pulls, strict=True):
        speed = driver.signal.derivative()(past.times)
        power += np.abs(speed * force) + np.abs(np.gradient(speed, past.times) * momentum)
    return power
