"""The Laguerre method: any damping, a layer, and any number of loads, at one solve for each term.

Time is cut into windows, and each starts from the state at which the last ended. So work and
memory grow like T. If the data hold higher frequencies than the series, it runs again with more s.
"""

import itertools
import sys
from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from tmu_fem.evolution.frequency import excited_frequency
from tmu_fem.evolution.interface import Estimate, Evolution, Goal, Norm, Scope
from tmu_fem.evolution.laguerre.breaks import FEW_KINKS
from tmu_fem.evolution.laguerre.functions import Kernel
from tmu_fem.evolution.laguerre.march import Equation, State
from tmu_fem.evolution.laguerre.signals import Signals, of_speed
from tmu_fem.evolution.laguerre.sketch import Sketch
from tmu_fem.evolution.laguerre.window_series import Loudness, Quality, WindowSeries
from tmu_fem.evolution.lifts import Lifts
from tmu_fem.evolution.polynomial import WINDOW_BYTES, diagonalised, kept_bytes
from tmu_fem.evolution.shift import ABOVE_TYPICAL, data_frequency, first_frequency, signal_rate
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.size import Sampled, size_of
from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra.panels import Panels

WINDOW_RADIANS = 320  # s × its length: the taper costs a quarter more, and the SVD is still cheap
LEAST_RADIANS = 20  # to which little memory may shorten it
TERMS_PER_RADIAN = 3  # that a window may have to hold
TABLES = 120  # floats for each radian² of a window: the φₖ at its points, and their sums
STEPS_IN_A_RUN = 2  # the first counts as so many, so that patience with rough data grows like T
MARCH_SHARE, COMPRESSION_SHARE = 0.8, 0.2  # of the tolerance
TAPER_SHARE, SOLVER_SHARE, SIGNAL_SHARE = 0.1, 1e-3, 1e-3  # and what must not show in it
WIDER, TIGHTER = 2.5, 0.1  # a new run's s, if the band was too narrow; else its tolerance
FINEST = 1e-13  # of a run's tolerance
HIGHEST = 2  # times √top: an s whose band holds every mode
FOR_KINKS = 3  # times s: the signals' own band then takes no more terms, and a wider one is at hand
USABLE_BAND = 1.5  # times s: what a window holds with stages to spare
STALLED = 0.5  # of the error of the stage before: what kinks leave falls more slowly than that
MOST_RADIANS = 1e7  # s × T: 30,000 windows, which take hours on the smallest mesh
ABRUPT_SLACK = 100  # an abrupt load may need so many times less than all that it excites
FOR_SERIES = 0.7  # of the memory: the rest is left to the time mesh
LIMITING = 0.3  # of the tolerance: round-off that is worth accurate products
NORM_SAMPLES = 200  # in a window
RESOLUTION = 1e-14  # of the norm, for each term: differences below that are noise


@runtime_checkable
class Lenient(Protocol):
    """A `Goal` that may accept less of signals with many kinks."""

    @property
    def settled_tol(self) -> float:
        """The relative error of the displacement that will then do, or zero."""


class _Run(NamedTuple):
    evolutions: list[Evolution]
    estimate: Estimate
    too_narrow: bool  # whether some window ran out of terms
    is_cramped: bool  # or out of memory


