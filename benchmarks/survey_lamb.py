"""Lamb's problem, a blow on elastic ground: a PML against a box that is too large for echoes.

Both have the same cells and a lumped mass, which lets the box take our quickest method. The
reference is a box from which no echo can return in time. The peer is the smallest box that is
still right to `ACCURACY`, relative to each receiver's peak.
"""

import math
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import tmu_fem as tmu
from benchmarks import measure
from benchmarks.survey_model import Array

DENSITY, SHEAR_SPEED, SOIL = 2000.0, 200.0, 20.0  # kg/m³, m/s and m; pressure is twice as fast
GROUNDS = {"a half-space": 1.0, "layered ground": 2.0}  # the speeds below the soil, over its own
FREQUENCY, T = 5.0, 1.0  # the surface wave has then just passed the last receiver
RECEIVERS, TIMES = [(40.0, 0.0), (55.0, 0.0), (30.0, -30.0)], np.linspace(0, T, 201)
CELL, DEGREE = 10.0, 4
HALF_WIDTH, DEPTH = 6, 4  # in cells: the region of interest
LAYER, LAYER_CELLS = 25.0, 3  # the PML around it: its depth in m, and the cells across it
ACCURACY, TOL, REFERENCE_TOL, TARGET = 2e-3, 2e-3, 1e-5, 3.0
PARTS = {
    "assembly and checks": ("assembly.py", "__init__"),
    "factor": ("shifted_solver.py", "set_shift"),
    "solves": ("shifted_solver.py", "solve"),
    "the memories' forces": ("memory.py", "force"),
    "the memories' steps": ("memory.py", "advance"),
    "Laguerre's sketches": ("sketch.py", "local"),
    "Laguerre's compression": ("window_series.py", "compressed"),
    "modes": ("polynomial.py", "diagonalised"),
    "time mesh": ("amplitudes.py", "on"),
    "traces": ("solution.py", "at"),
}


def lumped(degree: int) -> ufl.Measure:
    return ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1})


def traces(contrast: float, half_width: int, depth: int, tol: float, pml: bool = False) -> Array:
    """Solve in a box whose sizes are in cells, and perhaps in a PML around it."""
    layer = LAYER_CELLS if pml else 0
    box = CELL * np.array([[-half_width, -depth], [half_width, 0]])
    corners = box + CELL * layer * np.array([[-1, -1], [1, 0]])
    counts, shape = [2 * (half_width + layer), depth + layer], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, counts, shape)
    if pml:
        x = domain.geometry.x[:, :2]
        inside = np.clip(x, *box)
        x[:] = inside + (x - inside) * LAYER / (CELL * layer)
    V = fem.functionspace(domain, ("Lagrange", DEGREE, (2,)))
    mu = fem.Function(fem.functionspace(domain, ("DG", 0)))
    mu.interpolate(lambda x: DENSITY * (SHEAR_SPEED * np.where(x[1] < -SOIL, contrast, 1)) ** 2)
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), lumped(DEGREE)
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    problem = tmu.WaveProblem(
        V,
        T=T,
        stiffness=2 * mu * (strains + ufl.div(u) * ufl.div(v)) * dx,
        mass=DENSITY * ufl.inner(u, v) * dx,
        damping=tmu.PML(box) if pml else None,
        sources=tmu.PointSource([0, 0], tmu.Ricker(FREQUENCY), direction=[0, -1e6]),
    )
    return tmu.solve_wave(problem, tol=tol, progress=False).at(RECEIVERS, TIMES)


def with_layer(contrast: float) -> Array:
    return traces(contrast, HALF_WIDTH, DEPTH, TOL, pml=True)


def error(found: Array, exact: Array) -> float:
    return float((np.abs(found - exact).max(axis=(1, 2)) / np.abs(exact).max(axis=(1, 2))).max())


def smallest_box(contrast: float, size: list[int], exact: Array) -> list[int]:
    """Shrink the box's half-width, and then its depth, by bisection."""
    for axis, too_small in enumerate((HALF_WIDTH, DEPTH)):
        while size[axis] - too_small > 1:
            trial = size.copy()
            trial[axis] = (size[axis] + too_small) // 2
            if error(traces(contrast, trial[0], trial[1], TOL), exact) <= ACCURACY:
                size = trial
            else:
                too_small = trial[axis]
    return size


def main() -> None:
    for ground, contrast in GROUNDS.items():
        reach = math.ceil(SHEAR_SPEED * contrast * T / CELL)  # half the path of the fastest wave
        size = [reach + HALF_WIDTH // 2, reach + DEPTH // 2]
        exact = traces(contrast, size[0], size[1], REFERENCE_TOL)
        half_width, depth = smallest_box(contrast, size, exact)
        jobs = partial(with_layer, contrast), partial(traces, contrast, half_width, depth, TOL)
        (ours, found), (theirs, boxed) = measure.in_turns(*jobs)
        figures = (
            f"with a PML {ours:.2f} s ({error(found, exact):.1e}), a box of {2 * half_width} × "
            f"{depth} cells {theirs:.2f} s ({error(boxed, exact):.1e})"
        )
        met = theirs >= TARGET * ours and error(found, exact) <= ACCURACY
        case = f"Lamb's problem in {ground}, against a box without echoes"
        if not measure.report(case, figures, theirs / ours, f"{TARGET:g}", met):
            measure.show_profile(measure.profile(jobs[0], PARTS))
