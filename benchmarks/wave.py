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
