"""`linearize`: traces, and their derivatives by the controls.

With A(∂ₜ)(u − u0) = F − K u0 + M v0 δ, a change of the controls drives a change of u by the load
F′ − A′(u − u0) − (K u0)′ + (M v0)′ δ. `change` solves for it. `gradient` pairs that load with the
adjoint λ: the same equation, backwards in time, with the weights as loads at the receivers.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.algebra import linear_solver
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.polynomial import kept_bytes
from tmu_fem.evolution.system import System, Term
from tmu_fem.gradients import companion
from tmu_fem.gradients.controls import swapped
from tmu_fem.gradients.setting import Setting
from tmu_fem.gradients.temporal.band import band_of
from tmu_fem.gradients.temporal.loads import Loads
from tmu_fem.gradients.temporal.smoothing import few_signals, low_rank
from tmu_fem.gradients.temporal.timeline import Stretch, Timeline, impulses
from tmu_fem.gradients.terms.data import Data
from tmu_fem.gradients.terms.pointwise import Reading
from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.progress import Progress
from tmu_fem.runtime.threads import one_blas_thread
from tmu_fem.space.points import Located
from tmu_fem.space.quantities import Of
from tmu_fem.space.receivers import Receivers
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import merge
from tmu_fem.wave.budget.shares import DEFAULT_TOL

FOR_ACCELERATION = 10.0  # times finer is the tolerance of its change, which the norms do not see
ADJOINT_SLACK = 4.0  # times the tolerance: it errs at the top of the band, where the wave is faint


@guarded
def linearize(
    problem: WaveProblem,
    controls: Any,
    points: ArrayLike,
    times: ArrayLike,
    *,
    of: Of | None = None,
    derivative: int = 0,
    tol: float | None = None,
    norm: str = "energy",
    petsc_options: linear_solver.Options | None = None,
    max_memory: float = 4e9,
    progress: bool | None = None,
) -> "Linearization":
    """Solve a problem, and make ready to differentiate its traces by the controls. Collective.

    Args:
        problem: what to solve. Without a T, it ends at the last of the times.
        controls: a `fem.Function` or a `fem.Constant` that occurs in the problem or in `of`, or a
            list of them. One that occurs where it cannot be differentiated is refused.
        points, times, of, derivative: the traces, as for `WaveSolution.at`.
        tol, norm, petsc_options, max_memory, progress: as for `solve_wave`. They hold for the
            further solve of each derivative too.
    """
    options = tol, norm, petsc_options, max_memory, progress
    with ExitStack() as cleanup:
        setting = cleanup.enter_context(Setting(problem, controls, of, derivative, *options))
        posed, located, t = setting.posed({}, points, times)
        setting.check([posed])
        result = Linearization(setting, posed, located, t)
        result._cleanup = cleanup.pop_all()
    return result


class Linearization:
    """Traces and their derivatives, at the values that all had when it was made.

    It keeps the matrices and their factor until `close`, or the end of a `with` block. All methods
    are collective.

    Attributes:
        solution: the `WaveSolution`.
        traces: as from `solution.at`, with shape (points, times) + the value shape.
    """

    def __init__(
        self, setting: Setting, problem: WaveProblem, located: Located, times: Array
    ) -> None:
        self._setting, self._cleanup = setting, ExitStack()
        self.solution, self._system = setting.solve(problem)
        self._windows, self._times = self.solution._windows, times.ravel()
        self._receivers = receivers = Receivers(located, setting.quantity)
        parts = self._windows.traces(receivers.matrix, self._times, setting.order)
        self.traces = receivers.total(parts, times.shape)
        self._shape = located.count, times.size, math.prod(setting.quantity.expression.ufl_shape)

        self._state = [(array, array.copy()) for array in setting.arrays([problem])]
        size = self._system.matrices.size
        self._bytes = sum(kept_bytes(window.evolution, size) for window in self._windows.all)
        reached = self.solution.error / max(self.solution._scale, TINY)
        tol = min(max(setting.options.tol or DEFAULT_TOL, reached), companion.LOOSEST)
        self._options = setting.options._replace(tol=tol)
        self._operators = setting.operators(problem, self._system)
        self._data = Data(problem, self._system, setting.controls, setting.compiled)
        self._reading = Reading(located, setting.quantity, setting.controls)
        with one_blas_thread():
            self._prepare(tol)

    def _prepare(self, tol: float) -> None:
        """Find the band, and put the solution on a timeline."""
        system, data, order, times = self._system, self._data, self._setting.order, self._times
        size = float(self._windows.norm[Norm.ENERGY])
        self._band = band = band_of(system, size, data.forcings, data.is_sudden, order, tol)
        end = times.max() + band.reach
        end = min(end, system.T) if band.breaks.size else end
        forcings = [*data.forcings, *(term.forcing for term in system.loads)]
        speeds = [Forcing(weak=driver.signal.derivative()) for driver in system.drivers]
        kicks = [np.sort(impulses(forcing)[:, 0]) for forcing in (*forcings, *speeds)]
        kicks += [np.array([window.evolution.span[1] for window in self._windows.all])]
        edges = [self._windows.nodes, band.breaks]
        edges += [times for forcing in (*data.forcings, *speeds) for times in forcing.edges()]
        self._timeline = Timeline(band, system.T, end, edges, merge(kicks))
        breaks, samples = zip(*((f.breaks, f.samples) for f in (Forcing(), *forcings)), strict=True)
        self._known = Forcing(breaks=merge(breaks), samples=merge(samples))

    @guarded
    def gradient(self, weights: ArrayLike) -> list[fem.Function | Array]:
        """Return the derivatives of Σ `weights` × traces by the entries of each control.

        Each is a function in the control's space, or an array of the constant's shape.
        """
        comm, controls = self._system.matrices.comm, self._setting.controls
        with parallel.together(comm):
            weights = checks.reals("weights", weights)
            if weights.shape != self.traces.shape:
                raise ValueError(
                    f"weights must have the traces' shape {self.traces.shape}, got {weights.shape}"
                )
        parallel.require_same(comm, weights=weights)
        with self._as_it_was("gradient: ") as status:
            for control in controls:
                control.sums[:] = 0.0
            if size := np.abs(weights).max():
                by_time = weights.reshape(self._shape).swapaxes(1, 2).reshape(-1, self._times.size)
                self._pull(by_time / size, status)
            for control in controls:
                control.sums *= size
            return [control.gradient() for control in controls]

    @guarded
    def change(self, directions: Any) -> Array:
        """Return the derivative of the traces in a direction, which has a part for each control.

        Each is given as `gradient` gives it.
        """
        controls = self._setting.controls
        with parallel.together(self._system.matrices.comm):
            parts = list(directions) if isinstance(directions, list | tuple) else [directions]
            if len(parts) != len(controls):
                raise ValueError(
                    f"give a list with a direction for each of the {len(controls)} controls, got "
                    f"{len(parts)}"
                )
        for control, direction in zip(controls, parts, strict=True):
            control.aim(direction)
        with self._as_it_was("change: ") as status:
            return self._push(status).reshape(self.traces.shape)

    def close(self) -> None:
        """Free the matrices. The solution and the traces stay."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._cleanup.__exit__(*error)

    @contextmanager
    def _as_it_was(self, heading: str) -> Iterator[Progress]:
        setting, comm = self._setting, self._system.matrices.comm
        with parallel.together(comm):
            if setting.is_closed:
                raise ValueError("this linearization is closed; call linearize again")
        with swapped(self._state), one_blas_thread(), ExitStack() as own:
            line = setting.status or own.enter_context(Progress(comm, self._options.progress))
            own.callback(setattr, line, "heading", line.heading)
            line.heading += heading
            yield line

    def _motion(self) -> list[Stretch]:
        stretches = map(self._timeline.of_motion, self._windows.all)
        return [stretch for stretch in stretches if stretch is not None]

    def _pull(self, weights: Array, status: Progress) -> None:
        """Add up the gradient, for weights (points × components, times)."""
        setting, system, timeline = self._setting, self._system, self._timeline
        matrices, receivers, order = system.matrices, self._receivers, setting.order
        band, is_near = self._band, self._band.is_near(self._times)
        if self._reading:
            factors = low_rank(matrices.comm, weights, band.eps)
            self._reading.pull(self._windows, self._times, order, *factors)

        # An impulse at t = 0 must still act, so the adjoint then goes on a little.
        end, lags = timeline.end + is_near.any() / band.cutoff, timeline.end - self._times
        mix, signals = few_signals(matrices.comm, band, lags, weights.T, end, is_near)
        vectors = (receivers.matrix.T @ receivers.own(mix)).T[:, matrices.free]
        loads, zero = list(map(Term, vectors, signals)), np.zeros(matrices.free.size)
        store, (turned, damping) = setting.transposed(system)
        backwards = System(turned, end, zero, zero, loads, damping=damping)
        aim = band.top, 1.0 if band.breaks.size else ADJOINT_SLACK
        windows = companion.evolved(backwards, store, self._options, status, "adjoint", *aim)
        adjoint = timeline.of_adjoint(windows, order)
        del backwards, loads, vectors

        status("adding up")
        direct = zero if order else receivers.matrix.T @ receivers.own(weights.sum(axis=1))
        if system.is_balanced and not order:
            direct = companion.static(system, setting.store, self._options, direct)
        self._data.pull(adjoint, timeline, self._operators, direct)
        self._operators.pull(adjoint, self._motion(), timeline, band)

    def _push(self, status: Progress) -> Array:
        """Return the change in the controls' directions, by point, time and component."""
        setting, system, timeline, band = self._setting, self._system, self._timeline, self._band
        loads, order, times = Loads(system.matrices, timeline), setting.order, self._times
        self._operators.push(self._motion(), timeline, band, loads)
        u0, v0, preload = self._data.push(timeline, self._operators, loads)
        if band.breaks.size:
            terms, end = loads.exact(band, self._known), timeline.end
        else:
            terms, delay = loads.filtered(band, times.max(), order)
            times = times + delay
            end = times.max()
        del loads
        forwards = System(system.matrices, end, u0, v0, terms, damping=system.damping)
        options = self._options._replace(tol=band.eps / (FOR_ACCELERATION if order == 2 else 1))
        top = None if band.breaks.size else band.top
        windows = companion.evolved(forwards, setting.store, options, status, "change", top)

        matrix = self._receivers.matrix
        parts = companion.traces(windows, matrix, times, order)
        if system.is_balanced and not order:
            shift = companion.static(system, setting.store, self._options, preload)
            parts += (matrix @ shift)[:, None]
        direct = self._reading.push(self._windows, self._times, order)
        return self._receivers.total(parts, times.shape) + direct
