"""What puts a tolerance out of reach, so that no refinement goes on without end."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from tmu_fem.adapt.marking import can_refine, cell_sizes
from tmu_fem.adapt.spaces import degree_of
from tmu_fem.adapt.trial import Trial, relative
from tmu_fem.evolution.interface import Norm
from tmu_fem.results.solution import MeshStep
from tmu_fem.runtime.checks import EPS, TINY

MOST_MESHES = 30
SMALLEST_CELL = 1e-9  # of the coordinates, whose rounding then shows in its shape
MANY_MODES = 150  # from here on a mesh is costly, so a hopeless one is not tried
MULTIPLYING = 0.3  # the modes of rough data grow with at least this power of the unknowns
RESOLVED, SPAN = 0.5, 3  # a rate is taken from that relative error on, over such a growth
SLOW, HOPE = 0.6, 1.25  # of the rate of a smooth solution; times the rate so far, in a forecast
SWELLING, SWOLLEN_MESHES = 0.05, 3  # a norm that grows by so much, so often in a row, has no limit
STEADY = 0.3  # of the largest of those steps: a narrow pulse that is found makes uneven ones
BYTES_PER_SQUARED_MODE = 640  # 80 × modes × time cells, and the estimate has up to 3 times both


class Obstacle(NamedTuple):
    cause: str
    remedy: str


BLIND = Obstacle(
    "data that the mesh does not see", "refine the first mesh there, or use a PointSource"
)


def size_limit(max_unknowns: int) -> Obstacle:
    cause = f"the limit max_unknowns = {max_unknowns:,}"
    return Obstacle(cause, "raise that, tol or the degree of V")


def on_this_mesh(trial: Trial) -> Obstacle | None:
    """Return what makes a finer mesh useless or impossible. Collective."""
    mesh = trial.V.mesh
    if trial.complaint and trial.is_blurred:
        return Obstacle("the solve on that mesh", f"there {trial.complaint}")
    if not can_refine(mesh):
        cell = mesh.topology.cell_name()
        return Obstacle(f"{cell} cells, which are not refined", "give a finer mesh, or tetrahedra")
    extent = mesh.comm.allreduce(np.abs(mesh.geometry.x).max(initial=0.0), MPI.MAX)
    if trial.is_round_off:
        return Obstacle("double precision", "raise tol")
    if cell_sizes(mesh)[0] < SMALLEST_CELL * extent:
        return Obstacle("a singular point, whose cells are as small as they can be", _remedy(trial))
    return None


def in_the_trend(
    trial: Trial, history: list[MeshStep], modes: list[int], tol: float, max_unknowns: int
) -> Obstacle | None:
    """Return what the meshes so far foretell, with the `modes` of each.

    Rough data ring at every frequency of a mesh. So their error falls slowly, while the modes
    multiply, and the cost with their cube.
    """
    if len(history) >= MOST_MESHES:
        return Obstacle(f"the limit of {MOST_MESHES} meshes", _remedy(trial))
    if modes[-1] < MANY_MODES:
        return None
    norms = [max(step.norm, TINY) for step in history[-1 - SWOLLEN_MESHES :]]
    swellings = np.diff(np.log(norms))
    if swellings.size == SWOLLEN_MESHES and swellings.min() > max(
        SWELLING, STEADY * swellings.max()
    ):
        return Obstacle("a norm that grows with each mesh, as if infinite", _remedy(trial))

    last, growth = history[-1], float(SPAN)
    spans = np.log([last.unknowns / step.unknowns for step in history])
    earlier = np.flatnonzero(spans >= math.log(SPAN))
    if not earlier.size:
        return None
    multiplying = min(math.log(modes[-1] / max(modes[earlier[-1]], 1)) / spans[earlier[-1]], 1.0)
    if multiplying < MULTIPLYING:
        return None
    errors = np.array([relative(step) for step in history])
    rates = [math.log(errors[k] / errors[-1]) / spans[k] for k in earlier if errors[k] <= RESOLVED]
    if rates and max(rates) < SLOW * degree_of(trial.V) / trial.V.mesh.topology.dim:
        rate = HOPE * max(*rates, 0.0)
        at_least = trial.spatial.distance / max(last.norm, TINY)  # the guessed rest is cautious
        if at_least * (last.unknowns / max_unknowns) ** rate > tol:
            return _too_slow(f"max_unknowns = {max_unknowns:,}", trial)
        growth = max(at_least / tol, 1.0) ** (1 / max(rate, EPS))
    memory = trial.options.max_memory
    if BYTES_PER_SQUARED_MODE * (modes[-1] * growth**multiplying) ** 2 > memory:
        return _too_slow(f"max_memory = {memory:.3g} bytes", trial)
    return None


def _too_slow(limit: str, trial: Trial) -> Obstacle:
    return Obstacle(f"rough data, whose error falls too slowly for {limit}", _remedy(trial))


def _remedy(trial: Trial) -> str:
    other_norm = 'give norm="displacement", ' * (trial.options.norm == Norm.ENERGY)
    return f"{other_norm}smooth or damp the data, or raise tol"
