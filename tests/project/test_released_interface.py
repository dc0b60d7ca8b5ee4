"""The interface of the releases 076d47f and fd659a9. It may grow, but nothing here may change."""

import inspect
import shlex
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import tmu_fem
from tmu_fem.cli import main
from tmu_fem.cli.arguments import parse

# Each lambda only spells a signature: names, kinds, order and defaults.
CALLS = {
    "solve_ode": (
        lambda f, *, mu, T=None, t0=0.0, cells=None, nodes=None, tol=None, degree=1, u0=0.0,
        v0=0.0, comm=MPI.COMM_WORLD, petsc_options=None, max_cells=2_000_000: ...
    ),
    "bilinear_form": lambda V, mu: ...,
    "linear_form": lambda V, f, mu, *, u0=0.0, v0=0.0: ...,
    "transform": lambda w, mu: ...,
    "Piecewise": lambda f, breaks: ...,
    "Impulse": lambda time, weight=1.0: ...,
    "WeakDerivative": lambda g: ...,
    "Samples": lambda times, values: ...,
    "Ricker": lambda frequency, delay=None: ...,
    "read_samples": lambda path, *, columns=None, delimiter=None, decimal=None, encoding=None: ...,
    "WaveProblem": (
        lambda V, *, T, c=1.0, stiffness=None, mass=None, bcs=(), sources=(), u0=None,
        v0=None: ...
    ),
    "Source": lambda shape, signal: ...,
    "PointSource": lambda x, signal, direction=None: ...,
    "DrivenBoundary": lambda bc, signal: ...,
    "solve_wave": (
        lambda problem, *, cells=None, nodes=None, degree=6, tol=None, petsc_options=None,
        max_memory=4e9, progress=None: ...
    ),
    "spacetime_forms": lambda problem, W, *, propagator=None, quadrature_degree=None: ...,
    "solve_spacetime": (
        lambda problem, *, mesh=None, degree=1, tol=None, petsc_options=None, propagator=None,
        max_unknowns=500_000, progress=None: ...
    ),
    "Characteristics": lambda problem: ...,
    "ModalPropagator": lambda problem, *, tol=None: ...,
}  # fmt: skip
# What fd659a9 added or extended. The calls of 076d47f above still hold.
LATER_CALLS = {
    "solve_ode": (
        lambda f, *, mu, damping=0.0, T=None, t0=0.0, cells=None, nodes=None, tol=None, degree=1,
        u0=0.0, v0=0.0, comm=MPI.COMM_WORLD, petsc_options=None, max_cells=2_000_000: ...
    ),
    "linear_form": lambda V, f, mu, *, damping=0.0, u0=0.0, v0=0.0: ...,
    "transform": lambda w, mu, *, damping=0.0: ...,
    "read_samples": (
        lambda path, *, dt=None, columns=None, delimiter=None, decimal=None, encoding=None: ...
    ),
    "WaveProblem": (
        lambda V, *, T, c=1.0, stiffness=None, mass=None, damping=None, bcs=(), sources=(),
        u0=None, v0=None: ...
    ),
    "Rayleigh": lambda alpha, beta: ...,
    "ModalDamping": lambda ratio: ...,
    "PML": lambda box: ...,
    "solve_wave": (
        lambda problem, *, cells=None, nodes=None, degree=6, tol=None, norm="energy",
        petsc_options=None, max_memory=4e9, progress=None: ...
    ),
    "adapt_wave": (
        lambda build, V, *, tol=None, tags=(), max_unknowns=200_000, norm="energy", degree=6,
        petsc_options=None, max_memory=4e9, progress=None: ...
    ),
}  # fmt: skip
TYPES = [
    "AccuracyWarning",
    "Load",
    "OdeSolution",
    "Propagator",
    "ResolutionWarning",
    "SpacetimeSolution",
    "WaveSolution",
]
METHODS = {
    "OdeSolution.__call__": lambda t: ...,
    "OdeSolution.derivative": lambda t: ...,
    "OdeSolution.error_norms": lambda u, du, *, gauss_points=None: ...,
    "transform.__call__": lambda t: ...,
    "transform.derivative": lambda t: ...,
    "transform.complex": lambda t: ...,
    "Samples.__call__": lambda t: ...,
    "Ricker.__call__": lambda t: ...,
    "WaveSolution.__call__": lambda t: ...,
    "WaveSolution.derivative": lambda t: ...,
    "WaveSolution.energy": lambda t: ...,
    "WaveSolution.at": lambda points, times, *, derivative=False: ...,
    "WaveSolution.write": lambda path, times: ...,
    "SpacetimeSolution.at": lambda points, times: ...,
    "SpacetimeSolution.write": lambda path: ...,
    "SpacetimeSolution.plot": lambda axes=None, *, mesh=True: ...,
    "Characteristics.__call__": lambda x, t: ...,
    "ModalPropagator.__call__": lambda x, t: ...,
}
LATER_METHODS = {
    "Rayleigh.fit": lambda ratio, omega1, omega2: ...,
    "WaveSolution.at": lambda points, times, *, derivative=False, of=None: ...,
    "WaveSolution.write": lambda path, times, *, fields=None: ...,
}
ATTRIBUTES = {
    "OdeSolution": "function nodes degree error norm cell_errors converged",
    "WaveSolution": (
        "nodes degree modes error norm error_parts converged spatial_error cell_errors history"
    ),
    "SpacetimeSolution": "function error norm cell_errors history converged",
    "ModalPropagator": "solution",
    "WaveProblem": "V T c stiffness mass damping bcs sources u0 v0",
    "Rayleigh": "alpha beta",
    "ModalDamping": "ratio",
    "PML": "box",
    "Source": "shape signal",
    "PointSource": "x signal direction",
    "DrivenBoundary": "bc signal",
    "Piecewise": "f breaks",
    "Impulse": "time weight",
    "WeakDerivative": "g",
    "Samples": "times values",
    "Ricker": "frequency delay support",
}
LOADS = ["Piecewise", "Impulse", "WeakDerivative", "Samples", "Ricker"]

