"""What the time mesh is to reach, and how many cells it may have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.interface import UNDER_WAY, Estimate, Evolution, Norm
from tmu_fem.evolution.polynomial import kept_bytes
from tmu_fem.ode.nodes import cell_limit
from tmu_fem.ode.refine import FIRST_CELLS
from tmu_fem.runtime.checks import TINY
from tmu_fem.wave.budget.forecast import Ringing
from tmu_fem.wave.budget.shares import DEFAULT_TOL, MOST_PATIENCE, SETTLED_TOL, TIME_SHARE, Budget

PATIENT_COEFFICIENTS = 5e5  # modes × the time cells that the ringing needs, spent on DEFAULT_TOL
SMOOTH_CELLS = 4  # smooth data need at most so many times the cells of SETTLED_TOL
ENDLESS = 10  # times the most cells of any time mesh: a ringing that needs them is given up
LEAST_TIME_MEMORY = 1 / 8  # of max_memory: what the time mesh gets, however large the basis
FLOOR_FOR_TIME = 0.1  # of an estimate's floor, which is a cautious bound


class TimeGoal(NamedTuple):
    """Refine until the error in `norm` is `tol` × `scale`."""

    norm: Norm
    tol: float
    scale: float


def most_cells(budget: Budget, evolutions: Sequence[Evolution]) -> int:
    """Return the time cells that the memory has room for."""
    sizes = np.array([evolution.omega.size for evolution in evolutions])
    lengths = np.array([np.ptp(evolution.span) for evolution in evolutions])
    modes, ranks = sizes @ lengths / budget.T, evolutions[0].comm.size  # cells go by length
    basis = sum(kept_bytes(evolution, budget.unknowns) for evolution in evolutions)
    left = max(budget.memory - basis, LEAST_TIME_MEMORY * budget.memory)
    per_cell = 8 * (budget.degree + 4) * (modes + 8) * ranks  # with work space
    return int(np.clip(left // per_cell, FIRST_CELLS, cell_limit(budget.degree)))


def cells_at_worst(budget: Budget, evolution: Evolution) -> float:
    """Return what `Ringing` would, were the fastest mode to ring all the time."""
    return evolution.omega.max(initial=0.0) * budget.T / (2 * budget.degree)


def is_endless(budget: Budget, evolution: Evolution, estimate: Estimate) -> bool:
    """Tell, and note, whether most of the motion rings for longer than any time mesh holds."""
    most, k, scale = ENDLESS * cell_limit(budget.degree), budget.norm, estimate.scale
    is_converging = estimate.error[k] < UNDER_WAY * scale[k]
    if cells_at_worst(budget, evolution) <= most or (budget.fixed and is_converging):
        return False
    ringing = Ringing(evolution, budget.T, budget.degree)
    cells = min(
        ringing.cells_for(k, budget.tol * scale[k], cautious=True),
        ringing.cells_for(Norm.DISPLACEMENT, UNDER_WAY * scale[Norm.DISPLACEMENT], cautious=True),
    )
    budget.findings.endless_periods = cells * budget.degree / np.pi if cells > most else 0.0
    return cells > most


def plan(budget: Budget, evolutions: Sequence[Evolution], estimate: Estimate) -> TimeGoal:
    """Return what the time mesh is to reach. The solve may settle here too."""
    first, findings = evolutions[0], budget.findings
    goal = _goal(budget, budget.norm, budget.tol, estimate)
    if is_endless(budget, first, estimate):
        return goal._replace(tol=np.inf)
    most = most_cells(budget, evolutions)
    fair_cells = min(PATIENT_COEFFICIENTS / max(first.omega.size, 1), most / MOST_PATIENCE)
    harmless = most if budget.tol_is_given else fair_cells
    if cells_at_worst(budget, first) <= harmless and not findings.settled:
        return goal

    ringing, k = Ringing(first, budget.T, budget.degree), Norm.DISPLACEMENT
    tight, loose = (_goal(budget, k, tol, estimate) for tol in (DEFAULT_TOL, SETTLED_TOL))
    # Only what fails with the whole tolerance, and not just its share, is out of reach.
    cells = ringing.cells_for(goal.norm, goal.tol / TIME_SHARE * goal.scale)
    loose_cells = ringing.cells_for(k, loose.tol * loose.scale)
    is_rough = not budget.tol_is_given and cells > max(fair_cells, SMOOTH_CELLS * loose_cells)
    findings.out_of_reach |= cells > most
    findings.settled |= is_rough or cells > most
    if not findings.settled:
        return goal

    affordable = 2 * ringing.error_with(k, fair_cells) / tight.scale  # twice the least error
    if loose_cells <= MOST_PATIENCE * fair_cells:
        affordable = min(affordable, loose.tol)
    return tight._replace(tol=max(tight.tol, min(affordable, 1.0)))


def _goal(budget: Budget, norm: Norm, tol: float, estimate: Estimate) -> TimeGoal:
    """The mesh need not be much better than what the sources and the basis have reached."""
    reached = max(
        estimate.error[norm], estimate.round_off[norm], FLOOR_FOR_TIME * estimate.floor[norm]
    )
    scale = max(estimate.scale[norm], reached, TINY)
    tol = max(budget.left_by_sources(tol, norm), reached / scale)
    return TimeGoal(norm, TIME_SHARE * min(tol, 1.0), scale)
