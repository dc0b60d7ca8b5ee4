"""`solve_wave` and a time stepper on one problem, at equal measured accuracy."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from benchmarks import measure
from benchmarks.steppers import FRAMES, System
from tmu_fem import WaveProblem, solve_wave
from tmu_fem.runtime.checks import Array

TARGET = 1e-4
FINER = 1000  # than the target: the reference
LOOSER = (8, 6, 4, 3, 2, 1)  # times the target: the values of tol that we try
ROUNDS = 5  # in which the two sides take turns
PARTS = {
    "assembly and checks": ("assembly.py", "__init__"),
    "compressing f(x, t)": ("assembly.py", "system"),
    "factor": ("shifted_solver.py", "set_shift"),
    "solves": ("shifted_solver.py", "solve"),
    "reorthogonalisation": ("lanczos.py", "_cleaned"),
    "Krylov's error estimates": ("krylov/method.py", "_compare"),
    "Laguerre's error estimates": ("window_series.py", "quality"),
    "Laguerre's compression": ("window_series.py", "compressed"),
    "Chebyshev's set-up": ("recurrence.py", "__init__"),
    "Chebyshev's plan": ("chebyshev/method.py", "_plan"),
    "Chebyshev's terms": ("chebyshev/method.py", "_march"),
    "modes": ("polynomial.py", "diagonalised"),
    "time mesh": ("amplitudes.py", "adapted"),
}

Stepper = Callable[[System, int], Array]


class Run(NamedTuple):
    seconds: float
    error: float
    setting: float  # the tolerance, or the steps


class Contest:
    """One problem. Every run starts from the forms, and ends with u and u̇ at ten times."""

    def __init__(self, problem: WaveProblem, target: float = TARGET, lumped: bool = False) -> None:
        self.problem, self.target, self._lumped = problem, target, lumped
        self.system = System(problem, lumped)
        self._exact = self.frames(target / FINER)  # the steppers, converging to it, confirm it

    def frames(self, tol: float) -> Array:
        sol = solve_wave(self.problem, tol=tol, progress=False)
        times = np.linspace(0, self.problem.T, FRAMES + 1)[1:]
        frames = [[sol(t).x.array, sol.derivative(t).x.array] for t in times]
        return np.array(frames)[..., self.system.free]

    def ours(self, tol: float) -> Run:
        seconds, frames = measure.once(lambda: self.frames(tol))
        return Run(seconds, self._error(frames), tol)

    def peer(self, stepper: Stepper, steps: int) -> Run:
        seconds, frames = measure.once(lambda: stepper(System(self.problem, self._lumped), steps))
        return Run(seconds, self._error(frames), steps)

    @cached_property
    def loosest(self) -> Run:
        """Our run with about the loosest tol that meets the target."""
        runs = (self.ours(factor * self.target) for factor in LOOSER)
        return next(run for run in runs if run.error <= self.target)

    def search(self, stepper: Stepper, order: int, steps: int) -> list[Run]:
        """Return a peer's runs, from `steps` up to about the fewest that meet the target."""
        runs = []
        while True:
            steps = FRAMES * -(-steps // FRAMES)
            runs.append(self.peer(stepper, steps))
            if runs[-1].error <= self.target:
                return runs
            wanted = steps * (runs[-1].error / self.target) ** (1 / order)
            steps = max(int(1.003 * wanted) if order <= 4 else int(0.9 * wanted), steps + 1)

    def report(self, name: str, stepper: Stepper, theirs: Run, goal: float = 0.0) -> None:
        """Print how many times faster we are than a run from `search`, and why if too few."""
        ours, steps = self.loosest, int(theirs.setting)
        for _ in range(ROUNDS):
            if ours.seconds < measure.LONG:
                ours = min(ours, self.ours(ours.setting))
            if theirs.seconds < measure.LONG:
                theirs = min(theirs, self.peer(stepper, steps))
        figures = (
            f"ours {ours.seconds:.2f} s ({ours.error:.1e} with tol={ours.setting:.0e}), "
            f"{steps:,} steps {theirs.seconds:.2f} s ({theirs.error:.1e})"
        )
        ratio = theirs.seconds / ours.seconds
        if not measure.report(name, figures, ratio, f"{goal:.2g}" if goal else "", ratio >= goal):
            measure.show_profile(measure.profile(lambda: self.frames(ours.setting), PARTS))

    def _error(self, frames: Array) -> float:
        return self._norm(frames - self._exact) / self._norm(self._exact)

    def _norm(self, frames: Array) -> float:
        """Return the energy norm, by the trapezoidal rule."""
        energies = [u @ (self.system.K @ u) + v @ (self.system.M @ v) for u, v in frames]
        return float(np.sqrt(sum(energies) - energies[-1] / 2))
