"""The Laguerre method: any damping, a layer, and any number of loads, at one solve for each term.

Time is cut into windows, and each starts from the state at which the last ended. So work and
memory grow like T. If the data hold higher frequencies than the series, it runs again with more s.
"""

import itertools
import sys
from collections.abc import Iterator

import numpy as np

from tmu_fem.evolution.frequency import (
    ABOVE_TYPICAL,
    data_frequency,
    excited_frequency,
    first_frequency,
    signal_rate,
)
from tmu_fem.evolution.interface import Cost, Estimate, Evolved, Goal, Norm, Scope
from tmu_fem.evolution.laguerre import cost
from tmu_fem.evolution.laguerre.breaks import FEW_KINKS
from tmu_fem.evolution.laguerre.cost import (
    MOST_RADIANS,
    WINDOW_RADIANS,
    check_length,
    longest_window,
    most_radians,
    window_radians,
)
from tmu_fem.evolution.laguerre.functions import Kernels
from tmu_fem.evolution.laguerre.march import Equation, Losses
from tmu_fem.evolution.laguerre.run import SIGNAL_SHARE, Run, Span
from tmu_fem.evolution.laguerre.signals import Signals, of_speed
from tmu_fem.evolution.polynomial import kept_bytes
from tmu_fem.evolution.system import System
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.progress import Progress

STEPS_IN_A_RUN = 2  # the first counts as so many, so that patience with rough data grows like T
SOLVER_SHARE = 1e-3  # of the tolerance, for one window: a solve's error acts like a damping
WIDER, TIGHTER = 2.5, 0.1  # a new run's s, if the band was too narrow; else its tolerance
TIGHTER_FOR_KINKS = 0.5  # whose terms grow like a power of the tolerance, and not its logarithm
DRIVER_SHARE = 0.2  # of the tolerance, above a first band: each window's end loses that again
FINEST = 1e-13  # of a run's tolerance
HIGHEST = 2  # times `System.highest`: an s whose band holds every mode
FOR_KINKS = 3  # times s: the signals' own band then takes no more terms, and a wider one is at hand
USABLE_BAND = 1.5  # times s: what a window holds with stages to spare
ABRUPT_SLACK = 100  # an abrupt load may need so many times less than all that it excites
LIMITING = 0.3  # of the tolerance: round-off that is worth accurate products


