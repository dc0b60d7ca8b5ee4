"""One run of the Laguerre method from 0 to T, window by window, with one s and one tolerance."""

import itertools
from functools import partial

import numpy as np

from tmu_fem.evolution.interface import Estimate, Evolution, Goal, Norm
from tmu_fem.evolution.laguerre.cost import (
    WINDOW_RADIANS,
)
from tmu_fem.evolution.laguerre.functions import Kernel, Kernels
from tmu_fem.evolution.laguerre.march import Equation, State
from tmu_fem.evolution.laguerre.signals import Signals
from tmu_fem.evolution.laguerre.sketch import Sketch
from tmu_fem.evolution.laguerre.tally import MARCH_SHARE, Tally
from tmu_fem.evolution.laguerre.window_series import Loudness, Quality, WindowSeries
from tmu_fem.evolution.lifts import Lifts
from tmu_fem.evolution.polynomial import WINDOW_BYTES, diagonalised, kept_bytes
from tmu_fem.evolution.size import Sampled, size_of
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra.panels import Panels

TAPER_SHARE, SIGNAL_SHARE = 0.1, 1e-3  # of the tolerance: what must not show in it
COMPRESSION_SHARE = 1 - MARCH_SHARE
STALLED = 0.5  # of the error of the stage before: what kinks leave falls more slowly than that
FOR_SERIES = 0.7  # of the memory: the rest is left to the time mesh
FOR_KERNEL = 0.03  # of the memory: a smaller one is kept for the next solve
NORM_SAMPLES = 200  # in a window
RESOLUTION = 1e-14  # of the norm, for each term: differences below that are noise
OF_DRIFT = 1e-9  # of a rigid motion, whose error the series cannot tell from a deformation's
DRIFT_STRAINS = 5e-14  # of it: the rounding that strains the stiffest modes, as measured

Span = tuple[float, float, float]  # a window's start and end; until when its signals are smooth


