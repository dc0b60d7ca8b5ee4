"""A solution's energy, and a few of its linear functionals, at Gauss points of its time mesh."""

from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.interface import Norm
from tmu_fem.results.windows import Window, Windows
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre

AT_ONCE = 2**20  # times × modes


class History(NamedTuple):
    """Times come last in each array."""

    times: Array
    weights: Array
    noise: Array  # the mean square of the time mesh's error in the cell, in energy
    strain: Array  # uᵀKu
    kinetic: Array  # u̇ᵀMu̇
    displacement: Array  # uᵀMu
    readings: Array  # (2, probes, times): the probes' products with u − u0 and with u̇
    pulls: Array  # (2, drivers, times): those of the drivers' lifts with Ku and with Mu̇


def history(windows: Windows, probes: Array) -> History:
    """Return it for some rows of the free entries. Collective."""
    parts = []
    for window in windows.all:
        evolution, nodes = window.evolution, window.amplitudes.nodes
        own = evolution.basis.products(probes.T, len(evolution.rotation)).T @ evolution.rotation
        own = np.hstack([own, probes @ evolution.lifts.vectors[:, evolution.free].T])
        own[:, evolution.omega.size] = 0.0  # u0
        factors = parallel.total(evolution.comm, own)

        gauss, widths = legendre.gauss(windows.degree + 1), np.diff(nodes)[:, None]
        times = nodes[:-1, None] + widths * (1 + gauss.points) / 2
        noise = window.amplitudes.cell_errors[Norm.ENERGY, :, None] / widths
        rule = np.reshape(np.broadcast_arrays(times, widths * gauss.weights, noise), (3, -1))
        batches = min(rule.shape[1] * factors.shape[1] // AT_ONCE + 1, rule.shape[1])
        parts += [_at(window, factors, *batch) for batch in np.array_split(rule, batches, axis=1)]
    return History(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _at(window: Window, factors: Array, times: Array, weights: Array, noise: Array) -> History:
    evolution = window.evolution
    state, signals = window.amplitudes(times), evolution.lifts.at(times)
    strain, kinetic, displacement = evolution.terms(state, signals)
    whole = np.concatenate([state, signals], axis=2).mT
    of_lifts = np.concatenate([evolution.coupling, evolution.lifts.gram], axis=2)
    readings, pulls = factors @ whole, of_lifts[:, 1:] @ whole
    return History(times, weights, noise, strain, kinetic, displacement, readings, pulls)