class Laguerre:
    """A `Method` whose cost follows T × the highest frequency that matters."""

    @staticmethod
    def cost(system: System, goal: Goal) -> Cost | None:
        return cost.cost(system, goal)

    def __init__(self, system: System, workspace: Workspace, progress: Progress) -> None:
        self._system, self._workspace, self._progress = system, workspace, progress
        matrices, damping = system.matrices, system.damping
        place = workspace.places(Laguerre)["losses"]
        losses = place.get(damping, lambda _: Losses(matrices, damping))
        self._equation = Equation(system, workspace.solver, losses)
        speeds = [of_speed(signal) for _, signal in system.drivers]
        forcings = [*(term.forcing for term in system.loads), *speeds]
        self._highest = HIGHEST * system.highest
        self._signals = Signals(forcings, len(system.loads), system.T, self._highest)
        self._of_signals = min(ABOVE_TYPICAL * signal_rate(system), system.highest)
        excited = excited_frequency(system, records=False)
        self._needed = max(data_frequency(system), excited / ABRUPT_SLACK)  # for all of the motion
        # Abrupt data may not need all that they excite, so start modestly.
        is_endless = self._needed * system.T > MOST_RADIANS
        modest = max(0.0 if is_endless else first_frequency(system), WINDOW_RADIANS / system.T)
        self._guess = max(min(excited, modest), self._of_signals)
        self._at_every_kink = False  # whether each gets a window, however many they are
        self._has_kinks = sum(forcing.samples.size for forcing in forcings) > FEW_KINKS
        self._estimates: list[Estimate] = []
        self._last: Run | None = None

    def evolve(self, goal: Goal) -> Evolved:
        check_length(self._system, goal, self._of_signals)
        if self._last is None:
            guess = max(self._guess, self._scale_for_kinks(goal) if self._has_kinks else 0.0)
            self._lessons = self._workspace.lessons(self._system, goal, guess)
        while self._last is None or self._try_again(self._last, goal):
            self._last = None  # free it first
            self._last = self._run(goal)
            self._estimates.append(self._last.estimate)
        return self._last.evolutions, self._last.estimate

    def _scale_for_kinks(self, goal: Goal) -> float:
        """Return an s at which the first run on a record is likely to be the last."""
        norm, tol = self._aim(goal)
        of_drivers = self._signals.band_of_drivers(norm, DRIVER_SHARE * tol) / USABLE_BAND
        wanted = max(FOR_KINKS * first_frequency(self._system), of_drivers)
        return min(wanted, self._highest, most_radians(self._system, goal) / self._system.T)

    def _aim(self, goal: Goal) -> tuple[Norm, float]:
        """Return the norm and the tolerance that will do."""
        settled = self._settled_tol(goal)
        return (Norm.DISPLACEMENT, settled) if settled else (goal.norm, goal.tol)

    def _settled_tol(self, goal: Goal) -> float:
        return goal.settled_tol if self._has_kinks else 0.0

    def _breaks(self, goal: Goal, at_any_cost: bool) -> Array:
        """Return the times at which windows must end, with 0."""
        eps = SIGNAL_SHARE * max(self._lessons.strictness * goal.tol, FINEST)
        return self._signals.breaks.worth_windows(
            self._lessons.frequency, self._system.T, eps, at_any_cost
        )

    def _try_again(self, run: Run, goal: Goal) -> bool:
        """Tell whether another run is wanted and could do better, and if so set it up."""
        estimate, k, equation = run.estimate, goal.norm, self._equation
        if (
            not equation.accurate
            and estimate.round_off[k] > LIMITING * goal.tol * estimate.scale[k]
        ):
            self._lessons.accurate, self._estimates = True, []
            return True
        scope = self._scope(run, goal)
        if goal.may_stop(run.evolutions, self._estimates, scope) or scope.capacity <= estimate.work:
            return False
        if run.too_narrow and self._can_cut_at_kinks(goal):
            self._at_every_kink = True
            return True
        if run.too_narrow:
            check_length(self._system, goal, self._needed)
            self._lessons.frequency = WIDER * equation.s
            return True
        is_same_goal = self._tol == self._lessons.strictness * goal.tol  # else it is stricter now
        if is_same_goal:
            # The windows go by the whole solution, in which a drift may hide the motion.
            k, tol = self._aim(goal)
            error = max(estimate.error[k], TINY)
            needed = tol * max(estimate.scale[k], error) / (2 * error)
            at_least = TIGHTER_FOR_KINKS if self._has_kinks else TIGHTER
            self._lessons.strictness *= min(at_least, needed)
        return self._tol > FINEST

    def _can_cut_at_kinks(self, goal: Goal) -> bool:
        """Once the band holds every mode, only windows at the kinks gain much more."""
        if (
            self._at_every_kink
            or goal.one_window
            or WIDER * self._lessons.frequency < self._highest
        ):
            return False
        return self._breaks(goal, True).size > self._breaks(goal, False).size

    def _scope(self, run: Run, goal: Goal) -> Scope:
        """The terms grow like s. No number of them is exact, since a signal may be rough."""
        s, system, size = self._equation.s, self._system, run.estimate.work
        room = goal.memory / sum(kept_bytes(e, system.matrices.size) for e in run.evolutions)
        room = 1.0 if run.is_cramped else room
        if run.too_narrow:
            room = min(room, most_radians(self._system, goal) / (s * system.T))
        if goal.one_window:
            room = min(room, longest_window(system, goal) / (s * system.T))
        reach = WIDER * self._highest / s if run.too_narrow else np.inf
        reach = max(reach, WIDER) if self._can_cut_at_kinks(goal) else reach
        growth = min(room, reach)
        capacity = int(growth * size) if growth >= WIDER else size
        width = self._estimates[0].work // STEPS_IN_A_RUN
        return Scope(sys.maxsize, capacity, width, reach < room, self._has_kinks)

    def _run(self, goal: Goal) -> Run:
        equation, lessons = self._equation, self._lessons
        self._tol = lessons.strictness * goal.tol
        tol, settled_tol = max(self._tol, FINEST), lessons.strictness * self._settled_tol(goal)
        self._progress(f"factorising {self._system.matrices.size:,} unknowns")
        equation.accurate = lessons.accurate
        share = SOLVER_SHARE * min(WINDOW_RADIANS / (lessons.frequency * self._system.T), 1.0)
        equation.prepare(lessons.frequency, max(share * tol, 1e-12))
        spans = list(self._spans(goal))
        kernels = self._workspace.places(Laguerre)["kernels"].get(None, lambda _: Kernels())
        return Run(equation, self._signals, kernels, spans, goal, tol, settled_tol, self._progress)

    def _spans(self, goal: Goal) -> Iterator[Span]:
        s, T = self._equation.s, self._system.T
        longest = longest_window(self._system, goal)
        if goal.one_window and s * T > max(longest, WINDOW_RADIANS):
            raise ValueError(
                f"a given time mesh over {s * T / (2 * np.pi):,.0f} periods of the highest "
                f"frequency is past the limit max_memory = {goal.memory:.3g} bytes; leave out "
                "cells and nodes, so that the run can be cut into windows"
            )
        if goal.one_window:
            yield 0.0, T, T
            return
        radians = window_radians(self._system, goal)
        for a, b in itertools.pairwise(self._breaks(goal, self._at_every_kink).tolist()):
            edges = np.linspace(a, b, int(np.ceil(s * (b - a) / radians)) + 1).tolist()
            yield from ((start, end, b) for start, end in itertools.pairwise(edges))
