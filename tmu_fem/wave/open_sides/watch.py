"""Word what a layer has done to a solution."""

import numpy as np

from tmu_fem.evolution.system import System
from tmu_fem.problem.layer.matched import zone_of
from tmu_fem.problem.layer.zone import of_long_waves
from tmu_fem.results.windows import Windows
from tmu_fem.wave.open_sides import growth, long_waves
from tmu_fem.wave.open_sides.blow_up import CAUSE, REMEDY
from tmu_fem.wave.open_sides.history import history


def layer_complaints(system: System, windows: Windows) -> list[str]:
    """Return the same on every rank. Collective."""
    if (zone := zone_of(system.damping)) is None:
        return []
    probes = long_waves.probes(zone, system.matrices)
    past = history(windows, np.vstack([probes, *(term.vector for term in system.loads)]))
    field, velocities = past.readings[0, : len(probes)], past.readings[1, len(probes) :]
    complaints = []
    if growth.has_grown(system, zone, past, velocities):
        complaints.append(f"the solution is wrong, because of {CAUSE}; {REMEDY}")
    elif words := of_long_waves(long_waves.error(zone, past, field, system.T)):
        complaints.append(words)
    return system.matrices.comm.bcast(complaints)
