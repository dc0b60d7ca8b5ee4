"""What `certify=True` costs. `trials` compares its bound with the true error."""

import time
import warnings
from functools import partial

from benchmarks import measure, tower_model
from benchmarks.ricker import ricker_problem
from tmu_fem import ModalDamping, PointSource, ResolutionWarning, WaveProblem, solve_wave

TARGET = 1.5
PARTS = {
    "Lanczos or Arnoldi steps": ("krylov/method.py", "_extend"),
    "estimates": ("krylov/method.py", "_compare"),
    "bounds": ("bound/method.py", "_certify"),
    "time mesh": ("wave/steps.py", "_adapt"),
}


def compare(
    case: str, problem: WaveProblem, tol: float | None, rounds: int, is_target: bool
) -> None:
    """Each solve has all its set-up. They take turns, and the best CPU time of each counts."""
    job = partial(solve_wave, problem, tol=tol, progress=False)
    seconds, figures = {False: float("inf"), True: float("inf")}, {}
    for certify in (False, True) * rounds:
        start = time.process_time()
        sol = job(certify=certify)
        seconds[certify] = min(seconds[certify], time.process_time() - start)
        figures[certify] = (
            f"{seconds[certify]:.2f} s ({sol.modes} modes, {sol.error / sol._scale:.1e})"
        )
    ratio, title = seconds[True] / seconds[False], f"{case}, tol={tol}: certified over plain"
    both, target = f"{figures[True]} and {figures[False]}", f"at most {TARGET}" * is_target
    if not measure.report(title, both, ratio, target, ratio <= TARGET) and is_target:
        measure.show_profile(measure.profile(partial(job, certify=True), PARTS))


def main() -> None:
    warnings.simplefilter("ignore", ResolutionWarning)  # both solve in the same space
    for tol in (1e-2, None):
        compare("the Ricker benchmark", ricker_problem(), tol, 3, is_target=True)
    sudden = ricker_problem(n=48)
    sudden.sources, sudden.damping = PointSource([0.3, 0.4], 1.0), ModalDamping(0.02)
    for case, problem, tol in (
        ("absorbing sides", ricker_problem(n=48, damping="absorbing"), 1e-3),
        ("8 sources", ricker_problem(n=48, shots=8), 1e-3),
        ("T = 20", ricker_problem(n=48, T=20.0), 1e-3),
        ("a sudden point load and modal damping", sudden, 1e-2),
    ):
        compare(f"on 48 x 48 cells with {case}", problem, tol, 2, is_target=False)
    try:
        problem = tower_model.tower().problem(tower_model.record())
    except (ImportError, OSError) as missing:
        print(f"the tower is skipped: it needs Gmsh ({missing})")
        return
    for tol in (1e-3, None):
        compare("the tower", problem, tol, 2, is_target=True)
