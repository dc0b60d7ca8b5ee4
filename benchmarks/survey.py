"""A survey of 20 shots against Devito, a shot with attenuation, and Lamb's problem with a PML.

Each side of the survey starts from the model's formulas, and ends with all gathers. Devito's time
includes its compile, and ours the mesh and the assembly. The error is `survey_model.error`.
"""

import json
import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import tmu_fem as tmu
from benchmarks import measure, survey_lamb
from benchmarks import survey_model as model
from benchmarks.survey_model import Array


class Settings(NamedTuple):
    columns: int  # of cells in the model
    rows: int
    grading: float  # the height of the lowest row, over that of the first
    degree: int
    tol: float
    cells: int  # in time


# By the error to be reached: the quickest that a search found, for either side.
OURS = {
    1e-2: Settings(columns=30, rows=10, grading=1.6, degree=7, tol=5e-2, cells=60),
    1e-3: Settings(columns=34, rows=13, grading=2.0, degree=8, tol=7e-3, cells=80),
}
LAYER = 0.05  # the depth of the PML's one cell, in km
DEVITO = {
    1e-2: {"h": 0.0125, "order": 8, "dt": 0.0028, "side": 0.8, "bottom": 1.1, "strength": 7},
    1e-3: {"h": 0.01, "order": 8, "dt": 0.0022, "side": 1.8, "bottom": 1.55, "strength": 2},
}
TARGETS = {1e-2: 3.0, 1e-3: 1.0}  # our time over Devito's, at most
Q, BAND, LOSSY_TARGET = 50.0, (2.0, 25.0), 1.5

HERE = Path(__file__).parent
DEVITO_PYTHON = Path(os.environ.get("DEVITO_PYTHON", HERE.parent / ".venv-devito/bin/python"))
PARTS = survey_lamb.PARTS


def problem(
    settings: Settings, *losses: Any, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> tmu.WaveProblem:
    """Return the model without sources. Its mass is lumped on Gauss–Lobatto points."""
    columns, rows, grading, degree = settings[:4]
    corners, counts = [[-1, 0], [columns + 1, rows + 1]], [columns + 2, rows + 1]
    domain = mesh.create_rectangle(comm, corners, counts, mesh.CellType.quadrilateral)
    extent, widths = (model.WIDTH, model.DEPTH), (np.ones(columns), np.linspace(1, grading, rows))
    for x, own, size in zip(domain.geometry.x.T, widths, extent, strict=False):
        edges = [-LAYER, 0, *(size * np.cumsum(own) / own.sum()), size + LAYER]
        x[:] = np.interp(x, np.arange(-1, own.size + 2), edges)

    V = fem.functionspace(domain, ("Lagrange", degree))
    x, z, _ = V.tabulate_dof_coordinates().T
    c, rho = fem.Function(V), fem.Function(V)
    c.x.array[:], rho.x.array[:] = model.speed(x, z), model.density(x, z)
    p, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), survey_lamb.lumped(degree)
    return tmu.WaveProblem(
        V,
        T=model.T,
        stiffness=ufl.inner(ufl.grad(p), ufl.grad(v)) / rho * dx,
        mass=p * v / (rho * c**2) * dx,
        damping=[tmu.PML([(0, 0), extent]), *losses],
        bcs=fem.dirichletbc(0.0, np.flatnonzero(z < 1e-9).astype(np.int32), V),
    )


def shots(settings: Settings, positions: Array, *losses: Any) -> Array:
    """Return the gathers, with shape (positions, RECEIVERS, TIMES)."""
    receivers = [(x, model.TOWED) for x in model.RECEIVERS]
    wavelet, gathers = tmu.Ricker(model.FREQUENCY, model.DELAY), []
    options = {"tol": settings.tol, "cells": settings.cells, "progress": False}
    with tmu.WaveSolver(problem(settings, *losses)) as solver:
        for x in positions:
            sol = solver.solve(sources=tmu.PointSource([x, model.TOWED], wavelet), **options)
            gathers.append(sol.at(receivers, model.TIMES))
    return np.array(gathers)


def by_devito(settings: dict[str, float]) -> tuple[float, float]:
    """Return the seconds and the error. Devito's cache of compiled code starts empty."""
    command = [str(DEVITO_PYTHON), str(HERE / "survey_devito.py"), json.dumps(settings)]
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"TMPDIR": cache, "DEVITO_LOGGING": "WARNING"}
        run = subprocess.run(command, env=variables, stdout=subprocess.PIPE, check=True)
    figures = json.loads(run.stdout.splitlines()[-1])
    return figures["seconds"], figures["error"]


def against_devito(level: float) -> None:
    settings, target = OURS[level], TARGETS[level]
    shots(settings, model.SHOTS[:1])  # loads the compiled forms
    ours, gathers = measure.once(partial(shots, settings, model.SHOTS))
    error, (theirs, their_error) = model.error(gathers[model.CHECKED]), by_devito(DEVITO[level])
    case = f"{model.SHOTS.size} shots with a density, to {level:.1%}, over Devito's time"
    figures = f"ours {ours:.1f} s ({error:.3%}), Devito {theirs:.1f} s ({their_error:.3%})"
    met = ours <= target * theirs and error <= level
    if not measure.report(case, figures, ours / theirs, f"at most {target:g}", met):
        measure.show_profile(measure.profile(partial(shots, settings, model.SHOTS), PARTS))


def with_attenuation() -> None:
    shot: Callable[..., Array] = partial(shots, OURS[1e-2], model.SHOTS[6:7])
    lossy = partial(shot, tmu.Attenuation(Q, BAND))
    (plain, loud), (seconds, quiet) = measure.in_turns(shot, lossy)
    left = np.linalg.norm(quiet[0, -1]) / np.linalg.norm(loud[0, -1])
    figures = f"Q = {Q:g}: {seconds:.2f} s, without {plain:.2f} s; the last trace keeps {left:.0%}"
    case, ratio = "a shot with attenuation, over one without", seconds / plain
    if not measure.report(case, figures, ratio, f"at most {LOSSY_TARGET}", ratio <= LOSSY_TARGET):
        measure.show_profile(measure.profile(lossy, PARTS))


def main() -> None:
    warnings.simplefilter("ignore", tmu.ResolutionWarning)  # the whole error is measured
    if DEVITO_PYTHON.exists():
        for level in TARGETS:
            against_devito(level)
    else:
        print(f"Devito's rows are skipped: there is no {DEVITO_PYTHON}")
    with_attenuation()
    survey_lamb.main()
