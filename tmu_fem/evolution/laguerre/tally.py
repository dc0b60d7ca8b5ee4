"""The errors of a run of windows, and what they leave to the next window."""

import numpy as np

from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.laguerre.window_series import Quality
from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import Array

MARCH_SHARE = 0.8  # of the tolerance; compression has the rest


class Tally:
    """What a window has lost by its end is missing from then on.

    Such losses may add up within the signals' time of `coherence`. Beyond it their squares do.
    """

    def __init__(
        self, system: System, windows: int, coherence: float, tol: float, norm: Norm
    ) -> None:
        self._system, self._windows, self._tol, self._norm = system, windows, tol, norm
        self.terms, self._in_phase = 0, max(windows * coherence / system.T, 1.0)
        self.squares, self._sizes, self._lost, self._lost_squares = np.zeros((4, 2))
        matrices = system.matrices
        self._from_rest = not matrices.largest(np.abs(system.initial_force) + np.abs(system.v0))

    @property
    def carried(self) -> Array:
        """The error that the windows so far hand on, as the root of the integrand."""
        return np.minimum(self._lost, np.sqrt(self._in_phase * self._lost_squares))

    def begin(self, start: float, end: float, loudness: float, so_far: float) -> None:
        """Start a window, given the squares of the loads in all and until its end."""
        self._length = end - start
        # A damped motion may have ended by now, and one from rest may hardly have begun.
        is_damped = self._system.fastest_decay or self._system.damping.memories
        self._duration = self._system.T if is_damped else end
        self._to_come = (
            loudness / max(so_far, 1e-30 * loudness) if self._from_rest and so_far else 1
        )

    def allowed(self, quality: Quality) -> float:
        """Return the error that the window may have over its length."""
        square = (self._sizes + quality.size**2)[self._norm] * self._to_come / self._duration
        noise = self._system.noise[self._norm] / np.sqrt(self._system.T)
        return max(self._tol * np.sqrt(square), noise) * np.sqrt(self._length)

    def accepts(self, quality: Quality) -> bool:
        growth = np.sqrt(self._windows / 2 * min(self._windows / 2, self._in_phase))
        final = quality.final[self._norm] * np.sqrt(self._length) * growth
        return max(quality.error[self._norm], final) <= MARCH_SHARE * self.allowed(quality)

    def add(self, quality: Quality, dropped: Array, terms: int) -> None:
        self.squares += (self.carried * np.sqrt(self._length) + quality.error) ** 2 + dropped**2
        self._lost += quality.final
        self._lost_squares += quality.final**2
        self._sizes += quality.size**2
        self.terms += terms
