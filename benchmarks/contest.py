"""`solve_wave` and a time stepper on one problem, at equal measured accuracy."""

from collections.abc import Callable

import numpy as np

from benchmarks import measure
from benchmarks.steppers import FRAMES, System
from tmu_fem import WaveProblem, solve_wave
from tmu_fem.checks import Array

TARGET = 1e-4
PARTS = {
    "assembly and checks": ("assembly.py", "__init__"),
    "factor": ("shifted.py", "set_shift"),
    "solves": ("shifted.py", "solve"),
    "error estimates": ("krylov.py", "_compare"),
    "time mesh": ("amplitudes.py", "adapted"),
}

Stepper = Callable[[System, int], Array]
Run = tuple[float, float]  # seconds and error


class Contest:
    """One problem. Every run starts from the forms, and ends with u and u̇ at ten times."""

    def __init__(self, problem: WaveProblem) -> None:
        self.problem = problem
        self.system = System(self.problem)
        self._exact = self.frames(1e-10)  # the steppers, converging to it, confirm it

    def frames(self, tol: float) -> Array:
        sol = solve_wave(self.problem, tol=tol, progress=False)
        times = np.linspace(0, self.problem.T, FRAMES + 1)[1:]
        frames = [[sol(t).x.array, sol.derivative(t).x.array] for t in times]
        return np.array(frames)[..., self.system.free]

    def ours(self, tol: float = TARGET) -> Run:
        return self._run(lambda: self.frames(tol))

    def peer(self, stepper: Stepper, steps: int) -> Run:
        return self._run(lambda: stepper(System(self.problem), steps))

    def tuned(
        self, stepper: Stepper, order: int, steps: int, least: int = 0
    ) -> tuple[int, list[Run]]:
        """Return about the fewest steps that meet the target, and the runs, that one last."""
        runs = []
        while True:
            steps = FRAMES * -(-max(steps, least) // FRAMES)
            runs.append(self.peer(stepper, steps))
            if runs[-1][1] <= TARGET:
                return steps, runs
            wanted = steps * (runs[-1][1] / TARGET) ** (1 / order)
            steps = max(int(1.003 * wanted) if order == 2 else int(0.9 * wanted), steps + 1)

    def _run(self, job: Callable[[], Array]) -> Run:
        seconds, frames = measure.timed(job)
        return seconds, self._norm(frames - self._exact) / self._norm(self._exact)

    def _norm(self, frames: Array) -> float:
        """Return the energy norm, by the trapezoidal rule."""
        energies = [u @ (self.system.K @ u) + v @ (self.system.M @ v) for u, v in frames]
        return float(np.sqrt(sum(energies) - energies[-1] / 2))

    def report(self, name: str, steps: int, peer: Run, goal: float) -> None:
        seconds, error = self.ours()
        figures = (
            f"ours {seconds:.2f} s ({error:.1e}), {steps:,} steps {peer[0]:.2f} s ({peer[1]:.1e})"
        )
        met = peer[0] >= goal * seconds and error <= TARGET
        if not measure.report(name, figures, peer[0] / seconds, f"{goal:g}", met):
            measure.show_profile(measure.profile(lambda: self.frames(TARGET), PARTS))
