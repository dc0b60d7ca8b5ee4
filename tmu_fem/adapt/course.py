"""The course of a refinement: which mesh comes next, and how well to solve on it."""

import math
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from tmu_fem.adapt import obstacles
from tmu_fem.adapt.marking import Plan, can_refine, cell_count, refined
from tmu_fem.adapt.obstacles import BLIND, MANY_MODES, Obstacle
from tmu_fem.adapt.spaces import degree_of
from tmu_fem.adapt.trial import TRUSTED, Trial, relative
from tmu_fem.results.solution import MeshStep
from tmu_fem.runtime.checks import TINY
from tmu_fem.space.elements import unknowns
from tmu_fem.space.refinement.splitting import BOXES

SOLVE_SHARE = 0.4  # of tol, for the basis, the time mesh and the sources together
LENIENT = 1.75  # times that, and ROUGHLY, with many modes: rough data need thousands for a digit
AIM, CAUTION = 0.85, 0.08  # of tol, for the mesh; and less by this power of the step to go
FIRST_ACCURACY, ROUGHLY = 0.03, 0.3  # of an early solve: at most, and of the error to expect
GROWTH, LAST_GROWTH = 4.0, 8.0  # of the cells on the word of one estimate; if that ends the run
AS_FORECAST, MISLED = 0.6, 0.3  # of the digits promised: a usual gain; one of ill-chosen cells
LOST = 0.7  # the relative error from which the waves are not where they belong
FULL = 0.85  # of max_unknowns: a mesh that leaves no room for a better one
SLACK = 1.4  # times the growth allowed: what the cells that must conform may make of it
RETRIES, SHRINK = 4, 0.9  # for a mesh that is too large; of the growth that would just fit
BLIND_MESHES = 3  # uniform refinements in search of a source


class Next(NamedTuple):
    """A space to try, and the tolerance of the solves on it."""

    V: fem.FunctionSpace
    tags: tuple[MeshTags, ...]
    accuracy: float


class Course:
    """Judges each mesh of a refinement for `tol`. All is collective.

    Attributes:
        obstacle: what the tolerance was missed for.
    """

    def __init__(self, tol: float, max_unknowns: int) -> None:
        self._tol, self._max_unknowns, self._blind_meshes = tol, max_unknowns, 0
        self._modes: list[int] = []
        self._forecast: tuple[float, float] | None = None  # the relative error, from and to
        self.first_accuracy = max(FIRST_ACCURACY, self.finest)
        self.obstacle: Obstacle | None = None

    @property
    def finest(self) -> float:
        """The tolerance of the solves on the last mesh."""
        return self._leniency * SOLVE_SHARE * self._tol

    @property
    def _leniency(self) -> float:
        return LENIENT if max(self._modes, default=0) >= MANY_MODES else 1.0

    def may_be_met(self, trial: Trial) -> bool:
        """Tell whether the part of the error that was measured is within the tolerance."""
        return trial.spatial.distance <= self._tol * trial.scale

    def after(self, trial: Trial, history: list[MeshStep]) -> Next | None:
        """Return what to try next, or None if the tolerance is met or out of reach."""
        self._modes.append(trial.solution.modes)
        is_met = trial.is_at_rest or relative(history[-1]) <= self._tol
        if is_met and not trial.is_blind:
            return None
        if is_met:
            self._blind_meshes += 1
            may_search = self._blind_meshes <= BLIND_MESHES
            following = self._uniform(trial, self.first_accuracy) if may_search else None
            self.obstacle = None if following else BLIND
            return following
        self.obstacle = obstacles.on_this_mesh(trial) or obstacles.in_the_trend(
            trial, history, self._modes, self._tol, self._max_unknowns
        )
        following = None if self.obstacle else self._adapted(trial)
        if not (following or self.obstacle):
            self.obstacle = obstacles.size_limit(self._max_unknowns)
        return following

    def _uniform(self, trial: Trial, accuracy: float) -> Next | None:
        if not can_refine(trial.V.mesh) or unknowns(trial.V) > self._max_unknowns / 2:
            return None
        mesh, tags, *_ = refined(trial.V.mesh, trial.tags, None, math.inf)
        V = fem.functionspace(mesh, trial.V.ufl_element())
        return Next(V, tags, accuracy) if unknowns(V) <= self._max_unknowns else None

    def _adapted(self, trial: Trial) -> Next | None:
        mesh, size, norm = trial.V.mesh, unknowns(trial.V), max(trial.step.norm, TINY)
        error = max(trial.spatial.total / norm, self._tol)
        kept = self._kept(error)
        power = float(np.clip(kept / AS_FORECAST, MISLED, 1.0))
        if mesh.topology.cell_name() in BOXES:
            accuracy = self._expect(error, error / 2 ** degree_of(trial.V), power)
            return self._uniform(trial, accuracy)
        if size > FULL * self._max_unknowns:
            return None

        aim = AIM * self._tol * (self._tol / error) ** CAUTION
        target, cells = norm * error * (aim / error) ** (1 / power), cell_count(mesh)
        plan = Plan(mesh, degree_of(trial.V), trial.spatial)
        in_reach = error <= TRUSTED and plan.forecast(target, LAST_GROWTH * cells).error <= target
        growth = min(LAST_GROWTH if in_reach else GROWTH, self._max_unknowns / size)
        room = min(SLACK * growth * size, self._max_unknowns)
        for _ in range(RETRIES):
            everywhere = (kept < MISLED or error > LOST) and growth > 2
            forecast = plan.forecast(target, growth * cells, least=int(everywhere))
            finer, tags, *_ = refined(mesh, trial.tags, forecast.depths, growth * cells)
            V = fem.functionspace(finer, trial.V.ufl_element())
            if unknowns(V) <= room:
                break
            fitting = (room - size) / (unknowns(V) - size)
            growth = 1 + SHRINK * fitting * (forecast.cells / cells - 1)
        accuracy = self._expect(error, forecast.error / norm, power)
        return Next(V, tags, accuracy) if unknowns(V) <= self._max_unknowns else None

    def _kept(self, error: float) -> float:
        """Return the share that came true of the digits that the last forecast promised."""
        if self._forecast is None:
            return 1.0
        before, promised = self._forecast
        return float(np.clip(math.log(before / error) / math.log(before / promised), 0.0, 1.0))

    def _expect(self, error: float, forecast: float, power: float) -> float:
        """Note a forecast, and return the tolerance for the solves on its mesh."""
        self._forecast = (error, forecast) if 0 < forecast < error <= LOST else None
        expected = error * (forecast / error) ** power
        return max(min(self._leniency * ROUGHLY * expected, FIRST_ACCURACY), self.finest)
