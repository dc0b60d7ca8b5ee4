"""The error of V, from the distance to the solution of one degree more.

That distance holds the phase error that builds up over time, which no local indicator sees. It is
nearly all of the error where the solution is smooth. At a corner or a kink the richer solution is
little better, which shows as a slow decay over the degrees. From that we guess what is still to
come; `Trial.confirm` measures it where it matters.

A phase error shows far from where it is made. So it is booked to the cells by their local error
in energy, whose square it grows with.
"""

import math
from typing import NamedTuple

import numpy as np

from tmu_fem.adapt.comparison import physical_cells
from tmu_fem.adapt.hidden import hidden_squares
from tmu_fem.adapt.surplus import CellNorm, Surplus
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.lifts import MASS, STIFFNESS
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.sources import PointSource
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.space.refinement.splitting import corners

SLOWEST_DECAY = 0.75  # of the squared surplus from one degree to the next: what counts at most
SURPRISE = 2.0  # times the estimate: a measured error beyond that may be made anywhere
NEAR_SOURCE = 0.1  # of the mesh's diameter: where a point source's own field outweighs the wave


class SpatialError(NamedTuple):
    """The arrays are over the cells that this rank owns."""

    distance: float  # from the richer solution
    guess: float  # the same, with what seems still to come
    hidden: float  # from initial data that both spaces miss
    squares: Array  # they add up to total²
    guessed: Array  # their part that is guessed
    decay: Array  # of the squared surplus from one degree to the next
    built_up: float  # the share of distance² that is not local

    @property
    def total(self) -> float:
        return math.hypot(self.guess, self.hidden)

    def measured(self, distance: float, cells: int) -> "SpatialError":
        """Return it with the distance from a far better solution in place of the guess."""
        better = self._replace(distance=distance, guess=distance, guessed=0 * self.guessed)
        factor = min(better.total / max(self.total, TINY), SURPRISE)
        unplaced = max(better.total**2 - (factor * self.total) ** 2, 0.0)
        return better._replace(squares=factor**2 * self.squares + unplaced / cells)


def spatial_error(
    problem: WaveProblem,
    richer: WaveProblem,
    diagonals: list[Array],
    distance: float,
    blur: float,
    samples: Array,
    norm: Norm,
) -> SpatialError:
    """Return the estimate, from what a `Comparison` has found. Collective.

    `blur` is a part of the distance that is known to come from the solves, and not from V.
    """
    W, comm = richer.V, richer.V.mesh.comm
    stiffness, mass = CellNorm(W, diagonals[STIFFNESS], 1), CellNorm(W, diagonals[MASS], 0)
    energy = stiffness.surplus(samples)
    local = energy if norm == Norm.ENERGY else mass.surplus(samples)
    local = local._replace(last=local.last * physical_cells(richer)[: local.last.size])
    causes = energy.last * _away_from_points(richer) ** 2
    local_sum, causes_sum = parallel.total(comm, [local.last.sum(), causes.sum()])
    if not causes_sum:  # the richer solution is in V, so every cell is as good a guess
        causes = np.ones(causes.size)
        causes_sum = comm.allreduce(causes.size)

    distance = math.sqrt(max(distance**2 - blur**2, min(local_sum, distance**2)))
    built_up = max(1 - local_sum / max(distance**2, TINY), 0.0)
    near = (1 - built_up) * distance**2 * local.last / max(local_sum, TINY)
    far = built_up * distance**2 * causes / causes_sum
    squares = near * _gain(local) + far * _gain(energy)
    hidden = hidden_squares(problem, richer, stiffness, mass, norm)
    guess, unseen = np.sqrt(parallel.total(comm, [squares.sum(), hidden.sum()])).tolist()
    guessed = squares - near - far
    return SpatialError(
        distance, guess, unseen, squares + hidden, guessed, _decay(energy), built_up
    )


def point_sources(problem: WaveProblem) -> list[PointSource]:
    """Return the point sources that have infinite energy."""
    points = [source for source in problem.sources if isinstance(source, PointSource)]
    return points if problem.V.mesh.topology.dim > 1 else []


def _decay(surplus: Surplus) -> Array:
    return surplus.last / np.maximum(surplus.previous, np.maximum(surplus.last, TINY))


def _gain(surplus: Surplus) -> Array:
    """Return the squared error on each cell over its first term, were the decay to go on."""
    return 1 / (1 - np.minimum(_decay(surplus), SLOWEST_DECAY))


def _away_from_points(problem: WaveProblem) -> Array:
    """Return weights that fade towards point sources, whose energy no mesh makes smaller."""
    mesh = problem.V.mesh
    vertices = corners(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]
    weights = np.ones(len(vertices))
    for source in point_sources(problem):
        reach = np.linalg.norm(vertices - np.pad(source.x, (0, 3 - source.x.size)), axis=2)
        farthest = max(mesh.comm.allgather(reach.max(initial=0.0)))
        weights = np.minimum(weights, reach.max(axis=1) / (NEAR_SOURCE * farthest))
    return weights
