"""Repeat the march, ever more accurately, until two passes agree. Their difference is the error."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from tmu_fem.ode import motion
from tmu_fem.ode.distributed import own_moments, own_nodes
from tmu_fem.ode.extra.march import FINER, Breakdown, Oscillator, Path, TooLong, march
from tmu_fem.ode.extra.term import Term
from tmu_fem.ode.refine import local_errors, squared_norm
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing, open_terms
from tmu_fem.volterra.panels import Panels, between, merge

SHARE = 0.3  # of the tolerance. The squares add up, so the projection keeps 0.95 of it
_ACCURACIES = [1e-15 * FINER**k for k in range(5, -1, -1)]
_MESH_SHARE, _MESH_RANGE = 0.03, (1e-12, 1e-5)  # without tol: of the mesh's error, and of u
_CELLS = 16  # on which the passes are compared


class Iterated(NamedTuple):
    """The linear problem with the load f − g, and that for the difference of the last passes."""

    duhamel: Duhamel
    difference: Duhamel
    obstacle: str

    def cell_errors(self, nodes: Array, comm: MPI.Intracomm) -> Array:
        """Return the size of the difference on each cell. Collective."""
        moments = own_moments(self.difference, nodes, 1, comm)
        return np.sqrt(parallel.gather(comm, moments.distance(own_nodes(nodes, comm), 0.0)[:, 0]))


class Request(NamedTuple):
    """What the result is for: a tolerance, or else the projection on this mesh."""

    nodes: Array
    degree: int
    tol: float | None


def iterate(
    g: Callable[..., Any], f: Any, linear: Duhamel, u0: float, request: Request, comm: MPI.Intracomm
) -> Iterated:
    """Find the further term as a load. Time leaves nothing to share, so the first rank does it."""
    assert linear.damping is not None
    found: Any = None
    with parallel.together(comm), np.errstate(all="ignore"):
        term, (t0, T) = Term(g), request.nodes[[0, -1]]
        announced = (between(breaks, t0, T) for *_, breaks in open_terms(f, 1.0, np.empty(0)))
        breaks = merge([np.array([t0, T]), *announced])
        omega, damping = float(linear.omega[0]), float(linear.damping[0])
        start = np.array([u0, linear.initial[0].real])
        problem = Oscillator(term, omega, damping, linear.forcings[0], breaks, start)
        if comm.rank == 0:
            found = _passes(problem, linear, request)
    path, difference, obstacle = comm.bcast(found) if comm.size > 1 else found
    term.require_same(comm, path.states)
    return Iterated(_loaded(linear, path.load), _answer(linear, difference), obstacle)


def _passes(problem: Oscillator, linear: Duhamel, request: Request) -> tuple[Path, Panels, str]:
    """Return the last pass, its difference from the one before, and what may keep that large."""
    # Fewer panels make fewer windows, but cost digits that the last pass cannot spare.
    compact = problem._replace(forcing=problem.forcing.compact())
    nodes = np.unique(np.linspace(problem.breaks[0], problem.breaks[-1], _CELLS + 1))
    path, difference, broke_down, tol, bias = None, None, False, request.tol, 1
    for accuracy in _ACCURACIES:
        is_last = accuracy == _ACCURACIES[-1]
        if tol is not None and accuracy > max(SHARE * tol, _ACCURACIES[-2]):
            continue
        before, bias = path, -bias
        try:
            path = march(problem if is_last else compact, accuracy, bias)
        except Breakdown:
            if broke_down or is_last:
                raise
            path, difference, broke_down = None, None, True  # a finer pass may get through
            continue
        except TooLong:
            if before is None or difference is None:
                raise
            return before, difference, "the limit of windows for extra"
        problem.term.require_pointwise(path.states)
        if tol is None:
            tol = _tolerance_for(_loaded(linear, path.load), request)
        if before is not None:
            difference = path.load + before.load * -1.0
            error = math.sqrt(squared_norm(_answer(linear, difference).moments(nodes, 1), nodes))
            if error <= SHARE * tol * _size(_loaded(linear, path.load), nodes, error):
                break
    if path is None or difference is None:
        raise Breakdown("the solution is so close to blowing up that rounding decides if it does")
    return path, difference, "rounding, or the problem's own growth of errors (as in chaos)"


def _tolerance_for(duhamel: Duhamel, request: Request) -> float:
    """Return a tolerance that is small beside the error of the given mesh."""
    moments = duhamel.moments(request.nodes, request.degree)
    squares = local_errors(moments, request.nodes).sum(), squared_norm(moments, request.nodes)
    return float(np.clip(_MESH_SHARE * math.sqrt(squares[0] / max(squares[1], TINY)), *_MESH_RANGE))


def _size(duhamel: Duhamel, nodes: Array, error: float) -> float:
    """Return what the tolerance is relative to."""
    assert duhamel.damping is not None
    moments = duhamel.moments(nodes, 1)
    norm = math.sqrt(squared_norm(moments, nodes))
    straight = motion.norm(nodes, moments.series[..., 0], duhamel.omega[0], duhamel.damping[0])
    return motion.reference(math.hypot(straight, math.sqrt(moments.rest.sum())), error, norm)


def _loaded(linear: Duhamel, load: Panels) -> Duhamel:
    return replace(linear, forcings=[*linear.forcings, Forcing(load)], weights=np.ones((2, 1)))


def _answer(linear: Duhamel, load: Panels) -> Duhamel:
    return replace(linear, forcings=[Forcing(load)], initial=np.zeros(1, complex))
