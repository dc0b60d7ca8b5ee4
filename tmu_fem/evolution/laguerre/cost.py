"""The seconds and the memory of the Laguerre method, and the limits that they set."""

import numpy as np

from tmu_fem.evolution.frequency import band, excited_frequency
from tmu_fem.evolution.interface import SLIGHT, Cost, Goal
from tmu_fem.evolution.inverse import seconds
from tmu_fem.evolution.polynomial import WINDOW_BYTES
from tmu_fem.evolution.system import System

TERMS_PER_RADIAN, LEAST_TERMS, TERM_WORK = 1.5, 60, 1.4  # usually; and a term's work, in solves
ROOM = 2  # times the usual terms, or radians: what the memory must have room for
TABLES = 120  # floats for each radian² of a window: the φₖ at its points, and their sums
WINDOW_RADIANS = 320  # s × its length: the taper costs a quarter more, and the SVD is still cheap
LEAST_RADIANS = 20  # to which little memory may shorten it
MOST_RADIANS = 1e7  # s × T: 30,000 windows, which take hours on the smallest mesh


def cost(system: System, goal: Goal) -> Cost | None:
    """A series must follow all that an abrupt load rings at. Modal damping has no matrix."""
    if system.damping.ratio or system.extra:
        return None
    radians = band(excited_frequency(system), goal.tol) * system.T
    step, set_up = seconds(system.matrices)
    work = (TERMS_PER_RADIAN * radians + LEAST_TERMS) * TERM_WORK * step
    too_long = goal.one_window and ROOM * radians > longest_window(system, goal)
    return Cost(Cost.MAY_REFUSE if too_long else Cost.SUITS, set_up + max(work, SLIGHT))


def longest_window(system: System, goal: Goal) -> float:
    """Return the s × length at which a window's terms, or its tables, fill the memory."""
    floats, matrices = goal.memory / 8, system.matrices
    by_tables = np.sqrt(floats / (TABLES * matrices.comm.size)) if goal.one_window else np.inf
    return min(floats / (matrices.size * ROOM * TERMS_PER_RADIAN), by_tables)


def window_radians(system: System, goal: Goal) -> float:
    """Return s × the length of a window, whose terms may take half of the memory."""
    return float(np.clip(longest_window(system, goal) / 2, LEAST_RADIANS, WINDOW_RADIANS))


def most_radians(system: System, goal: Goal) -> float:
    """Return the limit of s × T. Even a window at rest takes some memory."""
    windows = goal.memory / (WINDOW_BYTES * system.matrices.comm.size)
    return min(MOST_RADIANS, max(windows / 2 * window_radians(system, goal), WINDOW_RADIANS))


def check_length(system: System, goal: Goal, s: float) -> None:
    """Refuse a run that is past that limit."""
    T, most = system.T, most_radians(system, goal)
    if s * T > most:
        limit = "the limit" if most == MOST_RADIANS else f"max_memory = {goal.memory:.3g} bytes"
        raise ValueError(
            f"T = {T:.3g} spans at least {s * T / (2 * np.pi):.1e} periods of the highest "
            f"frequency, and {limit} allows {most / (2 * np.pi):.1e}; check the unit of T, or "
            "shorten it"
        )
