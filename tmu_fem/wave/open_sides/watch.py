"""Word what a layer has done to a solution."""

import numpy as np

from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.system import System
from tmu_fem.problem.layer.matched import zone_of
from tmu_fem.problem.layer.zone import of_long_waves
from tmu_fem.results.windows import Windows
from tmu_fem.wave.open_sides import growth, long_waves
from tmu_fem.wave.open_sides.history import history

GROWING_LAYER = (
    "the PML grows, as one can in an elastic waveguide or an anisotropic solid; give it "
    "PML(box, cross=0.05) or more, add Attenuation, or use dashpots in its place"
)


def layer_complaints(system: System, windows: Windows) -> list[str]:
    """Return the same on every rank. Collective."""
    if (zone := zone_of(system.damping)) is None:
        return []
    probes = long_waves.probes(zone, system.matrices)
    past = history(windows, np.vstack([probes, *(term.vector for term in system.loads)]))
    field, velocities = past.readings[0, : len(probes)], past.readings[1, len(probes) :]
    complaints = []
    if (time := growth.onset(system, past, velocities, windows.error[Norm.ENERGY])) is not None:
        complaints.append(f"the solution is wrong by t = {time:.3g}: {GROWING_LAYER}")
    elif words := of_long_waves(long_waves.error(zone, past, field, system.T)):
        complaints.append(words)
    return system.matrices.comm.bcast(complaints)
