"""`solve_wave` and a time stepper on one problem, at equal measured accuracy."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from benchmarks import measure
from benchmarks.steppers import FRAMES, System
from tmu_fem import WaveProblem, solve_wave
from tmu_fem.checks import Array

TARGET = 1e-4
LOOSER = (8, 6, 4, 3, 2, 1)  # times the target: the values of tol that we try
PARTS = {
    "assembly and checks": ("assembly.py", "__init__"),
    "compressing f(x, t)": ("assembly.py", "system"),
    "factor": ("shifted.py", "set_shift"),
    "solves": ("shifted.py", "solve"),
    "Krylov's error estimates": ("krylov.py", "_compare"),
    "Laguerre's error estimates": ("expansion.py", "quality"),
    "Laguerre's compression": ("expansion.py", "compressed"),
    "Chebyshev's set-up": ("recurrence.py", "__init__"),
    "Chebyshev's plan": ("chebyshev.py", "_plan"),
    "Chebyshev's terms": ("chebyshev.py", "_march"),
    "modes": ("polynomial.py", "diagonalised"),
    "time mesh": ("amplitudes.py", "adapted"),
}

Stepper = Callable[[System, int], Array]
Run = tuple[float, float]  # seconds and error


class Contest:
    """One problem. Every run starts from the forms, and ends with u and u̇ at ten times."""

    def __init__(self, problem: WaveProblem, target: float = TARGET, lumped: bool = False) -> None:
        self.problem, self.target, self._lumped = problem, target, lumped
        self.system = System(problem, lumped)
        self._exact = self.frames(target / 1000)  # the steppers, converging to it, confirm it

    def frames(self, tol: float) -> Array:
        sol = solve_wave(self.problem, tol=tol, progress=False)
        times = np.linspace(0, self.problem.T, FRAMES + 1)[1:]
        frames = [[sol(t).x.array, sol.derivative(t).x.array] for t in times]
        return np.array(frames)[..., self.system.free]

    @cached_property
    def tol(self) -> float:
        """About the loosest that meets the target, as a peer gets about the fewest steps."""
        tols = (factor * self.target for factor in LOOSER)
        return next((tol for tol in tols if self._error(self.frames(tol)) <= self.target), 0.0)

    def ours(self, tol: float) -> Run:
        seconds, frames = measure.timed(lambda: self.frames(tol))
        return seconds, self._error(frames)

    def peer(self, stepper: Stepper, steps: int) -> Run:
        seconds, frames = measure.timed(lambda: self._step(stepper, steps))
        return seconds, self._error(frames)

    def steps(self, stepper: Stepper, order: int, steps: int) -> int:
        """Return about the fewest steps that meet the target, searching up from `steps`."""
        while True:
            steps = FRAMES * -(-steps // FRAMES)
            error = self._error(stepper(self.system, steps))
            if error <= self.target:
                return steps
            wanted = steps * (error / self.target) ** (1 / order)
            steps = max(int(1.003 * wanted) if order <= 4 else int(0.9 * wanted), steps + 1)

    def report(self, name: str, stepper: Stepper, steps: int, goal: float, rounds: int = 3) -> Run:
        """Print how many times faster we are, with our profile. Return the peer's run."""
        jobs = (lambda: self.frames(self.tol)), (lambda: self._step(stepper, steps))
        (ours, frames), (theirs, stepped) = measure.in_turns(*jobs, rounds=rounds)
        figures = (
            f"ours {ours:.2f} s ({self._error(frames):.1e} with tol={self.tol:.0e}), "
            f"{steps:,} steps {theirs:.2f} s ({self._error(stepped):.1e})"
        )
        target = f"{goal:.2g}" if goal else ""
        measure.report(name, figures, theirs / ours, target, theirs >= goal * ours)
        measure.show_profile(measure.profile(jobs[0], PARTS))
        return theirs, self._error(stepped)

    def _step(self, stepper: Stepper, steps: int) -> Array:
        return stepper(System(self.problem, self._lumped), steps)

    def _error(self, frames: Array) -> float:
        return self._norm(frames - self._exact) / self._norm(self._exact)

    def _norm(self, frames: Array) -> float:
        """Return the energy norm, by the trapezoidal rule."""
        energies = [u @ (self.system.K @ u) + v @ (self.system.M @ v) for u, v in frames]
        return float(np.sqrt(sum(energies) - energies[-1] / 2))
