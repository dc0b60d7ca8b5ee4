"""Where the shift σ is chosen: from the data at first, and then from the error.

A Krylov basis of (K + σM)⁻¹M is smallest with √σ near the highest frequency that it must resolve,
if the modes lie densely. Where they are few, as in a beam, any low shift does. `ShiftedSolver`
raises a shift that the rounding of K would make unsafe, and keeps one that is near enough.
"""

import numpy as np

from tmu_fem.evolution.system import System
from tmu_fem.volterra.panels import Panels

LOWEST = 10.0  # √σ T: a run cannot tell slower frequencies apart
HIGHEST = 1e4  # √σ T: a slow mode's phase is off by ε σ T², and no basis of this size would fit
ABOVE_TYPICAL = 2.5  # from the typical frequency of a signal or an error to its highest
SLOW_PHASE = 1e-15  # of σT²: the round-off in the phase of a slow mode
LEAST_SIZE, LEAST_STEPS = 24, 6  # vectors, in all and a load, before the error has a frequency
LARGEST_SHARE = 1 / 4  # of the unknowns: a larger basis is soon complete
WORTH_LOWERING = 100.0  # √σ T from which a lower shift can save much
DENSE = 100  # a higher shift pays only once √σ T is below so many times the basis's size
FAR, NEAR = 30, 1.5  # times the tolerance: an error from which it is worth starting again
TOO_LOW_IF_FAR, TOO_LOW_IF_NEAR, TOO_HIGH = 2.5, 6, 1 / 12  # the error's frequency over √σ


def first_frequency(system: System) -> float:
    """Return √σ: the frequency of the data, within what a run can use."""
    return float(np.clip(data_frequency(system), LOWEST / system.T, HIGHEST / system.T))


def data_frequency(system: System) -> float:
    """Guess the highest from the signals, and from the Rayleigh quotients of the initial data."""
    matrices, guesses = system.matrices, [signal_rate(system)]
    for x in (system.v0,) if system.is_balanced else (system.u0, system.v0):
        k, m = (matrices.dot(x, A @ x) for A in (matrices.full_K, matrices.full_M))
        guesses.append(np.sqrt(max(k, 0.0) / m) if m > 0 else 0.0)
    return float(min(ABOVE_TYPICAL * max(guesses), np.sqrt(matrices.top)))


def signal_rate(system: System) -> float:
    """Return the typical frequency of the fastest signal."""
    signals = [s for _, f in system.loads for s in (f.regular, f.weak) if s is not None]
    return max(map(_rate, (*signals, *(d.signal for d in system.drivers))), default=0.0)


def next_frequency(
    tried: list[float], of_error: float, excess: float, size: int, width: int, system: System
) -> float | None:
    """Return a √σ that is worth a new start, or None.

    Args:
        tried: the values so far.
        of_error: the median frequency of the error.
        excess: the error over the tolerance.
        size: the vectors so far, which a new start loses.
        width: the number of loads.
    """
    if not max(LEAST_SIZE, LEAST_STEPS * width) <= size <= LARGEST_SHARE * system.matrices.size:
        return None
    wanted, ratio = min(ABOVE_TYPICAL * of_error, HIGHEST / system.T), of_error / tried[-1]
    is_far, is_near = excess > FAR, excess <= NEAR
    too_low = not is_near and ratio > (TOO_LOW_IF_FAR if is_far else TOO_LOW_IF_NEAR)
    can_rise = wanted > TOO_LOW_IF_FAR * tried[-1] and of_error * system.T < DENSE * size
    too_high = is_far and ratio < TOO_HIGH
    has_risen = tried[-1] > min(tried)
    can_fall = not has_risen and tried[-1] * system.T > WORTH_LOWERING
    if (too_low and can_rise) or (too_high and can_fall):
        return max(wanted, LOWEST / system.T)
    return None


def balanced_frequency(present: float, round_off: float, system: System) -> float | None:
    """Return a higher √σ that lessens the relative `round_off` of fast modes, or None.

    Their phases are off in proportion to 1/σ, and those of slow modes to σ. So meet in the middle.
    """
    of_slow_modes = SLOW_PHASE * (present * system.T) ** 2
    wanted = min(present * (round_off / of_slow_modes) ** 0.25, HIGHEST / system.T)
    return wanted if wanted > TOO_LOW_IF_FAR * present else None


def _rate(signal: Panels) -> float:
    """Return the total variation over the integral of |signal|: ω for a sine, 0 for a constant."""
    values, weights = signal.sampled()
    integral = weights @ np.abs(values)
    return float(np.abs(np.diff(values)).sum() / integral) if integral else 0.0
