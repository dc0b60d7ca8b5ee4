"""`solve_wave` beside time steppers, on the Ricker benchmark."""

import functools
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import measure, steppers
from benchmarks.contest import TARGET, Contest, Run
from benchmarks.ricker import PULSE, bump, ricker_problem
from tmu_fem import Source, WaveSolver


def main() -> None:
    contest, curves = Contest(ricker_problem()), {}
    curves["tmu_fem"] = [contest.ours(tol) for tol in (1e-1, 1e-2, 1e-4, 1e-6)]
    runs = contest.search(steppers.newmark, 2, 1300)
    contest.report("against Newmark", steppers.newmark, runs[-1], 40)
    curves["Newmark"] = [contest.peer(steppers.newmark, 400), *runs]

    results = []
    for stages, first in ((2, 150), (3, 60), (4, 30)):
        stepper = functools.partial(steppers.gauss_legendre, stages=stages)
        runs = contest.search(stepper, 2 * stages, first)
        finer = contest.peer(stepper, 2 * int(runs[-1].setting))
        curves[f"Gauss–Legendre, {stages} stages"] = [*runs, finer]
        results.append((runs[-1], stages, stepper))
    run, stages, stepper = min(results)
    contest.report(f"against Gauss-Legendre, {stages} stages being the best", stepper, run, 2)
    _draw(curves)

    _later_shot()

    contest = Contest(ricker_problem(damping="absorbing"))
    runs = contest.search(steppers.newmark, 2, 1300)
    contest.report("with absorbing sides, against Newmark", steppers.newmark, runs[-1], 15)


def _later_shot() -> None:
    """The later shot is at another place, so it shares no basis with the first."""
    problem = ricker_problem()
    other = Source(bump(problem.V.mesh, (0.6, 0.35)), PULSE)

    def two_shots() -> tuple[float, float]:
        start = time.perf_counter()
        with WaveSolver(problem) as solver:
            solver.solve(tol=TARGET)
            first = time.perf_counter() - start
            return first, measure.once(lambda: solver.solve(sources=other, tol=TARGET))[0]

    first, later = np.min([two_shots() for _ in range(5)], axis=0)
    figures = f"the first {first:.2f} s, a later one {later:.2f} s"
    measure.report("shots with a WaveSolver", figures, later / first, "0.7", later <= 0.7 * first)


def _draw(curves: dict[str, list[Run]]) -> None:
    figure = Figure(figsize=(8.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for (name, runs), marker in zip(curves.items(), "os^vD", strict=True):
        best = [
            r for r in runs if not any(q.seconds < r.seconds and q.error < r.error for q in runs)
        ]
        seconds, errors, _ = np.transpose(sorted(best))
        axes.loglog(seconds, errors, marker=marker, label=name)
    axes.axhline(TARGET, color="0.5", ls=":")
    axes.set(xlabel="seconds, set-up included", ylabel="relative error in the energy norm")
    figure.legend(loc="outside right upper")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/work_precision.png", dpi=110)
    print("wrote output/work_precision.png")
