"""`solve_wave` beside time steppers, on the Ricker benchmark."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import measure, steppers
from benchmarks.ricker import ricker_problem
from benchmarks.steppers import FRAMES, System
from tmu_fem import solve_wave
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

    def __init__(self, kind: str) -> None:
        self.problem = ricker_problem(kind)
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


def main() -> None:
    contest, curves = Contest("P2"), {}
    curves["tmu_fem"] = [contest.ours(tol) for tol in (1e-1, 1e-2, 1e-4, 1e-6, 1e-8)]
    steps, runs = contest.tuned(steppers.newmark, 2, 1300)
    curves["Newmark"] = [contest.peer(steppers.newmark, 400), *runs]
    contest.report("against Newmark", steps, runs[-1], 20)

    results = []
    for stages, first in ((2, 150), (3, 60), (4, 30)):
        stepper = functools.partial(steppers.gauss_legendre, stages=stages)
        steps, runs = contest.tuned(stepper, 2 * stages, first)
        curves[f"Gauss–Legendre, {stages} stages"] = [*runs, contest.peer(stepper, 2 * steps)]
        results.append((runs[-1], steps, stages))
    best, steps, stages = min(results)
    contest.report(f"against Gauss-Legendre, {stages} stages being the best", steps, best, 1)
    _draw(curves)

    for kind, name, goal in (("Q2", "", 1), ("tiny", ", with 3 cells 100 times smaller", 20)):
        contest = Contest(kind)
        steps, runs = contest.tuned(steppers.leapfrog, 2, 2000, contest.system.stable_steps())
        contest.report(f"against leapfrog on lumped Q2{name}", steps, runs[-1], goal)


def _draw(curves: dict[str, list[Run]]) -> None:
    figure = Figure(figsize=(8.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for (name, runs), marker in zip(curves.items(), "os^vD", strict=True):
        best = [r for r in runs if not any(q[0] < r[0] and q[1] < r[1] for q in runs)]
        axes.loglog(*np.transpose(sorted(best)), marker=marker, label=name)
    axes.axhline(TARGET, color="0.5", ls=":")
    axes.set(xlabel="seconds, set-up included", ylabel="relative error in the energy norm")
    figure.legend(loc="outside right upper")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/work_precision.png", dpi=110)
    print("wrote output/work_precision.png")
