"""Estimate the error that a layer makes in the slow part of a solution.

That part is the field where it enters the layer, filtered by the `Zone`'s error at each frequency.
"""

import numpy as np
from scipy import linalg

from tmu_fem.evolution.system import Matrices
from tmu_fem.problem.layer.zone import Zone
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.wave.open_sides.history import History

PROBES = 8  # random sums of the field where it enters the layer
ENTRY = 4  # the power of the depth that is left, by which they weigh a dof
STEPS_PER_RADIAN, FEWEST_STEPS, MOST_STEPS = 16, 64, 2**16  # of the filter, at ω₀


def probes(zone: Zone, matrices: Matrices) -> Array:
    """Return rows of the free entries. Collective."""
    share = zone.shares.max(axis=0)[matrices.free]
    weights = (share > 0) * (1 - share) ** ENTRY * np.sqrt(matrices.M.diagonal())
    signs = np.random.default_rng(matrices.comm.rank).choice([-1.0, 1.0], (PROBES, share.size))
    return np.asarray(signs * weights)


def error(zone: Zone, past: History, field: Array, T: float) -> float:
    """Return it over the peak of the `field`, which the `probes` read."""
    omega = zone.corner
    steps = int(np.clip(STEPS_PER_RADIAN * omega * T, FEWEST_STEPS, MOST_STEPS))
    edges, ends = np.linspace(0, T, steps + 1), np.append(0.0, np.cumsum(past.weights))
    integrals = np.pad(np.cumsum(past.weights * field, axis=1), ((0, 0), (1, 0)))
    slow = np.diff([np.interp(edges, ends, integral) for integral in integrals]) * steps / T
    kept = 1 / (1 + omega * T / steps)
    recursion = np.outer([1.0, -kept], np.ones(steps)) / (1 - kept)
    for _ in range(2):
        slow = linalg.solve_banded((1, 0), recursion, slow.T).T
    peaks = np.linalg.norm(slow, axis=0).max(), np.linalg.norm(field, axis=0).max()
    return float(zone.static_error * peaks[0] / max(peaks[1], TINY))
