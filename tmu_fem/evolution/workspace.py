"""What a method keeps from one solve to the next, on the same matrices."""

from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass

from tmu_fem.algebra.linear_solver import Options
from tmu_fem.evolution.interface import Goal
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import Matrices, System
from tmu_fem.runtime.kept import Kept

ALIKE = 1.5  # data whose frequencies are within this factor need about the same shift


@dataclass
class Lessons:
    """What a solve found that it needs. A later one that is like it starts there."""

    frequency: float  # √σ
    accurate: bool = False  # whether products with K go through `Matrices.force`
    work: int = 0  # that met the goal, as in `Estimate`
    strictness: float = 1.0  # the factor by which the method's own tolerances are finer


class Workspace:
    """The `solver` with its factor, and places for all else. `cleanup` frees them. Collective."""

    def __init__(self, matrices: Matrices, options: Options | None, cleanup: ExitStack) -> None:
        self.solver = ShiftedSolver(matrices, options, cleanup)
        self._places = defaultdict[str, Kept](lambda: Kept(matrices.comm, cleanup))
        self._method: type | None = None
        self._guess = 0.0

    def places(self, method: type) -> defaultdict[str, Kept]:
        """Return a method's places by name. What another method kept makes room for it."""
        if method is not self._method:
            self._method = method
            for place in self._places.values():
                place.close()
        return self._places

    def lessons(self, system: System, goal: Goal, guess: float) -> Lessons:
        """Return those of a solve like this one, with about this `guess` of √σ, or new ones."""
        if not 1 / ALIKE <= self._guess / guess <= ALIKE:
            self._guess = guess
        key = goal.norm, goal.finest, system.T, len(system.loads), self._guess
        return self._places["lessons"].get(key, lambda _: Lessons(guess))
