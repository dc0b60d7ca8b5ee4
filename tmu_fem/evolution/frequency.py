"""Guess the highest frequency at which a system will move, before it is solved, and so σ."""

import numpy as np

from tmu_fem.evolution.system import System
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels

LOWEST = 10.0  # √σ T: a run cannot tell slower frequencies apart
HIGHEST = 1e4  # √σ T: a slow mode's phase is off by ε σ T², and no basis of this size would fit
ABOVE_TYPICAL = 2.5  # from the typical frequency of a signal or an error to its highest
ABRUPT = 1e-3  # of a signal: a jump that large rings at every frequency of its load vector


def first_frequency(system: System) -> float:
    """Return √σ: the frequency of the data, within what a run can use."""
    return float(np.clip(data_frequency(system), LOWEST / system.T, HIGHEST / system.T))


def data_frequency(system: System) -> float:
    """Guess the highest from the signals, and from the Rayleigh quotients of the initial data."""
    matrices, guesses = system.matrices, [signal_rate(system)]
    for x in (system.v0,) if system.is_balanced else (system.u0, system.v0):
        k, m = (matrices.dot(x, A @ x) for A in (matrices.full_K, matrices.full_M))
        guesses.append(np.sqrt(max(k, 0.0) / m) if m > 0 else 0.0)
    return float(min(ABOVE_TYPICAL * max(guesses), system.highest))


def signal_rate(system: System) -> float:
    """Return the typical frequency of the fastest signal."""
    signals = [s for _, f in system.loads for s in (f.regular, f.weak) if s is not None]
    return max(map(_rate, (*signals, *(d.signal for d in system.drivers))), default=0.0)


def excited_frequency(system: System, records: bool = True) -> float:
    """Return that of the signals, or of the load vectors whose signals are abrupt. Collective.

    Without `records`, a signal is not abrupt for its samples alone.
    """
    matrices, frequency = system.matrices, first_frequency(system)
    rings = is_abrupt if records else _has_step
    abrupt = [vector for vector, forcing in system.loads if rings(forcing)]
    if abrupt:
        scaled = [b / (matrices.largest(np.abs(b)) or 1.0) for b in abrupt]
        x = matrices.solve_mass(np.sum(scaled, axis=0))
        k, m = (matrices.dot(x, A @ x) for A in (matrices.K, matrices.M))
        frequency = max(frequency, ABOVE_TYPICAL * np.sqrt(max(k, 0.0) / m) if m else 0.0)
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


def _rate(signal: Panels) -> float:
    """Return the total variation over the integral of |signal|: ω for a sine, 0 for a constant."""
    values, weights = signal.sampled()
    integral = weights @ np.abs(values)
    return float(np.abs(np.diff(values)).sum() / integral) if integral else 0.0
