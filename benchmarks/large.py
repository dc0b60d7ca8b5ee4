"""Large problems with default options: against the user's own solvers, and on two ranks."""

from typing import Any

from benchmarks import alone, measure

SOLID = {"dim": 3, "n": 28}  # 185,193 unknowns, with those on the sides
LUMPED = {"kind": "Q2", "n": 500}  # 1,002,001
CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-5}  # which solve_wave tightens
SOLVERS = {
    "CG with Jacobi": CG | {"pc_type": "jacobi"},
    "CG with incomplete Cholesky": CG | {"pc_type": "icc"},
}
MOST_MEMORY, SPEED_UP = 0.8, 1.5


def main() -> None:
    peers = {name: alone.run(SOLID, petsc_options=options) for name, options in SOLVERS.items()}
    best = min(run.seconds for run in peers.values())
    ours = alone.run(SOLID, slow=best)
    figures = "\n    ".join(f"{name}: {run}" for name, run in {"default": ours, **peers}.items())
    ratio, target = best / ours.seconds, f"1, in under {MOST_MEMORY} GB"
    met = ratio >= 1 and ours.memory < MOST_MEMORY
    measure.report("3D, against the best petsc_options", figures, ratio, target, met)
    measure.show_profile(ours.profile)

    _report_two_ranks("that", SOLID, ours)
    _report_two_ranks("lumped Q2 with 1e6 unknowns", LUMPED, alone.run(LUMPED))


def _report_two_ranks(name: str, problem: dict[str, Any], one: alone.Run) -> None:
    two = alone.run(problem, ranks=2, slow=one.seconds / SPEED_UP)
    figures, ratio = f"1 rank: {one}\n    2 ranks: {two}", one.seconds / two.seconds
    measure.report(f"{name} on 2 ranks", figures, ratio, str(SPEED_UP), ratio >= SPEED_UP)
    measure.show_profile(two.profile)
