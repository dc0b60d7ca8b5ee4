"""The discrete solution in factored form, window by window. Unknowns × times is never formed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tmu_fem.evolution.interface import Evolution, Norm
from tmu_fem.results.amplitudes import Amplitudes
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.volterra.panels import locate, merge

FACTORS_AT_ONCE = 2**20  # times × modes
JUST_AFTER = 4 * EPS  # of the last time: past an impulse, however its time was rounded


class Window(NamedTuple):
    """A stretch of time with modes of its own. Most solutions have one."""

    evolution: Evolution
    amplitudes: Amplitudes

    def factors(self, times: Array, order: int) -> tuple[Array, Array]:
        """Return those of the modes and of the lifts, in u (order 0) or in a derivative.

        The velocity jumps at the nodes of the time mesh, so the acceleration is the evolution's.
        """
        if order == 2:
            modes, lifts = np.hsplit(self.exact_factors(times)[2], [self.evolution.omega.size])
            return modes, lifts
        return self.amplitudes(times)[order], self.evolution.lifts.at(times)[order]

    def exact_factors(self, times: Array) -> Array:
        """Return the evolution's own, of u, u̇ and ü, from the right: (3, times, factors)."""
        evolution, end = self.evolution, self.evolution.span[1]
        times, index = np.unique(np.minimum(times + JUST_AFTER * end, end), return_inverse=True)
        of_modes = np.empty((3, times.size, 0))
        if evolution.omega.size and times.size:
            z, acceleration = evolution.motion.with_acceleration(times)
            of_modes = np.array([z.imag / evolution.omega, z.real, acceleration])
        bends = np.transpose([s.derivative().derivative()(times) for s in evolution.lifts.signals])
        return np.concatenate([of_modes, [*evolution.lifts.at(times), bends]], axis=2)[:, index]

    def vectors(self) -> Array:
        """Return this rank's entries of each mode and each lift, in the order of `factors`."""
        evolution, count = self.evolution, self.evolution.omega.size
        modes = evolution.vectors(np.eye(count), np.zeros((count, len(evolution.lifts.signals))))
        return np.vstack([modes, evolution.lifts.vectors])

    def columns(self, matrix: sparse.csr_array) -> Array:
        """Return a matrix × each mode and each lift, in the order of `factors`."""
        evolution, modes = self.evolution, self.evolution.basis.size
        on_free = matrix[:, np.flatnonzero(evolution.free)]
        read = np.unique(on_free.indices)
        on_read = on_free[:, read]
        of_basis = np.empty((matrix.shape[0], modes))
        for start, rows in evolution.basis.rows(modes):
            of_basis[:, start : start + len(rows)] = on_read @ rows[:, read].T
        return np.hstack([of_basis @ evolution.rotation, matrix @ evolution.lifts.vectors.T])


class Windows:
    """Consecutive windows. `error`, of the time mesh, and `norm` are indexed by `Norm`."""

    def __init__(self, windows: Sequence[Window]) -> None:
        self.all = list(windows)
        self.nodes = merge(window.amplitudes.nodes for window in windows)
        self.degree = len(windows[0].amplitudes.series) - 1
        self.modes = sum(window.evolution.omega.size for window in windows)
        self.error = np.hypot.reduce([window.amplitudes.error for window in windows])
        self.norm = np.hypot.reduce([window.amplitudes.norm for window in windows])
        self._edges = np.array([0.0, *(window.evolution.span[1] for window in windows)])

    def split(self, times: Array) -> Iterator[tuple[Window, Array]]:
        """Yield each window that holds some of the times, with their indices."""
        which = locate(self._edges, times)
        for k in np.unique(which):
            yield self.all[k], np.flatnonzero(which == k)

    def vectors(self, times: Array, order: int) -> Array:
        """Return this rank's entries of u (order 0) or of a derivative, by time."""
        vectors = np.empty((times.size, self.all[0].evolution.free.size))
        for window, index in self.split(times):
            vectors[index] = window.evolution.vectors(*window.factors(times[index], order))
        return vectors

    def sums(self, weights: Array, times: Array, order: int) -> Array:
        """Return `weights` (sums, times) × the `vectors`."""
        sums = np.zeros((len(weights), self.all[0].evolution.free.size))
        for window, index in self.split(times):
            modes = window.evolution.omega.size
            factors = sum(
                weights[:, part] @ np.hstack(window.factors(times[part], order))
                for part in _in_parts(window, index)
            )
            sums += window.evolution.vectors(*np.hsplit(np.asarray(factors), [modes]))
        return sums

    def traces(self, matrix: sparse.csr_array, times: Array, order: int) -> Array:
        """Return a matrix × the `vectors`, with the times along the columns."""
        traces = np.empty((matrix.shape[0], times.size))
        for window, index in self.split(times):
            columns = window.columns(matrix)
            for part in _in_parts(window, index):
                traces[:, part] = columns @ np.hstack(window.factors(times[part], order)).T
        return traces

    def energy(self, times: Array) -> Array:
        """Return the kinetic plus the potential energy."""
        energy = np.empty(times.size)
        for window, index in self.split(times):
            evolution, amplitudes = window
            for part in _in_parts(window, index):
                energy[part] = evolution.squares(times[part], amplitudes(times[part]))[Norm.ENERGY]
        return energy / 2


def _in_parts(window: Window, index: Array) -> list[Array]:
    """Split the indices of many times, so that times × modes stays small."""
    return np.array_split(index, index.size * window.evolution.omega.size // FACTORS_AT_ONCE + 1)
