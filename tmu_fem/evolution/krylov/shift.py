"""When and where to move the shift σ, which starts from the data: the error tells.

A Krylov basis of (K + σM)⁻¹M is smallest with √σ near the highest frequency that it must resolve,
if the modes lie densely. Where they are few, as in a beam, any low shift does. `ShiftedSolver`
raises a shift that the rounding of K would make unsafe, and keeps one that is near enough.
"""

from tmu_fem.evolution.frequency import ABOVE_TYPICAL, HIGHEST, LOWEST
from tmu_fem.evolution.system import System

SLOW_PHASE = 1e-15  # of σT²: the round-off in the phase of a slow mode
LEAST_SIZE, LEAST_STEPS = 24, 6  # vectors, in all and a load, before the error has a frequency
LARGEST_SHARE = 1 / 4  # of the unknowns: a larger basis is soon complete
WORTH_LOWERING = 100.0  # √σ T from which a lower shift can save much
DENSE = 100  # a higher shift pays only once √σ T is below so many times the basis's size
FAR, NEAR = 30, 1.5  # times the tolerance: an error from which it is worth starting again
TOO_LOW_IF_FAR, TOO_LOW_IF_NEAR, TOO_HIGH = 2.5, 6, 1 / 12  # the error's frequency over √σ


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
