"""`solve_wave` beside leapfrog of fourth order, with a lumped mass on both sides."""

from benchmarks import steppers
from benchmarks.contest import Contest
from benchmarks.ricker import ricker_problem

CASES = {  # the problem, the accuracy, and how many times faster we aim to be
    "lumped Q2": ({"kind": "Q2"}, 1e-4, 1 / 1.5),
    "the same at 1e-8": ({"kind": "Q2"}, 1e-8, 3),
    "the same at 1e-4, with 3 cells 100 times smaller": ({"kind": "tiny"}, 1e-4, 10),
    "lumped hexahedra, 1e6 unknowns": ({"kind": "Q2", "dim": 3, "n": 51}, 1e-4, 0),
}


def main() -> None:
    for name, (arguments, target, goal) in CASES.items():
        contest = Contest(ricker_problem(**arguments), target, lumped=True)
        runs = contest.search(steppers.leapfrog, 4, contest.system.stable_steps())
        contest.report(f"against leapfrog: {name}", steppers.leapfrog, runs[-1], goal)
