"""Sampled signals beside a PML, against the smooth signals that they were sampled from."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks import measure
from tmu_fem import PML, PointSource, ResolutionWarning, Samples, WaveProblem, solve_wave
from tmu_fem.runtime.checks import Array

TARGET, SAMPLES, DURATION, T = 3, 121, 4.0, 6.0
SLOWNESS = 0.61  # along the array: no delay is a whole number of samples
RECEIVERS, TIMES = [[0.8, 0.0], [0.3, 0.6]], np.linspace(0, T, 301)
QUAKE, STEP, TOP, TONES = 15.0, 0.02, 10.0, 100  # seconds, twice; and up to 10 Hz, so many sines
SPEED, DEPTH, SOIL = 200.0, 80.0, 60.0  # m/s; a column's depth, and that without its layer, in m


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


def quake(t: Array) -> Array:
    """Return seeded noise that swells within two seconds, and fades slowly."""
    generator = np.random.default_rng(0)
    hertz, phases = generator.uniform(0.3, TOP, TONES), generator.uniform(0, 2 * np.pi, TONES)
    tones = np.sin(np.multiply.outer(t, 2 * np.pi * hertz) + phases) @ (1 / np.hypot(hertz, 2))
    return tones * np.tanh(t) ** 4 * np.exp(-t / 10)


def surface(V: fem.FunctionSpace, damping: Any, signal: Any) -> Array:
    sources = PointSource(SOIL / 6, signal)
    problem = WaveProblem(V, T=QUAKE, c=SPEED, damping=damping, sources=sources)
    return solve_wave(problem, progress=False).at([[0.0]], np.linspace(0, QUAKE, 1001))


def long_record() -> None:
    V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 40, [0, DEPTH]), ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    layer, dashpot = PML([[0.0], [SOIL]]), SPEED * x[0] / DEPTH * u * v * ufl.ds
    times = np.linspace(0, QUAKE, round(QUAKE / STEP) + 1)
    record = Samples(times, quake(times))
    cases = (layer, record), (layer, quake), (dashpot, record)
    (ours, found), *others = measure.in_turns(*(partial(surface, V, *c) for c in cases), rounds=1)
    for name, (theirs, expected) in zip(("its smooth twin", "a dashpot"), others, strict=True):
        case = f"a record of {times.size} samples on a soil column beside a PML, against {name}"
        compare(case, ours, theirs, found, expected)


def compare(case: str, ours: float, theirs: float, found: Array, expected: Array) -> None:
    apart = np.abs(found - expected).max() / np.abs(expected).max()
    figures = f"{ours:.2f} s against {theirs:.2f} s; traces {apart:.1e} apart"
    measure.report(case, figures, ours / theirs, f"at most {TARGET}", ours <= TARGET * theirs)


def bursts() -> None:
    corners = [np.full(2, -1.5), np.full(2, 1.5)]
    square = mesh.create_rectangle(MPI.COMM_WORLD, corners, [9, 9], mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("Lagrange", 4))
    for name, places in (("shot", np.zeros(1)), ("array of 64", np.linspace(-0.7, 0.7, 64))):
        for tol in (None, 1e-3):
            jobs = (partial(traces, V, places, signal, tol) for signal in (sampled, smooth))
            (ours, found), (twin, expected) = measure.in_turns(*jobs, rounds=1)
            case = f"a sampled {name} beside a PML, tol={tol}, against its smooth twin"
            compare(case, ours, twin, found, expected)


def main() -> None:
    warnings.simplefilter("ignore", ResolutionWarning)  # both sides solve in the same space
    bursts()
    long_record()
