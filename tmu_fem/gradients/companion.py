"""One more evolution beside a solve, on its matrices and with its factor: an adjoint or a change.

It needs no time mesh, so it stops at the modes × functions of time that a method gives.
"""

from contextlib import ExitStack
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse

from tmu_fem.evolution.choice import Cheapest
from tmu_fem.evolution.equilibrium import Equilibrium
from tmu_fem.evolution.interface import Goal
from tmu_fem.evolution.system import System
from tmu_fem.evolution.workspace import Lessons, Workspace
from tmu_fem.results.windows import Window
from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra.panels import locate
from tmu_fem.wave.budget.shares import BASIS_SHARE, Budget
from tmu_fem.wave.budget.stopping import Stopping
from tmu_fem.wave.open_sides.blow_up import BesideLayer
from tmu_fem.wave.options import Options
from tmu_fem.wave.steps import Store

NEAR = 2.0  # a factor whose √σ is within so many times the guess is worth keeping
ABOVE_BAND = 1.1  # times its top: any factor that the solver keeps for this √σ holds a full band
LOOSEST = 0.1  # of a tolerance: beyond it the estimates mean little
NOTABLE = 10.0  # times the tolerance: the error that we promise to stay below


class _Beside(Workspace):
    """Shares all of a workspace but its lessons, which the next solve of the problem wants."""

    def __init__(self, workspace: Workspace, top: float | None) -> None:
        self._top = top
        self.solver, self.places = workspace.solver, workspace.places  # type: ignore[method-assign]

    def lessons(self, system: System, goal: Goal, guess: float) -> Lessons:
        if self._top and not system.damping.is_viscous:  # a series, which must hold all of it
            return Lessons(ABOVE_BAND * self._top)
        present = float(np.sqrt(self.solver.shift))
        return Lessons(present if 1 / NEAR <= present / guess <= NEAR else guess)


def evolved(
    system: System,
    store: Store,
    options: Options,
    status: Progress,
    name: str,
    top: float | None,
    slack: float = 1.0,
) -> list[Window]:
    """Return windows that have only their evolutions. Collective.

    `top` is the highest frequency that it will need, if that is known. It aims at `slack` times the
    tolerance, and warns of a notable miss.
    """
    assert options.tol is not None
    with ExitStack() as if_failed, np.errstate(over="ignore", invalid="ignore"):
        if_failed.push(store.workspace)  # which may then be half changed
        whole = options._replace(tol=min(slack * options.tol, LOOSEST) / BASIS_SHARE)
        budget = Budget(whole, system.T, system.matrices.size, fixed=False)
        goal = (BesideLayer if system.damping.has_layer else Stopping)(budget)
        workspace = _Beside(_workspace(system, store, options), top)
        evolutions, estimate = Cheapest(system, workspace, goal, status).evolve(goal)
        if_failed.pop_all()
    k = options.norm
    error = np.hypot(estimate.error[k], estimate.round_off[k]) / max(estimate.size.norm[k], TINY)
    if not error <= NOTABLE * options.tol:
        checks.warn(
            f"the {name} missed the tolerance {options.tol:.1e}, with a relative error of about "
            f"{error:.1e}; try a larger tol, more memory, or smooth signals that start from rest"
        )
    return [Window(evolution, cast(Any, None)) for evolution in evolutions]


def static(system: System, store: Store, options: Options, load: Array) -> Array:
    """Return K⁻¹ × a load, both with all entries. Collective."""
    matrices, zero = system.matrices, np.zeros(load.size)
    at_rest = System(
        matrices, system.T, zero, zero, damping=system.damping, preload=load[matrices.free]
    )
    find = partial(Equilibrium, matrices, options.petsc_options)
    solver = _workspace(system, store, options).solver
    try:
        return store.equilibrium.get(matrices, find).balanced(at_rest, solver).u0
    except ValueError as error:
        raise ValueError(
            'u0="static" can be differentiated only for a body that is held, by bcs or a spring'
        ) from error


def _workspace(system: System, store: Store, options: Options) -> Workspace:
    make = partial(Workspace, system.matrices, options.petsc_options)
    return store.workspace.get(system.matrices, make)


def traces(windows: list[Window], matrix: sparse.csr_array, times: Array, order: int) -> Array:
    """Return a matrix × the derivative of an `order`, with the times along the columns."""
    result = np.empty((matrix.shape[0], times.size))
    which = locate(np.array([0.0, *(window.evolution.span[1] for window in windows)]), times)
    for k in np.unique(which):
        factors = windows[k].exact_factors(times[which == k])[order]
        result[:, which == k] = windows[k].columns(matrix) @ factors.T
    return result
