"""The tower's envelope of von Mises' stress, against the modes' stresses time by time.

Both sides start from their finished solution, and work at the cells' midpoints.
"""

import warnings

import numpy as np
import ufl
from dolfinx import fem

from benchmarks import measure, tower_model
from benchmarks.tower_model import Modes, record, stress
from tmu_fem import ResolutionWarning, solve_wave
from tmu_fem.runtime.checks import Array

MODES = 20
CELLS_AT_ONCE = 4  # so that their histories stay in the cache
DEVIATORS = np.array(  # five orthonormal ones, on which the peer works in place of nine entries
    [
        np.diag([1, -1, 0]) / np.sqrt(2),
        np.diag([1, 1, -2]) / np.sqrt(6),
        *((1 - np.eye(3)) * np.outer(pair, pair) / np.sqrt(2) for pair in 1 - np.eye(3)),
    ]
).reshape(5, 9)


def mises(u: fem.Function) -> ufl.core.expr.Expr:
    return np.sqrt(1.5) * ufl.dev(stress(u))


def time_by_time(V: fem.FunctionSpace, shapes: Array, amplitudes: Array) -> Array:
    field, cells = fem.Function(V), np.arange(len(V.dofmap.list), dtype=np.int32)
    expression, stresses = fem.Expression(mises(field), np.full((1, 3), 0.25)), []
    for shape in shapes:
        field.x.array[:] = shape
        stresses.append(expression.eval(V.mesh, cells).reshape(-1, 9) @ DEVIATORS.T)
    table, peaks = np.stack(stresses, axis=2), []
    for start in range(0, cells.size, CELLS_AT_ONCE):
        rows = table[start : start + CELLS_AT_ONCE].reshape(-1, len(shapes))
        histories = (rows @ amplitudes).reshape(-1, 5, amplitudes.shape[1])
        peaks.append(np.einsum("cst,cst->ct", histories, histories).max(axis=1))
    return np.sqrt(np.concatenate(peaks))


def main() -> None:
    warnings.simplefilter("ignore", ResolutionWarning)  # both sides solve in the same space
    ground = record()
    try:
        model = tower_model.tower()
        shapes, (amplitudes, _) = Modes(model, MODES).factors(ground)
    except (ImportError, OSError) as missing:
        print(f"the envelope is skipped: it needs Gmsh and slepc4py ({missing})")
        return
    theirs, peaks = measure.timed(lambda: time_by_time(model.V, shapes, amplitudes))
    for case, tol in (("to 1e-3", 1e-3), ("with defaults", None)):
        sol = solve_wave(model.problem(ground), tol=tol, progress=False)
        ours, found = measure.timed(lambda sol=sol: sol.envelope(mises, degree=0))
        gap = np.abs(found.x.array[found.function_space.dofmap.list[:, 0]] - peaks).max()
        figures = (
            f"ours {ours:.2f} s, {MODES} modes' stresses {theirs:.2f} s; "
            f"they differ by {gap / peaks.max():.0e} of the peak"
        )
        title = f"the envelope of the tower {case}"
        measure.report(title, figures, theirs / ours, "2", theirs >= 2 * ours)
