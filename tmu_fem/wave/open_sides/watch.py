"""Word what a layer has done to a solution."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tmu_fem.evolution.system import System
from tmu_fem.problem.layer.matched import zone_of
from tmu_fem.problem.layer.zone import of_long_waves
from tmu_fem.results.windows import Windows
from tmu_fem.wave.open_sides import growth, long_waves
from tmu_fem.wave.open_sides.history import history

GROWING_LAYER = (
    "the PML grows, as it can in very soft ground, a plate or an anisotropic solid; calm it with "
    "PML(box, cross=0.05) or more, at the price of an echo of some per cent"
)


@contextmanager
def blaming_layer(system: System) -> Iterator[None]:
    """Name the likely cause of an overflow."""
    try:
        yield
    except ValueError as error:
        if "overflows" in str(error) and (zone := zone_of(system.damping)) and zone.is_solid:
            raise ValueError(f"the energy overflows; most likely {GROWING_LAYER}") from error
        raise


def layer_complaints(system: System, windows: Windows) -> list[str]:
    """Return the same on every rank. Collective."""
    if (zone := zone_of(system.damping)) is None:
        return []
    probes = long_waves.probes(zone, system.matrices)
    past = history(windows, np.vstack([probes, *(term.vector for term in system.loads)]))
    field, velocities = past.readings[0, : len(probes)], past.readings[1, len(probes) :]
    complaints = []
    if growth.has_grown(system, zone, past, velocities):
        complaints.append(f"the solution is wrong: {GROWING_LAYER}")
    elif words := of_long_waves(long_waves.error(zone, past, field, system.T)):
        complaints.append(words)
    return system.matrices.comm.bcast(complaints)
