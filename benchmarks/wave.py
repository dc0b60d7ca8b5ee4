"""`solve_wave` beside time steppers, on the Ricker benchmark."""

import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import steppers
from benchmarks.contest import TARGET, Contest, Run
from benchmarks.ricker import ricker_problem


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

    contest = Contest(ricker_problem(damping="absorbing"))
    runs = contest.search(steppers.newmark, 2, 1300)
    contest.report("with absorbing sides, against Newmark", steppers.newmark, runs[-1], 15)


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
