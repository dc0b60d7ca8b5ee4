"""Choose the shift, and grow the Krylov basis until it holds the solution.

The error of a basis is estimated by its distance from a larger one, both solved exactly in
time. The smaller one is kept, so the estimate is of the solution that users get.
"""

from dataclasses import dataclass

import numpy as np

from tmu_fem.checks import Array
from tmu_fem.progress import Progress
from tmu_fem.volterra.panels import merge
from tmu_fem.wave.basis import BLOCK
from tmu_fem.wave.excitation import Excitation
from tmu_fem.wave.lanczos import Lanczos
from tmu_fem.wave.matrices import Matrices
from tmu_fem.wave.modes import Modes

_SAMPLES = 24
_MAX_SHIFTS = 6


@dataclass(frozen=True, eq=False)
class _Stage:
    modes: Modes
    state: Array  # at the sample times


class Reduction:
    """`modes`, with the estimated `error` of their basis and the `norm` of their solution."""

    def __init__(
        self,
        matrices: Matrices,
        excitation: Excitation,
        drift: float,
        memory: float,
        progress: Progress,
    ) -> None:
        self._matrices, self._excitation = matrices, excitation
        self._drift, self._memory, self._progress = drift, memory, progress
        self._frequencies: list[float] = []
        self._start(excitation.frequency())

    @property
    def modes(self) -> Modes:
        return self._kept.modes

    def meets(self, tol: float) -> bool:
        """Tell whether the error is within the relative `tol`, also at T, or is round-off."""
        return max(self.error, self._final / 2) <= max(tol * self.norm, self.round_off)

    def grow(self, tol: float) -> None:
        """Add vectors until the relative `tol` is met or the memory is used up."""
        while not self.meets(tol):
            lanczos, size = self.lanczos, self.lanczos.basis.size
            near = self.error < 0.1 * self.norm
            more = max(8, 3 * lanczos.width, int(size * (0.1 if near else 0.25)))
            target = min(size + more, self._capacity)
            if size and 2 * (target - size) < more and target < self._matrices.size:
                return
            relative = f"{self.error / self.norm:.1e}" if self.norm else "not yet known"
            while lanczos.basis.size < target and not lanczos.exhausted:
                lanczos.step()
                self._progress(f"{lanczos.basis.size} modes, error {relative}, wanted {tol:.1e}")
            frequency = self._compare()
            if self._should_move(frequency, tol):
                lanczos.basis.truncate(0)
                self._start(2.5 * frequency)

    def _start(self, frequency: float) -> None:
        matrices, T = self._matrices, self._excitation.T
        self._progress(f"factorising {matrices.size:,} unknowns")
        self._frequencies.append(frequency)
        matrices.set_shift(frequency**2, max(self._drift / 10, 1e-12))
        terms, self._lifts = self._excitation.lifted()
        self._forcings = [term.forcing for term in terms]
        self.lanczos = Lanczos(matrices, terms, self._drift)

        # 8 bytes × (the vectors, with their work space, and four square matrices) fit the memory.
        n, spare = matrices.size, 6 * self.lanczos.width + BLOCK
        room = max(self._memory / 8 - n * min(spare, n), 0.0)
        self._capacity = max(int((np.sqrt(n**2 + 16 * room) - n) / 8), 2 * self.lanczos.width, 2)

        # Sample evenly, where the signals have their detail, and before T, where errors soar.
        edges = merge([np.array([0.0, T]), *(e for f in self._forcings for e in f.edges())])
        picks = np.linspace(0, edges.size - 1, _SAMPLES).astype(int)
        late = T * (1 - 0.7 ** np.arange(7, 18))
        cells = merge([np.linspace(0, T, _SAMPLES + 1), edges[picks], late])
        self._weights = np.diff(cells)
        inside = 0.2 + 0.6 * (np.arange(self._weights.size) * 0.618034 % 1)  # against aliasing
        times = cells[:-1] + inside * self._weights
        distinct = np.diff(times, prepend=0.0) > 0
        self._times, self._weights = times[distinct], self._weights[distinct]

        self._kept = self._latest = self._stage()
        self.error, self._final, self.norm, self.round_off = np.inf, np.inf, 0.0, 0.0

    def _stage(self) -> _Stage:
        modes = Modes.of(self.lanczos, self._matrices, self._forcings, self._lifts)
        return _Stage(modes, modes.exact(self._times, self._matrices.comm))

    def _compare(self) -> float:
        """Measure the last stage against a new one. Return the median frequency of its error."""
        small, large = self._latest, self._stage()
        omega = large.modes.omega

        def squares(state: Array) -> Array:
            return (omega * state[0]) ** 2 + state[1] ** 2

        difference = large.state - large.modes.from_basis(small.modes.in_basis(small.state))
        errors = np.cumsum(np.append(0.0, self._weights @ squares(difference)))
        final = self._excitation.T * squares(difference)[-1].sum()
        energy = self._weights @ large.modes.energy(self._times, large.state)
        numbers = np.sqrt(
            [errors[-1], energy, self._weights @ squares(large.state).sum(axis=1), final]
        )
        if not np.isfinite(numbers).all() or (numbers[2] < 1e-140 and large.state.any()):
            raise ValueError("the energy overflows or underflows; rescale the problem")
        median = np.append(0.0, omega)[np.searchsorted(errors, errors[-1] / 2)]
        self.error, self.norm, size, self._final, median = self._matrices.comm.bcast(
            (*numbers, median)
        )

        # A frequency is known to about ε (σ + ω²) / ω, and its error grows with the time.
        phase = np.sqrt(self._matrices.shift) * self._excitation.T
        self.round_off = self._excitation.noise + 1e-14 * (10 + phase) * size
        self._kept, self._latest = small, large
        if self.lanczos.exhausted:
            self._kept, self.error, self._final = large, 0.0, 0.0
        return float(median)

    def _should_move(self, frequency: float, tol: float) -> bool:
        """The basis is smallest with √σ near the highest frequency that it must resolve."""
        lanczos, tried = self.lanczos, self._frequencies
        if not max(24, 6 * lanczos.width) <= lanczos.basis.size <= self._matrices.size / 4:
            return False
        ratio, far = frequency / tried[-1], not self.meets(30 * tol)
        too_low = ratio > 2.5 if far else ratio > 6 and not self.meets(1.5 * tol)
        too_high = far and ratio < 1 / 12 and min(tried) == tried[-1] > 100 / self._excitation.T
        return len(tried) < _MAX_SHIFTS and (too_low or too_high)
