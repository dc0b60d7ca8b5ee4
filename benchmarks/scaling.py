"""How the time and the memory of `solve_wave` grow, each case in a process of its own."""

import sys

from benchmarks import measure
from benchmarks.ricker import ricker_problem
from tmu_fem import solve_wave

CASES = {  # cells across, T, sources, ranks
    "the Ricker benchmark": (96, 2, 1, 1),
    "10 times the unknowns": (303, 2, 1, 1),
    "1e6 unknowns": (501, 2, 1, 1),
    "10 times T": (96, 20, 1, 1),
    "10 sources": (96, 2, 10, 1),
    "2 ranks": (96, 2, 1, 2),
    "10 times the unknowns, 2 ranks": (303, 2, 1, 2),
}


def main() -> None:
    first = None
    for name, (*arguments, ranks) in CASES.items():
        run = measure.in_new_process(__name__, *arguments, ranks=ranks)
        first = first or run
        growth = run["memory"] / first["memory"]
        figures = (
            f"{run['seconds']:.2f} s, {run['memory']:.2f} GB ({growth:.1f}x), "
            f"{run['modes']} modes, {run['cells']} time cells"
        )
        measure.report(name, figures, run["seconds"] / first["seconds"])


if __name__ == "__main__":
    n, T, shots = map(int, sys.argv[1:])
    solve_wave(ricker_problem(n=4), tol=0.1)
    problem = ricker_problem(n=n, T=T, shots=shots)

    def job() -> tuple[int, int]:
        sol = solve_wave(problem, tol=1e-4, progress=False)
        return sol.modes, sol.nodes.size - 1

    seconds, (modes, cells) = measure.timed(job)
    measure.answer(seconds=seconds, modes=modes, cells=cells)
