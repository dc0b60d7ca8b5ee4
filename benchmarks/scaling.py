"""How the time and the memory of `solve_wave` grow from the Ricker benchmark's."""

from math import inf
from typing import Any

from benchmarks import alone, measure

CASES: dict[str, tuple[dict[str, Any], int, float]] = {  # the problem, ranks, the most time
    "5% Rayleigh damping": ({"damping": "Rayleigh"}, 1, 1.5),
    "10 sources with different signals": ({"shots": 10}, 1, 2.5),
    "100 such sources": ({"shots": 100}, 1, 4),
    "the source moving, as a callable f(x, t)": ({"moving": True}, 1, 5),
    "10 times T": ({"T": 20}, 1, 10),
    "50 times T": ({"T": 100}, 1, 55),
    "10 times the unknowns": ({"n": 303}, 1, 0),
    "2 ranks": ({}, 2, 0),
}


def main() -> None:
    first = alone.run({}, check=True)
    measure.report("the Ricker benchmark", str(first), 1)
    for name, (problem, ranks, goal) in CASES.items():
        run = alone.run(problem, ranks, check=True, slow=goal * first.seconds or inf)
        ratio, target = run.seconds / first.seconds, f"at most {goal}" if goal else ""
        measure.report(name, str(run), ratio, target, ratio <= goal)
        measure.show_profile(run.profile)
