"""The bound against the true error: python -m benchmarks.certified.trials [--help]."""

import argparse
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from benchmarks.certified.draws import draw
from benchmarks.certified.reference import true_errors
from tmu_fem import AccuracyWarning, ResolutionWarning, solve_wave

NORMS = ("energy", "displacement")
TOLERANCES = (None, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
MEMORY = 2e7  # bytes, which keeps a rough problem quick: it then misses its tolerance
FINE_MESH = {"cells": 120, "degree": 14}  # whose error hides little of the basis's
SOLVERS = (None, {"pc_type": "gamg"})
SHARP = 4
ROUND_OFF = 1e-6  # of the norm: a smaller bound is often mostly its allowance for round-off


class Trial(NamedTuple):
    name: str
    bound: float
    error: float
    converged: bool
    is_complete: bool  # the basis spans V, so that only the time mesh and round-off are left
    of_mesh: float  # the time mesh's part of the bound, which is exact
    norm: float

    @property
    def holds(self) -> bool:
        return self.bound >= self.error


def trial(seed: int, size: float = 1.0, fine: bool = False) -> Trial:
    """If `fine`, give a fine time mesh, and solve half of the draws by conjugate gradients."""
    case, rng = draw(seed, size), np.random.default_rng(seed)
    k, tol = rng.integers(len(NORMS)), TOLERANCES[rng.integers(len(TOLERANCES))]
    options: dict[str, Any] = {"tol": tol, "norm": NORMS[k], "max_memory": MEMORY}
    if fine:
        options |= FINE_MESH | {"petsc_options": SOLVERS[rng.integers(len(SOLVERS))]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        warnings.simplefilter("ignore", ResolutionWarning)
        sol = solve_wave(case.problem, certify=True, **options)
    if tol and sol.converged and not fine and sol.error > tol * sol.norm:
        raise AssertionError(f"seed {seed} is said to meet a tolerance that its bound does not")
    unknowns = case.body.omega.size
    name = f"{seed}: {', '.join(case.labels)}; {NORMS[k]} to {tol}, {sol.modes} of {unknowns} modes"
    facts = sol.converged, sol.modes == unknowns, sol.error_parts.time, sol.norm
    return Trial(name, sol.error, true_errors(case, sol)[k], *facts)


def summarise(title: str, trials: list[Trial]) -> None:
    if not trials:
        return
    ratios = np.array([t.bound / t.error for t in trials])
    print(
        f"{title}: {len(trials)} draws, {sum(not t.holds for t in trials)} with the bound below "
        f"the error, {np.mean(ratios <= SHARP):.1%} within {SHARP}x, "
        f"median {np.median(ratios):.2f}, {sum(not t.converged for t in trials)} miss their tol"
    )
    for word, k in (("least", ratios.argmin()), ("largest", ratios.argmax())):
        print(f"    {word} bound / error {ratios[k]:.10g}, at seed {trials[k].name}")


def report(trials: list[Trial]) -> None:
    summarise("all", trials)
    partial = [t for t in trials if not t.is_complete]
    summarise("with a basis that does not span V", partial)
    led = [t for t in partial if t.bound > max(2 * t.of_mesh, ROUND_OFF * t.norm)]
    summarise("and whose part is the larger, and above round-off", led)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="of the draws")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--fine", action="store_true", help="give a fine time mesh")
    arguments, trials = parser.parse_args(), []
    for seed in range(arguments.first, arguments.first + arguments.count):
        trials.append(last := trial(seed, fine=arguments.fine))
        if not last.holds or last.bound > SHARP * last.error:
            print(f"bound / error {last.bound / last.error:.7g} at seed {last.name}", flush=True)
        if len(trials) % 100 == 0:
            print(f"{len(trials)} of {arguments.count} draws", flush=True)
    report(trials)
    sys.exit(0 if all(t.holds for t in trials) else "the bound failed")


if __name__ == "__main__":
    main()