class Laguerre:
    """A `Method` whose cost follows T × the highest frequency that matters."""

    def __init__(self, system: System, solver: ShiftedSolver, progress: Progress) -> None:
        self._system, self._progress = system, progress
        self._equation, matrices = Equation(system, solver), system.matrices
        speeds = [of_speed(signal) for _, signal in system.drivers]
        forcings = [*(term.forcing for term in system.loads), *speeds]
        self._highest = HIGHEST * np.sqrt(matrices.top)
        self._signals = Signals(forcings, len(system.loads), system.T, self._highest)
        self._of_signals = min(ABOVE_TYPICAL * signal_rate(system), np.sqrt(matrices.top))
        excited = excited_frequency(system, records=False)
        self._needed = max(data_frequency(system), excited / ABRUPT_SLACK)  # for all of the motion
        # Abrupt data may not need all that they excite, so start modestly.
        is_endless = self._needed * system.T > MOST_RADIANS
        modest = max(0.0 if is_endless else first_frequency(system), WINDOW_RADIANS / system.T)
        self._s, self._strictness = max(min(excited, modest), self._of_signals), 1.0
        self._at_every_kink = False  # whether each gets a window, however many they are
        self._has_kinks = sum(forcing.samples.size for forcing in forcings) > FEW_KINKS
        self._estimates: list[Estimate] = []
        self._last: _Run | None = None

    def evolve(self, goal: Goal) -> tuple[list[Evolution], Estimate]:
        self._check_length(self._of_signals, goal)
        if self._last is None and self._has_kinks:
            self._s = max(self._s, self._scale_for_kinks(goal))
        while self._last is None or self._try_again(self._last, goal):
            self._last = None  # free it first
            self._last = self._run(goal)
            self._estimates.append(self._last.estimate)
        return self._last.evolutions, self._last.estimate

    def _scale_for_kinks(self, goal: Goal) -> float:
        """Return an s at which the first run on a record is likely to be the last."""
        settled = self._settled_tol(goal)
        aim = (Norm.DISPLACEMENT, settled) if settled else (goal.norm, goal.tol)
        of_drivers = self._signals.band_of_drivers(*aim) / USABLE_BAND
        wanted = max(FOR_KINKS * first_frequency(self._system), of_drivers)
        return min(wanted, self._highest, self._most_radians(goal) / self._system.T)

    def _settled_tol(self, goal: Goal) -> float:
        return goal.settled_tol if self._has_kinks and isinstance(goal, Lenient) else 0.0

    def _radians(self, goal: Goal) -> float:
        """Return s × the length of a window, whose terms may take half of the memory."""
        return float(np.clip(longest_window(self._system, goal) / 2, LEAST_RADIANS, WINDOW_RADIANS))

    def _most_radians(self, goal: Goal) -> float:
        """Return the limit of s × T. Even a window at rest takes some memory."""
        windows = goal.memory / (WINDOW_BYTES * self._system.matrices.comm.size)
        return min(MOST_RADIANS, max(windows / 2 * self._radians(goal), WINDOW_RADIANS))

    def _check_length(self, s: float, goal: Goal) -> None:
        T, most = self._system.T, self._most_radians(goal)
        if s * T > most:
            limit = "the limit" if most == MOST_RADIANS else f"max_memory = {goal.memory:.3g} bytes"
            raise ValueError(
                f"T = {T:.3g} spans at least {s * T / (2 * np.pi):.1e} periods of the highest "
                f"frequency, and {limit} allows {most / (2 * np.pi):.1e}; check the unit of T, or "
                "shorten it"
            )

    def _breaks(self, goal: Goal, at_any_cost: bool) -> Array:
        """Return the times at which windows must end, with 0."""
        eps = SIGNAL_SHARE * max(self._strictness * goal.tol, FINEST)
        return self._signals.breaks.worth_windows(self._s, self._system.T, eps, at_any_cost)

    def _try_again(self, run: _Run, goal: Goal) -> bool:
        """Tell whether another run is wanted and could do better, and if so set it up."""
        estimate, k, equation = run.estimate, goal.norm, self._equation
        if (
            not equation.accurate
            and estimate.round_off[k] > LIMITING * goal.tol * estimate.scale[k]
        ):
            equation.accurate, self._estimates = True, []
            return True
        scope = self._scope(run, goal)
        if goal.may_stop(run.evolutions, self._estimates, scope) or scope.capacity <= estimate.work:
            return False
        if run.too_narrow and self._can_cut_at_kinks(goal):
            self._at_every_kink = True
            return True
        if run.too_narrow:
            self._check_length(self._needed, goal)
            self._s = WIDER * equation.s
            return True
        if self._tol == self._strictness * goal.tol:  # else the goal itself has become stricter
            # The windows go by the whole solution, in which a drift may hide the motion.
            error = max(estimate.error[k], TINY)
            needed = goal.tol * max(estimate.scale[k], error) / (2 * error)
            self._strictness *= min(TIGHTER, needed)
        return self._tol > FINEST

    def _can_cut_at_kinks(self, goal: Goal) -> bool:
        """Once the band holds every mode, only windows at the kinks gain much more."""
        if self._at_every_kink or goal.one_window or WIDER * self._s < self._highest:
            return False
        return self._breaks(goal, True).size > self._breaks(goal, False).size

    def _scope(self, run: _Run, goal: Goal) -> Scope:
        """The terms grow like s. No number of them is exact, since a signal may be rough."""
        s, system, size = self._equation.s, self._system, run.estimate.work
        room = goal.memory / sum(kept_bytes(e, system.matrices.size) for e in run.evolutions)
        room = 1.0 if run.is_cramped else room
        if run.too_narrow:
            room = min(room, self._most_radians(goal) / (s * system.T))
        if goal.one_window:
            room = min(room, longest_window(system, goal) / (s * system.T))
        reach = WIDER * self._highest / s if run.too_narrow else np.inf
        reach = max(reach, WIDER) if self._can_cut_at_kinks(goal) else reach
        growth = min(room, reach)
        capacity = int(growth * size) if growth >= WIDER else size
        width = self._estimates[0].work // STEPS_IN_A_RUN
        return Scope(sys.maxsize, capacity, width, reach < room, self._has_kinks)

    def _run(self, goal: Goal) -> _Run:
        system, equation, matrices = self._system, self._equation, self._system.matrices
        self._tol = self._strictness * goal.tol
        tol = max(self._tol, FINEST)
        self._progress(f"factorising {matrices.size:,} unknowns")
        equation.prepare(self._s, max(SOLVER_SHARE * tol, 1e-12))
        lifts, images = _lifts(equation)
        spans = list(self._spans(goal))
        longest = max(end - start for start, end, _ in spans)
        sketcher = Sketch(matrices, int(np.ceil(equation.s * longest / WINDOW_RADIANS - 0.01)))
        sizes = self._sizes(images)
        so_far = self._signals.squares(np.array([end for _, end, _ in spans])) @ sizes**2

        state = State(np.zeros(system.u0.size), system.v0, np.zeros(len(system.drivers)))
        tally, evolutions, kernel = _Tally(system, len(spans), tol, goal.norm), [], None
        settled_tol = self._strictness * self._settled_tol(goal)
        lenient = _Tally(system, len(spans), settled_tol, Norm.DISPLACEMENT)
        room, is_cramped = goal.memory * (FOR_SERIES if len(spans) > 1 else 1), False
        room -= len(spans) * WINDOW_BYTES * matrices.comm.size
        for number, (start, end, smooth_until) in enumerate(spans):
            if kernel is None or not np.isclose(kernel.length, end - start, rtol=1e-11, atol=0):
                kernel = Kernel(equation.s, end - start, TAPER_SHARE * tol / len(spans))
            signals = self._signals.expand(kernel, start, smooth_until)
            level = Loudness(sizes, so_far[-1] * (end - start) / system.T, SIGNAL_SHARE * tol)
            series = WindowSeries(equation, kernel, state, signals, level, sketcher)
            tally.begin(start, end, so_far[-1], so_far[number])
            lenient.begin(start, end, so_far[-1], so_far[number])
            count, quality = self._converge(series, kernel, tally, lenient, f"t = {end:.3g}")

            left = len(spans) - number
            allowed = COMPRESSION_SHARE * tally.allowed(quality)
            allowed *= equation.s if goal.norm == Norm.DISPLACEMENT else 1
            reached = min(quality.error[Norm.ENERGY], equation.s * quality.error[Norm.DISPLACEMENT])
            allowed = max(allowed, COMPRESSION_SHARE * reached)
            kept = series.compressed(count, allowed, max(room if left == 1 else room / 2, 0.0))
            is_cramped = is_cramped or kept.is_cramped
            tally.add(quality, kept.error, series.terms)
            lenient.add(quality, kept.error, series.terms)
            if left > 1:
                state = series.end(count)
            del series
            factors = kept.vectors, np.append(start + kept.edges[:-1], end), kept.values
            evolutions.append(diagonalised(matrices, *factors, lifts, images, equation.accurate))
            room -= kept_bytes(evolutions[-1], matrices.size) - WINDOW_BYTES * matrices.comm.size
        estimate = matrices.comm.bcast(self._estimate(evolutions, tally))
        return _Run(evolutions, estimate, tally.too_narrow, is_cramped)

    def _spans(self, goal: Goal) -> Iterator[tuple[float, float, float]]:
        """Yield each window's start and end, and the time until which its signals are smooth."""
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
        radians = self._radians(goal)
        for a, b in itertools.pairwise(self._breaks(goal, self._at_every_kink).tolist()):
            edges = np.linspace(a, b, int(np.ceil(s * (b - a) / radians)) + 1).tolist()
            yield from ((start, end, b) for start, end in itertools.pairwise(edges))

    def _converge(
        self, series: WindowSeries, kernel: Kernel, tally: "_Tally", lenient: "_Tally", where: str
    ) -> tuple[int, Quality]:
        """March until a stage is good enough, or the stages run out. Return that stage.

        Once its band has passed s and its error stalls, the `lenient` tally may accept it.
        """
        comm, before = self._system.matrices.comm, np.inf
        for count, longer in itertools.pairwise(kernel.stages):
            self._progress(f"marching to {where}: {longer} terms")
            series.extend(longer)
            quality = comm.bcast(series.quality(count))
            error = quality.error[Norm.ENERGY]
            has_stalled = error > STALLED * before and kernel.band(count) >= kernel.s
            if tally.accepts(quality) or (has_stalled and lenient.accepts(quality)):
                break
            before = error
        else:
            tally.too_narrow = True
        return count, quality

    def _sizes(self, images: Array) -> Array:
        """Return the size of the load that each signal stands for, roughly in the norm of M⁻¹."""
        matrices, equation = self._system.matrices, self._equation
        vectors = np.vstack([equation.loads, equation.s * images[1, 1:]])
        return np.sqrt(matrices.dot(vectors**2, 1 / matrices.M.diagonal()))

    def _estimate(self, evolutions: list[Evolution], tally: "_Tally") -> Estimate:
        system, equation = self._system, self._equation
        own, rounded, windows = np.zeros(2), np.zeros(2), []
        doubt = 0.0 if equation.accurate else equation.solver.rounding
        for evolution in evolutions:
            times, weights = _rule(evolution)
            state = evolution.state(times)
            modal = weights @ evolution.modal_squares(state)
            slowest = np.maximum(evolution.omega, 1 / system.T)
            windows.append(Sampled(evolution, times, weights, state))
            own += modal.sum(axis=1)
            rounded += modal @ np.minimum(doubt * system.T / (2 * slowest), 1) ** 2
        return Estimate(
            work=tally.terms,
            error=np.sqrt(tally.squares),
            final=np.sqrt(system.T) * tally.carried,
            round_off=np.sqrt(rounded),
            floor=RESOLUTION * tally.terms * np.sqrt(own) + system.noise,
            size=size_of(system, windows),
        )


