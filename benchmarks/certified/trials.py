"""python -m benchmarks.certified.trials [count [first seed]]: the bound against the true error."""

import sys
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.certified.draws import draw
from benchmarks.certified.reference import true_errors
from tmu_fem import AccuracyWarning, ResolutionWarning, solve_wave

NORMS = ("energy", "displacement")
TOLERANCES = (None, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
MEMORY = 2e7  # bytes, which keeps a rough problem quick: it then misses its tolerance
SHARP = 4


class Trial(NamedTuple):
    name: str
    bound: float
    error: float
    rounding: float  # of the reference
    converged: bool
    is_complete: bool  # the basis spans V, so that only the time mesh and round-off are left

    @property
    def holds(self) -> bool:
        return self.bound >= self.error - self.rounding


def trial(seed: int, size: float = 1.0) -> Trial:
    case, rng = draw(seed, size), np.random.default_rng(seed)
    k, tol = rng.integers(len(NORMS)), TOLERANCES[rng.integers(len(TOLERANCES))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        warnings.simplefilter("ignore", ResolutionWarning)
        sol = solve_wave(case.problem, tol=tol, norm=NORMS[k], certify=True, max_memory=MEMORY)
    if tol and sol.converged and sol.error > tol * sol.norm:
        raise AssertionError(f"seed {seed} is said to meet a tolerance that its bound does not")
    errors, roundings = true_errors(case, sol)
    unknowns = case.body.omega.size
    name = f"{seed}: {', '.join(case.labels)}; {NORMS[k]} to {tol}, {sol.modes} of {unknowns} modes"
    return Trial(name, sol.error, errors[k], roundings[k], sol.converged, sol.modes == unknowns)


def summarise(title: str, trials: list[Trial]) -> None:
    ratios = np.array([t.bound / t.error for t in trials])
    print(
        f"{title}: {len(trials)} draws, {sum(not t.holds for t in trials)} with the bound below "
        f"the error, {np.mean(ratios <= SHARP):.1%} within {SHARP}x, "
        f"median {np.median(ratios):.2f}, {sum(not t.converged for t in trials)} miss their tol"
    )
    unsure = [t for t in trials if t.holds and t.bound < t.error]
    for t in unsure:
        print(f"    below it by {(t.error - t.bound) / t.rounding:.2g} of its rounding: {t.name}")
    ratios = np.where([t in unsure for t in trials], np.nan, ratios)
    for word, k in (("least", np.nanargmin(ratios)), ("largest", np.nanargmax(ratios))):
        print(f"    {word} bound / error {ratios[k]:.7g}, at seed {trials[k].name}")


def main(count: int = 1000, first: int = 0) -> None:
    trials = []
    for seed in range(first, first + count):
        trials.append(last := trial(seed))
        if not last.holds or last.bound > SHARP * last.error:
            print(f"bound / error {last.bound / last.error:.7g} at seed {last.name}", flush=True)
        if len(trials) % 100 == 0:
            print(f"{len(trials)} of {count} draws", flush=True)
    summarise("all", trials)
    if partial := [t for t in trials if not t.is_complete]:
        summarise("with a basis that does not span V", partial)
    sys.exit(0 if all(t.holds for t in trials) else "the bound failed")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