class Run:
    """Making one marches through the `spans`. Collective.

    It aims at `tol` in the goal's norm. For kinks, `settled_tol` in the displacement will do.

    Attributes:
        too_narrow: whether some window ran out of terms.
        is_cramped: or out of memory.
    """

    def __init__(
        self,
        equation: Equation,
        signals: Signals,
        kernels: Kernels,
        spans: list[Span],
        goal: Goal,
        tol: float,
        settled_tol: float,
        progress: Progress,
    ) -> None:
        self._equation, self._system, self._progress = equation, equation.system, progress
        self._kernels = kernels
        tally = partial(Tally, equation.system, len(spans), signals.coherence)
        self._tally, self._lenient = tally(tol, goal.norm), tally(settled_tol, Norm.DISPLACEMENT)
        self.evolutions: list[Evolution] = []
        self.too_narrow = self.is_cramped = False
        self._march(signals, spans, goal, tol)
        kernels.trim(FOR_KERNEL * goal.memory)
        self.estimate: Estimate = equation.system.matrices.comm.bcast(self._estimate())

    def _march(self, signals: Signals, spans: list[Span], goal: Goal, tol: float) -> None:
        system, equation, matrices = self._system, self._equation, self._system.matrices
        lifts, images = _lifts(equation)
        longest = max(end - start for start, end, _ in spans)
        width = int(np.ceil(equation.s * longest / WINDOW_RADIANS - 0.01))
        sketcher = Sketch(matrices, max(width, 1))
        sizes = self._sizes(images)
        so_far = signals.squares(np.array([end for _, end, _ in spans])) @ sizes**2

        state = State(np.zeros(system.u0.size), system.v0, np.zeros(len(system.drivers)))
        overhead = WINDOW_BYTES * matrices.comm.size
        room = goal.memory * (FOR_SERIES if len(spans) > 1 else 1) - len(spans) * overhead
        for number, (start, end, smooth_until) in enumerate(spans):
            kernel = self._kernels.get(equation.s, end - start, TAPER_SHARE * tol / len(spans))
            expansion = signals.expand(kernel, start, smooth_until)
            level = Loudness(sizes, so_far[-1] * (end - start) / system.T, SIGNAL_SHARE * tol)
            is_last = number == len(spans) - 1
            series = WindowSeries(equation, kernel, state, expansion, level, sketcher, is_last)
            for tally in (self._tally, self._lenient):
                tally.begin(start, end, so_far[-1], so_far[number])
            count, quality = self._converge(series, kernel, f"t = {end:.3g}")

            allowed = self._compression(quality, goal.norm)
            kept = series.compressed(count, allowed, max(room if is_last else room / 2, 0.0))
            self.is_cramped |= kept.is_cramped
            for tally in (self._tally, self._lenient):
                tally.add(quality, kept.error, series.terms)
            if not is_last:
                state = series.end(count, np.array([g(np.array(end)) for g in lifts.signals[1:]]))
            del series
            factors = kept.vectors, np.append(start + kept.edges[:-1], end), kept.values
            evolution = diagonalised(matrices, *factors, lifts, images, equation.accurate)
            self.evolutions.append(evolution)
            room -= kept_bytes(evolution, matrices.size) - overhead

    def _compression(self, quality: Quality, norm: Norm) -> float:
        """Return the energy error that compression may make. It need not beat the march."""
        s, error = self._equation.s, quality.error
        allowed = self._tally.allowed(quality) * (s if norm == Norm.DISPLACEMENT else 1)
        reached = min(error[Norm.ENERGY], s * error[Norm.DISPLACEMENT])
        return COMPRESSION_SHARE * max(allowed, reached)

    def _converge(self, series: WindowSeries, kernel: Kernel, where: str) -> tuple[int, Quality]:
        """March until a stage is good enough, or the stages run out. Return that stage.

        Once its band has passed s and its error stalls, the lenient tally may accept it.
        """
        comm, before = self._system.matrices.comm, np.inf
        series.extend(kernel.stages[0])
        for count, longer in itertools.pairwise(kernel.stages):
            self._progress(f"marching to {where}: {longer} terms")
            quality = comm.bcast(series.extend(longer))
            error = quality.error[Norm.ENERGY]
            has_stalled = error > STALLED * before and kernel.band(count) >= kernel.s
            if self._tally.accepts(quality) or (has_stalled and self._lenient.accepts(quality)):
                break
            before = error
        else:
            self.too_narrow = True
        return count, quality

    def _sizes(self, images: Array) -> Array:
        """Return the size of the load that each signal stands for, roughly in the norm of M⁻¹."""
        matrices, equation = self._system.matrices, self._equation
        vectors = np.vstack([equation.loads, equation.s * images[1, 1:]])
        return np.sqrt(matrices.dot(vectors**2, 1 / matrices.M.diagonal()))

    def _estimate(self) -> Estimate:
        system, equation, tally = self._system, self._equation, self._tally
        own, rounded, windows = np.zeros(2), np.zeros(2), []
        doubt = 0.0 if equation.accurate else equation.solver.rounding
        for evolution in self.evolutions:
            times, weights = _rule(evolution)
            state = evolution.state(times)
            modal = weights @ evolution.modal_squares(state)
            slowest = np.maximum(evolution.omega, 1 / system.T)
            windows.append(Sampled(evolution, times, weights, state))
            own += modal.sum(axis=1)
            rounded += modal @ np.minimum(doubt * system.T / (2 * slowest), 1) ** 2
        size = size_of(system, windows)
        drift = np.maximum(size.change - 2 * size.motion, 0.0)
        strains = DRIFT_STRAINS * np.sqrt(system.matrices.top) * drift[Norm.DISPLACEMENT]
        of_drift = OF_DRIFT * drift + [strains, 0.0]
        return Estimate(
            work=tally.terms,
            error=np.sqrt(tally.squares),
            final=np.sqrt(system.T) * tally.carried,
            round_off=np.sqrt(rounded),
            floor=RESOLUTION * tally.terms * np.sqrt(own) + of_drift + system.noise,
            size=size,
        )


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