# For the shortest use of each command, every flag: (its default, words after it, their value).
PATH, NUMBER = (None, "a.x", Path("a.x")), (None, "-2e-1", -0.2)
FLAGS = {
    "paper": {"csv": PATH, "latex": PATH, "plot": PATH},
    "solve --load 1 --mu 1": {
        "load": ("1", "t", "t"),
        "mu": (1, "2.5", 2.5),
        "damping": (0, "2.5", 2.5),
        "damping-ratio": (None, "0.05", 0.05),
        "T": NUMBER,
        "t0": NUMBER,
        "u0": (0, "-1.5", -1.5),
        "v0": (0, "-1.5", -1.5),
        "cells": (None, "1e3", 1000),
        "tol": NUMBER,
        "degree": (None, "3", 3),
        "scale": (1, "-9.81", -9.81),
        "breaks": ([], "0.5 1 2", [0.5, 1, 2]),
        "points": (None, "1e3", 1000),
        "csv": PATH,
        "plot": PATH,
    },
    "solve --file f --mu 1": {
        "file": (Path("f"), "g", Path("g")),
        "dt": (None, "0.01", 0.01),
        "delimiter": (None, "tab", "\t"),
        "decimal": (None, ",", ","),
        "encoding": (None, "cp1251", "cp1251"),
    },
    "convergence --exact t": {
        "exact": ("t", "t^2", "t^2"),
        "mu": ([1], "0 1e6", [0, 1e6]),
        "damping": (0, "2.5", 2.5),
        "damping-ratio": (None, "0.05", 0.05),
        "degree": ([1], "2 3", [2, 3]),
        "cells": ([4, 8, 16, 32, 64], "2 1e2", [2, 100]),
        "T": (1, "2.5", 2.5),
        "t0": (0, "-1.5", -1.5),
        "csv": PATH,
        "latex": PATH,
        "plot": PATH,
    },
}
STATUSES = {
    "--version": 0,
    "--help": 0,
    "solve -h": 0,
    "solve --load 1 --mu 1 --T 1": 0,
    "solve --load 1 --mu -1 --T 1": 1,
    "solve --file missing.csv --mu 1": 1,
    "": 2,
    "solve --load 1": 2,
    "solve --mu 1": 2,
    "solve --load 1 --file f --mu 1": 2,
    "solve --file f --mu 1 --columns t": 2,
    "solve --file f --mu 1 --dt 1 --columns t u": 2,
    "solve --load 1 --mu 1 --T 1 --damping 1 --damping-ratio 1": 2,
    "solve --load 1 --mu 0 --T 1 --damping-ratio 1": 1,
    "solve --load c*T*mu --mu 1 --T 1 --damping 1": 0,
    "convergence": 2,
    "solve --load 1 --mu 1 --T 1 --tol 1e-19 --degree 10": 3,
}


def broken_arguments(released, present):
    """Return the arguments for which a call of `released` may not mean the same to `present`."""
    old, new = (inspect.signature(f).parameters for f in (released, present))

    def describe(name, parameters):
        p = parameters[name]
        position = None if p.kind is p.KEYWORD_ONLY else list(parameters).index(name)
        is_optional = old[name].default is not p.empty  # a required argument may gain a default
        return p.kind, position, p.default if is_optional else None

    changed = [n for n in old if n not in new or describe(n, old) != describe(n, new)]
    return changed + [n for n, p in new.items() if n not in old and p.default is p.empty]


@pytest.fixture(scope="module")
def objects():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    problem = tmu_fem.WaveProblem(V, T=1, u0=lambda x: np.cos(np.pi * x[0]))
    ode, pulse = tmu_fem.solve_ode(1, mu=1, T=1, cells=2), tmu_fem.Ricker(1)
    made = [
        ode,
        problem,
        pulse,
        tmu_fem.solve_wave(problem),
        tmu_fem.solve_spacetime(problem),
        tmu_fem.Characteristics(problem),
        tmu_fem.ModalPropagator(problem),
        tmu_fem.Rayleigh(0.1, 0.2),
        tmu_fem.ModalDamping(0.05),
        tmu_fem.PML([[0.2], [0.8]]),
        tmu_fem.Source(1.0, pulse),
        tmu_fem.PointSource([0.5], pulse),
        tmu_fem.DrivenBoundary(fem.dirichletbc(1.0, np.zeros(1, dtype=np.int32), V), pulse),
        tmu_fem.Piecewise(np.cos, [0.5]),
        tmu_fem.Impulse(0.5),
        tmu_fem.WeakDerivative(np.cos),
        tmu_fem.Samples([0, 1], [0, 1]),
    ]
    return {type(x).__name__: x for x in made} | {"transform": tmu_fem.transform(ode, 1)}


