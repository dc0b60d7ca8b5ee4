"""Guess the highest frequency at which a system will move, before it is solved."""

import numpy as np

from tmu_fem.evolution import shift
from tmu_fem.evolution.system import System
from tmu_fem.volterra.forcing import Forcing

ABRUPT = 1e-3  # of a signal: a jump that large rings at every frequency of its load vector


def excited_frequency(system: System, records: bool = True) -> float:
    """Return that of the signals, or of the load vectors whose signals are abrupt. Collective.

    Without `records`, a signal is not abrupt for its samples alone.
    """
    matrices, frequency = system.matrices, shift.first_frequency(system)
    rings = is_abrupt if records else _has_step
    abrupt = [vector for vector, forcing in system.loads if rings(forcing)]
    if abrupt:
        scaled = [b / (matrices.largest(np.abs(b)) or 1.0) for b in abrupt]
        x = matrices.solve_mass(np.sum(scaled, axis=0))
        k, m = (matrices.dot(x, A @ x) for A in (matrices.K, matrices.M))
        frequency = max(frequency, shift.ABOVE_TYPICAL * np.sqrt(max(k, 0.0) / m) if m else 0.0)
    return float(frequency)


def band(frequency: float, tol: float) -> float:
    """Guess the highest frequency that matters, as if the signals were pulses like Gauss's."""
    return frequency * np.sqrt(max(-np.log(tol), 4.0)) / 3


def is_abrupt(forcing: Forcing) -> bool:
    """Tell whether a forcing has an impulse or a jump, or is a record, with its many kinks."""
    return bool(forcing.samples.size) or _has_step(forcing)


def _has_step(forcing: Forcing) -> bool:
    if forcing.impulses.size:
        return True
    parts = [part for part in (forcing.regular, forcing.weak) if part is not None]
    return any(np.abs(part.jumps()).max() > ABRUPT * part.bound() for part in parts)
