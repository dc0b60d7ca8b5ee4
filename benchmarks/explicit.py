"""`solve_wave` beside leapfrog, with a lumped mass."""

from benchmarks import steppers
from benchmarks.contest import Contest
from benchmarks.ricker import ricker_problem


def main() -> None:
    for kind, name, goal in (("Q2", "", 1), ("tiny", ", with 3 cells 100 times smaller", 20)):
        contest = Contest(ricker_problem(kind))
        steps, runs = contest.tuned(steppers.leapfrog, 2, 2000, contest.system.stable_steps())
        contest.report(f"against leapfrog on lumped Q2{name}", steps, runs[-1], goal)
