"""The course of a refinement: when it stops, which mesh comes next, and what to tell the user."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from tmu_fem.adapt.marking import Plan, can_refine, refined
from tmu_fem.adapt.spaces import degree_of, unknowns
from tmu_fem.adapt.trial import Trial
from tmu_fem.checks import TINY
from tmu_fem.space.splitting import BOXES
from tmu_fem.wave.solution import MeshStep

SOLVE_SHARE = 0.25  # of tol, for the basis, the time mesh and the sources together
AIM = 0.85  # of tol, for the mesh: a forecast that is a little off then costs no further mesh
FIRST_ACCURACY, ROUGHLY = 0.02, 0.15  # of an early solve: at most, and of the error to expect
TRUSTED = 0.2  # the relative error up to which the estimate holds
GROWTH = 4.0  # of the cells, on the word of one estimate
FULL = 0.85  # of max_unknowns: a mesh that leaves no room for a better one
RETRIES, SHRINK = 3, 0.9  # for a mesh past max_unknowns; of the growth that would just fit
BLIND_MESHES = 3  # uniform refinements in search of a source
STALLED_MESHES, STALLED_GAIN, STALLED_GROWTH = 3, 0.8, 8.0  # so many, of the error, of the unknowns
SLOW, MANY_MODES = 0.6, 300  # of the optimal rate; modes from where slow progress is also costly
SMALLEST_CELL = 1e-9  # of the coordinates, whose rounding then shows in its shape
MOST_MESHES = 40

BLIND = "data that the mesh does not see", "refine the first mesh there, or use a PointSource"


class Next(NamedTuple):
    """A space to try, and the tolerance of the solves on it."""

    V: fem.FunctionSpace
    tags: tuple[MeshTags, ...]
    accuracy: float


class Course:
    """Judges each mesh of a refinement for `tol`. All is collective.

    Attributes:
        obstacle: the cause of a miss, and its remedy.
    """

    def __init__(self, tol: float, max_unknowns: int) -> None:
        self._tol, self._max_unknowns, self._blind_meshes = min(tol, TRUSTED), max_unknowns, 0
        self.finest = SOLVE_SHARE * self._tol
        self.first_accuracy = max(FIRST_ACCURACY, self.finest)
        self.obstacle: tuple[str, str] | None = None

    def may_be_met(self, trial: Trial) -> bool:
        """Tell whether the part of the error that was measured is within the tolerance."""
        return trial.spatial.distance <= self._tol * trial.solution.norm

    def after(self, trial: Trial, history: list[MeshStep]) -> Next | None:
        """Return what to try next, or None if the tolerance is met or out of reach."""
        is_met = trial.is_at_rest or relative(history[-1]) <= self._tol
        if is_met and not trial.is_blind:
            return None
        if is_met:
            self._blind_meshes += 1
            following = self._uniform(trial) if self._blind_meshes <= BLIND_MESHES else None
            self.obstacle = None if following else BLIND
            return following
        self.obstacle = _in_the_way(trial) or self._no_headway(trial, history)
        following = None if self.obstacle else self._adapted(trial)
        if not (following or self.obstacle):
            limit = f"the limit max_unknowns = {self._max_unknowns:,}"
            self.obstacle = limit, "raise that, tol or the degree of V"
        return following

    def _uniform(self, trial: Trial) -> Next | None:
        if not can_refine(trial.V.mesh):
            return None
        mesh, tags, *_ = refined(trial.V.mesh, trial.tags, None, math.inf)
        V = fem.functionspace(mesh, trial.V.ufl_element())
        return Next(V, tags, self.first_accuracy) if unknowns(V) <= self._max_unknowns else None

    def _adapted(self, trial: Trial) -> Next | None:
        mesh, size = trial.V.mesh, unknowns(trial.V)
        if mesh.topology.cell_name() in BOXES:
            following = self._uniform(trial)
            expected = relative(trial.step) / 2 ** degree_of(trial.V)
            return following and following._replace(accuracy=self._accuracy(expected))
        if size > FULL * self._max_unknowns:
            return None
        plan, norm = Plan(mesh, degree_of(trial.V), trial.spatial), max(trial.step.norm, TINY)
        cells = mesh.topology.index_map(mesh.topology.dim).size_global
        added = min(GROWTH, self._max_unknowns / size) - 1
        for _ in range(RETRIES):
            depths, expected = plan.depths(AIM * self._tol * norm, (1 + added) * cells)
            finer, tags, *_ = refined(mesh, trial.tags, depths, (1 + added) * cells)
            V = fem.functionspace(finer, trial.V.ufl_element())
            if unknowns(V) <= self._max_unknowns:
                return Next(V, tags, self._accuracy(expected / norm))
            added *= SHRINK * (self._max_unknowns - size) / (unknowns(V) - size)
        return None

    def _accuracy(self, expected: float) -> float:
        return max(min(ROUGHLY * expected, FIRST_ACCURACY), self.finest)

    def _no_headway(self, trial: Trial, history: list[MeshStep]) -> tuple[str, str] | None:
        last, rough = history[-1], "smooth or damp the data, or raise tol"
        if trial.options.norm.name == "ENERGY":
            rough = 'give norm="displacement", ' + rough
        if len(history) > STALLED_MESHES:
            before = history[-1 - STALLED_MESHES]
            is_local = last.unknowns < STALLED_GROWTH * before.unknowns
            if is_local and relative(last) > STALLED_GAIN * relative(before):
                return "an error that refinement does not reduce, as at a jump in the data", rough
        if len(history) >= MOST_MESHES:
            return f"the limit of {MOST_MESHES} meshes", rough

        resolved = [s for s in history[:-1] if relative(s) <= 2 * TRUSTED]
        earlier = [s for s in resolved if 2 * s.unknowns <= last.unknowns]
        if not earlier or trial.solution.modes < MANY_MODES:
            return None
        gain = math.log(relative(earlier[-1]) / relative(last))
        rate = gain / math.log(last.unknowns / earlier[-1].unknowns)
        at_limit = relative(last) * (last.unknowns / self._max_unknowns) ** max(rate, 0.0)
        if rate < SLOW * degree_of(trial.V) / trial.V.mesh.topology.dim and at_limit > self._tol:
            limit = f"max_unknowns = {self._max_unknowns:,}"
            return f"rough data, whose error falls too slowly for {limit}", rough
        return None


def relative(step: MeshStep) -> float:
    return step.error / max(step.norm, TINY)


def _in_the_way(trial: Trial) -> tuple[str, str] | None:
    """Return what makes a finer mesh useless or impossible, if anything."""
    mesh, dim = trial.V.mesh, trial.V.mesh.topology.dim
    if trial.complaint and trial.is_blurred:
        return "the solve on that mesh", f"there {trial.complaint}"
    if not can_refine(mesh):
        cell = mesh.topology.cell_name()
        return f"{cell} cells, which are not refined", "give a finer mesh, or tetrahedra"
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    smallest = mesh.comm.allreduce(mesh.h(dim, cells).min(initial=np.inf), MPI.MIN)
    extent = mesh.comm.allreduce(np.abs(mesh.geometry.x).max(initial=0.0), MPI.MAX)
    if trial.is_round_off or smallest < SMALLEST_CELL * extent:
        return "double precision", "raise tol"
    return None