def test_names_are_exported():
    assert {*CALLS, *LATER_CALLS, *TYPES} <= set(tmu_fem.__all__)
    assert all(inspect.isclass(getattr(tmu_fem, name)) for name in TYPES)
    assert issubclass(tmu_fem.AccuracyWarning, RuntimeWarning)
    assert issubclass(tmu_fem.ResolutionWarning, UserWarning)


@pytest.mark.parametrize(("name", "released"), [*CALLS.items(), *LATER_CALLS.items()])
def test_arguments(name, released):
    assert broken_arguments(released, getattr(tmu_fem, name)) == []


@pytest.mark.parametrize(("name", "released"), [*METHODS.items(), *LATER_METHODS.items()])
def test_methods(objects, name, released):
    owner, method = name.split(".")
    assert broken_arguments(released, getattr(objects[owner], method)) == []


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(objects, name):
    assert isinstance(objects[name], getattr(tmu_fem, name))
    assert [a for a in ATTRIBUTES[name].split() if not hasattr(objects[name], a)] == []


def test_named_tuples_keep_their_length_since_programs_unpack_them(objects):
    assert objects["OdeSolution"].error_norms(np.sin, np.cos)._fields == ("l2", "h1")
    assert objects["WaveSolution"].error_parts._fields == ("time", "basis", "sources")
    step = objects["SpacetimeSolution"].history[0]
    assert step._fields == ("unknowns", "error", "norm", "iterations")


def test_only_adapt_wave_gives_the_spatial_error(objects):
    plain, problem = objects["WaveSolution"], objects["WaveProblem"]
    assert (plain.spatial_error, plain.cell_errors, plain.history) == (None, None, None)
    V = fem.functionspace(problem.V.mesh, ("Lagrange", 2))
    sol = tmu_fem.adapt_wave(lambda V: tmu_fem.WaveProblem(V, T=1, u0=problem.u0), V)
    assert isinstance(sol, tmu_fem.WaveSolution) and isinstance(sol.cell_errors, fem.Function)
    assert sol.history[0]._fields == ("unknowns", "error", "norm", "spatial_error")


@pytest.mark.parametrize("name", LOADS)
def test_loads_add_and_scale(objects, name):
    f = objects[name]
    assert all(isinstance(g, tmu_fem.Load) for g in (f, f + 1, 1 + f, f - 1, 1 - f))
    assert all(isinstance(g, tmu_fem.Load) for g in (-f, 2 * f, f * 2, f / 2))


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    for flag, (default, words, value) in FLAGS[command].items():
        name = flag.replace("-", "_")
        assert vars(parse(command.split()))[name] == default, flag
        assert vars(parse(f"{command} --{flag} {words}".split()))[name] == value, flag


@pytest.mark.parametrize(
    ("words", "load"),
    [
        ("", 2),
        ("--columns t b", 4),
        ("--columns t 2", 4),
        ("--columns 0 3", 6),
        ("--dt 0.5 --columns b", 4),
        ("--dt 0.5 --columns 3", 6),
    ],
)
def test_columns_go_by_name_or_by_number(words, load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("f.csv").write_text("t,a,b,c\n0,2,4,6\n0.5,2,4,6\n1,2,4,6\n")
    assert main(f"solve --file f.csv --mu 0 --csv u.csv {words}".split()) == 0
    end = np.genfromtxt("u.csv", delimiter=",", names=True)[-1]
    assert (end["t"], end["u"], end["du"]) == pytest.approx((1, load / 2, load))


@pytest.mark.parametrize("words", STATUSES)
def test_exit_status(words):
    try:
        status = main(shlex.split(words))
    except SystemExit as stop:
        status = stop.code
    assert status == STATUSES[words]


def test_exit_status_of_an_interrupt(monkeypatch):
    def interrupt(arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("tmu_fem.cli.paper.run", interrupt)
    assert main(["paper"]) == 130


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        (lambda a, b=1, more=0, *, new=None, c=2: ..., []),
        (lambda a, b=1: ..., ["c"]),
        (lambda a, b=1, *, renamed=2: ..., ["c"]),
        (lambda a, b=1, *, c=3: ..., ["c"]),
        (lambda a, new=0, b=1, *, c=2: ..., ["b"]),
        (lambda a, *, b=1, c=2: ..., ["b"]),
        (lambda a, b=1, *, c=2, needed: ..., ["needed"]),
    ],
)
def test_only_optional_additions_pass(present, broken):
    assert broken_arguments(lambda a, b=1, *, c=2: ..., present) == broken
