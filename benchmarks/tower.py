"""The tower under an earthquake against modal superposition, many records, and a spectrum.

The error is that of the top's displacement or of its velocity, whichever is worse, at all samples
and relative to the motion's peak. The reference is a superposition of `REFERENCE_MODES`, and a
peer has at most half as many.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks import measure, tower_model
from benchmarks.tower_model import HEIGHT, RATIO, STEP, Modes, Tower, record
from tmu_fem import ResolutionWarning, WaveSolution, WaveSolver, response_spectrum, solve_wave
from tmu_fem.runtime.checks import Array

TOP = np.array([0.0, 0.0, HEIGHT])
USUAL_MODES, REFERENCE_MODES = 20, 80
RECORDS, RECORDS_BY_DEFAULT = 20, 4  # with default options the others' time is extrapolated
PERIODS = np.geomspace(0.01, 20, 111)
PARTS = {
    "assembly": ("problem/assembly.py", "__init__"),
    "factor": ("shifted_solver.py", "set_shift"),
    "static start": ("equilibrium.py", "_iterate"),
    "Lanczos steps": ("krylov/method.py", "_extend"),
    "oscillators of the stages": ("evolution/interface.py", "state"),
    "forecast of the time mesh": ("time_mesh.py", "plan"),
    "refining it": ("amplitudes.py", "lower_bound"),
    "projection": ("amplitudes.py", "true_error"),
    "traces": ("benchmarks/tower.py", "traces"),
}


def traces(solution: WaveSolution, times: Array) -> Array:
    """Return the top's displacement and velocity, with shape (2, 3, times)."""
    return np.array([solution.at([TOP], times, derivative=d)[0].T for d in (False, True)])


def error(found: Array, exact: Array) -> float:
    peaks = np.abs(exact - exact[..., :1]).max(axis=(1, 2))
    return float((np.abs(found - exact).max(axis=(1, 2)) / peaks).max())


def best_of_two(job: Callable[[], Any]) -> tuple[float, Any]:
    return min((measure.once(job) for _ in range(2)), key=lambda run: run[0])


def one_record(model: Tower) -> None:
    ground, reference = record(), Modes(model, REFERENCE_MODES)

    def superposed(modes: Modes, count: int | None = None) -> Array:
        shapes, amplitudes = modes.factors(ground, count)
        return tower_model.at_point(model.V, shapes, TOP) @ amplitudes

    def ours(tol: float | None) -> Array:
        return traces(solve_wave(model.problem(ground), tol=tol, progress=False), ground.times)

    @cache
    def peer(count: int) -> tuple[float, float]:
        seconds, found = best_of_two(lambda: superposed(Modes(model, count)))
        return seconds, error(found, exact)

    exact, most = superposed(reference), REFERENCE_MODES // 2
    errors = {n: error(superposed(reference, n), exact) for n in range(1, most)}
    for case, tol, target in (("to 1e-3", 1e-3, 1.0), ("with defaults", None, 0.5)):
        seconds, found = best_of_two(partial(ours, tol))
        reached, met = error(found, exact), True
        fewest = next((n for n, e in errors.items() if e <= reached), most)
        for name, count in (("the usual modes", USUAL_MODES), ("the fewest as accurate", fewest)):
            theirs, their_error = peer(count)
            figures = (
                f"ours {seconds:.2f} s ({reached:.1e}), "
                f"{count} modes and a static rest {theirs:.2f} s ({their_error:.1e})"
            )
            title, ratio = f"the tower {case}, against {name}", theirs / seconds
            met &= measure.report(title, figures, ratio, f"{target:g}", ratio >= target)
        if not met:
            measure.show_profile(measure.profile(partial(ours, tol), PARTS))


def many_records(model: Tower, case: str, tol: float | None, count: int) -> None:
    """The ratio is the time of all records over that of the first."""
    grounds = [record(seed) for seed in range(count + 1)]
    with WaveSolver(model.problem(grounds[0])) as solver:

        def solve(k: int) -> Array:
            solution = solver.solve(sources=model.sources(grounds[k]), tol=tol, progress=False)
            return traces(solution, grounds[k].times)

        first, *later = (measure.once(partial(solve, k))[0] for k in range(count))
        ratio = 1 + (RECORDS - 1) * float(np.mean(later)) / first
        figures = f"the first {first:.2f} s, the mean of {count - 1} more {np.mean(later):.2f} s"
        title = f"{RECORDS} records {case}, over the first solve"
        if not measure.report(title, figures, ratio, "at most 5", ratio <= 5):
            measure.show_profile(measure.profile(partial(solve, count), PARTS))


def spectrum() -> None:
    """The peers take peaks at the samples alone, so only periods of 10 steps are compared."""
    ground, long = record(), PERIODS >= 10 * STEP

    def ours() -> Array:
        return response_spectrum(ground, PERIODS, RATIO).sd

    def by_lfilter() -> Array:
        motions = (tower_model.oscillator(omega, ground) for omega in 2 * np.pi / PERIODS)
        return np.array([np.abs(u).max() for u, _ in motions])

    peers = [("lfilter", by_lfilter, "")]
    if find_spec("eqsig"):
        from eqsig.sdof import pseudo_response_spectra as by_eqsig

        peers.append(("eqsig", lambda: by_eqsig(ground.values, STEP, PERIODS, RATIO)[0], "1"))
    else:
        print("eqsig is not installed, so lfilter is the only peer")
    (seconds, sd), *runs = measure.in_turns(ours, *(job for _, job, _ in peers), rounds=1)
    for (name, _, target), (theirs, their_sd) in zip(peers, runs, strict=True):
        gap = np.abs(their_sd / sd - 1)[long].max()
        figures = f"ours {seconds:.3f} s, {name} {theirs:.3f} s; they differ by {gap:.0e}"
        title, met = f"a spectrum of {PERIODS.size} periods, against {name}", seconds <= theirs
        if not measure.report(title, figures, theirs / seconds, target, met) and target:
            parts = {"recursion": ("repeats.py", "__init__"), "loads": ("mixture.py", "on")}
            measure.show_profile(measure.profile(ours, parts))


def main(cell_size: float = tower_model.CELL_SIZE) -> None:
    warnings.simplefilter("ignore", ResolutionWarning)  # both sides solve in the same space
    spectrum()
    try:
        import slepc4py  # noqa: F401

        model = tower_model.tower(cell_size)
    except (ImportError, OSError) as missing:
        print(f"the tower is skipped: it needs Gmsh and slepc4py ({missing})")
        return
    print(f"the tower has {3 * model.V.dofmap.index_map.size_global:,} unknowns", flush=True)
    one_record(model)
    many_records(model, "to 1e-3", 1e-3, RECORDS)
    many_records(model, "with defaults", None, RECORDS_BY_DEFAULT)
