"""A damped steel cantilever at 1,000 frequencies: one sweep, against a factor for each."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import splu

from benchmarks import measure
from benchmarks.steppers import System
from benchmarks.structure import TIP, cantilever
from tmu_fem import Rayleigh, solve_harmonic
from tmu_fem.runtime.checks import Array

FREQUENCIES, ALPHA, BETA = np.linspace(1, 5000, 1000), 5.0, 1e-6
TIMED = [8, 300, 650, 999]  # all factors cost the same, and all of them would take minutes
TARGET, ACCURACY = 200, 1e-6
PARTS = {
    "assembly": ("model.py", "operators"),
    "the factor": ("shifted_solver.py", "set_shift"),
    "solves": ("shifted_solver.py", "solve"),
    "products with K": ("matrices.py", "force"),
    "the reduced model": ("reduced.py", "solve"),
}


def direct(system: System, frequency: float) -> Array:
    """Solve with SuperLU in its symmetric mode, without the pivots that would slow it down."""
    p = 2j * np.pi * frequency
    Z = (1 + BETA * p) * system.K + p * (p + ALPHA) * system.M
    options = {"SymmetricMode": True}
    factor = splu(Z.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return factor.solve(system.b + 0j)


def main() -> None:
    problem = cantilever()
    problem.damping = [Rayleigh(ALPHA, BETA)]
    system = System(problem)
    node = np.linalg.norm(problem.V.tabulate_dof_coordinates() - TIP, axis=1).argmin()
    tip = np.searchsorted(system.free, 3 * node + 2)

    def sweep() -> tuple[Array, float]:
        sol = solve_harmonic(problem, FREQUENCIES, progress=False)
        return sol.at([TIP])[0, :, 2], sol.error

    ours, (values, estimate) = measure.timed(sweep)
    runs = [measure.once(partial(direct, system, f)) for f in FREQUENCIES[TIMED].tolist()]
    theirs = FREQUENCIES.size * min(seconds for seconds, _ in runs)
    error = np.abs(values[TIMED] / [u[tip] for _, u in runs] - 1).max()
    figures = (
        f"ours {ours:.2f} s ({error:.1e} at the tip, at {len(TIMED)} frequencies; estimate "
        f"{estimate:.1e}), complex factors {theirs:.0f} s, extrapolated from the quickest of "
        f"{len(TIMED)}"
    )
    met = theirs >= TARGET * ours and error <= ACCURACY
    case = "1,000 frequencies on the cantilever, against a factor for each"
    if not measure.report(case, figures, theirs / ours, str(TARGET), met):
        measure.show_profile(measure.profile(sweep, PARTS))
