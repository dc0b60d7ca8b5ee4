"""Sampled signals beside a PML, against the smooth signals that they were sampled from."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from benchmarks import measure
from tmu_fem import PML, PointSource, ResolutionWarning, Samples, WaveProblem, solve_wave
from tmu_fem.runtime.checks import Array

TARGET, SAMPLES, DURATION, T = 3, 121, 4.0, 6.0
SLOWNESS = 0.61  # along the array: no delay is a whole number of samples
RECEIVERS, TIMES = [[0.8, 0.0], [0.3, 0.6]], np.linspace(0, T, 301)


def burst(t: Array, delay: float = 0.0) -> Array:
    t = np.clip(t - delay, 0, DURATION)
    return np.sin(2 * np.pi * t) * np.sin(np.pi * t / DURATION) ** 2


def smooth(delay: float) -> Callable[[Array], Array]:
    return partial(burst, delay=delay)


def sampled(delay: float) -> Samples:
    times = np.linspace(0, DURATION, SAMPLES)
    return Samples(times + delay, burst(times))


def traces(
    V: fem.FunctionSpace, places: Array, signal: Callable[[float], Any], tol: float | None
) -> Array:
    sources = [PointSource([x, 0], signal(SLOWNESS * (x - places[0]))) for x in places]
    problem = WaveProblem(V, T=T, damping=PML([[-5 / 6] * 2, [5 / 6] * 2]), sources=sources)
    return solve_wave(problem, tol=tol, progress=False).at(RECEIVERS, TIMES)


def main() -> None:
    warnings.simplefilter("ignore", ResolutionWarning)  # both sides solve in the same space
    corners = [np.full(2, -1.5), np.full(2, 1.5)]
    square = mesh.create_rectangle(MPI.COMM_WORLD, corners, [9, 9], mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("Lagrange", 4))
    for name, places in (("shot", np.zeros(1)), ("array of 64", np.linspace(-0.7, 0.7, 64))):
        for tol in (None, 1e-3):
            jobs = (partial(traces, V, places, signal, tol) for signal in (sampled, smooth))
            (ours, found), (twin, expected) = measure.in_turns(*jobs, rounds=1)
            apart = np.abs(found - expected).max() / np.abs(expected).max()
            figures = f"sampled {ours:.2f} s, smooth {twin:.2f} s; traces {apart:.1e} apart"
            case = f"a sampled {name} beside a PML, tol={tol}, against its smooth twin"
            measure.report(case, figures, ours / twin, f"at most {TARGET}", ours <= TARGET * twin)
