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
    steps = contest.steps(steppers.newmark, 2, 1300)
    run = contest.report("against Newmark", steppers.newmark, steps, 40, rounds=1)
    curves["Newmark"] = [*(contest.peer(steppers.newmark, n) for n in (400, 1300)), run]

    results = []
    for stages, first in ((2, 150), (3, 60), (4, 30)):
        stepper = functools.partial(steppers.gauss_legendre, stages=stages)
        steps = contest.steps(stepper, 2 * stages, first)
        runs = [contest.peer(stepper, n) for n in (first, steps, 2 * steps)]
        curves[f"Gauss–Legendre, {stages} stages"] = runs
        results.append((runs[1], stages, steps, stepper))
    _, stages, steps, stepper = min(results)
    contest.report(f"against Gauss-Legendre, {stages} stages being the best", stepper, steps, 2)
    _draw(curves)

    contest = Contest(ricker_problem(damping="absorbing"))
    steps = contest.steps(steppers.newmark, 2, 1300)
    contest.report("with absorbing sides, against Newmark", steppers.newmark, steps, 15, rounds=1)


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