def longest_window(system: System, goal: Goal) -> float:
    """Return the s × length at which a window's terms, or its tables, fill the memory."""
    floats, matrices = goal.memory / 8, system.matrices
    by_tables = np.sqrt(floats / (TABLES * matrices.comm.size)) if goal.one_window else np.inf
    return min(floats / (matrices.size * TERMS_PER_RADIAN), by_tables)


class _Tally:
    """The errors of a run so far, and what they leave to the next window.

    What a window has lost by its end is missing from then on.
    """

    def __init__(self, system: System, windows: int, tol: float, norm: Norm) -> None:
        self._system, self._windows, self._tol, self._norm = system, windows, tol, norm
        self.terms, self.too_narrow = 0, False
        self.squares, self.carried, self._sizes = np.zeros((3, 2))
        matrices = system.matrices
        self._from_rest = not matrices.largest(np.abs(system.initial_force) + np.abs(system.v0))

    def begin(self, start: float, end: float, loudness: float, so_far: float) -> None:
        """Start a window, given the squares of the loads in all and until its end."""
        self._length = end - start
        # A damped motion may have ended by now, and one from rest may hardly have begun.
        self._duration = self._system.T if self._system.fastest_decay else end
        self._to_come = (
            loudness / max(so_far, 1e-30 * loudness) if self._from_rest and so_far else 1
        )

    def allowed(self, quality: Quality) -> float:
        """Return the error that the window may have over its length."""
        square = (self._sizes + quality.size**2)[self._norm] * self._to_come / self._duration
        noise = self._system.noise[self._norm] / np.sqrt(self._system.T)
        return max(self._tol * np.sqrt(square), noise) * np.sqrt(self._length)

    def accepts(self, quality: Quality) -> bool:
        final = quality.final[self._norm] * np.sqrt(self._length) * self._windows / 2
        return max(quality.error[self._norm], final) <= MARCH_SHARE * self.allowed(quality)

    def add(self, quality: Quality, dropped: Array, terms: int) -> None:
        self.squares += (self.carried * np.sqrt(self._length) + quality.error) ** 2 + dropped**2
        self.carried += quality.final
        self._sizes += quality.size**2
        self.terms += terms


def _rule(evolution: Evolution) -> tuple[Array, Array]:
    """Return a rule for a window's norms. Like the series, it has most of its detail early."""
    start, end = evolution.span
    roots = (np.arange(NORM_SAMPLES) + 0.5) / NORM_SAMPLES
    return start + (end - start) * roots**2, 2 * (end - start) * roots / NORM_SAMPLES


def _lifts(equation: Equation) -> tuple[Lifts, Array]:
    """Return u0 and the drivers' lifts, and K and M times them on the free entries."""
    system, matrices = equation.system, equation.system.matrices
    signals = [Panels.constant(1.0, 0.0, system.T)]
    signals += [s + signals[0] * -float(s(np.array(0.0))) for _, s in system.drivers]
    vectors = np.vstack([system.u0, equation.lifts])
    forces = [system.initial_force, *(matrices.full_K @ H for H in equation.lifts)]
    images = np.array([forces, [matrices.full_M @ x for x in vectors]])
    gram = matrices.dot(images, vectors.T)
    gram[0, :, 0] = gram[0, 0]
    gram[0, 0, 0] = system.initial_strain
    return Lifts(vectors, signals, gram), images[..., equation.free]
