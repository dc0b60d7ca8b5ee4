"""One variation of the Ricker benchmark in a process of its own, whose peak memory is then its own.

python -m benchmarks.alone '{"problem": {"shots": 10}}'
"""

import json
import sys
import warnings
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from benchmarks import measure
from benchmarks.contest import PARTS, TARGET
from benchmarks.ricker import ricker_problem
from benchmarks.steppers import FRAMES
from tmu_fem import ResolutionWarning, WaveProblem, WaveSolution, solve_wave

FINER = 30  # than the target: the solution that a run is checked against


class Run(NamedTuple):
    seconds: float
    memory: float  # GB, over all ranks
    modes: int
    error: float
    profile: dict[str, float]

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.memory:.2f} GB, {self.modes:,} modes, {self.error:.0e}"


def run(problem: dict[str, Any], ranks: int = 1, **arguments: Any) -> Run:
    """Solve `ricker_problem(**problem)` in a new process. The `arguments` are those of `_run`."""
    case = json.dumps({"problem": problem, **arguments})
    return Run(**measure.in_new_process(__name__, case, ranks=ranks))


def _run(
    problem: dict[str, Any],
    petsc_options: dict[str, Any] | None = None,
    check: bool = False,
    slow: float = np.inf,
) -> Run:
    """With `check` the error is measured, and otherwise it is the solver's estimate.

    A solve that takes more than `slow` seconds is profiled.
    """
    small = ricker_problem(**problem | {"n": 24 // problem.get("dim", 2), "T": 0.3})
    with warnings.catch_warnings(action="ignore"):
        solve_wave(small, tol=0.1, progress=False)  # loads the compiled forms
    warnings.simplefilter("ignore", ResolutionWarning)  # the error here is that in V
    wave = ricker_problem(**problem)

    def solve(tol: float = TARGET) -> WaveSolution:
        last.clear()  # so that the peak memory is that of one solution
        last.append(solve_wave(wave, tol=tol, petsc_options=petsc_options, progress=False))
        return last[0]

    last: list[WaveSolution] = []
    seconds, modes = measure.timed(lambda: solve().modes)
    memory, sol = measure.peak_memory(), last[0]
    error = _distance(wave, sol, solve(TARGET / FINER)) if check else sol.error / sol.norm
    parts = measure.profile(solve, PARTS) if seconds > slow else {}
    return Run(seconds, memory, modes, error, parts)


def _distance(wave: WaveProblem, sol: WaveSolution, exact: WaveSolution) -> float:
    """Return the relative distance in the energy norm, at the frames."""
    u, v = fem.Function(wave.V), fem.Function(wave.V)
    energy, squares = fem.form((ufl.grad(u) ** 2 + v**2) * ufl.dx), np.zeros(2)
    for t in np.linspace(0, wave.T, FRAMES + 1)[1:]:
        exact_u, exact_v = exact(t).x.array, exact.derivative(t).x.array
        u.x.array[:], v.x.array[:] = sol(t).x.array - exact_u, sol.derivative(t).x.array - exact_v
        squares[0] += fem.assemble_scalar(energy)
        u.x.array[:], v.x.array[:] = exact_u, exact_v
        squares[1] += fem.assemble_scalar(energy)
    error, norm = np.sqrt(MPI.COMM_WORLD.allreduce(squares))
    return float(error / norm)


if __name__ == "__main__":
    measure.answer(**_run(**json.loads(sys.argv[1]))._asdict())
