"""What a smaller error would cost: modes by the rate so far, and time cells by the spectrum."""

from collections.abc import Sequence

import numpy as np

from tmu_fem.evolution.interface import Estimate, Evolution, Norm
from tmu_fem.evolution.sample_times import SampleTimes
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array

LEAST_ORDER = 0.1  # that a forecast assumes: an error that has not fallen yet still will
AUDIBLE = 0.01  # of the loudest sample: a ringing that is quieter has not begun, or has ended
FADINGS = 6  # a ringing that dies away is followed down by so many more factors of AUDIBLE


def at_half_size(estimates: Sequence[Estimate]) -> Estimate | None:
    """Return the latest estimate of a basis at most half as large as the last."""
    return next((e for e in reversed(estimates) if 0 < 2 * e.work <= estimates[-1].work), None)


def order(estimates: Sequence[Estimate], norm: Norm) -> float:
    """Return the p of error ~ modes^(−p), since the basis was half its size."""
    last, half = estimates[-1], at_half_size(estimates)
    if half is None or not last.error[norm] * half.error[norm]:
        return np.inf
    return float(np.log(half.error[norm] / last.error[norm]) / np.log(last.work / half.work))


def modes_for(estimates: Sequence[Estimate], norm: Norm, error: float, hope: float = 1) -> float:
    """Return the modes that reach an absolute `error`, if the order is `hope` times as high."""
    last, p = estimates[-1], hope * max(order(estimates, norm), LEAST_ORDER)
    excess = np.log(max(last.error[norm], 1e-300)) - np.log(max(error, 1e-300))
    return float(last.work * np.exp(min(excess / p, 100)))


class Ringing:
    """An evolution's free oscillations, and the least time mesh that follows them. Collective.

    Polynomials of degree p follow at most 2p radians a cell. A faster mode is projected to nearly
    zero, so all its ringing is error, however the cells are placed. A damped mode must be followed
    for longer as the tolerance falls, so each level of its fading counts as a ringing of its own.
    """

    def __init__(self, evolution: Evolution, T: float, degree: int) -> None:
        samples, comm = SampleTimes.of(evolution.motion.forcings, T), evolution.comm
        parts = [batch.ringing(samples.times) for batch in evolution.batches()]
        squares = parallel.gather(comm, np.hstack([np.empty((samples.times.size, 0)), *parts]), 1)
        mode, durations, energies = _levels(squares, samples.weights)
        omega = evolution.omega[mode]
        cells = omega * durations / (2 * degree)

        # Half of a ringing's energy is in ωu. With fewer than cells[k], errors[:, k] are left.
        ascending = np.argsort(cells)
        each = np.array([energies, energies / (2 * omega**2)])[:, ascending]
        self._cells = cells[ascending]
        self._errors = np.sqrt(np.cumsum(each[:, ::-1], axis=1)[:, ::-1])

    def cells_for(self, norm: Norm, error: float, cautious: bool = False) -> float:
        """Return the cells that an absolute `error` needs.

        In a basis that is still growing, a mode stands for all down to the one below it. The
        `cautious` answer takes that one's frequency.
        """
        fastest = np.count_nonzero(self._errors[norm] > error) - (2 if cautious else 1)
        return float(self._cells[fastest]) if fastest >= 0 else 0.0

    def error_with(self, norm: Norm, cells: float) -> float:
        """Return the least absolute error that so many cells leave."""
        return float(self._errors[norm][self._cells > cells].max(initial=0.0))


def _levels(squares: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Split the modes' ringing (times, modes) into its audible part and the levels of its fading.

    Returns each part's mode, the time until it has passed, and its energy.
    """
    limits = AUDIBLE ** np.arange(1, FADINGS + 1)[:, None, None] * squares.max(axis=0)
    quiet = (squares <= limits).sum(axis=0)
    fades = np.logical_and.accumulate(np.diff(squares, axis=0, append=0.0)[::-1] <= 0)[::-1]
    parts = np.where(fades, quiet, 0) == np.arange(FADINGS + 1)[:, None, None]
    energies = weights @ (parts * squares)
    durations = np.cumsum(weights @ (parts & (fades | (quiet == 0)) & (squares > 0)), axis=0)
    level, mode = np.nonzero((energies > 0) | (np.arange(FADINGS + 1) == 0)[:, None])
    return mode, durations[level, mode], energies[level, mode]
